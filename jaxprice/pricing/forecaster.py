"""A model on its devices, which takes tables of trips through the pass and tallies what it met."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import Hardware, RowCollector, on_every_core
from jaxprice.kernel import Term
from jaxprice.laws import (
    Feed,
    Law,
    News,
    advanced_to,
    check_law,
    coded,
    empty_feed,
    latest_end_by,
    milliseconds,
    routes_in,
    snapshots_expire,
)
from jaxprice.pricing.batch import Batch, batch_of, quote_times
from jaxprice.pricing.blocks import LawOnDevices, block_trips, edge_seconds
from jaxprice.pricing.pure import Forecast, unchanged
from jaxprice.pricing.replaying import replayed
from jaxprice.pricing.tallies import tally_of
from jaxprice.tables import Trips

Out = TypeVar("Out")


def _rows_of(tree: PyTree, rows: slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: x[rows] if getattr(x, "ndim", 0) else x, tree)


@lru_cache(maxsize=2)
def _advanced(law: Law, time: float) -> Law:
    return replace(law, live=law.live and advanced_to(law.live, time))


class Forecaster:
    """Takes tables of trips through a model, and counts those that call for a warning.

    With no model, it passes on the forecasts of a forecast table.
    """

    def __init__(
        self, law: Law | None, hardware: Hardware, feed: Feed | None = None, lead: float = 0.0
    ) -> None:
        if law is not None:
            check_law(law)
        self.law, self.hardware, self.feed, self.lead = law, hardware, feed, lead
        self.piece_trips = block_trips(hardware) * len(hardware.devices)  # a block on each
        self.tally: Counter[str] = Counter()
        self._lock = threading.Lock()

    def leads(self, trips: Trips) -> Term:
        """The seconds from each trip's quote to its pickup."""
        return trips["lead_s"] if "lead_s" in trips.columns else self.lead

    @property
    def now(self) -> float:
        """How far the law's traffic, and any history, have come. See `Traffic.time`."""
        assert self.law is not None
        assert self.law.live is not None
        return self.feed.time if self.feed else float(self.law.live.time)

    def _order(self, trips: Trips, quoted_at: np.ndarray | None) -> np.ndarray | None:
        """The order that takes a replay forward day by day, or None if the trips' own will do."""
        if self.feed is None:
            return None
        if quoted_at is None:
            quoted_at = milliseconds(trips["start_time"]) - 1000 * np.asarray(self.leads(trips))
        order = self.feed.main.in_order(quoted_at)
        return order if (np.diff(order) < 0).any() else None

    def _law_for(self, trips: Trips, quoted_at: np.ndarray | None) -> Law | None:
        """The law, with any future-dated trips that all these quotes know put in its snapshots.

        The quotes are the same, but need no replay on the host, which takes three times as long.
        """
        law = self.law
        if law is None or law.live is None or self.feed or snapshots_expire(law.live) == np.inf:
            return law
        moments = quote_times(trips, law, self.leads(trips)) if quoted_at is None else quoted_at
        earliest = np.minimum(moments, milliseconds(trips["start_time"])).min(initial=np.inf)
        time = latest_end_by(law.live, earliest)
        return _advanced(law, time) if time > law.live.time else law

    def _batches(
        self, law: Law | None, trips: Trips, quoted_at: np.ndarray | None
    ) -> Iterator[tuple[slice, Batch]]:
        """The trips in pieces, so that one is coded while others are on the devices."""
        for first in range(0, max(len(trips), 1), self.piece_trips):
            rows = slice(first, min(first + self.piece_trips, len(trips)))
            part = trips.part(rows)
            batch = batch_of(part, law, self.leads(part), _rows_of(quoted_at, rows))
            batch = replayed(batch, LawOnDevices(law, self.hardware, len(trips)), self.feed)
            with self._lock:
                self.tally.update(tally_of(law, batch))
            yield rows, batch

    def run(
        self,
        finish: Callable[..., Out],
        trips: Trips,
        /,
        *arguments: PyTree,
        quoted_at: np.ndarray | None = None,
        **static: Hashable,
    ) -> Out:
        """`LawOnDevices.run` on checked trips. See `batch_of` for `quoted_at`."""
        if (order := self._order(trips, quoted_at)) is not None:
            trips, (quoted_at, arguments) = (
                trips.take(order),
                _rows_of((quoted_at, arguments), order),
            )
        law = self._law_for(trips, quoted_at)
        found, batches = RowCollector(len(trips)), self._batches(law, trips, quoted_at)

        def work(piece: tuple[slice, Batch]) -> None:
            rows, batch = piece

            def store(own: slice, block: Out) -> None:
                found.store(slice(rows.start + own.start, rows.start + own.stop), block)

            placed.run(finish, batch, store, *_rows_of(arguments, rows), **static)

        placed = LawOnDevices(law, self.hardware, len(trips))
        on_every_core(work, batches, -(-len(trips) // self.piece_trips))
        result: Out = found.result if order is None else _rows_of(found.result, np.argsort(order))
        return result

    def __call__(self, trips: Trips, quoted_at: np.ndarray | None = None) -> Forecast:
        """Each trip's forecast, in NumPy."""
        return self.run(unchanged, trips, quoted_at=quoted_at)

    def news(self, moment: float, start: float) -> News | None:
        """See `Replay.news_at`. It is None for a law without traffic."""
        if self.law is None or self.law.live is None:
            return None
        return (self.feed or empty_feed(self.law.live)).main.news_at(moment, start)

    def edge_seconds(self, trips: Trips) -> Float[np.ndarray, " rows"]:
        """Numbers in proportion to the time that the law expects on each edge of a route."""
        arrays = self.law and coded(self.law, trips)
        if self.law is None or routes_in(arrays) is None:
            return trips.edges["length_m"]
        return edge_seconds(self.law, arrays, self.hardware)
