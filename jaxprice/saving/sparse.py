"""Large tables that mostly hold one value, stored as their other entries.

Most of a city's cells have had no trip, so this makes a model file several times smaller.
"""

import math
from typing import Any

import numpy as np

from jaxprice.compute import aligned

_SMALLEST_TABLE = 1 << 14
_PARTS = ("{}.at", "{}.others")  # flat positions, and the values there
Outlines = dict[str, dict[str, Any]]
"""The `shape` of each such table and its `usual` value, by name."""


def packed(arrays: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], Outlines]:
    """The arrays to write, and the outlines of those that were replaced by their parts."""
    found, outlines = dict[str, np.ndarray](), Outlines()
    for name, array in arrays.items():
        if array.dtype == np.float64 and array.nbytes >= _SMALLEST_TABLE:
            flat = array.ravel()
            usual = np.quantile(flat[::101], 0.5, method="lower")
            at = np.flatnonzero(flat.view(np.int64) != usual.view(np.int64))  # to the last bit
            if 2 * len(at) < len(flat):
                outlines[name] = {"shape": array.shape, "usual": float(usual)}
                parts = at.astype(np.uint32), flat[at]
                found |= {key.format(name): x for key, x in zip(_PARTS, parts, strict=True)}
                continue
        found[name] = array
    return found, outlines


def unpacked_bytes(outlines: Outlines) -> int:
    """The memory that `unpacked` will ask for."""
    return sum(8 * abs(math.prod(outline["shape"])) for outline in outlines.values())


def unpacked(arrays: dict[str, np.ndarray], outlines: Outlines) -> dict[str, np.ndarray]:
    """The inverse of `packed`."""
    found = dict(arrays)
    for name, outline in outlines.items():
        at, others = (found.pop(key.format(name)) for key in _PARTS)
        if at.dtype != np.uint32 or at.shape != others.shape:
            raise ValueError(f"the parts of {name} do not match")
        shape, usual = outline["shape"], np.float64(outline["usual"])
        found[name] = aligned(tuple(shape), usual.dtype, np.zeros)  # for a CPU to read in place
        if usual.view(np.int64):
            found[name].fill(usual)
        found[name].put(at, others)
    return found
