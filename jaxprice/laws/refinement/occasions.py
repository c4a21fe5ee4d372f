"""The level on occasions that all trips share, such as a holiday or a wet day.

The network cannot learn those in updates, because the city's filter takes whatever a day's trips
have in common. So a feature's value that is unusually common on a day learns from that day's error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Tensor
from jaxprice.laws.traffic.lasting import DRIFT_DAYS, Groups

_UNUSUAL = 2.5  # a value's share of a day's trips, over its usual share
_FEWEST_TRIPS = 20  # with a value on one day, for that to be more than chance
_MEMORY_DAYS = 60  # of the usual share
_PRIOR_SD, _DAILY_SD = 0.04, 0.04  # see `Groups.gain`
_LARGEST_ERROR = 0.6

FeatureRows = Sequence[Int[Tensor, " trips"]]
"""Each trip's embedding row for each feature."""


def _shares(rows: FeatureRows, size: int) -> Float[np.ndarray, " rows"]:
    return sum((np.bincount(row, minlength=size) / len(row) for row in rows), np.zeros(size))


class Occasions(NamedTuple):
    """For each embedding row, the logarithm of a factor on the level. Only features have any."""

    mean: Float[Tensor, " rows"]
    posterior_variance: Float[Tensor, " rows"]  # as in `Lasting`
    usual_share: Float[Tensor, " rows"]

    @classmethod
    def none(cls, rows: FeatureRows, size: int, day: float) -> "Occasions":
        """On the day of a fit to trips in these rows, out of so many."""
        shares = _shares(rows, size)
        return cls(np.zeros(size), np.where(shares > 0, 0.5, 1) - day / DRIFT_DAYS, shares)

    def after(
        self,
        rows: FeatureRows,
        errors: Float[np.ndarray, " trips"],
        weight: Float[np.ndarray, " trips"],
        day: int,
    ) -> "Occasions":
        """With one more day's trips, and their relative errors against a usual day's forecast."""
        mean, variance, usual = (np.array(table) for table in self)
        errors, today = errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR), _shares(rows, len(mean))
        is_unusual = (today > _UNUSUAL * usual) & (today * len(errors) >= _FEWEST_TRIPS)
        for row in rows:
            groups, own = Groups.of(row, len(mean)), weight * is_unusual[row]
            gain = groups.gain(variance, own, _PRIOR_SD, _DAILY_SD, day / DRIFT_DAYS)
            step = gain * groups.total(own * errors)
            mean[row] += step
            errors -= step
        return Occasions(mean, variance, usual + (today - usual) / _MEMORY_DAYS)
