"""Divide partitioned rows into tasks of whole trips, even where a trip straddles partitions."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.data.arrow import flat
from jaxprice.data.columns import Kind, recognise
from jaxprice.data.formats.sheet import Sheet
from jaxprice.data.grouping import SeenIds, run_starts
from jaxprice.data.ids import fingerprints, parse_ids
from jaxprice.data.options import ReadOptions
from jaxprice.data.sources import BATCH_ROWS
from jaxprice.errors import InputError, require

PARTITION_ROWS = 1 << 22


class Outline(NamedTuple):
    """Enough about a partition to find the trips that it shares with others."""

    name: str
    rows: int
    trips: np.ndarray  # fingerprints of the distinct ids
    ends: tuple[int, int] | None  # in an edge table, those of the first and last rows
    leading: int  # rows before the first change of trip


class Piece(NamedTuple):
    """Some consecutive rows of a partition."""

    partition: int
    start: int
    stop: int


def id_column(
    name: str, header: Sequence[str], kinds: Sequence[Kind], options: ReadOptions
) -> tuple[str | None, bool]:
    """The header of the trip ids, if there are any, and whether a trip has many rows."""
    layout = recognise(name, header, kinds, "price", options)
    column = layout.columns.get("trip_id")
    return column and column.header, layout.kind == "edge"


def outline(name: str, rows: int, ids: pa.ChunkedArray | None, ragged: bool) -> Outline:
    """The outline of a partition with these trip ids."""
    found = pa.nulls(0, "int64") if ids is None else parse_ids(flat(ids))[0]
    if not ragged or found.null_count == len(found):
        return Outline(name, rows, fingerprints(pc.unique(found).drop_null()), None, 0)
    require(
        found[0].is_valid and found[-1].is_valid,
        f"{name}: the first or last row has no trip id, so its trip may lie in another partition",
    )
    starts = run_starts(found)
    runs = found.take(starts)
    first, last = fingerprints(runs.take([0, len(runs) - 1]))
    return Outline(
        name, rows, fingerprints(pc.unique(runs)), (first, last), int([*starts[1:2], rows][0])
    )


def plan(outlines: Iterable[Outline]) -> list[list[Piece]]:
    """One task for each partition. A straddling trip goes to the task in which it begins."""
    tasks: list[list[Piece]] = []
    seen, last, owner = SeenIds(), None, 0
    for index, (name, rows, trips, ends, leading) in enumerate(outlines):
        continued = ends is not None and bool(ends[0] == last)
        borrowed = leading if continued else 0
        returns = continued and borrowed < rows and ends is not None and ends[1] == last
        if returns or seen.add(pa.array(trips[continued:])).any():
            raise InputError(
                f"{name} has a trip id that an earlier partition has too. "
                "Group the rows by trip, and remove duplicates"
            )
        if borrowed:
            tasks[owner].append(Piece(index, 0, borrowed))
        tasks.append([Piece(index, borrowed, rows)])
        if ends is not None and borrowed < rows:
            last, owner = ends[1], index
    return tasks


class RowGroups(NamedTuple):
    """A partition of a Parquet file."""

    path: Path
    groups: range
    first: int  # its first row, counted from 0 in the file
    rows: int

    def header(self) -> list[str]:
        """The file's column names."""
        import pyarrow.parquet as pq

        names: list[str] = pq.read_schema(self.path).names
        return names

    def sheets(self, start: int, stop: int, columns: list[str] | None) -> Iterator[Sheet]:
        """Some of its rows, numbered as in the whole file. There is at least one sheet."""
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path, pre_buffer=False) as file:
            empty = pa.Table.from_batches([], file.schema_arrow)
            yield Sheet(str(self.path), empty.select(columns) if columns else empty, range(0))
            at = 0
            for batch in (
                file.iter_batches(BATCH_ROWS, self.groups, columns) if stop > start else ()
            ):
                rows = range(self.first + at + 1, self.first + at + len(batch) + 1)
                yield Sheet(str(self.path), pa.Table.from_batches([batch]), rows)[
                    max(start - at, 0) : stop - at
                ]
                at += len(batch)
                if at >= stop:
                    return


def row_groups(path: Path) -> Iterator[RowGroups]:
    """A Parquet file in partitions of whole row groups."""
    import pyarrow.parquet as pq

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
