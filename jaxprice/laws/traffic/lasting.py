"""Each place's lasting errors in level and spread, learned a day at a time.

A cell's error is a random walk, and each day is one step of its own Kalman filter. Errors are
measured against what has been learned so far, so the filter steers toward fair prices. Only the
day of the week learns from the day's mean level, which is otherwise left to `city`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import take_rows, total
from jaxprice.kernel import Tensor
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
    return total(take_rows(mean, cell) for cell in cells)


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
    member, trips = np.empty(len(means), np.intp), np.arange(len(weight))
    for cross, cell in zip(crosses, cells, strict=True):
        member[cell] = trips
        group = member[cell]  # one trip stands for each cell, which spares a sort
        for channel, prior_sd in enumerate((cross.level_sd, cross.spread_sd)):
            if not prior_sd:
                continue
            mean, variance, error = means[:, channel], variances[:, channel], errors[channel]
            each = np.ones_like(weight) if channel else weight
            summed = np.bincount(group, each)[group]
            # The precision that a unit of weight brings, in units of the prior's.
            precision = prior_sd**2 / (1 + summed * _DAILY_SD[channel] ** 2)
            posterior = 1 / (1 / np.minimum(variance[cell] + drift, 1) + summed * precision)
            variance[cell] = posterior - drift
            if in_training and cross.features:
                continue
            if cross.features == ("day",):
                mean[cell] += posterior * precision * (summed * daily_error)
            else:
                step = posterior * precision * np.bincount(group, each * error)[group]
                mean[cell] += step
                error -= step
    return Lasting(means, variances)
