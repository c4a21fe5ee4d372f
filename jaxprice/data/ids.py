"""Ids: kept as typed, compared by meaning, and turned into integers at the table boundary."""

import hashlib
import unicodedata
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.data.arrow import NOT_AVAILABLE, flat, is_text, matches, only, trimmed, values

FORMULA = r"[=@].*|[-+].*[(|!].*"
"""Text that a spreadsheet would run. In CSV it travels behind an apostrophe."""

_INTEGER = r"0|-?[1-9]\d{0,17}"


def parse_ids(column: pa.Array, *, optional: bool = False) -> tuple[pa.Array, np.ndarray | None]:
    """An int64 or text array, null where blank; and which ids have lost digits, if any may have."""
    if pa.types.is_floating(column.type):
        numbers = values(column, np.nan)
        rounded = np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        column = only(column, ~(np.isnan(numbers) | rounded))
        whole = (np.floor(numbers) == numbers) | np.isnan(numbers)
        return column.cast("int64" if whole.all() else "string"), rounded
    if pa.types.is_integer(column.type):
        try:
            return column.cast("int64"), None
        except pa.ArrowInvalid:
            pass
    if not is_text(column):
        cells = [None if x is None else str(x) for x in column.to_pylist()]
        column = pa.array(cells, pa.string())
    text = trimmed(column, NOT_AVAILABLE if optional else "")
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
        parts = [part.cast("string") for part in parts]
    return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: one to one, and zero for zero."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def fingerprints(ids: pa.Array) -> np.ndarray:
    """An int64 for each id: its value if it spells an integer, otherwise a hash of its text."""
    if not is_text(ids):
        return values(ids, 0)
    integer = matches(ids, r"0|-?[1-9]\d{0,18}")
    size = values(pc.binary_length(ids), 0)
    for sign, largest in [("", str(2**63 - 1)), ("-", str(-(2**63)))]:
        longest = integer & (size == len(largest))
        if longest.any():
            beyond = values(pc.greater(ids, largest), False) & matches(ids, rf"{sign}\d+")
            integer = integer & ~(longest & beyond)
    found = values(only(ids, integer).cast("int64"), 0).copy()
    words = -(-size // 8)
    for count in np.unique(words[~integer & (size > 0)]):
        rows = np.flatnonzero((words == count) & ~integer)
        padded = pc.ascii_rpad(ids.take(rows), 8 * int(count), "\0")
        matrix = np.frombuffer(padded.buffers()[2], "<u8", len(rows) * count).reshape(-1, count)
        salt = _mix(np.arange(1, count + 1, dtype=np.uint64))
        found[rows] = _mix(_mix(matrix + salt).sum(1)).view(np.int64)
    return found


def _meanings(ids: pa.Array) -> pa.Array:
    """Text ids without the differences that saving a file makes: "7.0", decomposed accents."""
    ids = pc.replace_substring_regex(ids, r"^(-?\d+)\.0+$", r"\1")
    if pc.all(pc.string_is_ascii(ids)).as_py() is False:
        return pa.array([x and unicodedata.normalize("NFC", x) for x in ids.to_pylist()])
    return ids


def _by_value(ids: pa.Array) -> pa.Array:
    """Text ids as a column of numbers would have printed them."""
    return pc.replace_substring_regex(ids, r"^0+(\d+)$", r"\1")


def _slot(keys: np.ndarray, size: int) -> np.ndarray:
    """Fibonacci hashing into a table whose size is a power of two."""
    mixed = keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed >>= 65 - size.bit_length()
    return mixed.view(np.int64)


class Vocabulary:
    """The ids that a model knows, numbered from 0. Any other id gets the number `len(self)`."""

    def __init__(self, ids: pa.Array) -> None:
        self.ids = ids

    @classmethod
    def of(cls, ids: pa.Array) -> "Vocabulary":
        """The distinct ids in a column, in an order that does not depend on the rows'."""
        distinct = pc.unique(ids).drop_null()
        if is_text(distinct):
            distinct = as_integers(pc.unique(_meanings(distinct)))
        return cls(distinct.sort())

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(fingerprints(self.ids).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Vocabulary({len(self)} ids)"

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Integer ids, and a hash table of their numbers in which collisions simply lose."""
        known = values(self.ids, 0)
        table = np.zeros(1 << (4 * len(known)).bit_length(), np.int32)
        table[_slot(known, len(table))] = np.arange(len(known))
        return known, table

    def codes(self, ids: pa.Array) -> np.ndarray:
        """Each id's number. Where one side was read as numbers, "007" is 7."""
        if len(self) and not (is_text(ids) or is_text(self.ids) or ids.null_count):
            (known, table), keys = self._table, values(ids, 0)
            codes = table.take(_slot(keys, len(table)), mode="clip")
            missed = np.flatnonzero(known.take(codes, mode="clip") != keys)
            nearest = known.searchsorted(keys[missed])
            codes[missed] = np.where(
                known.take(nearest, mode="clip") == keys[missed], nearest, len(self)
            )
            return codes
        coded = ids.dictionary_encode()
        asked, known = _meanings(coded.dictionary.cast("string")), self.ids.cast("string")
        found = pc.index_in(asked, known)
        if ids.type != self.ids.type:
            found = pc.coalesce(found, pc.index_in(_by_value(asked), _by_value(known)))
        return values(flat(found).take(coded.indices), len(self))
