"""A book of trips, summed by period, slot and segment as it streams by."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int, PyTree

from jaxprice.compute import Hardware, map_rows
from jaxprice.errors import require
from jaxprice.kernel import Contract, Tensor, gaussian
from jaxprice.laws import News, Traffic, milliseconds
from jaxprice.pricing import Forecaster, Terms, for_each
from jaxprice.risk.factors import Span, shared_sd
from jaxprice.risk.totals import SCORES, cumulants_by_score
from jaxprice.tables import DAY_MS, Trips, as_integers, driven, period_of, values

Period = Literal["day", "week", "all"]
Segment = Literal["origin", "destination", "hour"]

FEW_RIDES = 2048
"""A period's rides are kept while they are this few, in case its total proves too skewed."""

_ROWS = 1 << 17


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


def sum_by(
    keys: Int[np.ndarray, " rows"], rows: Float[np.ndarray, "rows ..."]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of each one's rows."""
    from scipy import sparse

    distinct, group = np.unique(keys, return_inverse=True)
    adder = sparse.csc_array((np.ones(len(keys)), group, np.arange(len(keys) + 1)))
    return distinct, (adder @ rows.reshape(len(keys), -1)).reshape(-1, *rows.shape[1:])


@dataclass
class Sums:
    """One period's trips."""

    span: Span
    news: News | None  # see `Span.root`
    trips: int = 0
    paid: float = 0.0  # if their durations are known
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # segment, then slot
    cumulants: np.ndarray = field(default_factory=lambda: np.zeros((0, len(SCORES) + 1, 3)))
    rides: list[PyTree] = field(default_factory=list)  # see `from_rides`

    def add(self, rides: PyTree, cumulants: Tensor) -> None:
        """Some more rides, with their `cumulants_by_score`."""
        *_, slot, segment = rides
        self.trips += len(slot)
        self.rides = [*self.rides, rides] if self.trips <= FEW_RIDES else []
        keys = np.concatenate([self.keys, segment * self.span.slots + slot])
        self.keys, self.cumulants = sum_by(keys, np.concatenate([self.cumulants, cumulants]))


class Periods:
    """The `Sums` of each period, forecast with what was known when it began."""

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
        self.cases: list[tuple[Terms, dict[int, Sums]]] = [(terms, {}) for terms in cases]

    @property
    def traffic(self) -> Traffic | None:
        """The layer whose shocks the rides share."""
        return self.forecaster.law.live if self.forecaster.law else None

    def add(self, trips: Trips) -> None:
        """Some more trips, in any order."""
        timed = "start_time" in trips.columns
        require(timed or self.by == "all", "a forecast table has no times, so it takes --by all")
        times = trips["start_time"] if timed else np.zeros(len(trips), "M8[us]")
        began = (
            period_of(times, self.by)
            if self.extent is None
            else np.full(len(trips), int(self.extent.start), "M8[ms]")
        )
        start = milliseconds(times)
        moments = milliseconds(began) - 1000 * self.forecaster.leads(trips)
        forecast = self.forecaster(trips, moments)
        sd = shared_sd(self.traffic, forecast)
        segment = (
            self.labels.codes(groups(trips, self.segments))
            if self.segments
            else np.zeros(len(trips), np.int64)
        )
        day = began.astype("M8[D]").view(np.int64)
        order = np.argsort(day, kind="stable")
        for terms, periods in self.cases:
            with jax.enable_x64(True):
                priced, contract = terms.for_trips(trips).on(forecast.duration, forecast.distance)
            contract = for_each(jax.tree.map(np.asarray, contract), len(trips))
            for first in range(0, len(order), _ROWS):
                rows = order[first : first + _ROWS]
                block = jax.tree.map(lambda x, rows=rows: x[rows], (priced, contract, sd))
                found = map_rows(cumulants_by_score, block, self.forecaster.hardware)
                require(
                    np.isfinite(found).all(),
                    "some trips' numbers are so extreme that their risk overflows",
                )
                paid = _paid(trips, rows, block[1])
                for number, at, count in zip(
                    *np.unique(day[rows], return_index=True, return_counts=True), strict=True
                ):
                    own = slice(at, at + count)
                    if int(number) not in periods:
                        span = self._span(int(number))
                        news = self.forecaster.news(moments[rows[own]].min(), span.end)
                        periods[int(number)] = Sums(span, news)
                    sums = periods[int(number)]
                    slot = ((start[rows[own]] - sums.span.start) // sums.span.width).astype(
                        np.int64
                    )
                    rides = jax.tree.map(lambda x, own=own: x[own].copy(), block)
                    sums.add((*rides, slot, segment[rows[own]]), found[own])
                    sums.paid += paid[own].sum()

    def _span(self, day: int) -> Span:
        days = 7 if self.by == "week" else 1
        return self.extent or Span.between(day * DAY_MS, (day + days) * DAY_MS)


def _paid(trips: Trips, rows: np.ndarray, contract: Contract) -> np.ndarray:
    if "duration_s" not in trips.columns:
        return np.full(len(rows), np.nan)
    contract = contract._replace(distance=driven(trips)[rows])
    return np.asarray(map_rows(gaussian.payout, (trips["duration_s"][rows], contract), Hardware()))
