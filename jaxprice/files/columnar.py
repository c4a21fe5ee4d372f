"""Parquet, Feather and Arrow files."""

import base64
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from jaxprice.files.paths import partition_values
from jaxprice.tables import Sheet, check_width

BATCH_ROWS = 1 << 19

Selection = Callable[[str, Sequence[str]], list[str] | None]
"""Given a file's name and header, the columns worth reading, or None for all."""


def _lost_types(file: "pq.ParquetFile") -> dict[str, pa.DataType]:
    """The types that columns were written with, where reading Parquet does not restore them.

    Those are categories of numbers, and INT96 instants, which are in UTC unless Arrow wrote them.
    """
    instants = [column.path for column in file.schema if column.physical_type == "INT96"]
    stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
    if not stored:
        return dict.fromkeys(instants, pa.timestamp("us", "UTC"))
    found = {}
    for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))):
        if field.name in instants and getattr(field.type, "tz", None):
            found[field.name] = pa.timestamp("us", field.type.tz)
        elif pa.types.is_dictionary(field.type):
            found[field.name] = field.type
    return found


def parquet_header(name: str, schema: pa.Schema) -> list[str]:
    """A file's columns, then those that its folders give."""
    return [*schema.names, *(x for x in partition_values(name) if x not in schema.names)]


def read_parquet(
    name: str,
    source: Path | IO[bytes],
    select: Selection,
    groups: range | None = None,
    first: int = 1,
) -> Iterator[Sheet]:
    """Some row groups, or all, numbered from `first`. There is at least one sheet."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(source, pre_buffer=False, coerce_int96_timestamp_unit="us") as file:
        check_width(name, file.metadata.num_columns)
        schema, lost = file.schema_arrow, _lost_types(file)
        wanted = select(name, parquet_header(name, schema))
        names = wanted and ([x for x in wanted if x in schema.names] or schema.names[:1])

        def sheet(table: pa.Table, row: int) -> Sheet:
            for index, column in enumerate(table.column_names):
                if kind := lost.get(column):
                    cells, coded = table[index], pa.types.is_dictionary(kind)
                    cells = cells.dictionary_encode() if coded else cells.cast(kind)
                    table = table.set_column(index, column, cells)
            return Sheet.of(name, table, row)

        row = first
        for batch in file.iter_batches(BATCH_ROWS, groups, names) if groups != range(0) else ():
            yield sheet(pa.Table.from_batches([batch]), row)
            row += len(batch)
        if row == first:
            empty = pa.Table.from_batches([], schema)
            yield sheet(empty.select(names) if names else empty, row)


def read_arrow(name: str, source: Path | IO[bytes], start: bytes) -> Iterator[Sheet]:
    """A Feather or Arrow file, or an Arrow stream, whose first bytes are `start`."""
    if start.startswith(b"FEA1"):
        from pyarrow import feather

        yield Sheet.of(name, feather.read_table(source))
        return
    seekable = start.startswith(b"ARROW1")
    with (pa.ipc.open_file if seekable else pa.ipc.open_stream)(source) as file:
        row = 1
        for batch in map(file.get_batch, range(file.num_record_batches)) if seekable else file:
            yield Sheet.of(name, pa.Table.from_batches([batch]), row)
            row += len(batch)
        if row == 1:
            yield Sheet.of(name, pa.Table.from_batches([], file.schema))
