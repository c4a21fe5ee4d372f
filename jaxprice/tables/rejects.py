"""Faulty rows, described by file, row, column and cause."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from jaxprice.errors import InputError, either
from jaxprice.tables.arrow import flat, spelled_out, take_rows
from jaxprice.tables.rows import FAULTS, Fault, Rows

OnReject = Callable[[pa.Table], None]
"""Takes rejected rows: file, row, column and reason, then the row's own cells as text."""

_SHOWN = 5
REJECT_FIELDS = pa.schema(
    {"file": "string", "row": "int64", "column": "string", "reason": "string"}
)


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    try:
        return flat(column).cast("string")
    except pa.ArrowException:
        return spelled_out(column)


def describe(rows: Rows, index: np.ndarray) -> pa.Table:
    """The faulty rows at `index`, which ascends."""
    tables, offset = [], 0
    for sheet, layout in rows.origins:
        own = index[(index >= offset) & (index < offset + len(sheet))]
        faults = [FAULTS[code - 1] for code in rows.columns["fault"][own]]
        cells = take_rows(sheet.table, own - offset)
        names = REJECT_FIELDS.names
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


def report_faults(rows: Rows, on_reject: OnReject | None) -> None:
    """Hand faulty rows to `on_reject`, or raise `InputError` if there is no such function."""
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
    setting = either("`on_reject`", "--on-error skip")
    raise InputError("\n".join([*lines, f"{setting} sets such rows aside and goes on."]))
