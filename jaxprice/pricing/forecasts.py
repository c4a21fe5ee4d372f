"""Forecast a table of trips, a block at a time."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxprice.compute import Hardware, Mixture, concatenate, map_rows, padded_size, run_blocks
from jaxprice.errors import require, warn
from jaxprice.files import ANY_KIND, MODELLED, Source, in_zone, load
from jaxprice.kernel import Distance, Distances, PerComponent, PerRow
from jaxprice.laws import Coded, DistanceLaw, Law, Routes, driven_distance, edge_seconds, tally
from jaxprice.tables import COMPONENT_COLUMNS, MOST_COMPONENTS, Kind, OnReject, ReadOptions, Trips

Out = TypeVar("Out")
WRONG_CITY = 0.3
"""The share of unknown edges or zones that draws a warning."""


@lru_cache(maxsize=2)
def _placed(law: Law, hardware: Hardware) -> Law:
    """A law's arrays stay on their devices for the next call."""
    with hardware.scope():
        return jax.device_put(
            hardware.cast(replace(law, statistics=None, live=None)), hardware.everywhere
        )


def _forecast(arrays: Coded, law: Law) -> Mixture:
    return law.forecast(arrays)


def _edge_seconds(routes: Routes, law: Law) -> PerRow:
    return edge_seconds(law, routes)


def _cuts(ends: np.ndarray, rows: int) -> Iterator[int]:
    """Where to divide trips, given the row that each ends at, so that no part exceeds `rows`."""
    trip = 0
    yield trip
    while trip < len(ends):
        trip = int(ends.searchsorted((ends[trip - 1] if trip else 0) + rows, "right"))
        yield trip


def _components(trips: Trips, names: Sequence[str]) -> list[PerComponent]:
    """A forecast table's numbered columns side by side, if it has them."""
    numbers = [k for k in range(1, MOST_COMPONENTS + 1) if names[0].format(k) in trips.columns]
    return [np.stack([trips[name.format(k)] for k in numbers], 1) for name in names if numbers]


def distance_of(trips: Trips, law: Law | None) -> Distance:
    """Each trip's distance, or the law of it where the model or a forecast table has one."""
    if isinstance(law, DistanceLaw):
        return driven_distance(law, trips)
    parts = _components(trips, COMPONENT_COLUMNS[3:]) if law is None else None
    return Distances(*parts) if parts else trips["distance_m"]


def forecast_distance(trips: Source, law: Law | None = None) -> Distance:
    """The `distance` to price `forecast` with: `Distances` if the law learned from `driven_m`."""
    return distance_of(read_for(trips, law), law)


class LawOnDevices:
    """A law on its devices, without its traffic, and a tally of what it has not recognised.

    With no law, it passes on the forecasts of a forecast table.
    """

    def __init__(self, law: Law | None, hardware: Hardware) -> None:
        self.law, self.hardware = law, hardware
        self.tally: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._placed = law and _placed(law, hardware)

    def count(self, counts: Mapping[str, int]) -> None:
        """Add to the tally, from any thread."""
        with self._lock:
            self.tally.update(counts)

    def __call__(self, trips: Trips) -> Mixture:
        """Each trip's law of duration, in NumPy."""
        if self.law is None:
            require(
                trips.kind == "forecast", f"this {trips.kind} table needs a model; give one with -m"
            )
            if given := _components(trips, COMPONENT_COLUMNS[:3]):
                weights, means, variances = given
                return Mixture(weights / weights.sum(1, keepdims=True), means, variances)
            return Mixture.normal(trips["mean_s"], trips["variance_s2"])
        arrays, hardware = self.law.encode(trips), self.hardware
        self.count(tally(self.law, arrays))
        if not isinstance(arrays, Routes):
            return map_rows(_forecast, (arrays,), hardware, (self._placed,))
        parts = self._on_routes(_forecast, arrays)
        return concatenate(
            [Mixture(*(x[: job.stop - job.start] for x in found)) for job, found in parts]
        )

    def edge_seconds(self, trips: Trips) -> Float[np.ndarray, " rows"]:
        """Numbers in proportion to the time that the law expects on each edge of a route."""
        if self.law is None or isinstance(self.law, DistanceLaw):
            return trips.edges["length_m"]
        routes = self.law.encode(trips)
        parts = self._on_routes(_edge_seconds, routes)
        return np.concatenate(
            [found[: routes.count[job].sum()] for job, found in parts], dtype=float
        )

    def _on_routes(
        self, function: Callable[[Routes, Law], Out], routes: Routes
    ) -> list[tuple[slice, Out]]:
        """Blocks of whole routes, each with its padded result."""
        hardware = self.hardware
        each = padded_size(int(routes.count.sum()) // len(hardware.devices), 4096)
        longest = padded_size(int(np.max(routes.count, initial=0)), 4096, 2)
        rows = max(min(each, hardware.block_rows), longest)
        cuts = _cuts(np.cumsum(routes.count), rows)
        jobs = [slice(*ends) for ends in pairwise(cuts)] or [slice(0, 0)]
        size = padded_size(1 + max(job.stop - job.start for job in jobs), factor=2)
        parts: dict[int, Out] = {}
        load = partial(routes.block, size=size, rows=rows)
        run_blocks(
            function,
            jobs,
            load,
            lambda job, x: parts.update({job.start: x}),
            self._placed,
            hardware,
        )
        return [(job, parts[job.start]) for job in jobs]


def warn_if_lost(counts: Counter[str]) -> None:
    """Warn if a tally shows trips unlike those that its law was fitted to."""
    if counts["far trips"]:
        warn(
            f"{counts['far trips']:,} trips are over ten times as long as the longest that the "
            "model knows. Their quotes are extrapolations; check their distances."
        )
    if counts["unused ETAs"]:
        warn("the model was fitted without eta_s, so that column is not used. Refit it with one")
    for what in ("edges", "zones"):
        share = counts[f"unknown {what}"] / max(counts[what], 1)
        if share > WRONG_CITY:
            warn(
                f"{share:.0%} of the {what} here are unknown to the model. Is it for another city?"
            )


def kinds_for(law: Law | None) -> tuple[Kind, ...]:
    """The kinds of table to look for. With no law, all are found, to be refused clearly."""
    return MODELLED if law else ANY_KIND


def options_for(law: Law | None, options: ReadOptions | None) -> ReadOptions:
    """`options` on the law's clock."""
    return in_zone(options, law.timezone if law else None)


def read_for(
    trips: Source,
    law: Law | None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Trips:
    """All the trips of a source that `law` could price."""
    return load(trips, "price", options_for(law, options), on_reject, kinds_for(law))
