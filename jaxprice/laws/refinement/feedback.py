"""Feedback from what was really paid, so that a lasting error in the loss ratio dies away.

Each day's durations are set against the forecasts that were quoted for them. Three errors follow,
and each is integrated into one correction: of the mean, into the level; of the payouts at the money,
into the spread; and of the payouts at higher strikes, into the tail's weight. Nothing is clipped, so
the rare large payouts reach the tail. That is done for all trips together, and then for each hour,
distance, place and feature, by the Kalman filter of `traffic.lasting`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import Mixture
from jaxprice.kernel import PerTrip, Tensor, expect, mean_deviation, tail_mean
from jaxprice.laws.refinement.reshaping import CORRECTIONS, UNITS
from jaxprice.laws.refinement.training import H
from jaxprice.laws.traffic.lasting import DRIFT_DAYS, Groups

STRIKES = (1.5, 3.0)
"""The higher ones, in mean deviations above the mean. For a normal they are 1.2 and 2.4 SDs."""

_SPREAD_IN_TAIL, _WEIGHT_IN_TAIL = 2.0, 0.3
"""About how the logarithm of those strikes' payouts moves with those of the spread and the tail's
weight, the latter at a given mean deviation."""

# Each is for the level, the spread and the tail's weight.
_OVERALL_SD, _ROW_SD = np.array([0.01, 0.05, 0.25]), np.array([0.01, 0.04, 0.2])  # see `DRIFT_DAYS`
_DAILY_SD = np.array([0.015, 0.03, 0.15])  # of a day's error, however many trips it has
_TRIP_SD = np.array([0.3, 1.2, 12.0])  # of the error in one trip
_LARGEST = np.array([0.15, 0.5, 2.0])  # in one row, where no correction would mend the error


class Settled(NamedTuple):
    """What happened on each trip and what was expected, for the three errors."""

    actual: Float[Tensor, "trips 3"]
    expected: Float[Tensor, "trips 3"]


def settled(quoted: Mixture, duration: PerTrip) -> Settled:
    """The duration, its distance from the mean, and its excess over the `STRIKES`."""
    mean, deviation = quoted.mean, mean_deviation(quoted)
    strikes = [mean + k * deviation for k in STRIKES]
    paid = sum(jnp.maximum(duration - strike, 0) for strike in strikes)
    premium = sum(expect(quoted, lambda m, v, k=k: tail_mean(m - k, v, 0 * k)) for k in strikes)
    return Settled(
        jnp.stack([duration, jnp.abs(duration - mean), paid], 1),
        jnp.stack([mean, deviation, premium], 1),
    )


def _errors(trips: Settled) -> tuple[Float[np.ndarray, "trips 3"], Float[np.ndarray, "trips 3"]]:
    """The change in each logarithm that each trip calls for, and its weight, which averages 1."""
    expected = np.asarray(trips.expected) + 1e-3
    errors, weights = (trips.actual - trips.expected) / expected, expected / expected.mean(0)
    from_spread = _SPREAD_IN_TAIL * errors[:, 1] * weights[:, 1] / weights[:, 2]
    errors[:, 2] = (errors[:, 2] - from_spread) / _WEIGHT_IN_TAIL
    return errors, weights


def _as_corrections(
    logarithms: Float[np.ndarray, "*rows 3"],
) -> Float[np.ndarray, "*rows corrections"]:
    found = np.zeros((*logarithms.shape[:-1], CORRECTIONS))
    found[..., :3] = logarithms / UNITS[:3]
    return found


def balancing_step(
    trips: Settled, so_far: Float[np.ndarray, " corrections"]
) -> Float[np.ndarray, " corrections"]:
    """A step toward the one shift in all trips' corrections at which these are fairly priced."""
    errors, weights = _errors(trips)
    prior = (_TRIP_SD / _LARGEST / 2) ** 2  # the weight of "already fair", in trips
    step = ((errors * weights).sum(0) - prior * (so_far * UNITS)[:3]) / (len(errors) + prior)
    return _as_corrections(step.clip(-_LARGEST / 2, _LARGEST / 2))


class Feedback(NamedTuple):
    """The logarithms of three factors for each embedding row. The last row is for all trips."""

    mean: Float[Tensor, "rows 3"]
    posterior_variance: Float[Tensor, "rows 3"]  # as in `Lasting`

    @classmethod
    def none(cls, rows: int, day: float) -> "Feedback":
        """On the day of a fit, which has left each row about fair."""
        return cls(np.zeros((rows, 3)), np.full((rows, 3), 0.25 - day / DRIFT_DAYS))

    @property
    def corrections(self) -> Float[np.ndarray, "rows corrections"]:
        """What each row adds to those of its trips."""
        return _as_corrections(np.asarray(self.mean))

    def after(self, trips: Settled, rows: Sequence[Int[Tensor, " trips"]], day: int) -> "Feedback":
        """With one more day's trips, and their `Rows.nearest`."""
        means, variances = (np.array(table) for table in self)
        errors, weights = _errors(trips)
        everyone = np.full(len(errors), len(means) - 1)
        for row, prior_sd in [
            (everyone, _OVERALL_SD * H["fo"]),
            *((x, _ROW_SD * H["fb"]) for x in rows),
        ]:
            groups = Groups.of(row, len(means))
            for k, weight in enumerate((weights / _TRIP_SD**2).T):
                gain = groups.gain(
                    variances[:, k], weight, prior_sd[k], _DAILY_SD[k], day / DRIFT_DAYS
                )
                step = gain * groups.total(weight * errors[:, k])
                means[row, k] += step
                errors[:, k] -= step
        return Feedback(means.clip(-_LARGEST, _LARGEST), variances)
