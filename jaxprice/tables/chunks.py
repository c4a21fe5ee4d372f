"""Rows to checked trips, a piece at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.tables.arrow import values
from jaxprice.tables.columns import Purpose
from jaxprice.tables.distances import as_its_model_reads
from jaxprice.tables.grouping import edge_rows, run_starts, single_rows
from jaxprice.tables.rejects import OnReject, report_faults
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.screening import warn_of_units
from jaxprice.tables.seen import SeenIds
from jaxprice.tables.trips import Trips

_STOP_S = 600  # the longest pause between two edges of one trip that lie in different files


class Chunk(NamedTuple):
    """Sound trips, with all the rows that were read for them."""

    trips: Trips
    rows: Rows


def _cut(rows: Rows, size: int) -> int | None:
    """The start of a trip near row `size`, or None if the rows so far hold none."""
    ids, near = rows.columns["trip_id"], max(size - 4096, 0)
    farthest = size + limits.EDGES_PER_TRIP + 2
    starts = near + run_starts(ids[near:farthest])[1:]
    # Never cut behind a row with no trip id, which taints the trip after it.
    starts = starts[values(ids.take(starts - 1).is_valid(), False)]
    if len(starts):
        return int(starts[max(starts.searchsorted(size, "right") - 1, 0)])
    require(len(rows) < farthest, f"{rows.place(size)}: this trip {Fault.TOO_LONG.value}")
    return None


def _whole_trips(stream: Iterable[Rows], most_rows: int, most_trips: int) -> Iterator[Rows]:
    """The same rows in pieces that never divide a run of one trip's edges. See `checked_chunks`."""
    held: list[Rows] = []
    for rows in stream:
        held.append(rows)
        is_edge = rows.layout.kind == "edge"  # of which a trip may go on in the next row
        size = min(most_rows, most_trips) if most_trips and not is_edge else most_rows
        while size and sum(map(len, held)) >= size + is_edge:
            whole = Rows.join(held)
            cut = _cut(whole, size) if is_edge else size
            if cut is None:
                held = [whole]
                break
            held = [whole[cut:]] if cut < len(whole) else []
            yield whole[:cut]
    if held:
        yield Rows.join(held)


def _goes_on(before: Rows, after: Rows) -> bool:
    """Whether a file's first row is the next edge of the trip with which the last file ended."""
    last, first = (
        {name: x[:1] for name, x in rows.columns.items()} for rows in (before[-1:], after)
    )
    if str(last["trip_id"][0]) != str(first["trip_id"][0]):
        return False
    time = "instant" if "instant" in last.keys() & first.keys() else "entry_time"
    waited = (first[time][0] - last[time][0]) / np.timedelta64(1, "s")
    moved = waited > 0 or (waited == 0 and str(last["edge_id"][0]) != str(first["edge_id"][0]))
    return bool(np.isnat(first[time][0]) or (moved and waited <= last["duration_s"][0] + _STOP_S))


def _exports(stream: Iterable[Rows]) -> Iterator[Iterable[Rows]]:
    """Group a stream of rows by edge file, as each file numbers its trips afresh.

    Two files stay in one group if a trip runs on from the first into the second.
    """
    number, previous = 0, None

    def export(rows: Rows) -> int:
        nonlocal number, previous
        if len(rows) and rows.layout.kind == "edge":
            sheet, last = rows.origins[0][0], previous and previous.origins[0][0]
            another = last and (sheet.name != last.name or sheet.rows[0] <= last.rows[-1])
            number += bool(previous and another and not _goes_on(previous, rows))
            previous = rows
        return number

    return (group for _, group in groupby(stream, export))


def checked_chunks(
    stream: Iterable[Rows],
    purpose: Purpose,
    on_reject: OnReject | None,
    size: int = 0,
    most_trips: int = 0,
) -> Iterator[Chunk]:
    """Checked trips, about `size` rows at a time, or all at once for 0.

    Where each row is a trip, any `most_trips` bounds that size.
    Finished trips that are followed may come in several exports, whose ids are each their own.
    """
    for export in _exports(stream) if purpose == "follow" else [stream]:
        seen = SeenIds()
        for number, rows in enumerate(_whole_trips(export, size, most_trips)):
            group = edge_rows if rows.layout.kind == "edge" else single_rows
            name = rows.origins[0][0].name
            trips = replace(group(rows, purpose, seen), schema=rows.schema, name=name)
            trips = as_its_model_reads(trips)
            report_faults(rows, on_reject)
            if not (number or (rows.by_time_alone and trips.kind == "forecast")):
                warn_of_units(trips)
            yield Chunk(trips, rows)
