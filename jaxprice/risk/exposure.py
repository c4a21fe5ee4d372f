"""A book of any size, reduced to what its total payout depends on."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprice.compute import concatenate
from jaxprice.risk.rides import CASES, ExposedRides, PayoutMoments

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


@dataclass
class Exposure:
    """The riskiest rides, and the others' sums by cell. A cell is a segment × slots + a slot.

    It does not depend on the order in which rides are added, nor on how many come at a time.
    """

    trips: int = 0
    kept: PyTree = None  # the arguments of `add`, for the riskiest
    cells: Int[np.ndarray, " cells"] = field(default_factory=lambda: np.zeros(0, np.int64))
    sums: Float[np.ndarray, "cells cases 4"] = field(
        default_factory=lambda: np.zeros((0, CASES, 4))
    )
    ride_range: tuple[float, float] = (
        0.0,
        0.0,
    )  # the least and the most that any pooled ride can pay
    total_range: tuple[float, float] = (0.0, 0.0)  # and that all of them can

    def add(
        self,
        rides: ExposedRides,
        cell: Int[np.ndarray, " trips"],
        moments: Float[np.ndarray, "trips cases 4"],
        limits: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Some more rides, with their `payout_moments` and `payout_range`."""
        self.trips += len(cell)
        best = self._pool_all_but_the_riskiest((rides, cell, moments, limits))
        both = best if self.kept is None else concatenate([self.kept, best])
        self.kept = self._pool_all_but_the_riskiest(both)

    def _pool_all_but_the_riskiest(self, given: PyTree) -> PyTree:
        _, cell, moments, (least, most) = given
        own = PayoutMoments(*moments[:, -1].T)
        line = np.partition(own.variance, -min(KEPT_RIDES, len(cell)))[-KEPT_RIDES:][0]
        near = np.flatnonzero(own.variance >= line)
        best = near[np.lexsort((own.mean[near], cell[near], -own.variance[near]))[:KEPT_RIDES]]
        pooled = np.ones(len(cell), bool)
        pooled[best] = False
        if pooled.any():
            # The kept rides go in cell −1, which comes first and is dropped. That spares a copy.
            cells, sums = (x[1:] for x in sum_by(np.where(pooled, cell, -1), moments))
            self.cells, self.sums = sum_by(*concatenate([(self.cells, self.sums), (cells, sums)]))
            least, most = least[pooled], most[pooled]
            self.ride_range = (
                min(self.ride_range[0], least.min()),
                max(self.ride_range[1], most.max()),
            )
            self.total_range = self.total_range[0] + least.sum(), self.total_range[1] + most.sum()
        return jax.tree.map(lambda x: x[best], given)

    @property
    def premiums(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells of all the rides, and the mean payout in each."""
        cells, sums = concatenate([(self.cells, self.sums), self.kept[1:3]])
        return sum_by(cells, np.asarray(PayoutMoments(*sums[:, -1].T).mean))
