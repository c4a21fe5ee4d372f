"""Finished trips by day. Beyond a few megabytes they wait on disk."""

import os
import tempfile
import weakref

import numpy as np
from jaxtyping import Float

from jaxprice.compute import padded_size
from jaxprice.laws.traffic.clock import DAY_TICKS, tick_after
from jaxprice.laws.traffic.finished import Finished
from jaxprice.laws.traffic.places import Places

_IN_MEMORY_BYTES = 1 << 24

Table = Float[np.ndarray, "_trips columns"]
"""Finished trips, with the time at which each ended in the first column."""


def padded_table(table: Table) -> Table:
    """With rows of zeros up to one of a few sizes, so that an updated model seldom compiles."""
    return np.pad(table, [(0, padded_size(len(table)) - len(table)), (0, 0)])


def unpadded(table: Table) -> Table:
    """The inverse of `padded_table`."""
    return table[table.any(1)]


class DayLog:
    """Rows that go in in any order, and come out a day at a time."""

    def __init__(self, held: Table) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._columns = held.shape[1]
        self._spans: dict[int, list[tuple[int, int]]] = {}
        self.add(held)
        self._held = set(self._spans)

    @property
    def days(self) -> list[int]:
        """Those that have trips, in order."""
        return sorted(self._spans)

    def add(self, table: Table) -> None:
        """Keep these rows."""
        day = tick_after(table[:, 0]) // DAY_TICKS
        order = np.argsort(day, kind="stable")
        days, first = np.unique(day[order], return_index=True)
        for number, rows in zip(days, np.split(table[order], first[1:]), strict=False):
            span = self._file.seek(0, os.SEEK_END), self._file.write(rows.tobytes())
            self._spans.setdefault(int(number), []).append(span)

    def forget(self, day: int) -> None:
        """Drop the rows that were added for a day, but for those that the log began with."""
        spans = self._spans.pop(day, [])
        if day in self._held:
            self._spans[day] = spans[:1]

    def read(self, day: int) -> Table:
        """A day's rows, in the order that they came."""
        parts = []
        for offset, size in self._spans[day]:
            self._file.seek(offset)
            parts.append(self._file.read(size))
        return np.frombuffer(b"".join(parts)).reshape(-1, self._columns)


class TripLog(DayLog):
    """A log of `Finished.pack`, which counts the repeats that it meets."""

    def __init__(self, held: Table, places: Places) -> None:
        super().__init__(held)
        self._places = places
        self._repeats: dict[int, int] = {}

    @property
    def repeats(self) -> int:
        """How many trips were left out of the days read so far."""
        return sum(self._repeats.values())

    def trips(self, day: int) -> Finished:
        """A day's trips in order of their ends, without repeats.

        A repeat has the start, end, distance and places of a trip that came before it.
        """
        table = self.read(day)
        trips = Finished.unpack(table, self._places)
        start, distance, _, places, *_ = trips.pickups
        place = places @ (1 + 30_011 ** np.arange(places.shape[1]))
        keys = np.stack([place, distance, start.milliseconds, trips.end])
        order = np.lexsort(keys)
        order = order[np.diff(keys[:, order], prepend=np.nan).any(0)]
        self._repeats[day] = len(table) - len(order)
        return Finished.unpack(table[order], self._places)
