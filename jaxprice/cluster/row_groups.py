"""Parquet files as partitions of whole row groups."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxprice.errors import InputError
from jaxprice.files import parquet_header, read_parquet, with_partitions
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
        return parquet_header(str(self.path), pq.read_schema(self.path))

    def sheets(self, start: int, stop: int, columns: list[str] | None) -> Iterator[Sheet]:
        """Some of its rows, numbered as in the whole file. There is at least one sheet."""
        groups, at = self.groups if stop > start else range(0), 0
        for sheet in read_parquet(
            str(self.path), self.path, lambda *_: columns, groups, self.first + 1
        ):
            yield with_partitions(sheet[max(start - at, 0) : stop - at])
            at += len(sheet)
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
