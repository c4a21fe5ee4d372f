"""A book of trips, summed by period, slot and segment as it streams by."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int, PyTree

from jaxprice.compute import Rows, compiled, concatenate
from jaxprice.errors import either, require
from jaxprice.kernel import PerTrip, Term, expect, gaussian
from jaxprice.learning import Live, milliseconds
from jaxprice.pricing import Forecast, Forecaster, Terms
from jaxprice.risk.exposure import Exposure, Measured, exposures, measured
from jaxprice.risk.factors import Span, shared_sd, usual_sd
from jaxprice.risk.rides import ExposedRides
from jaxprice.risk.sales import Costs, OfferColumns, Sale
from jaxprice.tables import DAY_MS, Trips, as_integers, driven, period_of, values

Period = Literal["day", "week", "all"]
Segment = Literal["origin", "destination", "hour"]

_PIECE_ROWS = 1 << 20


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


class PeriodBook(NamedTuple):
    """One period's trips."""

    span: Span
    exposure: Exposure
    sold_at: float  # the latest moment of any of its forecasts, in milliseconds
    paid: float  # NaN unless the durations are known

    def joined(self, other: "PeriodBook") -> "PeriodBook":
        """With more trips of the same period."""
        exposure, sold_at = self.exposure.joined(other.exposure), max(self.sold_at, other.sold_at)
        return PeriodBook(self.span, exposure, sold_at, self.paid + other.paid)


@compiled
def _measured(
    forecast: Forecast,
    terms: Terms,
    sale: Sale | None,
    usual: Term,
    outcome: tuple[PerTrip, PerTrip, PerTrip | None] | None,
) -> tuple[Measured, PerTrip | None]:
    """Rides for `exposures`, and what they paid if that is known."""
    duration, contract = terms.on(forecast.duration, forecast.distance)
    paid = None if outcome is None else gaussian.payout(outcome[0], contract.settled(*outcome[1:]))
    return measured(ExposedRides(duration, contract, shared_sd(forecast, usual), sale)), paid


@compiled
def _sales(forecast: Forecast, terms: Terms, offers: OfferColumns) -> tuple[PerTrip, list[Sale]]:
    """The premium, and sales before and after fees. Their chances are as with no scenario."""
    _, contract = terms.on(forecast.duration, forecast.distance)
    formulas = gaussian.premium, gaussian.exercise_probability
    priced = expect(forecast.duration, lambda *own: [x(*own) for x in formulas], contract)
    sale = Sale.of(offers, *priced, has_band=terms.band is not None)
    return priced[0], [sale.before_fees, sale]


def _each_case(
    forecast: Forecast, cases: list[Terms], offers: OfferColumns | None, *rest: PyTree
) -> tuple[PerTrip | None, list[PyTree]]:
    if offers is None:
        return None, [_measured(forecast, terms, None, *rest) for terms in cases]
    (terms,) = cases
    premium, sales = _sales(forecast, terms, offers)
    return premium, [_measured(forecast, terms, sale, *rest) for sale in sales]


class _Placed(NamedTuple):
    """Where each of some trips goes, for one length of period."""

    book: Int[np.ndarray, " trips"]  # the period's first day × the lengths + that length's position
    cell: Int[np.ndarray, " trips"]
    sold_at: Float[np.ndarray, " trips"]


