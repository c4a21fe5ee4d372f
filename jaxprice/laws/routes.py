"""Ragged routes as flat integer arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree, UInt32

from jaxprice.kernel import PerRow, PerTrip, Scalar, Tensor, check_shapes, running_total
from jaxprice.tables import WEEK_MS, TimeBins, bin_at


class Routes(NamedTuple):
    """Every trip's edges end to end, so that no work is spent on padding."""

    start: UInt32[Tensor, " trips"]  # the week's clock at pickup, in milliseconds
    first: Int[Tensor, " trips"]  # the row of the first edge
    count: Int[Tensor, " trips"]  # type: ignore[assignment]  # edges; shadows tuple.count
    trip: Int[Tensor, " rows"]
    edge: Int[Tensor, " rows"]  # see `Network`
    turn: Int[Tensor, " rows"]
    length: PerRow  # metres driven

    def total(self, per_row: PerRow) -> PerTrip:
        """Sums over each trip's rows."""
        check_shapes(per_row, self.trip)
        return jax.ops.segment_sum(
            per_row, self.trip, len(self.start), indices_are_sorted=True, mode="promise_in_bounds"
        )

    def clock(self, seconds: PerRow) -> UInt32[Tensor, " rows"]:
        """The clock on entering each edge if edges take `seconds`, in NumPy or JAX."""
        # Unsigned sums wrap exactly, so one running sum serves all trips and none affects another.
        before = running_total((seconds * 1000 + 0.5).astype(np.uint32))
        return ((self.start - before[self.first])[self.trip] + before) % WEEK_MS

    def walk(self, bins: TimeBins, seconds_in: Callable[[Tensor], PerRow]) -> Int[Tensor, " rows"]:
        """Each edge's bin, when the clock advances by `seconds_in(bin)` on every edge.

        All rows are updated at once until none changes. Each pass settles at least one more
        change of bin on every route, so a few passes do what would take one step per edge.
        """

        def update_bins(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            guess, _ = state
            found = bin_at(bins, self.clock(jax.lax.stop_gradient(seconds_in(guess))))
            return found, jnp.any(found != guess)

        at_pickup = bin_at(bins, self.start)[self.trip]
        start: tuple[Tensor, Tensor] = (at_pickup, jnp.array(True))
        return jax.lax.while_loop(lambda state: state[1], update_bins, start)[0]

    def block(self, trips: slice, size: int, rows: int) -> "Routes":
        """Some trips, on the host, padded to `size` trips and `rows` rows.

        The last trip of the block takes the spare rows, so there must be room for it.
        """
        begin = self.first[trips.start] if len(self.first) else 0
        own = slice(begin, begin + self.count[trips].sum())

        def padded(values: Tensor, total: int, filler: Scalar) -> Tensor:
            out = np.empty(total, values.dtype)
            out[: len(values)], out[len(values) :] = values, filler
            return out

        return Routes(
            start=padded(self.start[trips], size, 0),
            first=padded(self.first[trips] - begin, size, min(own.stop - begin, rows - 1)),
            count=padded(self.count[trips], size, 1),
            trip=padded(self.trip[own] - trips.start, rows, size - 1),
            edge=padded(self.edge[own], rows, 0),
            turn=padded(self.turn[own], rows, 0),
            length=padded(self.length[own], rows, 0),
        )


def is_routes(node: object) -> bool:
    """Whether a part of a pytree is `Routes`, whose arrays do not all have a row for each trip."""
    return isinstance(node, Routes)


def routes_in(arrays: PyTree) -> Routes | None:
    """The routes in a pytree of coded trips, if it has any."""
    return next(filter(is_routes, jax.tree.leaves(arrays, is_leaf=is_routes)), None)
