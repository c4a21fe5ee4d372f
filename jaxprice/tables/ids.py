"""Ids, which are kept as they were typed."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.tables.arrow import (
    cast,
    is_text,
    matches,
    null_unless,
    spelled_out,
    trimmed,
    values,
)

FORMULA = r"\s*(?:[=@+].*|-.*[^\d.].*)"
"""Text that a spreadsheet would run. In CSV it travels behind an apostrophe."""

_INTEGER = r"0|-?[1-9]\d{0,17}"


def parse_ids(
    column: pa.Array, *, blanks: str = "", binary: bool = False
) -> tuple[pa.Array, np.ndarray | None]:
    """An int64 or text array, null where blank; and which ids have lost digits, if any may have.

    `blanks` is a pattern of the words that stand for no id. With `binary`, bytes stay so.
    """
    if pa.types.is_floating(column.type):
        numbers = values(column, np.nan)
        rounded = np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        column = null_unless(column, ~(np.isnan(numbers) | rounded))
        whole = (np.floor(numbers) == numbers) | np.isnan(numbers)
        return column.cast("int64" if whole.all() else "string"), rounded
    if pa.types.is_integer(column.type):
        try:
            return cast(column, pa.int64()), None
        except pa.ArrowInvalid:
            pass
    if binary and (column.type == pa.binary() or pa.types.is_fixed_size_binary(column.type)):
        return column.cast(pa.binary()), None
    column = column if is_text(column) else spelled_out(column)
    text = trimmed(column, blanks)
    if not values(pc.match_substring_regex(text, r"^'|[eE]\+"), False).any():
        return text, None
    text = pc.replace_substring_regex(text, f"(?s)^'({FORMULA})$", r"\1")
    return text, matches(text, r"\d[.,]\d+[eE]\+\d+")


def as_integers(ids: pa.Array) -> pa.Array:
    """The ids as int64 if every one would be written back the same, otherwise as they are."""
    if is_text(ids) and (matches(ids, _INTEGER) | values(ids.is_null(), True)).all():
        return ids.cast("int64")
    return ids


def join_ids(parts: Sequence[pa.Array]) -> pa.Array:
    """Ids end to end, as text if any of them are."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len({part.type for part in parts}) > 1:
        parts = [part if part.type == pa.binary() else part.cast("string") for part in parts]
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(pa.binary()) for part in parts]
    return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: one to one, and zero for zero."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def fingerprints(ids: pa.Array) -> np.ndarray:
    """An int64 for each id: its value if it spells an integer, otherwise a hash of its text."""
    if ids.type == pa.binary():
        ids = spelled_out(ids)
    if not is_text(ids):
        return values(ids, 0)
    integer = matches(ids, r"0|-?[1-9]\d{0,18}")
    size = values(pc.binary_length(ids), 0)
    for sign, largest in [("", str(2**63 - 1)), ("-", str(-(2**63)))]:
        longest = integer & (size == len(largest))
        if longest.any():
            beyond = values(pc.greater(ids, largest), False) & matches(ids, rf"{sign}\d+")
            integer = integer & ~(longest & beyond)
    found = values(null_unless(ids, integer).cast("int64"), 0).copy()
    words = -(-size // 8)
    for count in np.unique(words[~integer & (size > 0)]):
        rows = np.flatnonzero((words == count) & ~integer)
        padded = pc.ascii_rpad(ids.take(rows), 8 * int(count), "\0")
        matrix = np.frombuffer(padded.buffers()[2], "<u8", len(rows) * count).reshape(-1, count)
        salt = _mix(np.arange(1, count + 1, dtype=np.uint64))
        found[rows] = _mix(_mix(matrix + salt).sum(1)).view(np.int64)
    return found
