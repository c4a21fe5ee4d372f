"""Feedback from what was really paid, so that a lasting error in the loss ratio dies away.

Each day's durations are set against the forecasts that were quoted for them. Four errors follow,
and each is integrated into one correction:

    the mean                                            into the level
    the payouts at the money                            into the spread
    the payouts at higher strikes                       into the tail's weight and width
    the payouts of wide forecasts against narrow ones   into the contrast

That is done for all trips together, and then for each embedding row, by the Kalman filter of
`traffic.lasting`. Rare large payouts reach the tail, but no one trip may outweigh its whole day.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import PerTrip, Tensor, expect, fuse_outputs, mean_deviation, tail_mean
from jaxprice.laws.refinement.inputs import TableRows
from jaxprice.laws.refinement.reshaping import (
    CONTRAST,
    CORRECTIONS,
    LEVEL,
    SPREAD,
    TAIL,
    TAIL_WIDTH,
    UNITS,
    log_relative_sd,
)
from jaxprice.laws.traffic.lasting import DRIFT_DAYS, TripsByCell

STRIKES = (1.5, 3.0)
"""The higher strikes, in mean deviations above the mean. For a normal, 1.2 and 2.4 SDs."""

_SPREAD_IN_TAIL, _WEIGHT_IN_TAIL, _WEIGHT_IN_SPREAD = 2.4, 0.3, 0.08
"""Rough elasticities: of those strikes' payouts in the spread, and in the tail's weight at a given
mean deviation; and of that deviation in the weight. They bear only on how fast errors die away."""

_WIDTH_WITH_WEIGHT = 0.4  # as weight alone cannot make a short tail reach further
_ERRORS = 4  # Each array here has a number for each, in the order of the corrections.
_OVERALL_SD = np.array([0.03, 0.075, 0.45, 0.15])  # see `DRIFT_DAYS`
_ROW_SD = np.array([0.01, 0.06, 0.3, 0.0])
_BY_DISTANCE = 3.0  # times that, as short trips have far longer tails than a score can see
_DAILY_SD = np.array([0.015, 0.03, 0.15, 0.05])  # of a day's error, however many trips it has
_TRIP_SD = np.array([0.3, 1.2, 12.0, 1.2])  # of the error in one trip
_LARGEST = np.array([0.15, 0.5, 2.0, 0.6])  # in one row, where no correction would mend the error
_AFTER_A_FIT = np.array([0.0, 0.1, 0.1, 0.1])
"""Posterior variances, over the priors'. The level's first errors are the traffic's to mend."""

_BALANCING_STEPS = 6
_FARTHEST, _LARGEST_SHARE = 12.0, 0.05
"""A trip's error counts up to so many mean deviations, or that share of all the trips' together."""

ByTrip = Float[np.ndarray, "trips errors"]


class Settled(NamedTuple):
    """Three outcomes of each trip, beside their expected values under its quote. See `settled`."""

    actual: Float[Tensor, "trips 3"]
    expected: Float[Tensor, "trips 3"]
    width: PerTrip  # the `log_relative_sd` of its forecast


def settled(quoted: Mixture, duration: PerTrip) -> Settled:
    """Compare trips with their quotes.

    The outcomes are the duration, its absolute error, and its total excess over the `STRIKES`.
    """
    mean, deviation = fuse_outputs((quoted.mean, mean_deviation(quoted)))
    strikes = [mean + k * deviation for k in STRIKES]
    paid = sum(jnp.maximum(duration - strike, 0) for strike in strikes)
    premium = sum(expect(quoted, lambda m, v, k=k: tail_mean(m - k, v, 0 * k)) for k in strikes)
    paid, premium = fuse_outputs((paid, premium))
    return Settled(
        jnp.stack([duration, jnp.abs(duration - mean), paid], 1),
        jnp.stack([mean, deviation, premium], 1),
        log_relative_sd(mean, quoted.variance),
    )


