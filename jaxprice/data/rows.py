"""Rows with typed, standard columns, each knowing its place in a file and its first fault."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from jaxprice import limits
from jaxprice.data.arrow import flat, values
from jaxprice.data.columns import ROLES, Kind, Layout, Purpose, header_score, recognise
from jaxprice.data.formats.sheet import Sheet
from jaxprice.data.ids import join_ids, parse_ids
from jaxprice.data.numbers import decimal_mark, parse_numbers
from jaxprice.data.options import ReadOptions
from jaxprice.data.sources import Source, sheets
from jaxprice.data.times import Calendar, to_instants
from jaxprice.errors import require

LARGEST_ZETA = 10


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
    TOTAL = "looks like a row of totals"
    VARIES = "differs from the trip's first row"
    TOO_LONG = f"has more than the limit of {limits.EDGES_PER_TRIP:,} edges"
    BEYOND_EDGE = "is beyond the end of its edge"
    SAME_TRIP = "has a rejected row, or lies beside a row with no trip id"
    NO_QUOTE = "has numbers so extreme that its quote overflows"


FAULTS = [(role, fault) for role in ROLES for fault in Fault]
"""A row's fault is stored as 1 + its index here, or 0 for none."""


@dataclass(frozen=True)
class Rows:
    """Columns by their standard names, in standard units.

    Beside them are "fault", and "instant" (UTC) where the file's times had offsets.
    """

    columns: dict[str, Any]
    origins: list[tuple[Sheet, Layout]]
    timezone: str | None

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
        return Rows({name: x[rows] for name, x in self.columns.items()}, origins, self.timezone)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Rows end to end."""
        if len(parts) == 1:
            return parts[0]
        timed = next(
            (name for name in ("entry_time", "time", "start_time") if name in parts[0].columns), ""
        )
        columns = {}
        for name in {name: None for part in parts for name in part.columns}:
            pieces = [part.columns.get(name, part.columns.get(timed)) for part in parts]
            is_id = isinstance(pieces[0], pa.Array)
            columns[name] = join_ids(pieces) if is_id else np.concatenate(pieces)  # type: ignore[arg-type]
        zone = next((part.timezone for part in parts if part.timezone), None)
        return Rows(columns, [origin for part in parts for origin in part.origins], zone)

    def place(self, index: Any) -> str:
        """A row's file and number."""
        sheet = self[int(index) :].origins[0][0]
        return f"{sheet.name}, row {sheet.rows[0]}"

    def flag(self, where: np.ndarray | None, role: str, fault: Fault) -> None:
        """Record a fault on the rows (a mask or indices) that have none yet."""
        if where is not None:
            codes = self.columns["fault"]
            index = np.flatnonzero(where) if where.dtype == bool else where
            codes[index[codes[index] == 0]] = 1 + FAULTS.index((role, fault))

    def flag_missing(self, role: str) -> None:
        """Record that a column must not be blank."""
        column = self.columns[role]
        if isinstance(column, pa.Array):
            self.flag(
                values(column.is_null(), True) if column.null_count else None, role, Fault.MISSING
            )
        else:
            self.flag(np.isnan(column), role, Fault.MISSING)

    def flag_out_of_range(self, role: str) -> None:
        """Record that a column's numbers must be finite and not negative."""
        column, largest = (
            self.columns[role],
            LARGEST_ZETA if role == "zeta" else limits.LARGEST_NUMBER,
        )
        if len(column) and not (column.min() >= 0 and column.max() <= largest):
            self.flag(column < 0, role, Fault.NEGATIVE)
            self.flag(column > largest, role, Fault.INFINITE)


