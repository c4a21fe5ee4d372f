"""From a table of trips to a table of simulated premiums."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import PyTree

from jaxprice.compute import Hardware, Mixture
from jaxprice.errors import require, warn
from jaxprice.files import Source
from jaxprice.kernel import DEFAULT_TARIFF, Tariff, Tensor
from jaxprice.laws import Law, law_alone, routes_of
from jaxprice.pricing import (
    Forecaster,
    History,
    Reading,
    Terms,
    collect,
    for_each,
    forecaster_for,
    stream,
    warn_of_quotes,
)
from jaxprice.sampling.dependence import Dependence
from jaxprice.sampling.edges import EdgeSampler, check_draws
from jaxprice.sampling.estimator import BLOCK
from jaxprice.sampling.montecarlo import along_path, from_mixture
from jaxprice.sampling.paths import own_key
from jaxprice.sampling.tiles import Tiles
from jaxprice.tables import OnReject, ReadOptions, Trips
from jaxprice.terms import Amount

if TYPE_CHECKING:
    import pandas as pd


_COLUMNS = ("mean_s", "variance_s2", "strike", "premium", "premium_se")


def _traffic(live: Mixture, alone: Mixture) -> tuple[Tensor, Tensor]:
    """The shift and the stretch that take the law's own mean and SD to those under traffic."""
    stretch = np.sqrt((live.variance + 1e-9) / (alone.variance + 1e-9))
    return live.mean - stretch * alone.mean, stretch


def _premiums(block: PyTree, shared: PyTree, **static: Any) -> dict[str, Tensor]:
    (paths, (forecast, distance, terms, traffic)), (seed, sampler) = block, shared
    key, contract = jax.random.key(seed), terms.on(forecast, distance)[1]
    if sampler is None:
        keys = jax.vmap(partial(own_key, key))(paths)
        found = jax.vmap(lambda *trip: from_mixture(*trip, **static))(keys, forecast, contract)
    else:
        one = partial(along_path, key, sampler, edges=paths.count.max(), **static)
        found = jax.vmap(lambda *trip: one(*trip[:2], traffic=trip[2]))(paths, contract, traffic)
    columns = (found.mean, found.variance, contract.strike, found.premium, found.standard_error)
    return dict(zip(_COLUMNS, columns, strict=True), longest=found.longest)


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

    def sampler_name(self, law: Law | None) -> Dependence | Literal["law"]:
        """The sampler asked for. Else the law that `price` uses, unless a correlation is given."""
        by_edges = self.correlation is not None and law and law.network
        return self.sampler or ("full" if by_edges else "law")

    def stream(
        self, source: Source, law: Law | None, reading: Reading, history: History | None = None
    ) -> Iterator[pa.Table]:
        """Simulated premiums, a chunk at a time."""
        name = self.sampler_name(law)
        require(law or name == "law", "sampling edges needs a model")
        if self.correlation is not None and name in ("law", "none"):
            warn(f"the correlation is not used by the sampler {name!r}")
        sampler = None
        if law and name != "law":
            sampler = EdgeSampler.of(law, name, correlation=self.correlation)
        # Forecasts are cheap beside draws, and their last bits depend on the number of devices.
        one_device, width = self.hardware.first_device, min(self.draws, BLOCK)
        forecaster = forecaster_for(law, one_device, history, self.terms.lead)
        alone = Forecaster(law and law_alone(law), one_device)
        static = {"draws": self.draws, "antithetic": self.antithetic, "control": self.control}

        def columns(trips: Trips) -> dict[str, np.ndarray]:
            if not len(trips):
                return dict.fromkeys(_COLUMNS, np.zeros(0, self.hardware.precision))
            duration, distance, *_ = forecaster(trips)
            traffic = _traffic(duration, alone(trips).duration) if sampler else None
            given = duration, distance, for_each(self.terms.for_trips(trips), len(trips)), traffic
            routes = routes_of(law, trips) if law and sampler else None
            tiles = Tiles(trips, routes, width, self.hardware, reading.on_work)
            return tiles.map(_premiums, given, self.seed, sampler, **static)

        def table(trips: Trips) -> pa.Table:
            found = columns(trips)
            return pa.table({"trip_id": trips["trip_id"]} | {k: found[k] for k in _COLUMNS})

        yield from stream(source, law, reading, table)
        warn_of_quotes(forecaster.tally)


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
    tariff: Tariff = DEFAULT_TARIFF,
    strike: float | None = None,
    strike_ratio: float | None = None,
    zeta: float = 0.0,
    rate: float = 0.0,
    lead: float = 0.0,
    history: Source | None = None,
    device: str | None = None,
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **fare: Amount,
) -> "pd.DataFrame":
    """Each trip's premium by Monte Carlo, at the strike that `price` would give it.

    A trip's draws depend on the seed and its id alone.

    Args:
        sampler: the edges' dependence ("full", "first", "second" or "none"), or "law" for direct
            draws from the law's own mixture, which is what `price` prices. The default is "law",
            or "full" if a `correlation` is given.
        correlation: ξ, in place of the fitted one.

    See `price` and `sampling.monte_carlo_premium` for the other arguments.
    """
    terms = Terms.checked(
        tariff, strike=strike, strike_ratio=strike_ratio, zeta=zeta, rate=rate, lead=lead, **fare
    )
    hardware = Hardware(device, precision)
    job = Simulation(terms, draws, seed, sampler, correlation, antithetic, control, hardware)
    past = History.of(history, options, on_reject)
    return collect(trips, job.stream(trips, law, Reading(options, on_reject, 0), past))