def _errors(trips: Settled) -> tuple[ByTrip, ByTrip, float]:
    """Each trip's four errors, as changes in a logarithm, and their inverse variances.

    The third result is the trips' mean `width`, at which a change in the contrast has no effect.
    """
    expected = np.asarray(trips.expected) + 1e-3
    errors = np.asarray(trips.actual) - trips.expected
    farthest = max(_FARTHEST, _LARGEST_SHARE * len(errors)) * expected[:, SPREAD]
    beyond = (errors[:, LEVEL] - farthest).clip(0)
    level, spread, tail = ((errors - np.outer(beyond, [1, 1, len(STRIKES)])) / expected).T
    weights = expected / expected.mean(0)
    # The tail answers only for what mending the spread would leave.
    overall = np.average(spread, weights=weights[:, SPREAD])
    tail = (1 + tail) / max(1 + overall, 0.3) ** _SPREAD_IN_TAIL - 1
    tail -= _SPREAD_IN_TAIL * (spread - overall) * weights[:, SPREAD] / weights[:, TAIL]
    pivot = float(np.average(trips.width, weights=weights[:, SPREAD]))
    wider = trips.width - pivot
    changes = level, spread, tail / _WEIGHT_IN_TAIL, spread * wider / (wider**2 + 1e-12)
    weights = np.column_stack([weights, weights[:, SPREAD] * wider**2])
    return np.stack(changes, 1), weights / _TRIP_SD**2, pivot


def as_corrections(
    logarithms: Float[Tensor, "*rows errors"],
) -> Float[np.ndarray, "*rows corrections"]:
    """The corrections that make these changes. That of the tail keeps the mean deviation."""
    found = np.zeros((*logarithms.shape[:-1], CORRECTIONS))
    found[..., :_ERRORS] = logarithms
    found[..., SPREAD] -= _WEIGHT_IN_SPREAD * found[..., TAIL]
    found[..., TAIL_WIDTH] = _WIDTH_WITH_WEIGHT * found[..., TAIL]
    return found / UNITS


def fair_shift(
    settle: Callable[[Float[np.ndarray, " corrections"]], Settled],
) -> Float[np.ndarray, " corrections"]:
    """The constant to add to all trips' corrections that makes their mean errors zero.

    `settle` gives the trips' outcomes under such a constant. A prior and bounds keep it small.
    """
    found, turned = np.zeros((2, _ERRORS))
    prior = (2 / _LARGEST) ** 2  # the weight of "already fair"
    for _ in range(_BALANCING_STEPS):
        errors, weights, pivot = _errors(settle(as_corrections(found + turned)))
        step = ((errors * weights).sum(0) - prior * found) / (weights.sum(0) + prior)
        found = (found + step.clip(-_LARGEST / 2, _LARGEST / 2)).clip(-_LARGEST, _LARGEST)
        turned[SPREAD] = -pivot * found[CONTRAST]
    return as_corrections(found + turned)


class Feedback(NamedTuple):
    """The changes for each embedding row, as logarithms. The last row is for all trips."""

    mean: Float[Tensor, "rows errors"]
    posterior_variance: Float[Tensor, "rows errors"]  # as in `Lasting`

    @classmethod
    def none(cls, rows: int, day: float) -> "Feedback":
        """No feedback yet, on the day of a fit. The fit has left each row about fair."""
        return cls(
            np.zeros((rows, _ERRORS)), np.full((rows, _ERRORS), _AFTER_A_FIT - day / DRIFT_DAYS)
        )

    def fitted(self, trips: Settled, rows: TableRows, prior: float) -> "Feedback":
        """Start from each row's errors on training trips. `prior` scales the prior variances."""
        unknown = self._replace(posterior_variance=np.full_like(self.mean, prior))
        return self._replace(mean=unknown.after(trips, rows, 0).mean)

    def after(self, trips: Settled, rows: TableRows, day: int) -> "Feedback":
        """The feedback after a Kalman step on one more day's trips."""
        means, variances = (np.array(table) for table in self)
        (errors, weights, pivot), drift = _errors(trips), day / DRIFT_DAYS
        by_distance, *others = rows.nearest()
        for row, prior_sd in (
            (np.full(len(errors), len(means) - 1), _OVERALL_SD),
            (by_distance, _BY_DISTANCE * _ROW_SD),
            *((x, _ROW_SD) for x in others),
        ):
            groups = TripsByCell.of(row, len(means))
            for k in np.flatnonzero(prior_sd):
                gain = groups.gain(variances[:, k], weights[:, k], prior_sd[k], _DAILY_SD[k], drift)
                step = gain * groups.total(weights[:, k] * errors[:, k])
                means[row, k] += step
                errors[:, k] -= step
        # A fit may have set a row beyond the bounds, as for the blank of a strong feature.
        largest = np.vstack([np.maximum(_LARGEST, np.abs(self.mean[:-1])), _LARGEST])
        means = means.clip(-largest, largest)
        means[-1, SPREAD] -= pivot * (means[-1, CONTRAST] - self.mean[-1, CONTRAST])
        return Feedback(means, variances)
