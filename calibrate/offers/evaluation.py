"""What a policy would have earned on a log, by a doubly robust estimate.

A log has every ride's fare, so what each of the policy's offers would have paid is known. Only
whether it would have sold is not. That is the chance given the real fare, by a curve fitted to this
log, plus that curve's errors on logged offers near the policy's, weighted by how rare such offers
were. The estimate is right if either the curve or those weights are. The policy's own demand would
not do for the curve, as nearby offers correct only most of a large error.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from calibrate.offers.likelihood import Observations, Prior, chances, most_probable
from calibrate.offers.log import Described, OfferLog, read_log
from calibrate.offers.regression import Design, covariates_of, scaling_of
from calibrate.profit import Profit
from jaxprice.compute import Hardware
from jaxprice.errors import keyword, require
from jaxprice.files import Source, with_fare
from jaxprice.laws import Law
from jaxprice.learning import Features
from jaxprice.offers import (
    SAMPLE,
    Curve,
    Demand,
    Offering,
    cap_covariates,
    feature_rows,
    for_each_ride,
    results,
)
from jaxprice.pricing import History, Terms
from jaxprice.tables import OnReject, ReadOptions

_LEAST_WIDTHS = np.array([0.25, 0.1])  # of the kernel, in spreads of the cap and in the log fee
_MOST_REWEIGHTED = 6.0  # spreads of a payout. One freak fare would otherwise swamp the estimate
_CELLS, _REACH = 4, 40  # of a grid of densities, to each width; and its extent in widths
_RARE = 0.05  # of the log's typical density, below which it has no offer like the policy's
_MOST_RARE = 0.1  # the share of the policy's offers that may be so


def nearness(
    logged: Float[np.ndarray, "offers 2"], asked: Float[np.ndarray, "offers 2"]
) -> tuple[Float[np.ndarray, " offers"], np.ndarray]:
    """Each logged offer's weight as evidence on the one asked about, and which of those are rare.

    It is a normal kernel between the two, over that kernel's mean under all the log's offers.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates

    # The widths follow Scott's rule.
    widths = np.maximum(1.25 * logged.std(0) * len(logged) ** (-1 / 6), _LEAST_WIDTHS)
    logged, asked = ((x / widths).clip(-_REACH, _REACH) for x in (logged, asked))
    edges = (np.arange(-_REACH * _CELLS, _REACH * _CELLS + 2) - 0.5) / _CELLS
    counts = np.histogram2d(*logged.T, edges, density=True)[0]  # type: ignore[call-overload]
    smooth = gaussian_filter(counts, _CELLS, mode="constant")
    usual, own = (
        map_coordinates(smooth, (x.T + _REACH) * _CELLS, order=1) for x in (logged, asked)
    )
    least = _RARE * np.median(usual)
    kernel = np.exp(-0.5 * ((logged - asked) ** 2).sum(1)) / (2 * np.pi)
    return kernel / np.maximum(own, least), own < least


def _chances(
    log: OfferLog,
    features: Features,
    offers: list[Described],
    fees: list[np.ndarray],
    curve: Curve | None,
) -> tuple[list[np.ndarray], list[Design]]:
    """Of a sale given the real fare: for the logged offers, then the policy's. See `evaluated`."""
    bought, scaling = log.trips["bought"], curve.scaling if curve else scaling_of(offers[0].raw)
    rows = feature_rows(features, log.trips), sum(features.sizes) + 1
    designs = [Design(covariates_of(scaling, x.raw), *rows) for x in offers]
    each = [Observations.of(*x, offers[0].score, bought) for x in zip(designs, fees, strict=True)]
    with Hardware().scope():
        if curve is None:
            prior = Prior.of(designs[0], fees[0], bought, len(scaling.basis))
            curve = prior.curve(most_probable(prior, each[0], designs[0]))
        return [np.asarray(chances(curve, x))[: len(bought)] for x in each], designs


