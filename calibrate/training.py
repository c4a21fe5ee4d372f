"""The trips that a fit uses: the possible ones, and of a very large table an even sample."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from jaxprice.files import MODELLED, Source, read_rows
from jaxprice.tables import (
    OnReject,
    ReadOptions,
    Trips,
    checked_chunks,
    refuse_if_mostly_lost,
    screen,
)

MOST_TRIPS_HELD = 1_000_000
_CHUNK_ROWS = 500_000


def training_trips(
    source: Source,
    options: ReadOptions | None,
    on_reject: OnReject | None,
    on_rows: Callable[[int], None],
) -> tuple[Trips, dict[str, int], int]:
    """The trips, the counts of those set aside by each rule, and how many were sampled from.

    A trip table streams by in bounded memory. An edge table is held whole.
    """
    set_aside: Counter[str] = Counter()
    random, held, priorities, usable = np.random.default_rng(0), None, np.zeros(0), 0
    for trips in _parts(source, options or ReadOptions(), on_reject):
        kept, counts = screen(trips)
        set_aside.update(counts)
        trips, usable = trips.take(kept) if counts else trips, usable + int(kept.sum())
        held = trips if held is None else Trips.join([held, trips])
        priorities = np.append(priorities, random.random(len(trips)))
        if len(held) > MOST_TRIPS_HELD:
            chosen = np.sort(np.argpartition(priorities, MOST_TRIPS_HELD)[:MOST_TRIPS_HELD])
            held, priorities = held.take(chosen), priorities[chosen]
        on_rows(usable + set_aside.total())
    assert held is not None
    refuse_if_mostly_lost(held.name, "trips", usable + set_aside.total(), set_aside)
    return held, dict(set_aside), usable


def _parts(source: Source, options: ReadOptions, on_reject: OnReject | None) -> Iterator[Trips]:
    if isinstance(source, Trips):
        return iter([source])
    rows = read_rows(source, MODELLED, "fit", options, bool(on_reject))
    first = next(rows)
    size = 0 if first.layout.kind == "edge" else _CHUNK_ROWS
    return (chunk.trips for chunk in checked_chunks(chain([first], rows), "fit", on_reject, size))
