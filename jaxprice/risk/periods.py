"""A book of trips, summed by period, slot and segment as it streams by."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Int, PyTree

from jaxprice.compute import stage
from jaxprice.errors import either, require
from jaxprice.kernel import PerTrip, Tensor, Term, gaussian
from jaxprice.laws import Traffic, milliseconds
from jaxprice.pricing import Forecast, Forecaster, Terms
from jaxprice.risk.exposure import Exposure
from jaxprice.risk.factors import Span, shared_sd, usual_sd
from jaxprice.risk.rides import ExposedRides, payout_moments, payout_range
from jaxprice.tables import DAY_MS, Trips, as_integers, driven, period_of, values

Period = Literal["day", "week", "all"]
Segment = Literal["origin", "destination", "hour"]

PIECE_ROWS = 1 << 17


def groups(trips: Trips, by: Segment) -> pa.Array:
    """Each trip's group. A route's origin and destination are its first and last edges."""
    require(by in get_args(Segment), f"groups are by {', '.join(get_args(Segment))}, not {by!r}")
    if by == "hour" and "start_time" in trips.columns:
        return pa.array(trips["start_time"].astype("M8[h]").view(np.int64) % 24)
    if trips.edges:
        return trips.edges["edge_id"].take(
            trips.first + (trips["edge_count"] - 1) * (by != "origin")
        )
    require(by in trips.columns, f"groups by {by} need a column for it")
    return trips[by]


class Labels:
    """Numbers for the ids met so far. Blank ones are a group too."""

    def __init__(self) -> None:
        self._numbers: dict[str | None, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def codes(self, ids: pa.Array) -> Int[np.ndarray, " ids"]:
        """Each id's number."""
        coded, known = ids.dictionary_encode(null_encoding="encode"), self._numbers
        own = [known.setdefault(x, len(known)) for x in coded.dictionary.cast("string").to_pylist()]
        return np.array(own, np.int64)[values(coded.indices, 0)]

    @property
    def ids(self) -> pa.Array:
        """In order of their numbers."""
        return as_integers(pa.array(self._numbers, pa.string()))


@dataclass
class PeriodBook:
    """One period's trips."""

    span: Span
    exposure: Exposure = field(default_factory=Exposure)
    sold_at: float = -np.inf  # the latest moment of any of its forecasts, in milliseconds
    paid: float = 0.0  # if the durations are known


def _exposed(
    forecast: Forecast,
    terms: Terms,
    usual: Term,
    outcome: tuple[PerTrip, PerTrip, PerTrip | None] | None,
) -> tuple[ExposedRides, Tensor, tuple[PerTrip, PerTrip], PerTrip]:
    """Rides for `Exposure.add`, and what they paid."""
    duration, contract = terms.on(forecast.duration, forecast.distance)
    rows = forecast.planned.shape
    contract = jax.tree.map(lambda x: x if jnp.ndim(x) else jnp.broadcast_to(x, rows), contract)
    rides, paid = (
        ExposedRides(duration, contract, shared_sd(forecast, usual)),
        jnp.nan * forecast.planned,
    )
    if outcome is not None:
        paid = gaussian.payout(outcome[0], contract.settled(*outcome[1:]))
    return rides, payout_moments(rides), payout_range(rides), paid


def _each_case(forecast: Forecast, cases: list[Terms], *rest: PyTree) -> list[PyTree]:
    return [stage(_exposed, forecast, terms, *rest) for terms in cases]


class Periods:
    """The book of each period, forecast with what was known when it began."""

    def __init__(
        self,
        forecaster: Forecaster,
        by: Period,
        extent: Span | None,
        segments: Segment | None,
        cases: Sequence[Terms],
    ) -> None:
        require(by in get_args(Period), f"periods are by {', '.join(get_args(Period))}, not {by!r}")
        self.forecaster, self.by, self.extent, self.segments = forecaster, by, extent, segments
        self.labels = Labels()
        self.cases: list[tuple[Terms, dict[int, PeriodBook]]] = [(terms, {}) for terms in cases]

    @property
    def traffic(self) -> Traffic | None:
        """The layer whose shocks the rides share."""
        return self.forecaster.law.live if self.forecaster.law else None

    def add(self, trips: Trips) -> None:
        """Some more trips, in any order."""
        timed = "start_time" in trips.columns
        require(
            timed or self.by == "all",
            "a forecast table has no times, so it takes " + either('by="all"', "--by all"),
        )
        times = trips["start_time"] if timed else np.zeros(len(trips), "M8[us]")
        began = (
            period_of(times, self.by)
            if self.extent is None
            else np.full(len(trips), int(self.extent.start), "M8[ms]")
        )
        day, start = began.astype("M8[D]").view(np.int64), milliseconds(times)
        sold_at = milliseconds(began) - 1000 * self.forecaster.leads(trips)
        span = self._span(0)  # every period has its shape
        cell = ((start - milliseconds(began)) // span.width).astype(np.int64)
        if self.segments:
            cell += span.slots * self.labels.codes(groups(trips, self.segments))
        order = np.lexsort((cell, day))
        for first in range(0, len(order), PIECE_ROWS):
            rows = order[first : first + PIECE_ROWS]
            self._add_in_order(trips.take(rows), day[rows], cell[rows], sold_at[rows])

    def _add_in_order(
        self, trips: Trips, day: np.ndarray, cell: np.ndarray, sold_at: np.ndarray
    ) -> None:
        outcome = None
        if "duration_s" in trips.columns:
            outcome = trips["duration_s"], driven(trips), trips.columns.get("fare")
        cases = [terms.for_trips(trips) for terms, _ in self.cases]
        found = self.forecaster.run(
            _each_case, trips, cases, usual_sd(self.traffic), outcome, quoted_at=sold_at
        )
        bounds = [*np.flatnonzero(np.diff(day, prepend=day[0] - 1)), len(day)]
        for (_, periods), case in zip(self.cases, found, strict=True):
            finite = np.isfinite(case[1].sum())
            require(finite, "some trips' numbers are so extreme that their risk overflows")
            for own in map(slice, bounds, bounds[1:]):
                rides, moments, limits, paid = jax.tree.map(lambda x, own=own: x[own], case)
                number = int(day[own.start])
                book = periods.setdefault(number, PeriodBook(self._span(number)))
                book.exposure.add(rides, cell[own], moments, limits)
                book.sold_at = max(book.sold_at, sold_at[own].max())
                book.paid += paid.sum()

    def _span(self, day: int) -> Span:
        days = 7 if self.by == "week" else 1
        return self.extent or Span.between(day * DAY_MS, (day + days) * DAY_MS)
