"""Read, check and compute in overlapping chunks, so that memory does not grow with the input."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.compute import ahead, overlapped
from jaxprice.files import (
    ANY_KIND,
    MODELLED,
    Source,
    files,
    in_zone,
    load,
    read_rows,
    with_features,
)
from jaxprice.laws import Law, features_of
from jaxprice.tables import (
    Chunk,
    Fault,
    Kind,
    OnReject,
    Purpose,
    ReadOptions,
    Trips,
    as_integers,
    checked_chunks,
    flat,
    settle,
    values,
)

if TYPE_CHECKING:
    import pandas as pd

CHUNK_ROWS = 1_000_000


class Reading(NamedTuple):
    """How to read a source."""

    options: ReadOptions | None = None
    on_reject: OnReject | None = None
    chunk_rows: int = CHUNK_ROWS  # 0 for all at once
    on_rows: Callable[[int], None] = lambda count: None  # told of each finished chunk
    on_work: Callable[[int], None] = lambda count: None  # and of rows within one, if it is slow
    position: int = 0  # the first row's number, for tables without trip ids


def kinds_for(law: Law | None) -> tuple[Kind, ...]:
    """The kinds of table to look for. With no law, all are found, to be refused clearly."""
    return MODELLED if law else ANY_KIND


def options_for(law: Law | None, options: ReadOptions | None) -> ReadOptions:
    """`options` on the law's clock, and with its features."""
    return with_features(in_zone(options, law.timezone if law else None), features_of(law).kinds)


def read_for(
    trips: Source,
    law: Law | None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Trips:
    """All the trips of a source that `law` could price."""
    return load(trips, "price", options_for(law, options), on_reject, kinds_for(law))


def _finite(table: pa.Table, chunk: Chunk, on_reject: OnReject | None) -> pa.Table:
    """The table without the trips whose numbers overflowed, which count as faulty."""
    numbers = [values(flat(x), 0.0) for x in table.columns if pa.types.is_floating(x.type)]
    if all(np.isfinite(x).all() for x in numbers):
        return table
    finite = np.isfinite(numbers).all(0)
    rows = chunk.rows
    failed = pc.is_in(rows.columns["trip_id"], chunk.trips["trip_id"].filter(~finite))
    failed = values(failed, False) & (rows.columns["fault"] == 0)
    rows = replace(rows, columns={"fault": np.zeros_like(rows.columns["fault"])})
    rows.flag(failed, "trip_id", Fault.NO_QUOTE)
    settle(rows, on_reject)
    return table.filter(finite)


def read_chunks(
    source: Source, law: Law | None, reading: Reading, purpose: Purpose
) -> Iterator[Chunk]:
    """Checked trips that `law` could price, read and checked in threads of their own."""
    options, on_reject = options_for(law, reading.options), reading.on_reject
    rows = read_rows(source, kinds_for(law), purpose, options, bool(on_reject), reading.position)
    if not reading.chunk_rows:
        return checked_chunks(rows, purpose, on_reject)
    return ahead(checked_chunks(ahead(rows), purpose, on_reject, reading.chunk_rows))


def read_parts(
    source: Source, law: Law | None, reading: Reading, purpose: Purpose = "price"
) -> Iterator[Trips]:
    """The trips of each chunk."""
    if isinstance(source, Trips):
        yield source
        return
    for trips, rows in read_chunks(source, law, reading, purpose):
        yield trips
        reading.on_rows(len(rows))


def stream(
    source: Source, law: Law | None, reading: Reading, work: Callable[[Trips], pa.Table]
) -> Iterator[pa.Table]:
    """`work` on each chunk of trips that `law` could price, in order."""
    if isinstance(source, Trips):
        yield work(source)
        return

    def finish(chunk: Chunk) -> tuple[pa.Table, int]:
        return _finite(work(chunk.trips), chunk, reading.on_reject), len(chunk.rows)

    for table, count in overlapped(
        finish, read_chunks(source, law, reading, "price"), 2 * bool(reading.chunk_rows)
    ):
        reading.on_rows(count)
        yield table


def _taken_over(column: pa.ChunkedArray) -> np.ndarray:
    """A column of floats that can be written to, in the same memory if that allows it."""
    array = flat(column)
    memory = array.buffers()[1]
    if array.null_count or array.offset or memory is None or not memory.is_mutable:
        return np.array(array.to_numpy(zero_copy_only=False))
    return np.frombuffer(memory, array.type.to_pandas_dtype(), len(array))


def collect(source: Source, tables: Iterable[pa.Table], *, owned: bool = False) -> "pd.DataFrame":
    """Results as one frame. Ids from files become integers if all spell one, as in `read_trips`.

    If the tables are `owned`, their other columns are floats that the frame need not copy.
    """
    import pandas as pd

    table = pa.concat_tables(tables)
    if files(source):
        table = table.set_column(0, "trip_id", as_integers(flat(table["trip_id"])))
    frame: pd.DataFrame = (table.select([0]) if owned else table).to_pandas()
    if not owned:
        return frame
    numbers = {name: _taken_over(table[name]) for name in table.column_names[1:]}
    return pd.DataFrame({"trip_id": frame["trip_id"]} | numbers, copy=False)
