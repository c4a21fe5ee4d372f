"""A demand from three stated numbers, for a seller who has no log yet."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxprice.errors import keyword, require
from jaxprice.offers import (
    CHANNELS,
    RAW,
    Coverage,
    Curve,
    Demand,
    Effects,
    Offering,
    Range,
    Ride,
    Scaling,
    for_each_ride,
    results,
    second_order,
)
from jaxprice.pricing import check_number
from jaxprice.tables import Trips

MOST_FORESIGHT = 0.9
_REACH = 1.5  # of the log fee, to either side of the stated one


class Stated(NamedTuple):
    """See `stated_demand`."""

    take_up: float
    elasticity: float
    foresight: float
    markup: float


def _log_odds(stated: Stated) -> tuple[float, float, float]:
    """The level, the steepness and the slope in the fare's score that give the stated numbers."""
    from scipy.optimize import brentq
    from scipy.special import expit
    from scipy.stats import norm

    scores = np.linspace(-6, 6, 241)
    weights = norm.pdf(scores) / norm.pdf(scores).sum()

    def level(slope: float) -> float:
        return float(
            brentq(lambda x: weights @ expit(x + slope * scores) - stated.take_up, -99, 99)
        )

    def foresight(slope: float) -> float:
        covariance = weights @ (scores * expit(level(slope) + slope * scores))
        return float(covariance / norm.pdf(norm.ppf(stated.take_up)))

    slope = brentq(lambda x: foresight(x) - stated.foresight, -1, 12)
    chance = expit(level(slope) + slope * scores)
    steepness = abs(stated.elasticity) * stated.take_up / (weights @ (chance * (1 - chance)))
    return level(slope), steepness, slope


def stated_demand(
    take_up: float, elasticity: float, foresight: float, markup: float = 2.0
) -> Demand:
    """A demand from what you believe, for a first test. It says nothing of other caps than yours.

    Args:
        take_up: the share of riders who buy when the fee is `markup` times the premium.
        elasticity: the percent of those sales that a fee 1% higher would lose. Its sign is ignored.
        foresight: the correlation of what a rider expects with the real fare, from 0 to 0.9.
        markup: the fee, over the premium, at which those hold.

    Returns:
        A demand whose log odds of a sale fall in a line with the fee.
    """
    check_number(keyword("take_up"), take_up, 0.001, 0.99)
    check_number(keyword("elasticity"), abs(elasticity), 0.01, 50)
    check_number(keyword("foresight"), foresight, 0, MOST_FORESIGHT)
    check_number(keyword("markup"), markup, 0.01, 1000)
    level, steepness, slope = _log_odds(Stated(take_up, elasticity, foresight, markup))
    size = second_order(np.zeros(len(RAW))).size
    worth = np.append([np.log(markup), 1], np.zeros(size - 2))  # the second is the log premium
    riders = np.zeros((size, len(CHANNELS), 2))
    riders[:, 0] = worth[:, None]
    riders[0, 1:] = np.array([np.log(steepness), level, slope, 0, 0, 20])[:, None]
    scaling = Scaling(np.outer([-1e3, 1e3], np.ones(len(RAW))), np.zeros(len(RAW)), np.eye(size))
    fees = Range(Effects(worth, np.zeros(1)), np.array([-_REACH, _REACH]), np.array([-30.0, 30.0]))
    return Demand(
        Curve(scaling, Effects(riders, 0 * riders[:1]), np.ones(2), np.array(1.0)),
        Coverage.of_any_ride(fees),
    )


def what_if(
    stated: Stated, offering: Offering, trips: Trips, rides: Ride
) -> tuple[list[dict[str, float]], float | None]:
    """The best offers as each stated number varies, and the foresight that would break even.

    The first row is as stated. `profit_if_unchanged` is what its offers would earn in each case.
    """
    from scipy.optimize import brentq

    require(len(trips), "there are no trips")

    def earned(case: Stated, offers: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
        curve = stated_demand(*case).curve
        return dict(for_each_ride(results, [rides, *offers], [curve], offering.hardware))

    def row(case: Stated) -> dict[str, float]:
        found = earned(case, replace(offering, demand=stated_demand(*case)).offers(trips, rides))
        made = ~np.isnan(found["fee"])
        return {
            **{f"stated_{name}": x for name, x in zip(case._fields, case[:3], strict=False)},
            "mean_fee": float(found["fee"][made].mean()) if made.any() else np.nan,
            "take_up": float(found["take_up"].mean()),
            "profit": float(found["expected_profit"].mean()),
            "profit_if_unchanged": unchanged(case),
        }

    def unchanged(case: Stated) -> float:
        return float(earned(case, first)["expected_profit"].mean())

    def margin(foresight: float) -> float:
        return unchanged(stated._replace(foresight=foresight))

    first, factors = offering.offers(trips, rides), np.array([0.5, 0.75, 1.5, 2])
    others = {
        "take_up": (stated.take_up * factors).clip(0.001, 0.99),
        "elasticity": -(abs(stated.elasticity) * factors).clip(0.01, 50),
        "foresight": np.array([0, 0.2, 0.4, 0.6, 0.8]),
    }
    cases = [stated._replace(**{name: float(x)}) for name, each in others.items() for x in each]
    rows = [row(case) for case in dict.fromkeys([stated, *cases])]
    if not margin(0) > 0 > margin(MOST_FORESIGHT):
        return rows, None
    return rows, float(brentq(margin, 0, MOST_FORESIGHT, xtol=0.002))
