"""Draw for a table of ragged routes, in tiles of trips of like length."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxprice.compute import Hardware, pad, padded_size, run_blocks
from jaxprice.laws import Law, Routes, routes_of
from jaxprice.sampling.clock import SHORT_TRIP_BINS, upcoming
from jaxprice.sampling.edges import EdgeSampler, check_draws
from jaxprice.sampling.paths import Paths, names, padded_paths
from jaxprice.tables import Trips


@dataclass(frozen=True)
class Tiles:
    """A table to draw for, `width` draws of each trip at a time.

    A tile's size does not depend on the table, so neither do a trip's results.
    """

    trips: Trips
    routes: Routes | None  # none for direct draws from a law
    width: int
    hardware: Hardware
    on_rows: Callable[[int], None] = lambda count: None

    def map(
        self,
        function: Callable[..., PyTree],
        per_trip: PyTree,
        seed: int,
        sampler: EdgeSampler | None,
        **static: Hashable,
    ) -> dict[str, np.ndarray]:
        """Gather `function((paths, per_trip), (seed, sampler))`, which names a "longest" draw."""
        found: dict[str, np.ndarray] = {}
        run = partial(self._run, function, per_trip, np.uint32(seed), found, static)
        run(np.arange(len(self.trips)), sampler and replace(sampler, short_trips=True))
        if sampler and self.routes:
            horizon = upcoming(sampler.bins, self.routes.start, SHORT_TRIP_BINS)[0][-1] / 1000
            run(np.flatnonzero(~(found["longest"] < horizon)), sampler)
        return found

    def _run(
        self,
        function: Callable[..., PyTree],
        per_trip: PyTree,
        seed: PyTree,
        found: dict[str, np.ndarray],
        static: dict[str, Hashable],
        chosen: np.ndarray,
        sampler: EdgeSampler | None,
    ) -> None:
        routes, named = self.routes, names(self.trips["trip_id"])
        count = np.asarray(routes.count) if routes else np.ones(len(named), int)
        rows = self.trips.columns.get("edge_count", count)
        size = max(self.hardware.block_rows // 8 // max(self.width, 64), 1)
        order = chosen[np.argsort(count[chosen], kind="stable")]

        def load(edges: int, tile: np.ndarray) -> PyTree:
            index = pad(tile, size)
            paths = padded_paths(routes, named, index, edges) if routes else named[index]
            return paths, jax.tree.map(lambda x: x[index], per_trip)

        def store(tile: np.ndarray, block: dict[str, np.ndarray]) -> None:
            for name, part in block.items():
                if name not in found:  # Another thread may be first, and `setdefault` keeps its.
                    found.setdefault(name, np.empty((len(named), *part.shape[1:]), part.dtype))
                found[name][tile] = part[: len(tile)]
            self.on_rows(int(rows[tile].sum()))

        tiles = (order[i : i + size] for i in range(0, len(order), size))
        for edges, alike in groupby(tiles, lambda tile: padded_size(count[tile[-1]], 512, 8)):
            run_blocks(
                function,
                list(alike),
                partial(load, edges),
                store,
                self.hardware.cast((seed, sampler)),
                self.hardware,
                staged=False,
                recycle=False,
                **static,
            )


def _durations(block: tuple[Paths, None], shared: PyTree, *, draws: int) -> dict[str, Array]:
    (paths, _), (seed, sampler) = block, shared
    totals = partial(sampler._totals, jax.random.key(seed), draws=draws, edges=paths.count.max())
    durations = jax.vmap(totals)(paths)
    return {"durations": durations, "longest": durations.max(1)}


def draw_durations(
    trips: Trips,
    law: Law,
    sampler: EdgeSampler,
    draws: int,
    seed: int,
    hardware: Hardware | None = None,
) -> np.ndarray:
    """`trip_times` for a whole table, with no work spent on padding."""
    check_draws(draws)
    tiles = Tiles(trips, routes_of(law, trips), draws, hardware or Hardware())
    return tiles.map(_durations, None, seed, sampler, draws=draws)["durations"]
