"""Units: their names, and the places where a file can state one."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, read_option
from jaxprice.tables.arrow import is_text, matches, values


def _sizes(*groups: tuple[str, float]) -> dict[str, float]:
    return {name: size for names, size in groups for name in names.split()}


SECONDS = _sizes(
    ("s sec secs second seconds", 1),
    ("ms millis milliseconds", 1e-3),
    ("min mins minute minutes", 60),
    ("h hr hrs hour hours", 3600),
    ("d days", 86_400),
)
METRES = _sizes(
    ("m meter metre meters metres", 1),
    ("km kms kilometer kilometre kilometers kilometres", 1e3),
    ("mi mile miles mileage", 1609.344),
    ("ft feet", 0.3048),
    ("yd yards", 0.9144),
)
SQUARE_SECONDS = {f"{name}2": size**2 for name, size in SECONDS.items()}
EPOCH = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

UNSTATED = math.inf
"""The size of a unit that the header does not give. The cells may."""

_SPAN = r"^(?:(?P<d>\d+) days?,? )?(?P<h>\d+):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:[.,]\d+)?)$"
_ISO_SPAN = r"^P(?:(?P<d>\d+)D)?T(?:(?P<h>\d+)H)?(?:(?P<m>\d+)M)?(?:(?P<s>\d+(?:[.,]\d+)?)S)?$"
_TWO_FIELDS = r"^(?P<large>\d+):(?P<small>[0-5]\d(?:[.,]\d+)?)$"


def units_named(header: str, units: dict[str, float]) -> set[float]:
    """The sizes of the units in a free-form name, such as "MilesDriven" or "elapsed (min)"."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header.replace("²", "2")
    )
    words, found = re.findall(r"[^\W_]+", spaced.casefold()), set()
    for place, word in enumerate(words, 1):
        # A letter, or "min", means something else in the middle of a name.
        if word in units and (place == len(words) or word not in ("min", "second", word[0])):
            found.add(units[word])
        elif inside := [x for x in units if len(x) > 4 and x[-1] == "s" and x in word]:
            found.add(units[max(inside, key=len)])
        elif "km" in units and word.endswith("km"):
            found.add(units["km"])
    return found


def ask_unit(
    name: str, header: str, role: str, units: dict[str, float], why: str = "its unit is unknown"
) -> InputError:
    """The error that asks for a column's unit."""
    shortest = {size: unit for unit, size in reversed(units.items())}
    return InputError(
        f"{name}, column {header!r}: {why}. State it with {read_option('units', {role: 'UNIT'})}, "
        f"one of {', '.join(reversed(shortest.values()))}"
    )


def _fields(text: pa.Array, pattern: str, sizes: Sequence[float]) -> np.ndarray:
    parts = pc.extract_regex(text, pattern)
    digits = (
        pc.binary_join_element_wise("0", pc.replace_substring(x, ",", "."), "")
        for x in parts.flatten()
    )
    return np.asarray(
        sum(size * values(x.cast("float64"), np.nan) for size, x in zip(sizes, digits, strict=True))
    )


def time_spans(column: pa.Array, unit: float) -> np.ndarray | None:
    """Seconds, if a column holds spans of time that need no unit; NaN where a cell is not one.

    "12:30" counts only if `unit` is minutes or hours, which says what its first field is.
    """
    if pa.types.is_duration(column.type) or pa.types.is_time(column.type):
        kind = pa.duration("us") if pa.types.is_duration(column.type) else pa.time64("us")
        return (
            values(column.cast(kind, safe=False).view("int64").cast("float64", safe=False), np.nan)
            / 1e6
        )
    if not is_text(column) or not matches(column[:1000], r".*\d:\d.*| *P.*T.*").any():
        return None
    text, sizes = pc.utf8_trim_whitespace(column), (86_400, 3600, 60, 1)
    found = np.fmax(_fields(text, _SPAN, sizes), _fields(text, _ISO_SPAN, sizes))
    return (
        np.fmax(found, _fields(text, _TWO_FIELDS, (unit, unit / 60)))
        if unit in (60, 3600)
        else found
    )