def evaluated(log: OfferLog, offering: Offering, curve: Curve | None = None) -> Profit:
    """See `evaluate_offers`. `curve` is any that has already been fitted to this log."""
    demand, hardware, trips = offering.demand, offering.hardware, log.trips
    require(
        log.rides is not None,
        f"{trips.name} is a plain price test, with no caps or fares by which to settle offers",
    )
    log = log.with_features(demand.features)
    assert log.rides is not None
    assert log.fare is not None
    if offering.needs_plan:
        some, rides, *_ = log.sample(SAMPLE)
        assert rides is not None
        offering = offering.planned_on(some, rides, len(some) / len(trips))
    strike, fee = offering.offers(trips, log.rides)
    claimed = for_each_ride(results, [log.rides, strike, fee], [demand.curve], hardware)
    is_made, fees = ~np.isnan(fee), [trips["fee"], np.nan_to_num(fee)]
    described = [log.under(x, hardware) for x in (trips["strike"], strike)]
    (logged_chance, chance), designs = _chances(log, demand.features, described, fees, curve)

    # Offers are compared by how far each is from what this log usually offered on its ride.
    by_ride = designs[0]._replace(covariates=np.asarray(cap_covariates(*log.rides.ladder[1:3])))
    log_fees = [np.log(np.maximum(x, fees[0][fees[0] > 0].min())) for x in fees]
    usual_cap = by_ride.at(by_ride.range_of(described[0].raw[:, -1]).usual)
    usual_fee = designs[0].range_of(log_fees[0]).usual
    weight, is_rare = nearness(
        *(
            np.column_stack([x.raw[:, -1] - usual_cap, own - design.at(usual_fee)])
            for x, own, design in zip(described, log_fees, designs, strict=True)
        )
    )
    rare = (is_rare & is_made).sum() / max(is_made.sum(), 1)
    require(
        rare <= _MOST_RARE,
        f"{trips.name} has no offers like {rare:.0%} of those that this policy makes, so it cannot "
        f"judge them. Log some of the policy's own, with {keyword('explore')}",
    )
    weight = is_made * weight / (weight[is_made].mean() if is_made.any() else 1)
    chance, error = is_made * chance, weight * (trips["bought"] - logged_chance)
    paid = described[1].paid
    usual_part = np.minimum(paid, _MOST_REWEIGHTED * log.rides.ladder.spread)
    return Profit(
        strike,
        fee,
        log.fare,
        chance + error,
        chance * paid + error * usual_part,
        claimed["expected_profit"],
        trips.columns.get("start_time"),
        log.knew + "".join(f", and its {x}" for x in demand.features.names if x not in log.knew),
        chance * (fees[1] - paid),
        offering.seed,
    )


def evaluate_offers(
    log: Source,
    demand: Demand,
    law: Law | None = None,
    *,
    fare: str | None = None,
    history: Source | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **policy: Any,
) -> Profit:
    """What `jaxprice.offer` would have earned on the rides of a log, by a doubly robust estimate.

    It raises `InputError` if the log has too few offers like the policy's. A log that the demand
    was fitted to flatters it a little, so use a later one.

    Args:
        log: as in `fit_demand`. Rides that had no offer are left out.
        demand: whose best offers are judged. The log is read as its own was.
        law: the model that the offers are priced by, or None for a forecast table.
        fare: the header of the fares, if it is not as in the demand's log.
        history: finished trips, so that each ride is forecast as it was at its offer.
        seed: for the bootstrap interval.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **policy: the limits, `segment_by` and the terms, as in `jaxprice.offer`. Terms other than
            the cap, such as `max_payout`, must be those that the logged offers had.

    Returns:
        A `Profit`, whose `summary` has the `profit` for each ride with its interval.
    """
    terms = Terms.checked(**{k: policy.pop(k) for k in policy.keys() & vars(Terms()).keys()})
    offering = Offering.of(demand, terms, Hardware(), seed=seed, **policy)
    require(not offering.explore, f"a policy is judged without {keyword('explore')}")
    past = History.of(history, options, on_reject, fares=not offering.terms.has_tariff)
    options = offering.options(with_fare(options, fare), of_log=True)
    return evaluated(
        read_log(log, law, offering.terms, options, on_reject, past, Hardware()), offering
    )
