"""Faulty rows, described by file, row, column and cause."""

import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.data.arrow import flat
from jaxprice.data.atomic import PathLike
from jaxprice.data.rows import FAULTS, Fault, Rows
from jaxprice.data.writer import (
    table_format,
    table_writer,
)
from jaxprice.errors import InputError

OnReject = Callable[[pa.Table], None]
"""Takes rejected rows: file, row, column and reason, then the row's own cells as text."""

REJECTED = "rejected: "
_SHOWN = 5
_FIELDS = pa.schema({"file": "string", "row": "int64", "column": "string", "reason": "string"})


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    try:
        return flat(column).cast("string")
    except pa.ArrowException:
        return pa.array([None if x is None else str(x) for x in column.to_pylist()], pa.string())


def describe(rows: Rows, index: np.ndarray) -> pa.Table:
    """The faulty rows at `index`, which ascends."""
    tables, offset = [], 0
    for sheet, layout in rows.origins:
        own = index[(index >= offset) & (index < offset + len(sheet))]
        faults = [FAULTS[code - 1] for code in rows.columns["fault"][own]]
        cells = sheet.table.take(own - offset)
        names = _FIELDS.names
        for name in cells.column_names:
            while name in names:
                name += "_"
            names.append(name)
        headers = {role: column.header for role, column in layout.columns.items()}
        headers.setdefault("duration_s", headers.get("end_time", ""))
        blamed = [None if fault is Fault.RAGGED else headers.get(role) for role, fault in faults]
        fields = [
            pa.array([sheet.name] * len(own), pa.string()),
            pa.array([int(sheet.rows[i]) for i in own - offset], pa.int64()),
            pa.array(blamed, pa.string()),
            pa.array([fault.value for _, fault in faults], pa.string()),
        ]
        tables.append(pa.Table.from_arrays([*fields, *map(_as_text, cells.columns)], names))
        offset += len(sheet)
    return pa.concat_tables(tables, promote_options="default")


def _sentence(row: dict[str, object]) -> str:
    place = f"{row['file']}, row {row['row']}"
    if row["column"] is None:
        return f"{place}: {row['reason']}"
    cell = row.get(str(row["column"]))
    value = "the value" if row["reason"] == Fault.MISSING.value else repr(str(cell)[:60])
    return f"{place}, column {row['column']!r}: {value} {row['reason']}"


def settle(rows: Rows, on_reject: OnReject | None) -> None:
    """Hand faulty rows to `on_reject`, or with none, stop on them."""
    codes = rows.columns["fault"]
    if not codes.any():
        return
    index = np.flatnonzero(codes)
    if on_reject is not None:
        on_reject(describe(rows, index))
        return
    index = index[codes[index] != 1 + FAULTS.index(("trip_id", Fault.SAME_TRIP))]
    lines = [_sentence(row) for row in describe(rows, index[:_SHOWN]).to_pylist()]
    if len(index) > _SHOWN:
        lines.append(f"and at least {len(index) - _SHOWN:,} more rows")
    raise InputError("\n".join([*lines, "--on-error skip sets such rows aside and goes on."]))


@contextmanager
def reject_writer(path: PathLike, tally: Counter[str]) -> Iterator[OnReject]:
    """Collect rejected rows on disk, and write them with every column that any of them has.

    `tally` counts them under "rejected: COLUMN REASON".
    """
    table_format(path)
    lock = threading.Lock()
    with tempfile.TemporaryDirectory() as folder:
        schemas = [_FIELDS]

        def collect(table: pa.Table) -> None:
            column = table["column"].fill_null("")
            reasons = pc.binary_join_element_wise(column, table["reason"], " ")
            with lock, pa.ipc.new_stream(f"{folder}/{len(schemas)}", table.schema) as spool:
                spool.write_table(table)
                schemas.append(table.schema)
                for group in reasons.value_counts().to_pylist():
                    tally[f"{REJECTED}{group['values'].strip()}"] += group["counts"]

        yield collect
        empty = pa.Table.from_batches([], pa.unify_schemas(schemas))
        with table_writer(path) as write:
            write(empty)
            for number in range(1, len(schemas)):
                with pa.ipc.open_stream(f"{folder}/{number}") as spool:
                    write(pa.concat_tables([empty, spool.read_all()], promote_options="default"))
