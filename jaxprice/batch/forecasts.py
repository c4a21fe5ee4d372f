"""Forecast a table of trips, a block at a time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxprice.batch.blocks import Hardware, map_rows, padded_size, run_blocks
from jaxprice.data.trips import Trips
from jaxprice.errors import require, warn
from jaxprice.kernel.mixture import Mixture
from jaxprice.laws import Law
from jaxprice.laws.routes import Routes

WRONG_CITY = 0.3
"""The share of unknown edges or zones that draws a warning."""


def _forecast(arrays: Any, law: Law) -> Mixture:
    return law.forecast(arrays)


def _cuts(ends: np.ndarray, rows: int) -> Iterator[int]:
    """Where to divide trips, given the row that each ends at, so that no part exceeds `rows`."""
    trip = 0
    yield trip
    while trip < len(ends):
        trip = int(ends.searchsorted((ends[trip - 1] if trip else 0) + rows, "right"))
        yield trip


class Forecaster:
    """A law on its devices, and a tally of what it has not recognised.

    With no law, it passes on the normal forecasts of a forecast table.
    """

    def __init__(self, law: Law | None, hardware: Hardware) -> None:
        self.law, self.hardware = law, hardware
        self._unknown: list[tuple[int, int, str]] = []
        with hardware.scope():
            bare = law and replace(law, statistics=None)
            self._placed = jax.device_put(hardware.cast(bare), hardware.everywhere)

    def encode(self, trips: Trips) -> Any:
        """The law's arrays for these trips, tallied."""
        assert self.law is not None
        arrays = self.law.encode(trips)
        self._unknown.append(self.law.unknown(arrays))
        return arrays

    def __call__(self, trips: Trips) -> Mixture:
        """Each trip's law of duration, in NumPy."""
        if self.law is None:
            require(
                trips.kind == "forecast", f"this {trips.kind} table needs a model; give one with -m"
            )
            means, variances = trips["mean_s"][:, None], trips["variance_s2"][:, None]
            return Mixture(np.broadcast_to(1.0, means.shape), means, variances)  # type: ignore[arg-type]
        arrays = self.encode(trips)
        if not isinstance(arrays, Routes):
            found: Mixture = map_rows(_forecast, (arrays,), self.hardware, shared=(self._placed,))
            return found

        ends = np.cumsum(arrays.count)
        rows = min(
            padded_size(int(arrays.count.sum()) // len(self.hardware.devices), 4096),
            self.hardware.block_rows,
        )
        rows = max(rows, padded_size(int(np.max(arrays.count, initial=0)), 4096, 2))
        jobs = [slice(*ends) for ends in pairwise(_cuts(ends, rows))] or [slice(0, 0)]
        size = padded_size(1 + max(job.stop - job.start for job in jobs))
        parts: dict[int, Mixture] = {}

        def store(job: slice, block: Mixture) -> None:
            parts[job.start] = Mixture(*(x[: job.stop - job.start] for x in block))

        run_blocks(
            _forecast,
            jobs,
            lambda job: arrays.block(job, size, rows),
            store,
            self._placed,
            self.hardware,
        )
        return Mixture(*map(np.concatenate, zip(*(parts[job.start] for job in jobs), strict=True)))  # type: ignore[arg-type]

    def warn_if_lost(self) -> None:
        """Warn if many of the edges or zones so far were new to the law."""
        unknown, total = (sum(tally[i] for tally in self._unknown) for i in (0, 1))  # type: ignore[misc]
        if unknown > WRONG_CITY * total:
            warn(
                f"{unknown / total:.0%} of the {self._unknown[0][2]} in these trips are unknown to "
                "the model. Is it for another city?"
            )


def forecast(trips: Trips, law: Law | None, hardware: Hardware | None = None) -> Mixture:
    """Each trip's law of duration, in NumPy."""
    forecaster = Forecaster(law, hardware or Hardware())
    found = forecaster(trips)
    forecaster.warn_if_lost()
    return found
