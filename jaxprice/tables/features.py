"""A user's own columns: anything else that is known at the quote, as a number or a category."""

import re
from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import require
from jaxprice.tables.arrow import NOT_AVAILABLE, flat, is_text, trimmed
from jaxprice.tables.numbers import parse_numbers

FeatureKind = Literal["number", "category"]
FEATURE = "feature:"
"""Begins the name of a feature's column in `Trips`, so that it can clash with no standard one."""

FEATURE_ROLES = tuple(f"feature_{k + 1}" for k in range(32))
"""The standard names that features go by while a file's rows are checked."""

_OUTCOME = (
    r"((actual|real|final|total|trip|ride|travel|meter|metered|[lt]pep)_)*"
    r"(duration|elapsed(_time)?|(travel|trip|ride)_?(time|sec(ond)?s?|min(ute)?s?)"
    r"|(drop_?off|end|arrival)_?(date_?time|date|time|timestamp)|((km|miles|distance)_)?driven"
    r"|(fare|tip|toll|total|paid|payout)s?)"
    r"(_(amount|amt|s|secs?|seconds|mins?|minutes|h|hours|m|km|mi|miles))?"
)
"""The whole name of an outcome. Any other is judged by its values, when a model is fitted."""
_SAMPLE = 50_000


def named_features(given: Iterable[str] | str) -> dict[str, FeatureKind | None]:
    """Each feature's kind by its header, from "HEADER", "HEADER:number" or "HEADER:category"."""
    found: dict[str, FeatureKind | None] = {}
    for text in [given] if isinstance(given, str) else given:
        header, _, suffix = text.rpartition(":")
        kind = next((x for x in get_args(FeatureKind) if x == suffix and header), None)
        found[header if kind else text] = kind
    return found


def refuse_outcome(name: str, is_outcome: bool = False) -> None:
    """Refuse a feature that `is_outcome`, or is named like one, as no quote could know it."""
    words = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()).strip("_")
    require(
        not (is_outcome or re.fullmatch(_OUTCOME, words)),
        f"the feature {name!r} is an outcome of the trip, which no quote could know"
        + ("" if is_outcome else ". If it is an estimate, put 'estimated' in its name"),
    )


def flags_as_numbers(column: pa.Array, true: str = "true", false: str = "false") -> pa.Array:
    """A column with 1 for true and 0 for false, however its file spells them."""
    if pa.types.is_boolean(column.type):
        return column.cast("int64")
    if is_text(column):
        for word, digit in ((true, "1"), (false, "0")):
            column = pc.replace_substring_regex(column, f"(?i)^ *({word}) *$", digit)
    return column


def kind_of(column: pa.ChunkedArray) -> FeatureKind | None:
    """What a column holds, or None if it is blank.

    Text that is mostly numbers is numbers, so that a typing error is a fault and not a category.
    """
    cells = flags_as_numbers(flat(column))
    cells = (trimmed(cells, NOT_AVAILABLE) if is_text(cells) else cells).drop_null()[:_SAMPLE]
    if not len(cells) or (pa.types.is_floating(cells.type) and np.isnan(cells).all()):
        return None
    readable = max(np.mean(~np.isnan(parse_numbers(cells, mark)[0])) for mark in ".,")
    return "number" if readable > 0.5 and not pa.types.is_dictionary(column.type) else "category"
