"""From a table of trips to a table of simulated premiums."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import PyTree

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware
from jaxprice.errors import require, warn
from jaxprice.files import Source
from jaxprice.kernel import Tariff, Tensor
from jaxprice.laws import Law, law_alone, routes_of
from jaxprice.pricing import (
    Forecaster,
    History,
    ReadSettings,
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
from jaxprice.sampling.paths import trip_key
from jaxprice.sampling.tiles import Tiles, edges_to_drive
from jaxprice.tables import OnReject, ReadOptions, Trips
from jaxprice.terms import Amount

if TYPE_CHECKING:
    import pandas as pd


_COLUMNS = ("mean_s", "variance_s2", "strike", "premium", "premium_se")


def _traffic(live: Mixture, alone: Mixture) -> tuple[Tensor, Tensor]:
    """The shift and the stretch that take the law's own mean and SD to those under traffic."""
    stretch = np.sqrt((live.variance + 1e-9) / (alone.variance + 1e-9))
    return live.mean - stretch * alone.mean, stretch


def _premiums(
    paths: PyTree,
    per_trip: PyTree,
    seed: Tensor,
    sampler: EdgeSampler | None,
    *,
    stop_early: bool,
    **static: Any,
) -> dict[str, Tensor]:
    forecast, distance, terms, traffic = per_trip
    key, contract = jax.random.key(seed), terms.on(forecast, distance)[1]
    if sampler is None:
        keys = jax.vmap(partial(trip_key, key))(paths)
        found = jax.vmap(lambda *trip: from_mixture(*trip, **static))(keys, forecast, contract)
    else:
        one = partial(along_path, key, sampler, edges=edges_to_drive(paths, stop_early), **static)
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
        self, source: Source, law: Law | None, reading: ReadSettings, history: History | None = None
    ) -> Iterator[pa.Table]:
        """Simulated premiums, a chunk at a time."""
        name = self.sampler_name(law)
        require(law or name == "law", "sampling edges needs a model")
        if self.correlation is not None and name in ("law", "none"):
            warn(f"the correlation is not used by the sampler {name!r}")
        sampler = None
        if law and name != "law":
            sampler = EdgeSampler.of(law, name, correlation=self.correlation)
        width = min(self.draws, BLOCK)
        forecaster = forecaster_for(law, self.hardware, history, self.terms.lead)
        alone = Forecaster(law and law_alone(law), self.hardware)
        static = {"draws": self.draws, "antithetic": self.antithetic, "control": self.control}

        def columns(trips: Trips) -> dict[str, np.ndarray]:
            if not len(trips):
                return dict.fromkeys(_COLUMNS, np.zeros(0, self.hardware.precision))
            duration, distance, *_ = forecaster(trips)
            traffic = _traffic(duration, alone(trips).duration) if sampler else None
            terms = replace(self.terms, tariff=self.terms.tariff_for(distance)).for_trips(trips)
            given = duration, distance, for_each(terms, len(trips)), traffic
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
    tariff: Tariff | None = None,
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
    """Price each trip by Monte Carlo, at the strike that `price` would give it.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model, or None for a forecast table.
        draws: how many durations to draw for each trip.
        seed: a trip's draws depend on this and on its id alone.
        sampler: "law" draws from the forecast that `price` prices. "full", "first", "second" and
            "none" draw edge by edge, with that dependence between edges. The default is "law", or
            "full" if a `correlation` is given.
        correlation: the rank correlation of consecutive edges (ξ), in place of the fitted one.
        antithetic: draw normals in mirrored pairs.
        control: reduce the error with control variates.
        tariff: the fare's formula. The default is the model's learned meter, or else Quebec's
            tariff.
        strike: one cap on the fare for all trips. A `strike` column sets it for each trip.
        strike_ratio: in place of `strike`, the cap as a multiple of each expected fare. Default: 1.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out. A `zeta` column sets it for
            each trip.
        rate: the continuous interest rate per year, at which payouts are discounted.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one. The default is JAX's.
        precision: "float64" or "float32", to compute in.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `premium`. Columns of the
            first three names set them for each trip.

    Returns:
        A row for each trip: `trip_id`, the draws' `mean_s` and `variance_s2`, `strike`, `premium`,
        and its standard error `premium_se`.

    Examples:
        >>> table = {"mean_s": [1200], "sd_s": [200], "distance_m": [15_000]}
        >>> simulate(table, draws=500_000)[["strike", "premium"]].round(2)
           strike  premium
        0   22.87     0.41
    """
    terms = Terms.checked(
        tariff, strike=strike, strike_ratio=strike_ratio, zeta=zeta, rate=rate, lead=lead, **fare
    )
    hardware = Hardware(device, precision)
    job = Simulation(terms, draws, seed, sampler, correlation, antithetic, control, hardware)
    past = History.of(history, options, on_reject, fares=not terms.has_tariff)
    reading = ReadSettings(terms.reading(options), on_reject, 0)
    return collect(trips, job.stream(trips, law, reading, past))
