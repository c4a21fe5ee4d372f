"""From a sheet's raw cells to typed rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, read_option, require, warn
from jaxprice.tables.arrow import (
    NO_CATEGORY,
    NOT_AVAILABLE,
    flat,
    is_text,
    matches,
    null_unless,
    trimmed,
)
from jaxprice.tables.columns import ROLES, Kind, Layout, Purpose, recognise
from jaxprice.tables.features import FeatureKind, flags_as_numbers, kind_of
from jaxprice.tables.ids import parse_ids
from jaxprice.tables.margins import without_bottom, without_top
from jaxprice.tables.numbers import (
    decimal_mark,
    parse_numbers,
    points_are_thousands,
    refuse_three_decimals,
    without_currency,
)
from jaxprice.tables.options import ReadOptions
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.schema import NO_SCHEMA, Schema
from jaxprice.tables.sheet import Sheet
from jaxprice.tables.times import TimeParser, Times, is_time_of_day, lacks_am_or_pm
from jaxprice.tables.trips import MAY_BE_ABSENT, Columns
from jaxprice.tables.units import SECONDS, UNSTATED, ask_unit, time_spans
from jaxprice.tables.zones import elapsed

_ZONES = {"New York": "America/New_York", "Chicago": "America/Chicago"}
_OFFSET_FROM_UTC = re.compile(r":\d\d(\.\d+)? ?[-+](?!00)\d")
_MONEY = {"fare", "strike", "minimum_fare", "max_payout", "target_premium", "fee"}


class _FileParser:
    """Types one file's sheets, keeping to the conventions that its first ones showed."""

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        purpose: Purpose,
        features: dict[str, FeatureKind | None],  # which all files share, and fill in
    ) -> None:
        self.layout, self.decimal, self.features = layout, options.decimal, features
        self.options, self.usual = options, options.schema or NO_SCHEMA
        self.wall_clock = (
            self.usual.wall_clock if options.wall_clock is None else options.wall_clock
        )
        self.in_thousands: set[str] = set()  # the roles whose points are thousands separators
        self.calendar = TimeParser(
            options.timezone,
            options.date_order,
            needs_zone=purpose != "read",
            wall_clock=bool(self.wall_clock),
            published=bool(layout.publisher),
            usual_order=self.usual.date_order,
            takes_zone=options.schema is None,
        )

    @property
    def schema(self) -> Schema:
        """How the file has been read so far, with what any model asks of its trips."""
        return replace(
            self.usual,
            headings=self.layout.headings,
            date_order=self.calendar.order,
            decimal=self.options.decimal,
            wall_clock=self.wall_clock,
            learned=tuple(x for x in self.usual.learned if self.options.columns.get(x) != ""),
            needs_distance=self.usual.needs_distance if self.options.schema else None,
        )

    def _find_marks(self, sheet: Sheet, numeric: dict[str, pa.Array], named: list[str]) -> None:
        """Decide what points and commas mean. The roles in `named` had a currency."""
        headers = {role: self.layout.columns[role].header for role in numeric}
        if self.options.decimal is None:
            self.in_thousands |= {x for x, cells in numeric.items() if points_are_thousands(cells)}
        others = {headers[x]: cells for x, cells in numeric.items() if x not in self.in_thousands}
        self.decimal = self.decimal or decimal_mark(sheet, others, self.usual.decimal)
        for role in {*named} - self.in_thousands:
            if not (self.options.decimal or self.usual.decimal or self.decimal == ","):
                refuse_three_decimals(sheet, headers[role], numeric[role])
        self.decimal = self.calendar.decimal = self.decimal or (
            self.usual.decimal if named else None
        )

    def parse(self, sheet: Sheet, position: int) -> Rows:
        roles = self.layout.columns
        cells = {role: flat(sheet.table[header]) for role, (header, _) in roles.items()}
        holds: dict[str, str] = {role: ROLES[role].holds for role in roles}
        for role, name in self.layout.features.items():
            if role in roles:
                kind = self.features[name] or kind_of(sheet.table[roles[role].header])
                self.features[name], holds[role] = kind, "number" if kind == "number" else "id"
                cells[role] = flags_as_numbers(cells[role])
        if "bought" in cells:
            cells["bought"] = flags_as_numbers(cells["bought"], "true|yes|y", "false|no|n")
        typed = {
            role: sheet.numbers_in(roles[role].header) for role in roles if holds[role] != "id"
        }
        for role, numbers in typed.items():
            if numbers is not None:  # a workbook's numeric cells are never read as text
                cells[role] = null_unless(cells[role], np.isnan(numbers))
        named = {}
        for role in sorted(_MONEY & cells.keys()):
            cells[role], named[role] = without_currency(sheet, roles[role].header, cells[role])
        numeric = {role: cells[role] for role in roles if holds[role] == "number"}
        self._find_marks(sheet, numeric, [role for role in named if named[role]])

        rows = Rows({"fault": np.zeros(len(sheet), np.uint16)}, [(sheet, self.layout)], None)
        rows.flag(sheet.ragged, "trip_id", Fault.RAGGED)
        found, instants = rows.columns, {}
        for role in (role for role in typed if holds[role] != "number"):
            cells[role] = _as_one(cells[role], typed[role], self.calendar.decimal)
        for role, column in cells.items():
            if holds[role] == "id":
                blanks = NOT_AVAILABLE * (role in MAY_BE_ABSENT)
                blanks = NO_CATEGORY if role in self.layout.features else blanks
                found[role], rounded = parse_ids(column, blanks=blanks, binary=role == "trip_id")
                rows.flag(rounded, role, Fault.ROUNDED)
            elif holds[role] == "time":
                found[role], instants[role], bad = self._times(sheet, role, cells)
                rows.flag(bad, role, Fault.NOT_A_TIME)
            elif holds[role] == "number":
                found[role], bad = self._numbers(sheet, role, column, typed[role])
                rows.flag(bad, role, Fault.NOT_A_NUMBER)
        for role in self.layout.features.keys() - roles:
            found[role] = pa.nulls(len(sheet), pa.string())
        if "surge" in found and (found["surge"] == 0).any():
            warn("a surge of 0 is read as none, which is a factor of 1")
            found["surge"] = np.where(found["surge"] == 0, 1, found["surge"])
        if "end_time" in found:
            start, end = found["start_time"], found.pop("end_time")
            if "end_date" not in cells and is_time_of_day(cells["end_time"]):
                overnight = start - end > np.timedelta64(12, "h")
                end, instants["end_time"] = (
                    x if x is None else x + overnight.astype("m8[D]")
                    for x in (end, instants["end_time"])
                )
            found["duration_s"] = self._elapsed(start, end, instants)
            del instants["end_time"]
        found.update(("instant", x) for x in instants.values() if x is not None)
        if "trip_id" not in found:
            found["trip_id"] = pa.array(np.arange(position, position + len(sheet)))
        if "instant" in found and self.layout.publisher == "Chicago":
            first = map(str, cells["start_time"].drop_null()[:1].to_pylist())
            require(
                self.wall_clock is False or all(map(_OFFSET_FROM_UTC.search, first)),
                f"{sheet.name}: copies of Chicago's trips label its wall clock UTC. If this one "
                f"does, pass {read_option('wall_clock', True)}, and otherwise "
                + read_option("wall_clock", False),
            )
        return Rows(
            found, rows.origins, self.calendar.zone, self.schema, self.options.by_time_alone
        )

    def _times(self, sheet: Sheet, role: str, cells: dict[str, pa.Array]) -> Times:
        (header, unit), column = self.layout.columns[role], cells[role]
        date = cells.get(
            "end_date" if role == "end_time" else "start_date", cells.get("start_date")
        )
        if date is not None and is_time_of_day(column):
            column = self.calendar.with_date(date, column)
        times = self.calendar.parse(sheet, header, column, unit)
        if times.instant is None and (row := lacks_am_or_pm(column, times.local)) is not None:
            raise InputError(
                f"{sheet.name}, row {sheet.rows[row]}, column {header!r}: {column[row].as_py()!r} "
                "could be AM or PM, as every hour in the column is from 1 to 12. Export the times "
                "on a 24-hour clock, or with AM and PM"
            )
        return times

    def _numbers(
        self, sheet: Sheet, role: str, column: pa.Array, typed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A column in its standard unit, and which cells are unreadable, if any may be."""
        (header, unit), units = self.layout.columns[role], ROLES[role].units
        assert unit is not None
        spans = time_spans(column, unit) if units is SECONDS else None
        if spans is not None and not is_text(column):
            return spans, None
        numbers, bad = parse_numbers(column, "," if role in self.in_thousands else self.decimal)
        numbers = numbers if typed is None else np.where(np.isnan(typed), numbers, typed)
        if (
            spans is not None
            and (short := matches(column, r" *\d+:\d\d *") & np.isnan(spans)).any()
        ):
            cause = f"{column[int(short.argmax())].as_py()!r} could begin with minutes or hours"
            raise ask_unit(sheet.name, header, role, {"min": 60, "h": 3600}, cause)
        if unit == UNSTATED and len(sheet) and (spans is None or not np.isnan(numbers).all()):
            raise ask_unit(sheet.name, header, role, units)
        if unit != 1:
            with np.errstate(over="ignore"):
                numbers = numbers * unit
        if spans is None:
            return numbers, bad
        return np.where(np.isnan(spans), numbers, spans), None if bad is None else bad & np.isnan(
            spans
        )

    def _elapsed(self, start: np.ndarray, end: np.ndarray, instants: Columns) -> np.ndarray:
        """Seconds from start to end, across a change of the clocks where the zone is known."""
        zone = self.calendar.zone or _ZONES.get(self.layout.publisher or "")
        if all(x is not None for x in instants.values()):
            start, end = instants["start_time"], instants["end_time"]
        elif zone:
            return elapsed(start, end, zone)
        return (end - start) / np.timedelta64(1, "s")


def _as_one(text: pa.Array, numbers: np.ndarray | None, decimal: str | None) -> pa.Array:
    """A workbook's column of times: numbers if all are, or else text in the file's own notation."""
    if numbers is None or np.isnan(numbers).all():
        return text
    typed = pa.array(numbers, mask=np.isnan(numbers))
    if not len(trimmed(text).drop_null()):
        return typed
    return pc.coalesce(text, pc.replace_substring(typed.cast("string"), ".", decimal or "."))


def parse_sheets(
    sheets: Iterable[Sheet],
    kinds: Sequence[Kind],
    purpose: Purpose,
    options: ReadOptions,
    position: int = 0,
) -> Iterator[Rows]:
    """Each sheet's rows. Rows without ids are numbered from `position`."""
    layout_of = partial(recognise, kinds=kinds, purpose=purpose, options=options)
    parser, name, expected, zone = None, None, None, None
    features = dict(options.features)
    for sheet in sheets:
        if parser is None or sheet.name != name:
            name = sheet.name
            sheet, layout = without_top(
                sheet, layout_of(name, sheet.table.column_names), options.units
            )
            parser = _FileParser(layout, options, purpose, features)
            for header, flag in layout.possible_terms.items():
                warn(f"the column {header!r} is not used. If it is a term, pass {flag}")
        rows = parser.parse(without_bottom(sheet, parser.layout), position)
        zone = zone or rows.timezone
        require(
            rows.timezone in (None, zone),
            f"{name} is in {rows.timezone} and a file before it in {zone}; give the city's zone "
            f"with {read_option('timezone')}",
        )
        position += len(rows)
        roles = set(rows.columns) - {"instant", *MAY_BE_ABSENT}
        expected = expected or roles
        require(roles == expected, f"{name} and the file before it differ in {roles ^ expected}")
        yield rows
