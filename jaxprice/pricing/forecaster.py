"""A model on its devices, which takes tables of trips through the pass and tallies what it met."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxprice.compute import Block, Blocks, Hardware, Rows
from jaxprice.kernel import Term
from jaxprice.laws import Law, check_law, coded, routes_in
from jaxprice.learning import News, Replay, Time, milliseconds, moment_known
from jaxprice.pricing.batch import batch_of
from jaxprice.pricing.blocks import block_trips, blocks_of, edge_seconds, run_pass
from jaxprice.pricing.pure import Forecast, unchanged
from jaxprice.pricing.replaying import own_replay, replayed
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


class Forecaster:
    """Takes tables of trips through a model, and counts those that call for a warning.

    With no model, it passes on the forecasts of a forecast table.
    """

    def __init__(
        self, law: Law | None, hardware: Hardware, replay: Replay | None = None, lead: float = 0.0
    ) -> None:
        if law is not None:
            check_law(law)
        self.law, self.hardware, self.replay, self.lead = law, hardware, replay, lead
        self.tally: Counter[str] = Counter()
        self._lock = threading.Lock()

    def count(self, more: Mapping[str, int]) -> None:
        """Add to the tally, from any thread."""
        with self._lock:
            self.tally.update(more)

    def leads(self, trips: Trips) -> Term:
        """The seconds from each trip's quote to its pickup."""
        return trips["lead_s"] if "lead_s" in trips.columns else self.lead

    @property
    def now(self) -> float:
        """How far the law's traffic, and any history, have come. See `Live.time`."""
        assert self.law is not None
        assert self.law.live is not None
        return self.replay.time if self.replay else float(self.law.live.time)

    def _order(self, trips: Trips, quoted_at: np.ndarray | None) -> np.ndarray | None:
        """The order that takes a replay forward day by day, or None if the trips' own will do."""
        if self.replay is None:
            return None
        if quoted_at is None:
            quoted_at = milliseconds(trips["start_time"]) - 1000 * np.asarray(self.leads(trips))
        order = self.replay.in_order(quoted_at)
        return order if (np.diff(order) < 0).any() else None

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
        order, law = self._order(trips, quoted_at), self.law
        total = len(trips)
        size = self.hardware.policy.most_trips if trips.edges else block_trips(total, self.hardware)

        def encoded(first: int) -> list[Block]:
            own = slice(first, min(first + size, total))
            rows = own if order is None else order[own]
            part = trips.part(own) if order is None else trips.take(order[own])
            batch = batch_of(part, law, self.leads(part), _rows_of(quoted_at, rows))
            batch = replayed(batch, law, self.replay, self.hardware, total)
            self.count(tally_of(law, batch))
            blocks = blocks_of(batch, _rows_of(arguments, rows), self.hardware, total)
            return [x._replace(rows=_within(rows, x.rows)) for x in blocks]

        # Some trips are encoded while others are on the devices. A replay takes them in turn.
        pieces = in_order(encoded, range(0, total, size), 0 if self.replay else CORES)
        blocks = Blocks(total, encoded(0) if total <= size else chain.from_iterable(pieces))
        with closing(pieces):
            return run_pass(finish, blocks, law, self.hardware, **settings)

    def __call__(self, trips: Trips, quoted_at: np.ndarray | None = None) -> Forecast:
        """Each trip's forecast, in NumPy."""
        found: Forecast = self.run(unchanged, trips, quoted_at=quoted_at)
        return found

    def news(self, moment: float, start: float) -> News | None:
        """What a quote knew of the city, or None if it got no traffic. Times are in ms."""
        if self.law is None or self.law.live is None:
            return None
        applies = moment_known(self.law.live.now, Time.of(np.array([start])), np.zeros(1))[1][0]
        return (self.replay or own_replay(self.law.live)).news_at(moment) if applies else None

    def edge_seconds(self, trips: Trips) -> Float[np.ndarray, " rows"]:
        """Numbers in proportion to the time that the law expects on each edge of a route."""
        arrays = self.law and coded(self.law, trips)
        if self.law is None or routes_in(arrays) is None:
            return trips.edges["length_m"]
        return edge_seconds(self.law, arrays, self.hardware)
