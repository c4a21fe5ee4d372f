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
_CURRENCY = (
    r"[A-Z]{0,3}\p{Sc}|[A-Z]{3}|[円元원đ]|บาท|"
    r"(?:R[pMs]?|K[Ss]h|KD|S/|TL|[Kk]r|Fr|Ft|Bs|Gs|lei|zł|Kč|лв|грн|руб|дин)\.?"
)
"""A sign, perhaps with its country's letters; an ISO code; or a usual abbreviation."""
_BEFORE = (
    rf"^(?P<sign>[-(\x{{2212}}]?) ?(?P<currency>{_CURRENCY})[{_SPACES}]*(?P<rest>[-(.,]*\d.*)$"
)
_AFTER = rf"^(?P<rest>.*[\d.,])[{_SPACES}]*(?P<currency>{_CURRENCY})(?P<sign>\)?)$"


def _pattern(decimal: str) -> str:
    separator = f"[{_OTHER[decimal]}{_SPACES}]"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))"


def without_currency(sheet: Sheet, header: str, column: pa.Array) -> tuple[pa.Array, bool]:
    """Amounts of money as plain numbers' text, and whether they named a currency.

    One in parentheses is negative, as in accounts. Amounts in two currencies are refused.
    """
    if not is_text(column) or matches(column, r"[-\d.]*").all():
        return column, False
    text, named = pc.utf8_trim_whitespace(column), []
    for pattern in (_BEFORE, _AFTER):
        named.append(pc.struct_field(pc.extract_regex(text, pattern), "currency"))
        text = pc.replace_substring_regex(text, pattern, r"\1\3")
    currency = pc.coalesce(*named)
    found = pc.unique(currency).drop_null().to_pylist()
    for other in (x for x in found if x not in found[0] and found[0] not in x):  # $ may be US$
        raise InputError(
            f"{sheet.name}, row {sheet.rows[currency.index(other).as_py()]}, column {header!r}: "
            f"this amount is in {other}, and an earlier one in {found[0]}. Use one currency"
        )
    return pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1"), bool(found)


def _in_thousands(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Among the first cells, those such as 15.000, if no other has a point; and those like 950."""
    text = pc.utf8_trim_whitespace(column[:2000])
    grouped = matches(text, r"-?[1-9]\d{0,2}\.\d{3}")
    alone = not (matches(text, r".*[.,].*") & ~grouped).any()
    return grouped & alone, matches(text, r"-?\d{3}")


def points_are_thousands(column: pa.Array) -> bool:
    """Whether a column has 15.000 beside 950. No format for decimals would write both."""
    if not is_text(column):
        return False
    grouped, whole = _in_thousands(column)
    return bool(whole.any() and (grouped & matches(column[: len(grouped)], r".*0 *")).any())


def _ask_mark(sheet: Sheet, header: str, index: int) -> InputError:
    cell = sheet.table[header][index].as_py()
    return InputError(
        f"{sheet.name}, row {sheet.rows[index]}, column {header!r}: {cell!r} could have a decimal "
        "mark or a thousands separator. Give the decimal mark with "
        + " or ".join(read_option("decimal", mark) for mark in ".,")
    )


def refuse_three_decimals(sheet: Sheet, header: str, amounts: pa.Array) -> None:
    """Ask about money such as $15.000, which may be in pesos or in dinars."""
    for index in np.flatnonzero(_in_thousands(amounts)[0])[:1]:
        raise _ask_mark(sheet, header, int(index))


def decimal_mark(sheet: Sheet, columns: Mapping[str, pa.Array], usual: str | None) -> str | None:
    """The decimal mark that a file's numbers use, or None if no cell shows it yet.

    Where the cells could have either, it is the `usual` one.
    """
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
            ambiguous = ambiguous or (header, int(marked[index]))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if ambiguous and not usual:
        raise _ask_mark(sheet, *ambiguous)
    return usual if ambiguous else None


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
