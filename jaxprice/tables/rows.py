"""Rows with typed, standard columns, each knowing its place in a file and its first fault."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import pyarrow as pa

from jaxprice import limits
from jaxprice.errors import read_option, require
from jaxprice.tables.arrow import values
from jaxprice.tables.columns import ROLES, Layout
from jaxprice.tables.schema import NO_SCHEMA, Schema
from jaxprice.tables.screening import FASTEST_FORECAST, SHORTEST_M, SLOWEST_FORECAST
from jaxprice.tables.sheet import Sheet
from jaxprice.tables.trips import Columns, join_tables
from jaxprice.tables.zones import to_instants
from jaxprice.terms import DECLARED, columns_of

_TIMES = ("entry_time", "time", "start_time")
_LARGEST = {column: DECLARED[name].high for name, column in columns_of().items()}


class Fault(Enum):
    """Why a row cannot be used."""

    RAGGED = "the row does not have as many cells as the header"
    MISSING = "is missing"
    NOT_A_NUMBER = "is not a number"
    NOT_A_TIME = "is not a date and time"
    NEGATIVE = "is negative"
    INFINITE = "is infinite, or too large to be real"
    ROUNDED = "is an id that has lost digits by being saved as a decimal number"
    DUPLICATE = "is a duplicate of an earlier row"
    WEIGHTS = "and the other weights do not add up to 1"
    NOT_THE_MIXTURES = "disagrees with the numbered components beside it"
    NOT_A_CORRELATION = "is not between -1 and 1"
    NOT_A_CHANCE = "is not between 0 and 1"
    NOT_YES_OR_NO = "is not 1 or 0, yes or no, or true or false"
    VARIES = "differs from the trip's first row"
    SECOND_FARE = "differs from the fare on another row of the trip"
    TOO_LONG = f"has more than the limit of {limits.EDGES_PER_TRIP:,} edges"
    BEYOND_EDGE = "is beyond the end of its edge"
    SAME_TRIP = "has a rejected row, or lies beside a row with no trip id"
    NO_QUOTE = "has numbers so extreme that its quote overflows"
    NO_LENGTH = "and the rest of its route add up to nothing"
    TOO_NEAR = f"is {SHORTEST_M:.0f} m or less, which is no ride"
    TOO_FAR = "makes the ride far longer than any that can be quoted"
    SWAPPED = "and its longitude are swapped, as only then do they lie in the city"
    NOWHERE = "and its longitude are (0, 0), or are not degrees"
    ELSEWHERE = "and its longitude lie far outside the city"
    NO_SUCH_SPEED = (
        f"and the forecast give a speed outside {SLOWEST_FORECAST} to {FASTEST_FORECAST:.0f} m/s"
    )


FAULTS = [(role, fault) for role in ROLES for fault in Fault]
"""A row's fault is stored as 1 + its index here, or 0 for none."""


@dataclass(frozen=True)
class Rows:
    """Columns by their standard names, in standard units.

    Beside them are "fault", and "instant" (UTC) where the file's times had offsets.
    """

    columns: Columns
    origins: list[tuple[Sheet, Layout]]
    timezone: str | None
    schema: Schema = NO_SCHEMA
    by_time_alone: bool = False  # see `ReadOptions`

    @property
    def layout(self) -> Layout:
        """The first file's layout. The others have the same kind and standard columns."""
        return self.origins[0][1]

    def __len__(self) -> int:
        return len(self.columns["fault"])

    def __getitem__(self, rows: slice) -> "Rows":
        start, stop, _ = rows.indices(len(self))
        origins = []
        for sheet, layout in self.origins:
            origins.append((sheet[max(start, 0) : max(stop, 0)], layout))
            start, stop = start - len(sheet), stop - len(sheet)
        origins = [origin for origin in origins if len(origin[0])] or origins[:1]
        return replace(self, columns={k: x[rows] for k, x in self.columns.items()}, origins=origins)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Rows end to end."""
        if len(parts) == 1:
            return parts[0]
        zone = next((part.timezone for part in parts if part.timezone), None)
        tables = [part.columns for part in parts]
        if any("instant" in x for x in tables):
            tables = [part.columns | {"instant": part._instants(zone)} for part in parts]
        origins = [origin for part in parts for origin in part.origins]
        return replace(parts[-1], columns=join_tables(tables), origins=origins, timezone=zone)

    def _instants(self, zone: str | None) -> np.ndarray:
        if "instant" in self.columns:
            return self.columns["instant"]
        local = next(self.columns[name] for name in _TIMES if name in self.columns)
        require(
            zone or np.isnat(local).all(),
            f"{self.origins[0][0].name}: these times have no offset and others have one; pass "
            + read_option("timezone"),
        )
        return to_instants(local, zone) if zone else local

    def place(self, index: int | np.ndarray) -> str:
        """A row's file and number."""
        sheet = self[int(index) :].origins[0][0]
        return f"{sheet.name}, row {sheet.rows[0]}"

    def flag(self, where: np.ndarray | None, role: str, fault: Fault) -> None:
        """Record a fault on the rows (a mask or indices) that have none yet."""
        if where is not None and len(index := where.nonzero()[0] if where.dtype == bool else where):
            codes = self.columns["fault"]
            codes[index[codes[index] == 0]] = 1 + FAULTS.index((role, fault))

    def flag_missing(self, role: str) -> None:
        """Record that a column must not be blank."""
        column = self.columns[role]
        if not isinstance(column, pa.Array):
            self.flag(np.isnan(column), role, Fault.MISSING)
        elif column.null_count:
            self.flag(values(column.is_null(), True), role, Fault.MISSING)

    def flag_out_of_range(self, role: str) -> None:
        """Record that a column's numbers must be finite and not negative."""
        column = self.columns[role]
        if role.startswith("correlation"):
            self.flag(np.abs(column) > 1, role, Fault.NOT_A_CORRELATION)
            return
        largest = _LARGEST.get(role, limits.LARGEST_NUMBER)
        if len(column) and not (column.min() >= 0 and column.max() <= largest):
            self.flag(column < 0, role, Fault.NEGATIVE)
            self.flag(column > largest, role, Fault.INFINITE)
