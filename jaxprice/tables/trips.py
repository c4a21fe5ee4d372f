"""A checked table of trips, in arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from jaxprice.tables.columns import Kind
from jaxprice.tables.coordinates import COORDINATES
from jaxprice.tables.features import FEATURE
from jaxprice.tables.ids import as_integers, join_ids
from jaxprice.tables.schema import NO_SCHEMA, Schema

Values: TypeAlias = pa.Array
"""A column: Arrow for ids, and NumPy for numbers and times."""

Columns = dict[str, Values]

AMBIGUOUS = -np.inf
"""Stands for a duration that a change of the clocks makes ambiguous."""

UTC_OFFSET = "utc_offset"
"""A column of seconds, where times had offsets. It tells a repeated hour's passes apart."""

MAY_BE_ABSENT = (
    "origin",
    "destination",
    "distance_m",
    "eta_s",
    "driven_m",
    "fare",
    UTC_OFFSET,
    *COORDINATES,
)
"""Columns that are blank for the trips of a file that lacks them."""


def spans(first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The indices first[i], …, first[i] + count[i] − 1, for each i in turn."""
    return np.repeat(first - (np.cumsum(count) - count), count) + np.arange(count.sum())


def join_columns(parts: Sequence[Values]) -> Values:
    """Parts of a column of ids, numbers or times, end to end."""
    if all(isinstance(x, pa.Array) for x in parts):
        return join_ids(parts)
    # A feature that began blank was taken for a category, until its numbers came.
    return np.concatenate(
        [x if isinstance(x, np.ndarray) else np.full(len(x), np.nan) for x in parts]
    )


def join_tables(parts: Sequence[Columns]) -> Columns:
    """Tables end to end. See `MAY_BE_ABSENT`."""

    def column(part: Columns, name: str) -> Values:
        if name in part:
            return part[name]
        size = len(part["trip_id"])
        return pa.nulls(size, "int64") if name in MAY_BE_ABSENT[:2] else np.full(size, np.nan)

    names = {name: None for part in parts for name in part}
    return {name: join_columns([column(part, name) for part in parts]) for name in names}


@dataclass(frozen=True)
class Trips:
    """Columns by their standard names. Ids are Arrow arrays, and times are the city's wall clock.

    `columns` has a value for each trip. An edge table adds "edge_count" there, and keeps its own
    rows in `edges`, trip by trip in the order driven.
    """

    kind: Kind
    columns: Columns
    edges: Columns = field(default_factory=dict)
    timezone: str | None = None
    schema: Schema = NO_SCHEMA  # how they were read, with what any model asks of them
    name: str = "the table"  # of their first file

    @classmethod
    def of_edges(
        cls, columns: Columns, count: np.ndarray, edges: Columns, timezone: str | None
    ) -> "Trips":
        """Routes of `count` edges each, with the totals that their rows imply."""
        first = np.cumsum(count) - count
        totals = {
            total: np.add.reduceat(edges[part], first)
            for total, part in [("distance_m", "length_m"), ("duration_s", "duration_s")]
            if part in edges
        }
        return cls("edge", {**columns, "edge_count": count, **totals}, edges, timezone)

    def __len__(self) -> int:
        return len(self.columns["trip_id"])

    def __getitem__(self, name: str) -> Values:
        return self.columns[name]

    @cached_property
    def zone_codes(self) -> dict[Hashable, list[np.ndarray]]:
        """A place to keep the zones' numbers by vocabulary, as a law and its traffic both ask."""
        return {}

    @cached_property
    def first(self) -> np.ndarray:
        """Each trip's first row in `edges`."""
        return np.cumsum(self["edge_count"]) - self["edge_count"]

    @cached_property
    def trip_of_edge(self) -> np.ndarray:
        """The trip that each row of `edges` belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self["edge_count"])

    @cached_property
    def entry_times(self) -> np.ndarray:
        """When each edge was entered: as recorded, or else after the durations before it."""
        given = self.edges["entry_time"]
        if not np.isnat(given).any():
            return given
        return np.where(np.isnat(given), self.entries_after(self.edges["duration_s"]), given)

    def entries_after(self, seconds: np.ndarray) -> np.ndarray:
        """When each edge is entered, if edges take `seconds`."""
        before = np.cumsum(seconds) - seconds
        elapsed = np.round(1e6 * (before - before[self.first][self.trip_of_edge])).astype("m8[us]")
        return self["start_time"][self.trip_of_edge] + elapsed

    def take(self, index: np.ndarray) -> "Trips":
        """The trips at these positions, or under this mask."""
        index = np.flatnonzero(index) if index.dtype == bool else index
        rows = spans(self.first[index], self["edge_count"][index]) if self.edges else None
        return replace(
            self,
            columns={name: x.take(index) for name, x in self.columns.items()},
            edges={name: x.take(rows) for name, x in self.edges.items()},
        )

    def part(self, trips: slice) -> "Trips":
        """Some consecutive trips, without a copy."""
        if trips.stop - trips.start == len(self):
            return self
        rows = slice(None)
        if self.edges:
            first = self.first[trips.start]
            rows = slice(first, first + self["edge_count"][trips].sum())
        return replace(
            self,
            columns={name: x[trips] for name, x in self.columns.items()},
            edges={name: x[rows] for name, x in self.edges.items()},
        )

    def in_parts(self, size: int) -> list["Trips"]:
        """At least one `part`, each of at most `size` trips."""
        firsts = range(0, len(self), max(size, 1))
        return [self.part(slice(x, min(x + size, len(self)))) for x in firsts] or [self]

    def with_columns(self, **columns: Values) -> "Trips":
        """The same trips with some values changed, such as their start times."""
        return replace(self, columns=self.columns | columns)

    def without(self, *names: str) -> "Trips":
        """The same trips, less any of these columns that they have."""
        return replace(self, columns={k: x for k, x in self.columns.items() if k not in names})

    @staticmethod
    def join(parts: Sequence["Trips"]) -> "Trips":
        """Trips end to end."""
        columns, edges = (
            join_tables([p.columns for p in parts]),
            join_tables([p.edges for p in parts]),
        )
        return replace(parts[0], columns=columns, edges=edges, schema=parts[-1].schema)

    def to_table(self) -> pa.Table:
        """The standard table of this kind. Ids that all spell integers become integers."""
        columns = self.without(UTC_OFFSET).columns
        if self.edges:
            derived = {"edge_count", "start_time", "distance_m", "duration_s"}
            own = {k: x.take(self.trip_of_edge) for k, x in columns.items() if k not in derived}
            blank = np.full(len(self.trip_of_edge), "NaT", "M8[us]")
            entry = self.edges.get("entry_time", blank).copy()
            entry[self.first] = self["start_time"]
            head = {"trip_id": own["trip_id"], "edge_id": None, "entry_time": None}
            columns = head | self.edges | own | {"entry_time": entry}
        return pa.table(
            {
                name.removeprefix(FEATURE): as_integers(x)
                if isinstance(x, pa.Array)
                else pa.array(x, mask=~np.isfinite(x))
                for name, x in columns.items()
            }
        )
