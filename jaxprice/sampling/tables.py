"""Simulate a table of ragged routes, in tiles of trips of like length."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxprice.batch.blocks import Hardware, Tree, pad, padded_size, run_blocks
from jaxprice.batch.forecasts import Forecaster, warn_if_lost
from jaxprice.batch.stream import Reading, collect, stream
from jaxprice.data.options import ReadOptions
from jaxprice.data.rejects import OnReject
from jaxprice.data.sources import Source
from jaxprice.data.trips import Trips
from jaxprice.errors import require
from jaxprice.kernel.tariff import QUEBEC, Tariff
from jaxprice.laws import Law
from jaxprice.laws.routes import Routes
from jaxprice.sampling.dependence import Dependence
from jaxprice.sampling.edges import EdgeSampler, Paths, check_draws, names, own_key
from jaxprice.sampling.estimator import BLOCK
from jaxprice.sampling.montecarlo import along_path, from_mixture
from jaxprice.terms import Terms

if TYPE_CHECKING:
    import pandas as pd


def _in_tiles(
    function: Callable[..., Tree],
    trips: Trips,
    routes: Routes | None,
    per_trip: Tree,
    shared: Tree,
    hardware: Hardware,
    width: int,
    on_rows: Callable[[int], None] = lambda count: None,
    **static: Hashable,
) -> Tree:
    """`function((paths, per_trip), shared)` for all trips, `width` draws of each at a time.

    A tile's size does not depend on the table, so neither do a trip's results.
    """
    size, named = max(hardware.block_rows // 4 // width, 1), names(trips["trip_id"])
    count = np.ones(len(trips), int) if routes is None else np.asarray(routes.count)
    rows = trips.columns.get("edge_count", count)
    order = np.argsort(count, kind="stable")
    tiles = [order[i : i + size] for i in range(0, len(order), size)]
    results: list[Tree] = []

    def load(tile: np.ndarray, edges: int) -> Tree:
        index = pad(tile, size)
        paths = named[index] if routes is None else Paths.padded(routes, named, index, edges)
        return paths, jax.tree.map(lambda x: x[index], per_trip)

    def store(tile: np.ndarray, block: Tree) -> None:
        if not results:
            results.append(
                jax.tree.map(lambda x: np.empty((len(trips), *x.shape[1:]), x.dtype), block)
            )
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(block), strict=True):
            whole[tile] = part[: len(tile)]
        on_rows(int(rows[tile].sum()))

    for edges, alike in groupby(tiles, lambda tile: padded_size(count[tile[-1]], 512, 8)):
        jobs = list(alike)
        jobs = jobs[::3] + jobs[1::3] + jobs[2::3]  # so that no thread gets all the long routes
        run_blocks(function, jobs, partial(load, edges=edges), store, shared, hardware, **static)
    return results[0]


def _durations(block: tuple[Paths, None], shared: Tree, *, draws: int) -> Array:
    (paths, _), (seed, sampler) = block, shared
    return jax.vmap(
        lambda path: sampler.totals(jax.random.key(seed), path, draws, paths.count.max())
    )(paths)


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
    routes, shared = Law.encode(law, trips), (np.uint32(seed), sampler)
    return _in_tiles(
        _durations, trips, routes, None, shared, hardware or Hardware(), draws, draws=draws
    )


def _premiums(block: Tree, shared: Tree, **static: Any) -> dict[str, Array]:
    (paths, (forecast, offer)), (seed, sampler) = block, shared
    key, contract = jax.random.key(seed), offer.at(forecast.mean)[1]
    if sampler is None:
        keys = jax.vmap(partial(own_key, key))(paths)
        found = jax.vmap(partial(from_mixture, **static))(keys, forecast, contract)
    else:
        one = partial(along_path, key, sampler, edges=paths.count.max(), **static)
        found = jax.vmap(one)(paths, contract)
    columns = (found.mean, found.variance, contract.strike, found.premium, found.standard_error)
    return dict(zip(_COLUMNS, map(jnp.asarray, columns), strict=True))


_COLUMNS = ("mean_s", "variance_s2", "strike", "premium", "premium_se")


@dataclass(frozen=True)
class Simulation:
    """Everything that decides a simulation table, but for the trips and the law."""

    terms: Terms = field(default_factory=Terms)
    draws: int = 1000
    seed: int = 0
    sampler: Dependence | Literal["law"] | None = None
    correlation: float | None = None
    antithetic: bool = True
    control: bool = True
    hardware: Hardware = field(default_factory=Hardware)

    def __post_init__(self) -> None:
        check_draws(self.draws)
        require(0 <= self.seed < 2**32, "the seed must be from 0 to 2³² − 1")

    def sampler_name(self, law: Law | None) -> str:
        """The sampler asked for, or else the edge sampler wherever the law has edges."""
        return self.sampler or ("full" if law and law.network else "law")

    def stream(self, source: Source, law: Law | None, reading: Reading) -> Iterator[pa.Table]:
        """Simulated premiums, a chunk at a time."""
        name: Any = self.sampler_name(law)
        require(law or name == "law", "sampling edges needs a model")
        sampler = (
            EdgeSampler.of(law, name, correlation=self.correlation)
            if law and name != "law"
            else None
        )
        forecaster, shared = Forecaster(law, self.hardware), (np.uint32(self.seed), sampler)
        static = {"draws": self.draws, "antithetic": self.antithetic, "control": self.control}

        def table(trips: Trips) -> pa.Table:
            found = dict.fromkeys(_COLUMNS, np.zeros(0, self.hardware.precision))
            if len(trips):
                offer = jax.tree.map(
                    lambda x: np.broadcast_to(np.asarray(x, float), len(trips)),
                    self.terms.offer(trips),
                )
                routes = Law.encode(law, trips) if law and sampler else None
                per_trip, width = (forecaster(trips), offer), min(self.draws, BLOCK)
                found = _in_tiles(
                    _premiums,
                    trips,
                    routes,
                    per_trip,
                    shared,
                    self.hardware,
                    width,
                    reading.on_work,
                    **static,
                )
            return pa.table(
                {"trip_id": trips["trip_id"]} | {name: found[name] for name in _COLUMNS}
            )

        yield from stream(source, law, reading, table)
        warn_if_lost(forecaster.tally)


def simulate(
    trips: Source,
    law: Law | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    sampler: Dependence | Literal["law"] | None = None,
    correlation: float | None = None,
    antithetic: bool = True,
    control: bool = True,
    tariff: Tariff = QUEBEC,
    strike: float | None = None,
    strike_ratio: float | None = None,
    zeta: float = 0.0,
    rate: float = 0.0,
    lead: float = 0.0,
    device: str | None = None,
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> "pd.DataFrame":
    """Each trip's premium by Monte Carlo, at the strike that `price` would give it.

    A trip's draws depend on the seed and its id alone.

    Args:
        sampler: the edges' dependence ("full", "first", "second" or "none"), or "law" for direct
            draws from the law's own mixture. The default is "full" if the law has edges.
        correlation: ξ, in place of the fitted one.

    See `price` and `sampling.monte_carlo_premium` for the other arguments.
    """
    terms, hardware = (
        Terms(tariff, strike, strike_ratio, zeta, rate, lead),
        Hardware(device, precision),
    )
    job = Simulation(terms, draws, seed, sampler, correlation, antithetic, control, hardware)
    return collect(trips, job.stream(trips, law, Reading(options, on_reject, 0)))
