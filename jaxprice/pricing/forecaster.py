"""A model on its devices, which takes tables of trips through the pass and tallies what it met."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import THREADS, Gathered, Hardware, overlapped
from jaxprice.errors import warn
from jaxprice.kernel import PerTrip, Term
from jaxprice.laws import Law, News, Replay, at_rest, check_law, coded, milliseconds, routes_in
from jaxprice.pricing.batch import Batch, batch_of
from jaxprice.pricing.blocks import Placed, block_trips, edge_seconds
from jaxprice.pricing.pure import Forecast
from jaxprice.tables import Trips

Out = TypeVar("Out")

STALE_HOURS = 7 * 24
WRONG_CITY = 0.3
"""The share of unknown edges or zones that draws a warning."""


def _itself(forecast: Forecast) -> Forecast:
    return forecast


class Forecaster:
    """A law with its traffic, and a tally of what it has not recognised or is too old for.

    With no law, it passes on the forecasts of a forecast table.
    """

    def __init__(
        self, law: Law | None, hardware: Hardware, replay: Replay | None = None, lead: float = 0.0
    ) -> None:
        if law is not None:
            check_law(law)
        self.law, self.hardware, self.replay, self.lead = law, hardware, replay, lead
        self.tally: Counter[str] = Counter()
        self._lock = threading.Lock()

    def _count(self, counts: Mapping[str, int]) -> None:
        with self._lock:
            self.tally.update(counts)

    def leads(self, trips: Trips) -> Term:
        """The seconds from each trip's quote to its pickup."""
        return trips["lead_s"] if "lead_s" in trips.columns else self.lead

    def _order(self, trips: Trips, lead: np.ndarray) -> np.ndarray | None:
        """The order that takes a replay forward day by day, or None if the trips' own will do."""
        if self.replay is None:
            return None
        order = self.replay.in_order(milliseconds(trips["start_time"]) - 1000 * lead)
        return order if (np.diff(order) < 0).any() else None

    def _batches(self, trips: Trips, lead: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        """The trips in pieces, so that one is coded while others are on the devices."""
        size = block_trips(self.hardware) * len(self.hardware.devices)
        for first in range(0, max(len(trips), 1), size):
            rows = slice(first, min(first + size, len(trips)))
            batch = batch_of(trips.part(rows), self.law, lead[rows], self.replay)
            self._count(self.law.tally(batch.arrays) if self.law else {})
            yield rows, batch

    def run(
        self,
        finish: Callable[..., Out],
        trips: Trips,
        /,
        *arguments: PyTree,
        lead: Term | None = None,
        **static: Hashable,
    ) -> Out:
        """`Placed.run` on checked trips, as known `lead` seconds ahead, or else at their quotes."""
        leads = np.broadcast_to(self.leads(trips) if lead is None else lead, len(trips))

        def rows_of(tree: PyTree, rows: slice | np.ndarray) -> PyTree:
            return jax.tree.map(lambda x: x[rows] if np.ndim(x) else x, tree)

        if (order := self._order(trips, leads)) is not None:
            trips, leads, arguments = trips.take(order), leads[order], rows_of(arguments, order)
        found, batches = Gathered(len(trips)), self._batches(trips, leads)

        def work(piece: tuple[slice, Batch]) -> None:
            rows, batch = piece

            def store(own: slice, block: tuple[Out, PerTrip | None]) -> None:
                found.store(slice(rows.start + own.start, rows.start + own.stop), block[0])
                if block[1] is not None:
                    stale = block[1][: own.stop - own.start] > STALE_HOURS
                    self._count({"stale trips": int(np.count_nonzero(stale))})

            placed.run(finish, batch, store, *rows_of(arguments, rows), **static)

        placed = Placed(self.law, self.hardware, len(trips))
        work(next(batches))  # alone, so that the programs compile once
        deque(overlapped(work, batches, THREADS), 0)
        result: Out = found.result if order is None else rows_of(found.result, np.argsort(order))
        return result

    def __call__(self, trips: Trips, lead: Term | None = None) -> Forecast:
        """Each trip's forecast, in NumPy."""
        return self.run(_itself, trips, lead=lead)

    def news(self, moment: float) -> News | None:
        """What was known of the city at a time in milliseconds; None if the law stands alone."""
        if self.law is None or self.law.live is None:
            return None
        return (self.replay or at_rest(self.law.live)).news_at(moment)

    def edge_seconds(self, trips: Trips) -> Float[np.ndarray, " rows"]:
        """Numbers in proportion to the time that the law expects on each edge of a route."""
        arrays = self.law and coded(self.law, trips)
        if self.law is None or routes_in(arrays) is None:
            return trips.edges["length_m"]
        return edge_seconds(self.law, arrays, self.hardware)


def warn_if_lost(tally: Mapping[str, int]) -> None:
    """Warn if a tally shows trips unlike those that its law was fitted to."""
    counts = Counter(tally)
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


def warn_of_quotes(counts: Counter[str]) -> None:
    """Warn if a `Forecaster`'s tally shows a model that is stale, or from another city."""
    warn_if_lost(counts)
    if counts["stale trips"]:
        warn(
            f"the model is stale for {counts['stale trips']:,} trips: it knows of no trip in the "
            "week before their quotes. Refresh it with `jaxprice update MODEL FINISHED -o MODEL`, "
            "or pass --history FINISHED"
        )
