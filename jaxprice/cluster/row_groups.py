"""Parquet files as partitions of whole row groups."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxprice.errors import InputError
from jaxprice.files import BATCH_ROWS
from jaxprice.tables import Sheet

PARTITION_ROWS = 1 << 22


class RowGroups(NamedTuple):
    """A partition of a Parquet file."""

    path: Path
    groups: range
    first: int  # its first row, counted from 0 in the file
    rows: int

    def header(self) -> list[str]:
        """The file's column names."""
        names: list[str] = pq.read_schema(self.path).names
        return names

    def sheets(self, start: int, stop: int, columns: list[str] | None) -> Iterator[Sheet]:
        """Some of its rows, numbered as in the whole file. There is at least one sheet."""
        with pq.ParquetFile(self.path, pre_buffer=False) as file:
            empty = pa.Table.from_batches([], file.schema_arrow)
            yield Sheet(str(self.path), empty.select(columns) if columns else empty, range(0))
            if stop <= start:
                return
            at = 0
            for batch in file.iter_batches(BATCH_ROWS, self.groups, columns):
                rows = range(self.first + at + 1, self.first + at + len(batch) + 1)
                sheet = Sheet(str(self.path), pa.Table.from_batches([batch]), rows)
                yield sheet[max(start - at, 0) : stop - at]
                at += len(batch)
                if at >= stop:
                    return


def row_groups(path: Path) -> Iterator[RowGroups]:
    """A Parquet file in partitions of whole row groups."""
    try:
        footer = pq.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: a cluster reads Parquet files only ({error})") from None
    begin = first = rows = 0
    for group in range(footer.num_row_groups):
        rows += footer.row_group(group).num_rows
        if rows >= PARTITION_ROWS and group + 1 < footer.num_row_groups:
            yield RowGroups(path, range(begin, group + 1), first, rows)
            begin, first, rows = group + 1, first + rows, 0
    yield RowGroups(path, range(begin, footer.num_row_groups), first, rows)
