"""Read, check and compute in overlapping chunks, so that memory does not grow with the input."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.files import (
    ANY_KIND,
    MODELLED,
    Source,
    files,
    for_model,
    load,
    read_rows,
    with_features,
)
from jaxprice.laws import Law
from jaxprice.learning import features_of
from jaxprice.tables import (
    Chunk,
    Fault,
    Kind,
    OnReject,
    Purpose,
    ReadOptions,
    Rows,
    Trips,
    as_integers,
    checked_chunks,
    flat,
    frame_of,
    report_faults,
    values,
)
from jaxprice.threads import in_order, prefetched

if TYPE_CHECKING:
    import pandas as pd

CHUNK_ROWS = 1_000_000


class ReadSettings(NamedTuple):
    """How to read a source."""

    options: ReadOptions | None = None
    on_reject: OnReject | None = None
    chunk_rows: int = CHUNK_ROWS  # 0 for all at once
    on_rows: Callable[[int], None] = lambda count: None  # told of each finished chunk
    on_work: Callable[[int], None] = lambda count: None  # and of rows within one, if it is slow
    position: int = 0  # the first row's number, for tables without trip ids


def kinds_for(law: Law | None) -> tuple[Kind, ...]:
    """The kinds of table to recognise. With no model, all are, so that the error can be clear."""
    return MODELLED if law else ANY_KIND


def options_for(law: Law | None, options: ReadOptions | None) -> ReadOptions:
    """`options` that read trips as the law's own were read, with its features."""
    if law is None:
        return options or ReadOptions()
    options, features = for_model(options, law.timezone, law.schema), features_of(law).kinds
    return with_features(options, features) if features else options


def read_for(
    trips: Source,
    law: Law | None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    purpose: Purpose = "price",
) -> Trips:
    """All the trips of a source that `law` could price."""
    return load(trips, purpose, options_for(law, options), on_reject, kinds_for(law))


def _finite(
    numbers: Sequence[np.ndarray], trips: Trips, rows: Rows, on_reject: OnReject | None
) -> np.ndarray | None:
    """Which trips' numbers are finite, or None if all are. The others count as faulty rows."""
    if all(np.isfinite(x).all() for x in numbers):
        return None
    finite: np.ndarray = np.logical_and.reduce(np.isfinite(numbers))
    failed = pc.is_in(rows.columns["trip_id"], trips["trip_id"].filter(~finite))
    failed = values(failed, False) & (rows.columns["fault"] == 0)
    rows = replace(rows, columns={"fault": np.zeros_like(rows.columns["fault"])})
    rows.flag(failed, "trip_id", Fault.NO_QUOTE)
    report_faults(rows, on_reject)
    return finite


def read_chunks(
    source: Source, law: Law | None, reading: ReadSettings, purpose: Purpose, most_trips: int = 0
) -> Iterator[Chunk]:
    """Checked trips that `law` could price, read and checked in threads of their own."""
    options, on_reject = options_for(law, reading.options), reading.on_reject
    rows = read_rows(source, kinds_for(law), purpose, options, bool(on_reject), reading.position)
    if not reading.chunk_rows:
        return checked_chunks(rows, purpose, on_reject)
    return prefetched(
        checked_chunks(prefetched(rows), purpose, on_reject, reading.chunk_rows, most_trips)
    )


def read_parts(
    source: Source, law: Law | None, reading: ReadSettings, purpose: Purpose = "price"
) -> Iterator[Trips]:
    """The trips of each chunk."""
    if isinstance(source, Trips):
        yield source
        return
    for trips, rows in read_chunks(source, law, reading, purpose):
        yield trips
        reading.on_rows(len(rows))


def stream(
    source: Source,
    law: Law | None,
    reading: ReadSettings,
    work: Callable[[Trips], pa.Table],
    most_trips: int = 0,
    *,
    in_turn: bool = False,
) -> Iterator[pa.Table]:
    """`work` on each chunk of trips that `law` could price, or on `most_trips` of it, in order.

    Several are worked on at once, unless they must go `in_turn`.
    """
    if isinstance(source, Trips):
        yield work(source)
        return

    def parts() -> Iterator[tuple[Chunk, int]]:
        """Each with the number of rows that it completes."""
        for trips, rows in read_chunks(source, law, reading, "price", most_trips):
            *earlier, last = trips.in_parts(most_trips or len(trips))
            yield from ((Chunk(part, rows), 0) for part in earlier)
            yield Chunk(last, rows), len(rows)

    def finish(given: tuple[Chunk, int]) -> tuple[pa.Table, int]:
        chunk, count = given
        table = work(chunk.trips)
        numbers = [values(flat(x), 0.0) for x in table.columns if pa.types.is_floating(x.type)]
        finite = _finite(numbers, *chunk, reading.on_reject)
        return table if finite is None else table.filter(finite), count

    for table, count in in_order(finish, parts(), 2 * bool(reading.chunk_rows and not in_turn)):
        reading.on_rows(count)
        yield table


def _ids_for(source: Source, ids: pa.Array) -> pa.Array:
    """Ids from files become integers if all spell one, as in `read_trips`."""
    return as_integers(ids) if files(source) else ids


def collect(source: Source, tables: Iterable[pa.Table]) -> "pd.DataFrame":
    """Results as one frame."""
    table = pa.concat_tables(tables)
    ids = _ids_for(source, flat(table["trip_id"]))
    frame: pd.DataFrame = table.set_column(0, "trip_id", ids).to_pandas()
    return frame


def in_one_piece(
    source: Source,
    law: Law | None,
    reading: ReadSettings,
    work: Callable[[Trips], dict[str, np.ndarray]],
) -> "pd.DataFrame":
    """Read a whole source, apply `work`, and return a frame that owns the resulting arrays."""
    if isinstance(source, Trips):
        return frame_of(source["trip_id"], work(source))
    (chunk,) = read_chunks(source, law, reading._replace(chunk_rows=0), "price")
    ids, numbers = chunk.trips["trip_id"], work(chunk.trips)
    if (finite := _finite([*numbers.values()], *chunk, reading.on_reject)) is not None:
        ids, numbers = ids.filter(finite), {name: x[finite] for name, x in numbers.items()}
    return frame_of(_ids_for(source, ids), numbers)
