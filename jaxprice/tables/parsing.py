"""From a sheet's raw cells to typed rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from jaxprice.errors import require
from jaxprice.tables.arrow import flat
from jaxprice.tables.columns import ROLES, Kind, Layout, Purpose, recognise
from jaxprice.tables.ids import parse_ids
from jaxprice.tables.numbers import decimal_mark, parse_numbers
from jaxprice.tables.options import ReadOptions
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.sheet import Sheet
from jaxprice.tables.times import Calendar, to_instants
from jaxprice.tables.trips import Columns


class _FileParser:
    """Types one file's sheets, keeping to the conventions that its first ones showed."""

    def __init__(self, layout: Layout, options: ReadOptions, purpose: Purpose) -> None:
        self.layout, self.decimal = layout, options.decimal
        order = options.date_order or ("mdy" if layout.publisher else None)
        self.calendar = Calendar(options.timezone, order, needs_zone=purpose != "read")

    def parse(self, sheet: Sheet, position: int) -> Rows:
        cells = {header: flat(sheet.table[header]) for header in self.layout.headers}
        roles = self.layout.columns.items()
        numeric = {c.header: cells[c.header] for role, c in roles if ROLES[role].holds == "number"}
        self.decimal = self.decimal or decimal_mark(sheet, numeric)
        self.calendar.decimal = self.decimal
        rows = Rows({"fault": np.zeros(len(sheet), np.uint16)}, [(sheet, self.layout)], None)
        rows.flag(sheet.ragged, "trip_id", Fault.RAGGED)
        found, instants = rows.columns, {}
        for role, (header, unit) in roles:
            column = cells[header]
            if ROLES[role].holds == "id":
                found[role], rounded = parse_ids(column, optional=role in ("origin", "destination"))
                rows.flag(rounded, role, Fault.ROUNDED)
            elif ROLES[role].holds == "time":
                found[role], instants[role], bad = self.calendar.parse(sheet, header, column, unit)
                rows.flag(bad, role, Fault.NOT_A_TIME)
            else:
                numbers, bad = parse_numbers(column, self.decimal)
                standard = unit == 1 or pa.types.is_duration(column.type)
                with np.errstate(over="ignore"):
                    found[role] = numbers if standard else numbers * unit
                rows.flag(bad, role, Fault.NOT_A_NUMBER)
        if "end_time" in found:
            ends = found["start_time"], found.pop("end_time")
            found["duration_s"] = self._elapsed(*ends, instants)
            del instants["end_time"]
        found.update(("instant", x) for x in instants.values() if x is not None)
        last = found["trip_id"][-1:].to_pylist() if "trip_id" in found else []
        if any(str(x).casefold().rstrip(":s") in ("total", "grand total", "sum") for x in last):
            rows.flag(np.array([len(sheet) - 1]), "trip_id", Fault.TOTAL)
        if "trip_id" not in found:
            found["trip_id"] = pa.array(np.arange(position, position + len(sheet)))
        return replace(rows, timezone=self.calendar.zone)

    def _elapsed(self, start: np.ndarray, end: np.ndarray, instants: Columns) -> np.ndarray:
        """Seconds from start to end, across a change of the clocks where the zone is known."""
        published = "America/New_York" if self.layout.publisher == "New York" else None
        zone = self.calendar.zone or published
        if all(x is not None for x in instants.values()):
            start, end = instants["start_time"], instants["end_time"]
        elif zone:
            start, early = to_instants(start, zone), to_instants(end, zone)
            end = np.where(early < start, to_instants(end, zone, "latest"), early)
        return (end - start) / np.timedelta64(1, "s")


def parse_sheets(
    sheets: Iterable[Sheet],
    kinds: Sequence[Kind],
    purpose: Purpose,
    options: ReadOptions,
    position: int = 0,
) -> Iterator[Rows]:
    """Each sheet's rows. Rows without ids are numbered from `position`."""
    layout_of = partial(recognise, kinds=kinds, purpose=purpose, options=options)
    parser, name, expected = None, None, None
    for sheet in sheets:
        if parser is None or sheet.name != name:
            name = sheet.name
            parser = _FileParser(layout_of(name, sheet.table.column_names), options, purpose)
        rows = parser.parse(sheet, position)
        position += len(rows)
        roles = set(rows.columns) - {"instant"}
        expected = expected or roles
        require(roles == expected, f"{name} and the file before it differ in {roles ^ expected}")
        yield rows
