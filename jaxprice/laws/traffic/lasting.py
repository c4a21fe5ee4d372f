"""Each place's lasting errors in level and spread, learned a day at a time.

A cell's error is a random walk, and each day is one step of its own Kalman filter. Errors are
measured against what has been learned so far, so the filter steers toward fair prices. Only the
day of the week learns from the day's mean level, which is otherwise left to `city`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.laws.traffic.places import Crossing

DRIFT_DAYS = 365
"""In this time a cell drifts by the SD of its `Crossing`."""

_DAILY_SD = (0.02, 0.04)  # of a cell's level and spread on one day, however many trips it has


class Lasting(NamedTuple):
    """Logarithms of factors on the level, then on the spread."""

    mean: Float[np.ndarray, "2 cells"]
    doubt: Float[np.ndarray, "2 cells"]  # its variance, over the crossing's, less the drift to date


def lasting_errors(
    lasting: Lasting, cells: Int[np.ndarray, "crossings trips"]
) -> Float[np.ndarray, "2 trips"]:
    """The logarithms of each trip's factors."""
    return lasting.mean.take(cells, 1).sum(1)


def learn(
    lasting: Lasting,
    crossings: Sequence[Crossing],
    cells: Int[np.ndarray, "crossings trips"],
    errors: Float[np.ndarray, "2 trips"],
    weight: Float[np.ndarray, " trips"],
    day: int,
    surprise: float,
    *,
    fitted: bool,
) -> None:
    """Move `lasting` by one day's errors about its mean level, and by the `surprise` in that level.

    Trips that the law was `fitted` to have already taught it about places. They only lessen the
    doubt there, or each of their accidents would count twice.
    """
    errors, drift = errors.copy(), day / DRIFT_DAYS
    member, trips = np.empty(lasting.mean.shape[1], np.intp), np.arange(len(weight))
    for crossing, cell in zip(crossings, cells, strict=True):
        member[cell] = trips
        group = member[cell]  # one trip stands for each cell, which spares a sort
        for channel, sd in enumerate((crossing.level_sd, crossing.spread_sd)):
            if not sd:
                continue
            mean, doubt, error = lasting.mean[channel], lasting.doubt[channel], errors[channel]
            each = np.ones_like(weight) if channel else weight
            total = np.bincount(group, each)[group]
            worth = sd**2 / (1 + total * _DAILY_SD[channel] ** 2)
            left = 1 / (1 / np.minimum(doubt[cell] + drift, 1) + total * worth)
            doubt[cell] = left - drift
            if not (fitted and crossing.by):
                daily = crossing.by == ("day",)
                step = (
                    left
                    * worth
                    * (total * surprise if daily else np.bincount(group, each * error)[group])
                )
                mean[cell] = mean[cell] + step
                error -= 0 if daily else step
