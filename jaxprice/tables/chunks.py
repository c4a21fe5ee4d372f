"""Rows to checked trips, a piece at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.tables.arrow import values
from jaxprice.tables.columns import Purpose
from jaxprice.tables.grouping import edge_rows, run_starts, single_rows
from jaxprice.tables.rejects import OnReject, settle
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.screening import warn_of_units
from jaxprice.tables.seen import SeenIds
from jaxprice.tables.trips import Trips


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


def _whole_trips(stream: Iterable[Rows], size: int) -> Iterator[Rows]:
    """The same rows in pieces of about `size` that never divide a run of one trip's edges."""
    held: list[Rows] = []
    for rows in stream:
        held.append(rows)
        while size and sum(map(len, held)) > size:
            if rows.layout.kind != "edge" and len(held[0]) == size:  # saves a copy
                yield held.pop(0)
                continue
            whole = Rows.join(held)
            cut = _cut(whole, size) if rows.layout.kind == "edge" else size
            held = [whole[cut:]]
            if cut is None:
                break
            yield whole[:cut]
    yield Rows.join(held)


def checked_chunks(
    stream: Iterable[Rows], purpose: Purpose, on_reject: OnReject | None, size: int = 0
) -> Iterator[Chunk]:
    """Checked trips, about `size` rows at a time, or all at once for 0."""
    seen = SeenIds()
    for number, rows in enumerate(_whole_trips(stream, size)):
        group = edge_rows if rows.layout.kind == "edge" else single_rows
        trips = group(rows, purpose, seen)
        settle(rows, on_reject)
        if not number:
            warn_of_units(trips, rows.origins[0][0].name)
        yield Chunk(trips, rows)
