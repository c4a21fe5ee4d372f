"""The cell filter: a Kalman filter on the errors that the trips of each cell have in common.

A cross of features, such as origin × hour, divides trips into cells. A trip is in one cell of each
cross. Each cell has a state for each channel, such as the level or the spread, and for each of a
few memories. A trip's error in a channel is modelled as

    error = Σ states of its cells + an error shared by its whole block + noise.

Each state is an Ornstein–Uhlenbeck process, which reverts to zero within its memory. The filter
keeps only the diagonal of their covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.kernel import Tensor, take_rows, total_of_rows
from jaxprice.learning.clock import TICK_HOURS

_LARGEST = 3.0  # of a state whose errors no correction can mend
_NEGLIGIBLE = 1e-13  # below which a state is dropped, so that a model's file stays small


class CellFilter(NamedTuple):
    """The parameters of the filter."""

    hours: Float[Tensor, " memories"]  # in which a state reverts by a factor of e
    sd: dict[str, Float[Tensor, "crosses memories"]]  # of a state in the long run, by channel

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, in the order of the last axis of `Cells`."""
        return tuple(sorted(self.sd))

    @property
    def variance(self) -> Float[Array, "crosses memories channels"]:
        """Of a state in the long run, and so before any trip."""
        return jnp.stack([self.sd[name] ** 2 for name in self.channels], -1)

    def initial(self, cells: int) -> "Cells":
        """The belief about so many cells, before any trip."""
        shape = cells, len(self.hours), len(self.sd)
        return Cells(np.zeros(()), np.zeros(shape), np.zeros(shape))

    def decay(self, ticks: Float[Tensor, ""]) -> Float[Array, "memories 1"]:
        """The share of each memory's state that is left after some ticks."""
        return jnp.exp(-TICK_HOURS * ticks / self.hours)[:, None]


class Cells(NamedTuple):
    """A normal belief about each state, as of a tick. A cell that has had no trips is all zeros."""

    tick: Float[Tensor, ""]
    mean: Float[Tensor, "cells memories channels"]
    explained: Float[Tensor, "cells memories channels"]  # the long-run variance less the belief's


class Errors(NamedTuple):
    """The change in each channel that each trip calls for, and the inverse of its variance."""

    value: Float[Tensor, "trips channels"]
    weight: Float[Tensor, "trips channels"]  # zero if the trip says nothing of the channel


def summed(
    table: Float[Tensor, "cells ..."], rows: Sequence[Int[Tensor, " trips"]]
) -> Float[Tensor, "trips ..."]:
    """The sum of a table over each trip's cells."""
    return total_of_rows([take_rows(table, row) for row in rows])


def predict(model: CellFilter, cells: Cells, tick: Float[Tensor, ""]) -> Cells:
    """The belief at a later tick, if no trip comes meanwhile."""
    left = model.decay(jnp.maximum(tick - cells.tick, 0))
    mean, explained = (
        jnp.where(jnp.abs(x) < _NEGLIGIBLE, 0, x)
        for x in (cells.mean * left, cells.explained * left**2)
    )
    return Cells(jnp.maximum(tick, cells.tick), mean, explained)


def drift(model: CellFilter, cells: Cells, tick: Float[Tensor, ""]) -> Cells:
    """`predict` for states that wander and do not revert. The belief only grows less certain."""
    return predict(model, cells, tick)._replace(mean=jnp.clip(cells.mean, -_LARGEST, _LARGEST))


def rescaled(
    model: CellFilter, cells: Cells, channel: str, factor: float
) -> tuple[CellFilter, Cells]:
    """Under a prior variance of one channel times a factor, to first order in the trips seen."""
    each = np.array([factor if name == channel else 1.0 for name in model.channels])
    model = model._replace(sd=model.sd | {channel: factor**0.5 * model.sd[channel]})
    return model, Cells(cells.tick, cells.mean * each, cells.explained * each**2)


def condition_on(
    cells: Cells,
    prior: Float[Tensor, "crosses memories channels"],
    rows: Int[Tensor, "crosses trips"],
    errors: Errors,
    weight_in_cell: Float[Tensor, "crosses trips channels"],
    shared_variance: Float[Tensor, " channels"],
    left: Float[Tensor, "memories 1"] | float = 1.0,
) -> tuple[Cells, Float[Array, "trips channels"]]:
    """The belief after a block of trips, and the precision that each trip had for the shared error.

    With P the variance of a cell's states and W the weight of the block's trips in it, a trip of
    weight w and error e has the precision u = w / (1 + Σ W·P), summed over its cells. The shared
    error is then s = Σ u·e / (1/S + Σ u), and each state moves by its variance times Σ u·(e − s).
    That is exact for one cross or for one trip. Otherwise it is cautious, and cannot overshoot.

    Args:
        prior: the `CellFilter.variance` of these crosses.
        rows: each trip's cell in each of them.
        errors: against forecasts that already allow for `cells`.
        weight_in_cell: W.
        shared_variance: S.
        left: the `CellFilter.decay` from the belief's tick to the trips. The belief stays as of its
            own tick, so that no other cell need be touched.
    """
    variance = jnp.maximum(prior[:, None] - cells.explained[rows] * left**2, 0)
    share = 1 / (1 + (weight_in_cell * variance.sum(2)).sum(0))
    precision = share * errors.weight
    shared_variance = shared_variance / (1 + shared_variance * precision.sum(0))
    shared = shared_variance * (precision * errors.value).sum(0)
    moved = (precision * (errors.value - shared))[:, None] * variance / left
    information = precision * jnp.maximum(1 - share * weight_in_cell * shared_variance, 0)
    explained = information[:, :, None] * (variance / left) ** 2

    def added(table: Tensor, change: Array) -> Array:
        return jnp.asarray(table).at[rows].add(change, mode="promise_in_bounds")

    return Cells(cells.tick, added(cells.mean, moved), added(cells.explained, explained)), precision


def condition_in_turn(
    cells: Cells,
    prior: Float[Tensor, "crosses memories channels"],
    rows: Int[Tensor, "crosses trips"],
    errors: Errors,
    shared_sd: Float[Tensor, " channels"],
    cell_sd: Float[Tensor, " channels"],
) -> Cells:
    """`condition_on` for a large block. Each cross learns from the errors that those before leave.

    `cell_sd` is that of an error which a cell's trips share in this block alone, however many.
    """
    trips = jnp.arange(rows.shape[1], dtype=np.int32)
    # One trip stands for each cell, which groups them without a sort.
    leaders = jnp.zeros(len(cells.mean), np.int32).at[rows].set(trips[None])[rows]

    # Read outside the loop, which could otherwise not change the table in place.
    means_before = cells.mean[rows].sum(2)

    def one_cross(
        carry: tuple[Cells, Tensor], cross: tuple[Tensor, ...]
    ) -> tuple[tuple[Cells, Tensor], None]:
        (cells, value), (prior, row, leader, before) = carry, cross
        in_cell = jnp.zeros_like(errors.weight).at[leader].add(errors.weight)[leader]
        kept = 1 / (1 + in_cell * cell_sd**2)
        own = Errors(value, kept * errors.weight)
        cells, _ = condition_on(
            cells, prior[None], row[None], own, (kept * in_cell)[None], shared_sd**2
        )
        return (cells, value - (cells.mean[row].sum(1) - before)), None

    crosses = prior, rows, leaders, means_before
    return jax.lax.scan(one_cross, (cells, errors.value), crosses)[0][0]
