"""Run the pass over a batch in blocks of a few sizes, from NumPy arrays to NumPy arrays."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import FEWEST_ROWS, Hardware, pad, padded_size, run_blocks, stage
from jaxprice.kernel import PerRow, PerTrip, Scalar, Tensor
from jaxprice.laws import (
    Coded,
    Law,
    RecentEffects,
    Routes,
    is_routes,
    law_alone,
    recent_effects,
    routes_in,
)
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.pure import forecasts
from jaxprice.tables import NO_SCHEMA

Out = TypeVar("Out")


@lru_cache(maxsize=4)
def _placed(law: Law, hardware: Hardware) -> Law:
    """The arrays that quotes read, which stay on their devices for the next call."""
    needed = replace(
        law, statistics=None, schema=NO_SCHEMA, live=law.live and law.live.for_quotes()
    )
    with hardware.scope():
        placed: Law = jax.device_put(hardware.cast(needed), hardware.everywhere)
    return placed


@lru_cache(maxsize=2)
def _placed_effects(law: Law, hardware: Hardware) -> dict[str, RecentEffects]:
    """A model's `recent_effects`, computed once for all the blocks that it prices."""
    with hardware.scope():
        return stage(recent_effects, _placed(law, hardware).live)


def block_trips(hardware: Hardware) -> int:
    """The most trips in a block without routes. The pass holds many numbers for each.

    It is not a power of two. A loop here reads dozens of arrays that lie end to end, and their
    rows would then all compete for one set of a CPU's cache.
    """
    return hardware.block_rows // 4 + 48


def _cuts(ends: np.ndarray, rows: int) -> Iterator[int]:
    """Where to divide trips, given the row that each ends at, so that no part exceeds `rows`."""
    trip = 0
    yield trip
    while trip < len(ends):
        trip = int(ends.searchsorted((ends[trip - 1] if trip else 0) + rows, "right"))
        yield trip


def _plan(
    trips: int, routes: Routes | None, hardware: Hardware, out_of: int = 0
) -> tuple[list[slice], int, int]:
    """The trips of each block, and the numbers of trips and of edges that all are padded to.

    The last few trips `out_of` a larger table are padded like the others, to share their program.
    """
    devices = len(hardware.devices)
    if routes is None:
        each = -(-max(trips, out_of) // devices)
        size = FEWEST_ROWS if each <= FEWEST_ROWS else min(padded_size(each), block_trips(hardware))
        cuts, rows = [*range(0, trips, size), trips], 0
    else:
        each = padded_size(int(routes.count.sum()) // devices, 4096)
        longest = padded_size(int(np.max(routes.count, initial=0)), 4096, 2)
        rows = max(min(each, 2 * hardware.block_rows), longest)
        cuts = list(_cuts(np.cumsum(routes.count), rows))
        size = padded_size(1 + int(np.max(np.diff(cuts), initial=0)), factor=2)
    return [slice(*ends) for ends in pairwise(cuts)] or [slice(0, 0)], size, rows


def _block(tree: PyTree, size: int, rows: int, trips: slice) -> PyTree:
    """Some trips of a tree, padded."""

    def part(x: Routes | np.ndarray) -> Routes | Tensor:
        if isinstance(x, Routes):
            return x.block(trips, size, rows)
        return pad(np.ascontiguousarray(x[trips]), size)  # JAX is slow to copy a broadcast array

    return jax.tree.map(part, tree, is_leaf=is_routes if rows else None)


def _pass(
    block: tuple[Batch, list[PerTrip | None]],
    shared: tuple[Law | None, dict[str, RecentEffects] | None, list[Scalar | None]],
    *,
    finish: Callable[..., Out],
    structure: jax.tree_util.PyTreeDef,
    **static: Hashable,
) -> Out:
    (batch, per_trip), (law, effects, scalars) = block, shared
    leaves = [y if x is None else x for x, y in zip(per_trip, scalars, strict=True)]
    if len(batch.distance) <= FEWEST_ROWS:  # for which starting a stage takes longer than its work
        found = stage(forecasts, law, batch, effects)
    else:
        found = forecasts(law, jax.device_put(batch), effects)
    return finish(found, *structure.unflatten(leaves), **static)


class LawOnDevices(NamedTuple):
    """Runs the pricing pass of a model on some devices, for a table of so many `trips`."""

    law: Law | None
    hardware: Hardware
    trips: int

    def run(
        self,
        finish: Callable[..., Out],
        batch: Batch,
        store: Callable[[slice, Out], None],
        /,
        *arguments: PyTree,
        **static: Hashable,
    ) -> None:
        """Find `finish(forecasts(law, batch), *arguments, **static)`, a block at a time.

        Args:
            finish: works trip by trip, and is made of `stage`s.
            batch: all of the table, or a part.
            store: is given each block's rows of the batch, then its padded results.
            arguments: their arrays have a row for each trip, and their scalars apply to all.
        """
        (law, hardware, trips), effects = self, None
        if law and law.live and batch.evidence is None:
            effects = _placed_effects(law, hardware)
        leaves, structure = jax.tree.flatten(arguments)
        leaves = hardware.cast(leaves)
        per_trip = [x if x.ndim else None for x in leaves]
        scalars = [None if x.ndim else x for x in leaves]
        shared = law and _placed(law, hardware), effects, scalars
        jobs, size, rows = _plan(len(batch.distance), routes_in(batch.arrays), hardware, trips)
        load = partial(_block, (batch._replace(terms={}), per_trip), size, rows)
        settings = {"finish": finish, "structure": structure, **static}
        run_blocks(
            _pass, jobs, load, store, shared, hardware, staged=True, recycle=False, **settings
        )


def _edge_seconds(arrays: Coded, law: Law) -> PerRow:
    return law.edge_seconds(arrays)


def edge_seconds(law: Law, arrays: Coded, hardware: Hardware) -> Float[np.ndarray, " rows"]:
    """`law.edge_seconds` for coded trips that have routes."""
    routes, parts = routes_in(arrays), {}
    assert routes is not None
    jobs, size, rows = _plan(len(routes.count), routes, hardware)

    def store(trips: slice, seconds: PerRow) -> None:
        parts[trips.start] = seconds[: routes.count[trips].sum()]

    alone = law_alone(_placed(law, hardware))
    run_blocks(_edge_seconds, jobs, partial(_block, arrays, size, rows), store, alone, hardware)
    return np.concatenate([parts[job.start] for job in jobs], dtype=float)
