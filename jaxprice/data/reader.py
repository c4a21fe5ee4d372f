"""The one reader: any source in, checked trips out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from jaxprice import limits
from jaxprice.data.arrow import values
from jaxprice.data.columns import Kind, Purpose
from jaxprice.data.grouping import edge_rows, run_starts, single_rows
from jaxprice.data.options import ReadOptions
from jaxprice.data.parsing import read_rows
from jaxprice.data.rejects import OnReject, settle
from jaxprice.data.rows import Fault, Rows
from jaxprice.data.seen import SeenIds
from jaxprice.data.sources import Source
from jaxprice.data.trips import Trips
from jaxprice.errors import require

if TYPE_CHECKING:
    import pandas as pd

ANY_KIND: tuple[Kind, ...] = ("edge", "forecast", "trip")
MODELLED: tuple[Kind, ...] = ("edge", "trip")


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


def chunks(
    stream: Iterable[Rows], purpose: Purpose, on_reject: OnReject | None, size: int = 0
) -> Iterator[Chunk]:
    """Checked trips, about `size` rows at a time, or all at once for 0."""
    seen = SeenIds()
    for rows in _whole_trips(stream, size):
        group = edge_rows if rows.layout.kind == "edge" else single_rows
        trips = group(rows, purpose, seen)
        settle(rows, on_reject)
        yield Chunk(trips, rows)


def in_zone(options: ReadOptions | None, timezone: str | None) -> ReadOptions:
    """`options` for reading trips that go to a model of this time zone."""
    options = options or ReadOptions()
    require(
        None in (timezone, options.timezone) or timezone == options.timezone,
        f"--timezone is {options.timezone}, but the model was fitted in {timezone}",
    )
    return replace(options, timezone=timezone or options.timezone)


def load(
    source: Source,
    purpose: Purpose,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    kinds: Sequence[Kind] = MODELLED,
) -> Trips:
    """All of a source's trips, checked. Trips that are already loaded pass through."""
    if isinstance(source, Trips):
        return source
    stream = read_rows(
        source, kinds, purpose, options or ReadOptions(), all_columns=bool(on_reject)
    )
    return next(chunks(stream, purpose, on_reject)).trips


def read_trips(
    source: Source, *, options: ReadOptions | None = None, on_reject: OnReject | None = None
) -> "pd.DataFrame":
    """An edge, trip or forecast table, checked, with the standard column names and units.

    Args:
        source: a file, folder or glob; "-" for standard input; or a pandas, Arrow or Polars frame.
        options: settles what the file leaves ambiguous.
        on_reject: called with an Arrow table of faulty rows and their reasons. Without it the
            first faults raise `InputError`.
    """
    stream = read_rows(
        source, ANY_KIND, "read", options or ReadOptions(), all_columns=bool(on_reject)
    )
    rows = Rows.join(list(stream))
    time = "entry_time" if rows.layout.kind == "edge" else "start_time"
    if zoned := "instant" in rows.columns:  # stay absolute, for a model in any zone to convert
        rows.columns[time] = rows.columns["instant"]
    table = next(chunks([rows], "read", on_reject)).trips.to_table()
    if zoned:
        instants = table[time].cast(pa.timestamp("us", rows.timezone or "UTC"))
        table = table.set_column(table.column_names.index(time), time, instants)
    frame: pd.DataFrame = table.to_pandas()
    if rows.timezone and not zoned:
        frame.attrs["timezone"] = rows.timezone
    return frame
