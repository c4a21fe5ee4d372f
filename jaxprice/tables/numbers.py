"""Numbers, with either decimal mark and any thousands separator."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, read_option
from jaxprice.tables.arrow import (
    NOT_AVAILABLE,
    cast,
    is_text,
    matches,
    null_unless,
    trimmed,
    values,
)
from jaxprice.tables.sheet import Sheet

_SPACES = r" '\x{2019}\x{a0}\x{202f}\x{2009}"
_OTHER = {".": ",", ",": "."}
_SAMPLE = 50_000


def _pattern(decimal: str) -> str:
    separator = f"[{_OTHER[decimal]}{_SPACES}]"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))"


def without_currency(column: pa.Array) -> pa.Array:
    """Amounts of money as plain numbers' text. One in parentheses is negative, as in accounts."""
    if not is_text(column):
        return column
    bare = pc.replace_substring_regex(column, rf"[{_SPACES}]*\p{{Sc}}[{_SPACES}]*", "")
    return pc.replace_substring_regex(bare, r"^ *\((.*)\) *$", r"-\1")


def decimal_mark(sheet: Sheet, columns: Mapping[str, pa.Array]) -> str | None:
    """The decimal mark that a file's numbers use, or None if no cell shows it yet."""
    votes, ambiguous = dict.fromkeys(_OTHER, 0), None
    for header, column in columns.items():
        if not is_text(column):
            continue
        text = pc.utf8_trim_whitespace(column)
        marked = np.flatnonzero(values(pc.match_substring_regex(text, "[.,]"), False))[:_SAMPLE]
        text = text.take(marked)
        point, comma = (matches(text, _pattern(mark)) for mark in _OTHER)
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
        # 1.234 is in doubt beside semicolons, and 1,234 anywhere but between commas.
        suspect = {",": "", ";": ".*"}.get(sheet.delimiter or "", ".*,.*")
        for index in np.flatnonzero(point & comma & matches(text, suspect))[:1]:
            ambiguous = ambiguous or (sheet.rows[marked[index]], header, text[index].as_py())
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if ambiguous:
        row, header, value = ambiguous
        raise InputError(
            f"{sheet.name}, row {row}, column {header!r}: {value!r} could have a decimal mark or "
            "a thousands separator. Give the decimal mark with "
            + " or ".join(read_option("decimal", mark) for mark in ".,")
        )
    return None


def parse_numbers(column: pa.Array, decimal: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Floats, NaN where a cell is blank or unreadable; and which are unreadable, if any may be."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return values(cast(column, pa.float64(), safe=False), np.nan), None
    if not is_text(column):
        return np.full(len(column), np.nan), values(column.is_valid(), False)
    decimal = decimal or "."
    if decimal == ".":
        try:
            return values(column.cast("float64"), np.nan), None
        except pa.ArrowInvalid:
            pass
    text = pc.replace_substring(trimmed(column, NOT_AVAILABLE), "\u2212", "-")
    readable = matches(text, _pattern(decimal))
    separators = rf"[{_OTHER[decimal]}{_SPACES}]|^\+"
    bare = pc.replace_substring_regex(null_unless(text, readable), separators, "")
    numbers = values(pc.replace_substring(bare, ",", ".").cast("float64"), np.nan)
    return numbers, values(text.is_valid(), False) & ~readable
