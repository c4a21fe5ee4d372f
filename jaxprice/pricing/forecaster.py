"""A model on its devices, which takes tables of trips through the pass and tallies what it met."""

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import Block, Blocks, Hardware, Rows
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
from jaxprice.pricing.batch import batch_of, quote_times
from jaxprice.pricing.blocks import block_trips, blocks_of, edge_seconds, run_pass
from jaxprice.pricing.pure import Forecast, unchanged
from jaxprice.pricing.replaying import replayed
from jaxprice.pricing.tallies import tally_of
from jaxprice.tables import Trips
from jaxprice.threads import CORES, in_order


def _rows_of(tree: PyTree, rows: slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: x[rows] if getattr(x, "ndim", 0) else x, tree)


def _within(rows: Rows, part: Rows) -> Rows:
    """`rows[part]`, for a part that is a slice."""
    assert isinstance(part, slice)
    if isinstance(rows, slice):
        return slice(rows.start + part.start, rows.start + part.stop)
    return rows[part]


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

    def run(
        self,
        finish: Callable[..., PyTree],
        trips: Trips,
        /,
        *arguments: PyTree,
        quoted_at: np.ndarray | None = None,
        **settings: Any,
    ) -> Any:
        """`run_pass` on checked trips. See `batch_of` for `quoted_at`.

        The arrays in `arguments` have a row for each trip, and their scalars apply to all.
        """
        order, law = self._order(trips, quoted_at), self._law_for(trips, quoted_at)
        total = len(trips)
        size = self.hardware.policy.most_trips if trips.edges else block_trips(total, self.hardware)

        def encoded(first: int) -> list[Block]:
            own = slice(first, min(first + size, total))
            rows = own if order is None else order[own]
            part = trips.part(own) if order is None else trips.take(order[own])
            batch = batch_of(part, law, self.leads(part), _rows_of(quoted_at, rows))
            batch = replayed(batch, law, self.feed, self.hardware, total)
            with self._lock:
                self.tally.update(tally_of(law, batch))
            blocks = blocks_of(batch, _rows_of(arguments, rows), self.hardware, total)
            return [x._replace(rows=_within(rows, x.rows)) for x in blocks]

        # Some trips are encoded while others are on the devices. A replay takes them in turn.
        pieces = in_order(encoded, range(0, total, size), 0 if self.feed else CORES)
        blocks = Blocks(total, encoded(0) if total <= size else chain.from_iterable(pieces))
        with closing(pieces):
            return run_pass(
                finish, blocks, law, self.hardware, replayed=bool(self.feed), **settings
            )

    def __call__(self, trips: Trips, quoted_at: np.ndarray | None = None) -> Forecast:
        """Each trip's forecast, in NumPy."""
        found: Forecast = self.run(unchanged, trips, quoted_at=quoted_at)
        return found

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
