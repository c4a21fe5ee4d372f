"""Turn ids into a model's own integers, at the table boundary."""

import hashlib
import unicodedata
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.tables.arrow import flat, is_text, values
from jaxprice.tables.ids import as_integers, fingerprints

_KEYS_IN_CACHE = 1 << 16  # which are hashed at a time


def _normalised(ids: pa.Array) -> pa.Array:
    """Text ids without what saving or pasting does: "7.0", split accents, no-break spaces."""
    ids = pc.replace_substring_regex(ids, r"^(-?\d+)\.0+$", r"\1")
    if pc.all(pc.string_is_ascii(ids)).as_py() is False:
        ids = pc.replace_substring_regex(ids, r"\p{Zs}", " ")
        return pa.array([x and unicodedata.normalize("NFC", x) for x in ids.to_pylist()])
    return ids


def _by_value(ids: pa.Array) -> pa.Array:
    """Text ids as a column of numbers would have printed them."""
    return pc.replace_substring_regex(ids, r"^0+(\d+)$", r"\1")


def _loose_spelling(text: str) -> str:
    """A name without its case, the width of its letters, or a final stop."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".,;:")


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
            distinct = as_integers(pc.unique(_normalised(distinct)))
        return cls(distinct.sort())

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def identity(self) -> bytes:
        """A digest of the ids."""
        return hashlib.sha256(fingerprints(self.ids).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __repr__(self) -> str:
        return f"Vocabulary({len(self)} ids)"

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Integer ids, and a hash table of their numbers with linear probing.

        An empty slot holds the number of an unseen id.
        """
        known = values(self.ids, 0)
        table = np.full(1 << (4 * len(known)).bit_length(), len(known), np.int32)
        waiting, slot = np.arange(len(known)), _slot(known, len(table))
        while len(waiting):
            empty = table[slot] == len(known)
            table[slot[empty]] = waiting[empty]
            lost = table[slot] != waiting
            waiting, slot = waiting[lost], (slot[lost] + 1) % len(table)
        return known, table

    @cached_property
    def _by_id(self) -> np.ndarray | None:
        """Where the ids are small counting numbers, each one's code at its own place plus one."""
        known = values(self.ids, 0)
        if known[0] < 0 or known[-1] > max(1 << 17, 4 * len(known)):
            return None
        table = np.full(known[-1] + 3, len(known), np.int32)
        table[known + 1] = np.arange(len(known))
        return table

    def integer_codes(self, keys: np.ndarray) -> np.ndarray:
        """`codes` for 64-bit integers, in a vocabulary of them."""
        if not len(self):
            return np.zeros(len(keys), np.int32)
        if self._by_id is not None:
            return self._by_id.take(keys + 1, mode="clip")
        if len(keys) > _KEYS_IN_CACHE:
            parts = np.array_split(keys, 1 + len(keys) // _KEYS_IN_CACHE)
            return np.concatenate([*map(self.integer_codes, parts)])
        known, table = self._table
        slot = _slot(keys, len(table))
        codes, step = table.take(slot, mode="clip"), 0
        missed = np.flatnonzero(known.take(codes, mode="clip") != keys)
        while len(missed := missed[codes[missed] != len(self)]):
            step += 1
            codes[missed] = found = table.take(slot[missed] + step, mode="wrap")
            missed = missed[known.take(found, mode="clip") != keys[missed]]
        return codes

    @cached_property
    def _as_text(self) -> pa.Array:
        return _normalised(self.ids.cast("string"))

    def codes(self, ids: pa.Array) -> np.ndarray:
        """Each id's number. Where one side was read as numbers, "007" is 7."""
        if not (is_text(ids) or is_text(self.ids)):
            codes = self.integer_codes(values(ids, 0))
            if ids.null_count:
                codes[values(ids.is_null(), True)] = len(self)
            return codes
        coded = ids.dictionary_encode()
        asked, known = _normalised(coded.dictionary.cast("string")), self._as_text
        found = pc.index_in(asked, known)
        if ids.type != self.ids.type:
            found = pc.coalesce(found, pc.index_in(_by_value(asked), _by_value(known)))
        return values(flat(found).take(coded.indices), len(self))

    @cached_property
    def _by_loose_spelling(self) -> dict[str, str]:
        return {_loose_spelling(known): known for known in self._as_text.to_pylist()}

    def look_alikes(self, ids: pa.Array) -> dict[str, str]:
        """Those of some text ids that are a known one spelt another way, each with that one."""
        given = _normalised(pc.unique(ids).drop_null()).to_pylist()
        alike = {x: self._by_loose_spelling.get(_loose_spelling(x), x) for x in given}
        return {x: other for x, other in alike.items() if other != x}