class _FileParser:
    """Types one file's sheets, keeping to the conventions that its first ones showed."""

    def __init__(self, layout: Layout, options: ReadOptions, purpose: Purpose) -> None:
        self.layout, self.decimal = layout, options.decimal
        order = options.date_order or ("mdy" if layout.publisher else None)
        self.calendar = Calendar(options.timezone, order, needs_zone=purpose != "read")

    def parse(self, sheet: Sheet, position: int) -> Rows:
        cells = {header: flat(sheet.table[header]) for header, _ in self.layout.columns.values()}
        numeric = [
            c.header for role, c in self.layout.columns.items() if ROLES[role].holds == "number"
        ]
        self.decimal = self.decimal or decimal_mark(sheet, {name: cells[name] for name in numeric})
        self.calendar.decimal = self.decimal
        rows = Rows({"fault": np.zeros(len(sheet), np.uint16)}, [(sheet, self.layout)], None)
        rows.flag(sheet.ragged, "trip_id", Fault.RAGGED)
        found, instants = rows.columns, {}
        for role, (header, unit) in self.layout.columns.items():
            column = cells[header]
            if ROLES[role].holds == "id":
                found[role], rounded = parse_ids(column, optional=role in ("origin", "destination"))
                rows.flag(rounded, role, Fault.ROUNDED)
            elif ROLES[role].holds == "time":
                found[role], instants[role], bad = self.calendar.parse(sheet, header, column, unit)
                rows.flag(bad, role, Fault.NOT_A_TIME)
            else:
                numbers, bad = parse_numbers(column, self.decimal)
                with np.errstate(over="ignore"):
                    found[role] = (
                        numbers
                        if unit == 1 or pa.types.is_duration(column.type)
                        else numbers * unit
                    )
                rows.flag(bad, role, Fault.NOT_A_NUMBER)
        if "end_time" in found:
            found["duration_s"] = self._elapsed(
                found["start_time"], found.pop("end_time"), instants
            )
            del instants["end_time"]
        found.update(("instant", x) for x in instants.values() if x is not None)
        last = found["trip_id"][-1:].to_pylist() if "trip_id" in found else []
        if any(str(x).casefold().rstrip(":s") in ("total", "grand total", "sum") for x in last):
            rows.flag(np.array([len(sheet) - 1]), "trip_id", Fault.TOTAL)
        if "trip_id" not in found:
            found["trip_id"] = pa.array(np.arange(position, position + len(sheet)))
        return replace(rows, timezone=self.calendar.zone)

    def _elapsed(self, start: np.ndarray, end: np.ndarray, instants: dict[str, Any]) -> np.ndarray:
        """Seconds from start to end, across a change of the clocks where the zone is known."""
        zone = self.calendar.zone or (
            "America/New_York" if self.layout.publisher == "New York" else None
        )
        if all(x is not None for x in instants.values()):
            start, end = instants["start_time"], instants["end_time"]
        elif zone:
            start, early = to_instants(start, zone), to_instants(end, zone)
            end = np.where(early < start, to_instants(end, zone, "latest"), early)
        return (end - start) / np.timedelta64(1, "s")


def read_rows(
    source: Source,
    kinds: Sequence[Kind],
    purpose: Purpose,
    options: ReadOptions,
    *,
    all_columns: bool = False,
    position: int = 0,
) -> Iterator[Rows]:
    """A source's rows, a sheet at a time. Rows without ids are numbered from `position`."""
    if options.timezone is None and (zone := getattr(source, "attrs", {}).get("timezone")):
        options = replace(options, timezone=zone)
    layout_of = partial(recognise, kinds=kinds, purpose=purpose, options=options)

    def select(name: str, header: Sequence[str]) -> list[str] | None:
        return None if all_columns else layout_of(name, header).headers

    parser, name, expected = None, None, None
    for sheet in sheets(source, options, partial(header_score, options=options), select):
        if parser is None or sheet.name != name:
            name = sheet.name
            parser = _FileParser(layout_of(name, sheet.table.column_names), options, purpose)
        rows = parser.parse(sheet, position)
        position += len(rows)
        roles = set(rows.columns) - {"instant"}
        expected = expected or roles
        require(roles == expected, f"{name} and the file before it differ in {roles ^ expected}")
        yield rows
