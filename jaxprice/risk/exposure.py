"""A book of any size, reduced to what its total payout depends on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import compiled, concatenate, pad, padded_size
from jaxprice.errors import require
from jaxprice.kernel import PerTrip, Tensor
from jaxprice.risk.rides import ExposedRides, PayoutMoments, payout_moments, payout_range

Limits = tuple[np.ndarray, np.ndarray]
"""Each ride's `payout_range`."""

_OVERFLOW = "some trips' numbers are so extreme that their risk overflows"
KEPT_RIDES = 32
"""So many of a book's riskiest rides are kept whole. The others are pooled."""


def sum_by(
    keys: Int[np.ndarray, " rows"], rows: Float[np.ndarray, "rows ..."]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of each one's rows. Keys in order are quickest."""

    def runs(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
        return keys[first], np.add.reduceat(rows, first) if len(first) else rows

    keys, rows = runs(keys, rows)
    order = np.argsort(keys, kind="stable")
    return runs(keys[order], rows[order])


class Rides(NamedTuple):
    """Rides that are kept whole."""

    exposed: ExposedRides
    cell: Int[np.ndarray, " rides"]
    moments: Float[np.ndarray, "rides cases 4"]  # see `payout_moments`
    limits: Limits


class Pool(NamedTuple):
    """Rides of which only sums are kept."""

    rides: int
    cells: Int[np.ndarray, " cells"]
    sums: Float[np.ndarray, "cells cases 4"]
    ride_range: tuple[float, float]  # the least and the most that any of them can pay
    total_range: tuple[float, float]  # and that all of them can

    @classmethod
    def of(cls, cells: np.ndarray, sums: np.ndarray, limits: Limits) -> "Pool":
        """From the sums in some cells, and each ride's `payout_range`."""
        least, most = limits
        each = least.min(initial=0), most.max(initial=0)
        return cls(len(least), cells, sums, each, (least.sum(), most.sum()))

    def joined(self, other: "Pool") -> "Pool":
        """The rides of both."""
        return Pool(
            self.rides + other.rides,
            *sum_by(*concatenate([self[1:3], other[1:3]])),
            (
                min(self.ride_range[0], other.ride_range[0]),
                max(self.ride_range[1], other.ride_range[1]),
            ),
            (
                self.total_range[0] + other.total_range[0],
                self.total_range[1] + other.total_range[1],
            ),
        )


def _riskiest(own: Float[np.ndarray, "rides 4"], cell: Int[np.ndarray, " rides"]) -> np.ndarray:
    """The rides to keep whole, by their `PayoutMoments` when no shock is known."""
    _, mean, variance, _ = own.T
    line = np.partition(variance, -min(KEPT_RIDES, len(cell)))[-KEPT_RIDES:][0]
    near = np.flatnonzero(variance >= line)
    return near[np.lexsort((mean[near], cell[near], -variance[near]))[:KEPT_RIDES]]


class Exposure(NamedTuple):
    """The riskiest rides, and the others' sums by cell. A cell is a segment × slots + a slot.

    It does not depend on the order in which rides are joined, nor on how many come at a time.
    """

    kept: Rides
    pool: Pool

    @property
    def trips(self) -> int:
        """How many rides there are."""
        return len(self.kept.cell) + self.pool.rides

    @property
    def premiums(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells of all the rides, and the mean payout in each."""
        cells, sums = concatenate([self.pool[1:3], self.kept[1:3]])
        return sum_by(cells, np.asarray(PayoutMoments(*sums[:, -1].T).mean))

    @property
    def paying(self) -> float:
        """How many rides are expected to pay anything; or under a `Sale`, to be sold."""
        return float(self.pool.sums[:, -1, 0].sum() + self.kept.moments[:, -1, 0].sum())

    def joined(self, other: "Exposure") -> "Exposure":
        """The rides of both."""
        both = concatenate([self.kept, other.kept])
        best = _riskiest(both.moments[:, -1], both.cell)
        rest = jax.tree.map(lambda x: np.delete(x, best, 0), both)
        pool = self.pool.joined(other.pool).joined(Pool.of(rest.cell, rest.moments, rest.limits))
        return Exposure(jax.tree.map(lambda x: x[best], both), pool)


class Measured(NamedTuple):
    """A block of rides on the device. The host reads only the last two fields in full."""

    exposed: ExposedRides
    moments: Float[Tensor, "rides cases 4"]
    own: Float[Tensor, "rides 4"]  # the moments when no shock is known
    limits: tuple[PerTrip, PerTrip]


def measured(rides: ExposedRides) -> Measured:
    """It is pure. Any term that the rides share is given to each."""
    shape = rides.shared_sd.shape
    rides = jax.tree.map(lambda x: x if jnp.ndim(x) else jnp.broadcast_to(x, shape), rides)
    moments = payout_moments(rides)
    return Measured(rides, moments, moments[:, -1], payout_range(rides))


@compiled
def _reduced(
    rides: ExposedRides, moments: Tensor, kept: Int[Tensor, " slots"], group: Int[Tensor, " rides"]
) -> tuple[tuple[ExposedRides, Tensor], Tensor]:
    """The `kept` rows, and the sum of each group's moments. Group −1 is left out."""
    sums = jax.ops.segment_sum(moments.astype(float), group, len(kept))
    return jax.tree.map(lambda x: x[kept].astype(float), (rides, moments)), sums


def exposures(
    block: Measured, book: Int[np.ndarray, " rides"], cell: Int[np.ndarray, " rides"]
) -> dict[int, Exposure]:
    """The exposure of each book that has rides in a block.

    The device sums them, in float64. Its rows beyond those of `book` and `cell` are padding.
    """
    own, *limits = (np.asarray(x, float)[: len(book)] for x in (block.own, *block.limits))
    require(np.isfinite(own.sum()), _OVERFLOW)
    order = np.argsort(book, kind="stable")
    numbers, firsts = np.unique(book[order], return_index=True)
    group = np.full(len(block.own), -1, np.int32)
    kept, pooled, cells = (list[np.ndarray]() for _ in range(3))
    for rows in np.split(order, firsts[1:]):
        best = _riskiest(own[rows], cell[rows])
        rest = np.delete(rows, best)
        distinct, place = np.unique(cell[rest], return_inverse=True)
        group[rest] = sum(map(len, cells)) + place
        kept.append(rows[best])
        pooled.append(rest)
        cells.append(distinct)
    kept_ends, cell_ends = (np.cumsum([0, *map(len, x)]) for x in (kept, cells))
    slots = padded_size(max(kept_ends[-1], cell_ends[-1]), 1024, 8)
    with jax.enable_x64(True):
        found = _reduced(block.exposed, block.moments, pad(np.concatenate(kept), slots), group)
        whole, sums = jax.device_get(found)
    require(np.isfinite(sums.sum() + whole[1].sum()), _OVERFLOW)

    def exposure(k: int) -> Exposure:
        exposed, moments = jax.tree.map(lambda x: x[kept_ends[k] : kept_ends[k + 1]].copy(), whole)
        least, most = limits
        return Exposure(
            Rides(exposed, cell[kept[k]], moments, (least[kept[k]], most[kept[k]])),
            Pool.of(
                cells[k],
                sums[cell_ends[k] : cell_ends[k + 1]].copy(),
                (least[pooled[k]], most[pooled[k]]),
            ),
        )

    return {number: exposure(k) for k, number in enumerate(numbers.tolist())}
