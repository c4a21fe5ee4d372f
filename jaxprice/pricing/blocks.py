"""The pass as the runner takes it: a model that stays on its devices, and a batch in blocks."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import Block, Blocks, Hardware, Shared, compiled, pad, padded_size, run
from jaxprice.kernel import FEWEST_ROWS, PerRow, Tensor
from jaxprice.laws import Coded, Law, Routes, is_routes, law_alone, routes_in
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.pure import Forecast, forecasts
from jaxprice.tables import NO_SCHEMA

Out = TypeVar("Out")
_FEWEST_EDGES = 4096


def for_quotes(law: Law | None) -> Law | None:
    """A model without the parts that only fits, updates and samplers read."""
    if law is None:
        return None
    return replace(law, statistics=None, schema=NO_SCHEMA, live=law.live and law.live.for_quotes())


@lru_cache(maxsize=4)
def _shared(law: Law | None, hardware: Hardware) -> Shared:
    """The arrays that quotes read."""
    return Shared(hardware.cast(for_quotes(law)))


def block_trips(trips: int, hardware: Hardware) -> int:
    """The trips in each block, for a table of so many without routes."""
    most = hardware.policy.most_trips
    return FEWEST_ROWS if trips <= FEWEST_ROWS else hardware.block_size(trips, most)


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
    if routes is None:
        size = block_trips(max(trips, out_of), hardware)
        cuts, rows = [*range(0, trips, size), trips], 0
    else:
        each = hardware.block_size(int(routes.count.sum()), 2 * hardware.policy.most_rows)
        rows = max(each, padded_size(int(np.max(routes.count, initial=0)), _FEWEST_EDGES, 2))
        cuts = list(_cuts(np.cumsum(routes.count), rows))
        size = padded_size(1 + int(np.max(np.diff(cuts), initial=0)), factor=2)
    return [slice(*ends) for ends in pairwise(cuts)] or [slice(0, 0)], size, rows


def _block(tree: PyTree, size: int, rows: int, trips: slice) -> PyTree:
    """Some trips of a tree, padded. Scalars stay as they are."""

    def part(x: Routes | np.ndarray) -> Routes | Tensor:
        if isinstance(x, Routes):
            return x.block(trips, size, rows)
        # JAX is slow to copy a broadcast array.
        return pad(np.ascontiguousarray(x[trips]), size) if getattr(x, "ndim", 0) else x

    return jax.tree.map(part, tree, is_leaf=is_routes if rows else None)


def blocks_of(
    batch: Batch, arguments: Sequence[PyTree], hardware: Hardware, out_of: int = 0
) -> list[Block]:
    """A batch for `run_pass`, with the `arguments` of its last step. See `_plan` for `out_of`."""
    each, size, rows = _plan(len(batch.distance), routes_in(batch.arrays), hardware, out_of)
    whole = batch._replace(terms={}), arguments
    return [Block(trips, partial(_block, whole, size, rows, trips)) for trips in each]


def _pass(
    batch: Batch,
    arguments: Sequence[PyTree],
    law: Law | None,
    *,
    finish: Callable[..., Out],
    with_meter: bool = True,
    **static: Hashable,
) -> Out:
    law = law if with_meter or law is None else replace(law, meter=None)
    if len(batch.distance) <= FEWEST_ROWS:  # for which starting a step takes longer than its work
        found: Forecast = compiled(forecasts)(law, batch)
    else:
        found = forecasts(law, jax.device_put(batch))
    return finish(found, *arguments, **static)


def run_pass(
    finish: Callable[..., PyTree],
    blocks: Blocks,
    law: Law | None,
    hardware: Hardware,
    **settings: Any,
) -> Any:
    """`run` for `finish(forecasts(law, batch), *arguments)`, on the `blocks_of` some batches.

    `finish` works trip by trip, and only calls `compiled` steps. If it needs no learned meter,
    `with_meter=False` spares looking those up.
    """
    shared = _shared(law, hardware)
    return run(_pass, blocks, shared, hardware, staged=True, finish=finish, **settings)


def _edge_seconds(arrays: Coded, law: Law) -> PerRow:
    return law.edge_seconds(arrays)


def edge_seconds(law: Law, arrays: Coded, hardware: Hardware) -> Float[np.ndarray, " rows"]:
    """`law.edge_seconds` for coded trips that have routes."""
    routes = routes_in(arrays)
    assert routes is not None
    each, size, rows = _plan(len(routes.count), routes, hardware)
    before = np.append(0, np.cumsum(routes.count)).tolist()
    blocks = [
        Block(slice(before[x.start], before[x.stop]), partial(_block, (arrays,), size, rows, x))
        for x in each
    ]
    alone = replace(law_alone(law), statistics=None, schema=NO_SCHEMA)
    return np.asarray(run(_edge_seconds, Blocks(before[-1], blocks), (alone,), hardware), float)
