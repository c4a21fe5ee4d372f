"""The one conversion that every public array function gives its arguments."""

from datetime import timedelta
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.errors import require
from jaxprice.kernel.shapes import Tensor, Term


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(x, Array) for x in arrays) else np


def is_sequence(x: object) -> bool:
    """Whether `x` is a list or a plain tuple, which stands for an array and not for a tree."""
    return type(x) in (list, tuple)


def as_numbers(x: Any) -> Term:
    """A Python number, or a JAX or NumPy array of real numbers.

    Spans of time become seconds, and masked or missing entries become NaN.
    """
    require(type(x) is not int or x.bit_length() < 1024, "a number has too many digits for a float")
    if type(x) in (float, int) or isinstance(x, Array):
        return x
    if isinstance(x, timedelta):
        return x.total_seconds()
    if is_sequence(x) and any(isinstance(item, Array) for item in x):
        return jnp.asarray(x)
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, as_numbers(x.data))
    found = np.asarray(x)
    if found.dtype.kind == "m":
        return np.asarray(found / np.timedelta64(1, "s"))
    if found.dtype.kind == "O":
        return np.array([_number(item) for item in found.flat], float).reshape(found.shape)
    require(found.dtype.kind in "fiubV", f"expected numbers, not {found.dtype.name} values")
    return found


def _number(item: Any) -> float:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):  # as pandas spells it
        return np.nan
    if isinstance(item, timedelta):
        return item.total_seconds()
    require(hasattr(item, "__float__"), f"expected numbers, not {item!r}")
    return float(item)


def as_floats(x: object) -> Tensor:
    """`as_numbers`, as an array of floats."""
    found = as_numbers(x)
    array = found if isinstance(found, Array) else np.asarray(found)
    return array.astype(float) if array.dtype.kind in "iub" else array
