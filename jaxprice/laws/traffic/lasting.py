"""Each place's lasting errors in level and spread, learned a day at a time.

A cell's error is a random walk, and each day is one step of its own Kalman filter. Errors are
measured against what has been learned so far, so the filter steers toward fair prices. Only the
day of the week learns from the day's mean level, which is otherwise left to `city`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Tensor, take_rows, total_of_rows
from jaxprice.laws.traffic.places import FeatureCross

DRIFT_DAYS = 365
"""In this time a cell drifts by the prior SD of its `FeatureCross`."""

_DAILY_SD = (0.02, 0.04)  # of a cell's level and spread on one day, however many trips it has


class Lasting(NamedTuple):
    """For each cell, the logarithm of a factor on the level, then of one on the spread.

    The variance is in units of the prior's. It grows with drift in every cell alike, so it is
    stored less the drift since 1970, and a cell without trips need not be touched.
    """

    mean: Float[Tensor, "cells 2"]
    posterior_variance: Float[Tensor, "cells 2"]


def lasting_errors(
    mean: Float[Tensor, "cells 2"], cells: Sequence[Int[Tensor, " trips"]]
) -> Float[Tensor, "trips 2"]:
    """The logarithms of each trip's two factors, summed over its cells, in NumPy or JAX."""
    return total_of_rows([take_rows(mean, cell) for cell in cells])


class TripsByCell(NamedTuple):
    """One day's trips, grouped by their cell in a table."""

    cell: Int[np.ndarray, " trips"]
    member: Int[np.ndarray, " trips"]  # one trip stands for each cell, which spares a sort

    @classmethod
    def of(cls, cell: Int[Tensor, " trips"], cells: int) -> "TripsByCell":
        """Group trips by their `cell`, in a table that has so many `cells`."""
        member = np.empty(cells, np.intp)
        member[cell] = np.arange(len(cell))
        return cls(np.asarray(cell), member[cell])

    def total(self, each: Float[np.ndarray, " trips"]) -> Float[np.ndarray, " trips"]:
        """For each trip, the sum over its cell."""
        return np.bincount(self.member, each)[self.member]

    def gain(
        self,
        variance: Float[np.ndarray, " cells"],
        weight: Float[np.ndarray, " trips"],
        prior_sd: float,
        daily_sd: float,
        drift: float,
    ) -> Float[np.ndarray, " trips"]:
        """The Kalman gain on the `total` weighted error of each trip's cell.

        It writes the cells' new `Lasting.posterior_variance` into `variance`.

        Args:
            weight: the inverse variance of each trip's error.
            daily_sd: of a cell's error on one day, however many trips it has.
            drift: since 1970, in units of the prior's variance.
        """
        summed = self.total(weight)
        # The precision that a unit of weight brings, in units of the prior's.
        precision = prior_sd**2 / (1 + summed * daily_sd**2)
        before = (variance[self.cell] + drift).clip(0, 1)
        posterior = before / (1 + before * summed * precision)
        variance[self.cell] = posterior - drift
        return posterior * precision


def learn(
    lasting: Lasting,
    crosses: Sequence[FeatureCross],
    cells: Sequence[Int[np.ndarray, " trips"]],
    errors: Float[np.ndarray, "2 trips"],
    weight: Float[np.ndarray, " trips"],
    day: int,
    daily_error: float,
    *,
    in_training: bool,
) -> Lasting:
    """The lasting errors after one more day.

    Args:
        cells: each trip's cell in each of the `crosses`.
        errors: each trip's error in level and in spread, about the day's mean level.
        weight: of each trip's error in level.
        day: since 1970.
        daily_error: the error in the day's mean level.
        in_training: whether the law was fitted to these trips. They have then already taught it
            about places, and only lessen the variance there, or their noise would count twice.
    """
    means, variances = (np.array(table) for table in lasting)
    errors, drift = errors.copy(), day / DRIFT_DAYS
    for cross, cell in zip(crosses, cells, strict=True):
        groups = TripsByCell.of(cell, len(means))
        for channel, prior_sd in enumerate((cross.level_sd, cross.spread_sd)):
            if not prior_sd:
                continue
            each = np.ones_like(weight) if channel else weight
            gain = groups.gain(variances[:, channel], each, prior_sd, _DAILY_SD[channel], drift)
            if in_training and cross.features:
                continue
            if cross.features == ("day",):
                means[cell, channel] += gain * (groups.total(each) * daily_error)
            else:
                step = gain * groups.total(each * errors[channel])
                means[cell, channel] += step
                errors[channel] -= step
    return Lasting(means, variances)
