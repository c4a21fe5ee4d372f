"""Rows at the top and bottom of a table that are not trips: rules, fences, units and totals."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from jaxprice.errors import warn
from jaxprice.tables.arrow import flat, is_text
from jaxprice.tables.columns import ROLES, Column, Layout
from jaxprice.tables.numbers import parse_numbers
from jaxprice.tables.sheet import Sheet
from jaxprice.tables.units import ask_unit, units_named

_RULE = re.compile(r"(`{3,}|~{3,})\w*|[-:|+= ]*(--|==)[-:|+= ]*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totaux|totale|totaal)( .*|:)?", re.I)


def _text(sheet: Sheet, row: int) -> list[str]:
    """A row's cells of text that are not blank."""
    own = sheet.table.columns[: sheet.table.num_columns - sheet.added]
    cells = (x[row].as_py() for x in own if pa.types.is_string(x.type))
    return [x.strip() for x in cells if x and x.strip()]


def _is_rule(sheet: Sheet, row: int) -> bool:
    return bool(sheet.delimiter and _RULE.fullmatch("".join(_text(sheet, row))))


def _units_row(sheet: Sheet, layout: Layout) -> dict[str, float]:
    """The units that the first row gives, if no column with a role has a digit in it."""
    found = {}
    for role, (header, _) in layout.columns.items():
        column = sheet.table[header]
        if not is_text(column):
            return {}
        word = (
            (column[0].as_py() or "").strip(" ()[]").casefold().replace("^", "").replace("²", "2")
        )
        if word in ROLES[role].units and ROLES[role].holds == "number":
            found[role] = ROLES[role].units[word]
        elif re.search(r"\d", word) or (
            word.strip("-") and ROLES[role].units and ROLES[role].holds == "number"
        ):
            return {}
    return found


def without_top(sheet: Sheet, layout: Layout, stated: Collection[str]) -> tuple[Sheet, Layout]:
    """A file's first sheet after any rule or row of units, and the layout with those units.

    Units that were `stated` by the caller come first.
    """
    sheet = sheet[1:] if len(sheet) and _is_rule(sheet, 0) else sheet
    units = _units_row(sheet, layout) if len(sheet) else {}
    columns = dict(layout.columns)
    for role in units.keys() - stated:
        header, unit = columns[role]
        if unit != units[role] and units_named(header, ROLES[role].units) == {unit}:
            raise ask_unit(
                sheet.name,
                header,
                role,
                ROLES[role].units,
                "its name and the row of units disagree",
            )
        columns[role] = Column(header, units[role])
    return sheet[1:] if units else sheet, replace(layout, columns=columns)


def _is_total(sheet: Sheet, layout: Layout) -> bool:
    """Whether the last row is called a total and has no time; or has no id, and is the sum."""
    timed = [x.header for role, x in layout.columns.items() if ROLES[role].holds == "time"]
    if any(
        re.search(r"\d", sheet.table[x][-1].as_py() or "")
        for x in timed[:1]
        if is_text(sheet.table[x])
    ):
        return False
    if any(sheet.table[x][-1].is_valid for x in timed[:1] if not is_text(sheet.table[x])):
        return False
    if any(_TOTAL.fullmatch(x) for x in _text(sheet, -1)[:1]):
        return True
    ids = layout.columns.get("trip_id")
    if len(sheet) < 4 or (ids and str(sheet.table[ids.header][-1].as_py() or "").strip()):
        return False
    sizes = (layout.columns.get(x) for x in ("distance_m", "length_m", "driven_m", "duration_s"))
    if not (size := next(filter(None, sizes), None)):
        return False
    last = parse_numbers(flat(sheet.table[size.header][-20:]), None)[0]
    if not last[-1] >= 0.999 * last[:-1].sum() > 0:
        return False
    return bool(
        np.isclose(parse_numbers(flat(sheet.table[size.header]), None)[0].sum(), 2 * last[-1], 1e-6)
    )


def without_bottom(sheet: Sheet, layout: Layout) -> Sheet:
    """A sheet before any fence or rows of totals."""
    while len(sheet):
        if not _is_rule(sheet, -1):
            if not _is_total(sheet, layout):
                break
            warn(
                f"{sheet.name}, row {sheet.rows[-1]}: this is a row of totals, and was passed over"
            )
        sheet = sheet[: len(sheet) - 1]
    return sheet
