"""Draw for a table of ragged routes, in tiles of trips of like length."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxprice.compute import Block, Blocks, Hardware, pad, padded_size, run
from jaxprice.kernel import Tensor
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
        """Gather `function(paths, per_trip, seed, sampler, stop_early=...)`.

        One of its results is each trip's "longest" draw.
        """
        draw = partial(self._draw, function, per_trip, np.uint32(seed), static)
        found = draw(np.arange(len(self.trips)), sampler and replace(sampler, short_trips=True))
        if sampler and self.routes:
            horizon = upcoming(sampler.bins, self.routes.start, SHORT_TRIP_BINS)[0][-1] / 1000
            if len(long := np.flatnonzero(~(found["longest"] < horizon))):
                for name, again in draw(long, sampler).items():
                    found[name][long] = again
        return found

    def durations(self, sampler: EdgeSampler, seed: int) -> np.ndarray:
        """`trip_times` for the whole table."""
        return self.map(_durations, None, seed, sampler, draws=self.width)["durations"]

    def _draw(
        self,
        function: Callable[..., PyTree],
        per_trip: PyTree,
        seed: PyTree,
        static: dict[str, Any],
        chosen: np.ndarray,
        sampler: EdgeSampler | None,
    ) -> dict[str, np.ndarray]:
        routes, named, policy = self.routes, names(self.trips["trip_id"]), self.hardware.policy
        count = np.asarray(routes.count) if routes else np.ones(len(named), int)
        rows = self.trips.columns.get("edge_count", count)
        is_second_try = sampler and not sampler.short_trips  # which few trips need
        size = max(policy.most_draws // max(self.width, 64) // (8 if is_second_try else 1), 1)
        # A loop that stops early does no work on padding, so few lengths will do.
        lengths = (512, 8) if policy.stops_early else (32, 2)

        def load(tile: np.ndarray) -> tuple[PyTree, PyTree]:
            index = pad(chosen[tile], size)
            edges = padded_size(count[index[-1]], *lengths)
            paths = padded_paths(routes, named, index, edges) if routes else named[index]
            return paths, jax.tree.map(lambda x: x[index], per_trip)

        def tiles() -> Iterator[Block]:
            order = np.argsort(count[chosen], kind="stable")
            for tile in np.split(order, range(size, len(order), size)):
                yield Block(tile, partial(load, tile))
                self.on_rows(int(rows[chosen[tile]].sum()))

        blocks, settings = (
            Blocks(len(chosen), tiles()),
            {"stop_early": policy.stops_early, **static},
        )
        found: dict[str, np.ndarray] = run(
            function, blocks, (seed, sampler), self.hardware, **settings
        )
        return found


def edges_to_drive(paths: Paths, stop_early: bool) -> Tensor | int:
    """For `EdgeSampler._fold`: a tile's longest route, or else its padded length."""
    return paths.count.max() if stop_early else paths.edge.shape[1]


def _durations(
    paths: Paths, _: None, seed: Array, sampler: EdgeSampler, *, draws: int, stop_early: bool
) -> dict[str, Tensor]:
    edges = edges_to_drive(paths, stop_early)
    durations = jax.vmap(partial(sampler._totals, jax.random.key(seed), draws=draws, edges=edges))(
        paths
    )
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
    return Tiles(trips, routes_of(law, trips), draws, hardware or Hardware()).durations(
        sampler, seed
    )
