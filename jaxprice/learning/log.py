"""Finished trips by day. Beyond a few megabytes they wait on disk."""

import math
import os
import tempfile
import weakref

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.learning.clock import DAY_TICKS, tick_after
from jaxprice.learning.finished import Finished

MOST_IN_A_TICK = 512
"""Of more trips than this, a sample is learned from. That bounds a model's file and its updates."""

_IN_MEMORY_BYTES = 1 << 24

Table = Float[np.ndarray, "_trips columns"]
"""The arrays of `Finished` side by side. The first is when each trip ended."""


def _sampled(trips: Finished) -> Int[np.ndarray, " kept"]:
    """Those trips to learn from. It does not depend on the order in which they came."""
    tick = trips.tick
    if np.unique(tick, return_counts=True)[1].max(initial=0) <= MOST_IN_A_TICK:
        return np.arange(len(tick))
    lot = (trips.start % 1e6 * 0.754877 + trips.metres * 56.984029) % 1
    order = np.lexsort([lot, tick])
    return np.sort(order[np.arange(len(tick)) - tick.searchsorted(tick) < MOST_IN_A_TICK])


class TripLog:
    """Trips that go in in any order, and come out a day at a time."""

    def __init__(self, held: Finished | None) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._held = self._written(held) if held else {}
        self._added = dict[int, list[tuple[int, int]]]()
        self._repeats: dict[int, int] = {}

    @property
    def days(self) -> list[int]:
        """Those that have trips, in order, since 1970."""
        return sorted(self._held.keys() | self._added.keys())

    @property
    def first_added(self) -> float:
        """The first day that has gained trips."""
        return min(self._added, default=math.inf)

    @property
    def repeats(self) -> int:
        """How many trips were left out of the days read so far."""
        return sum(self._repeats.values())

    def _written(self, trips: Finished) -> dict[int, list[tuple[int, int]]]:
        leaves, self._structure = jax.tree.flatten(trips)
        table, spans, self._shapes = np.column_stack(leaves), {}, [x.shape[1:] for x in leaves]
        day = tick_after(table[:, 0]) // DAY_TICKS
        order = np.argsort(day, kind="stable")
        days, first = np.unique(day[order], return_index=True)
        for number, rows in zip(days.tolist(), np.split(table[order], first[1:]), strict=False):
            spans[number] = [(self._file.seek(0, os.SEEK_END), self._file.write(rows.tobytes()))]
        return spans

    def _read(self, spans: list[tuple[int, int]]) -> Table:
        parts = []
        for offset, size in spans:
            self._file.seek(offset)
            parts.append(self._file.read(size))
        return np.frombuffer(b"".join(parts)).reshape(-1, sum(map(math.prod, self._shapes)))

    def _unpacked(self, table: Table) -> Finished:
        parts = np.split(table, np.cumsum([math.prod(x) for x in self._shapes[:-1]]), 1)
        leaves = (x.reshape(-1, *shape) for x, shape in zip(parts, self._shapes, strict=True))
        found: Finished = jax.tree.unflatten(self._structure, leaves)
        return found

    def add(self, trips: Finished) -> None:
        """Keep these trips."""
        for day, spans in self._written(trips).items():
            self._added.setdefault(day, []).extend(spans)

    def withdraw(self, day: int) -> Finished:
        """Take out the trips that were added for a day. Those that the log began with stay."""
        return self._unpacked(self._read(self._added.pop(day, [])))

    def trips(self, day: int) -> Finished:
        """A day's trips in order of their ends, without repeats.

        Repeats share their start, end, distance and places. The one kept is the fit's, or else the
        fullest record, or else the first.
        """
        table = self._read(self._held.get(day, []) + self._added.get(day, []))
        trips = self._unpacked(table)
        place = trips.places @ 30_011.0 ** np.arange(trips.places.shape[1])
        keys = np.stack([place, trips.metres, trips.start, trips.end])
        order = np.lexsort([(table == 0).sum(1), trips.is_new, *keys])
        order = order[np.diff(keys[:, order], prepend=np.nan).any(0)]
        self._repeats[day] = len(table) - len(order)
        trips = self._unpacked(table[order])
        return trips.take(_sampled(trips))