class Periods:
    """The book of each period, forecast with what was known when it began.

    Periods of several lengths, and several cases of the terms, share one replay of any history.
    With offers there is one case, which becomes two: its payouts, and then those less its fees.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        lengths: Sequence[Period],
        extent: Span | None,
        segments: Segment | None,
        cases: Sequence[Terms],
    ) -> None:
        for by in lengths:
            choices = get_args(Period)
            require(by in choices, f"periods are by {', '.join(choices)}, not {by!r}")
        self.forecaster, self.lengths, self.extent = forecaster, lengths, extent
        self.segments, self.labels, self.cases = segments, Labels(), cases
        self._books: dict[int, dict[int, PeriodBook]] = {}  # by case; see `_Placed.book`
        self.costs = Costs()  # of any offers

    @property
    def traffic(self) -> Live | None:
        """The traffic, whose shocks the rides share."""
        return self.forecaster.law.live if self.forecaster.law else None

    def books(self, by: Period) -> list[dict[int, PeriodBook]]:
        """For each case, the periods of one length by their first days since 1970."""
        count, position = len(self.lengths), self.lengths.index(by)
        return [
            {k // count: x[k] for k in x if k % count == position} for x in self._books.values()
        ]

    def add(self, trips: Trips) -> None:
        """Some more trips, in any order."""
        placed = concatenate([self._placed(trips, by) for by in self.lengths])
        order = np.lexsort((placed.cell, placed.book))  # so that a block holds few cells
        for first in range(0, len(order), _PIECE_ROWS):
            rows = order[first : first + _PIECE_ROWS]
            self._add_in_order(trips.take(rows % len(trips)), *(x[rows] for x in placed))

    def _placed(self, trips: Trips, by: Period) -> _Placed:
        timed = "start_time" in trips.columns
        require(
            timed or by == "all",
            "a forecast table has no times, so it takes " + either('by="all"', "--by all"),
        )
        times = trips["start_time"] if timed else np.zeros(len(trips), "M8[us]")
        began = (
            period_of(times, by)
            if self.extent is None
            else np.full(len(trips), int(self.extent.start), "M8[ms]")
        )
        day, start = began.astype("M8[D]").view(np.int64), milliseconds(times)
        sold_at = milliseconds(began) - 1000 * self.forecaster.leads(trips)
        span = self.span(by, 0)  # every period has its shape
        cell = ((start - milliseconds(began)) // span.width).astype(np.int64)
        if self.segments:
            cell += span.slots * self.labels.codes(groups(trips, self.segments))
        return _Placed(day * len(self.lengths) + self.lengths.index(by), cell, sold_at)

    def _add_in_order(
        self, trips: Trips, book: np.ndarray, cell: np.ndarray, sold_at: np.ndarray
    ) -> None:
        def books(rows: Rows, block: Measured, paid: PerTrip | None) -> dict[int, PeriodBook]:
            found, each = {}, np.full(len(block.own), np.nan) if paid is None else np.asarray(paid)
            for number, exposure in exposures(block, book[rows], cell[rows]).items():
                own = np.flatnonzero(book[rows] == number)
                facts = sold_at[rows][own].max(), each[own].sum(dtype=float)
                day, length = divmod(number, len(self.lengths))
                found[number] = PeriodBook(self.span(self.lengths[length], day), exposure, *facts)
            return found

        def reduce(rows: Rows, found: PyTree) -> tuple[Costs, list[dict[int, PeriodBook]]]:
            (premium, cases), costs = found, Costs()
            if offers:
                own = jax.tree.map(lambda x: x[rows], offers)
                costs = own.costs(np.asarray(premium)[: len(own.fee)])
            return costs, [books(rows, *case) for case in cases]

        outcome = None
        if "duration_s" in trips.columns:
            outcome = trips["duration_s"], driven(trips), trips.columns.get("fare")
        if offers := OfferColumns.of(trips):
            offers.warn_if_at_random()
        each = [terms.for_trips(trips) for terms in self.cases]
        given = each, offers, usual_sd(self.traffic), outcome
        blocks = self.forecaster.run(_each_case, trips, *given, quoted_at=sold_at, reduce=reduce)
        for costs, cases in blocks:
            self.costs = Costs(*np.add(self.costs, costs))
            for case, more in enumerate(cases):
                periods = self._books.setdefault(case, {})
                for number, own in more.items():
                    periods[number] = periods[number].joined(own) if number in periods else own

    def span(self, by: Period, day: int) -> Span:
        """The slots of the period that begins on a day since 1970."""
        days = 7 if by == "week" else 1
        return self.extent or Span.between(day * DAY_MS, (day + days) * DAY_MS)
