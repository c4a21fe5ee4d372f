"""Small bridges between Arrow and NumPy."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

if TYPE_CHECKING:
    import pandas as pd

_OTHER_TEXT = pa.large_string(), pa.string_view(), pa.null()
_BYTES = pa.binary(), pa.large_binary(), pa.binary_view()


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One plain array: not chunked, not dictionary-coded, and with one type for all text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = flat(column.dictionary).take(column.indices)
    if column.type in _OTHER_TEXT:
        return column.cast(pa.string())
    if column.type in _BYTES:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:  # so it is not text
            return column.cast(pa.binary())
    return column


def cast(column: pa.Array, kind: pa.DataType, *, safe: bool = True) -> pa.Array:
    """`column.cast`, which is slow to find that a column already has that type."""
    return column if column.type == kind else column.cast(kind, safe=safe)


def take_rows(table: pa.Table, index: np.ndarray) -> pa.Table:
    """`table.take`, also for the nested types that Arrow cannot gather."""
    try:
        return table.take(index)
    except pa.ArrowNotImplementedError:
        return pa.concat_tables([table[:0], *(table.slice(row, 1) for row in index)])


def spelled_out(column: pa.Array) -> pa.Array:
    """Any column as text. Bytes become hexadecimal."""
    cells = (x.hex() if isinstance(x, bytes) else x for x in column.to_pylist())
    return pa.array([None if x is None else str(x) for x in cells], pa.string())


def values(column: pa.Array, missing: object) -> np.ndarray:
    """The column in NumPy, with `missing` for nulls. It may be a read-only view."""
    if column.null_count:
        column = column.fill_null(missing)
    if isinstance(column, pa.BooleanArray) and len(column):  # NumPy unpacks bits faster than Arrow
        bits = np.frombuffer(column.buffers()[1], np.uint8)
        flags = np.unpackbits(bits, count=column.offset + len(column), bitorder="little")
        return flags[column.offset :].view(bool)
    return column.to_numpy(zero_copy_only=False)


def is_text(column: pa.Array) -> bool:
    """Whether a `flat` column holds text."""
    return bool(pa.types.is_string(column.type))


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match a regular expression in full."""
    return values(pc.match_substring_regex(text, f"^(?:{pattern})$"), False)


def null_unless(column: pa.Array, kept: np.ndarray) -> pa.Array:
    """The column with nulls wherever `kept` is false."""
    return pc.if_else(kept, column, None)


def trimmed(text: pa.Array, blanks: str = "") -> pa.Array:
    """Text without surrounding space, and null where it is empty or matches `blanks`."""
    text = pc.utf8_trim_whitespace(text)
    blank = matches(text, f"|{blanks}") if blanks else values(pc.binary_length(text), 0) == 0
    return null_unless(text, ~blank) if blank.any() else text


NO_CATEGORY = r"(?i:na|n/a|nan|nat|null|<na>|#n/a|\\n)"
"""The words for a blank among a feature's values, of which "None" may well be one."""
NOT_AVAILABLE = rf"{NO_CATEGORY}|(?i:none)"
"""The words for a blank number, time or zone."""


def frame_of(ids: pa.Array, numbers: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """A frame of `trip_id` and some arrays, which it takes over."""
    import pandas as pd

    first = ids.to_pandas().array if is_text(ids) else ids.to_numpy(zero_copy_only=False).copy()
    first = np.asarray(first) if first.dtype == object else first
    try:  # for a few rows, ten times as quick as pandas' constructor
        from pandas.api.internals import create_dataframe_from_blocks
    except ImportError:  # before pandas 3
        return pd.DataFrame({"trip_id": first, **numbers}, copy=False)
    blocks = [
        (x[None] if isinstance(x, np.ndarray) else x, np.array([k], np.intp))
        for k, x in enumerate([first, *numbers.values()])
    ]
    header = _header(("trip_id", *numbers)).view()
    return create_dataframe_from_blocks(blocks, pd.RangeIndex(len(ids)), header)


@lru_cache(maxsize=64)
def _header(names: tuple[str, ...]) -> "pd.Index":
    import pandas as pd

    return pd.Index(names)


def to_frame(table: pa.Table, exact_from: int = 0) -> "pd.DataFrame":
    """In pandas, where integers beside blanks stay integers if any reaches `exact_from`."""
    import pandas as pd

    frame: pd.DataFrame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        blanks = pa.types.is_int64(column.type) and 0 < column.null_count < len(column)
        if blanks and max(abs(x) for x in pc.min_max(column).as_py().values()) >= exact_from:
            frame[name] = column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return frame
