"""Divide partitioned rows into tasks of whole trips, even where a trip straddles partitions."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, require
from jaxprice.tables import (
    Kind,
    ReadOptions,
    SeenIds,
    fingerprints,
    flat,
    parse_ids,
    recognise,
    run_starts,
)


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


class Task(NamedTuple):
    """The rows of the trips that begin in one partition."""

    pieces: list[Piece]
    position: int  # of the partition's first row, among all rows


def id_column(
    name: str, header: Sequence[str], kinds: Sequence[Kind], options: ReadOptions
) -> tuple[str | None, bool]:
    """The header of the trip ids, if there are any, and whether a trip has many rows."""
    layout = recognise(name, header, kinds, "price", options)
    column = layout.columns.get("trip_id")
    return column and column.header, layout.kind == "edge"


def outline(name: str, rows: int, ids: pa.ChunkedArray | None, ragged: bool) -> Outline:
    """The outline of a partition with these trip ids."""
    found = pa.nulls(0, "int64") if ids is None else parse_ids(flat(ids), binary=True)[0]
    if not ragged or found.null_count == len(found):
        return Outline(name, rows, fingerprints(pc.unique(found).drop_null()), None, 0)
    require(
        found[0].is_valid and found[-1].is_valid,
        f"{name}: the first or last row has no trip id, so its trip may lie in another partition",
    )
    starts = run_starts(found)
    runs = found.take(starts)
    first, last = fingerprints(runs.take([0, len(runs) - 1]))
    leading = int(starts[1]) if len(starts) > 1 else rows
    return Outline(name, rows, fingerprints(pc.unique(runs)), (first, last), leading)


def plan(outlines: Iterable[Outline]) -> list[Task]:
    """One task for each partition. A straddling trip goes to the task in which it begins."""
    tasks: list[Task] = []
    seen, last, owner, position = SeenIds(), None, 0, 0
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
            tasks[owner].pieces.append(Piece(index, 0, borrowed))
        tasks.append(Task([Piece(index, borrowed, rows)], position))
        position += rows
        if ends is not None and borrowed < rows:
            last, owner = ends[1], index
    return tasks
