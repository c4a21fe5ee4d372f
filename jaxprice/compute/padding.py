"""Rows at one of a few sizes, since each new size compiles a program."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Shaped

from jaxprice.kernel import Tensor

Out = TypeVar("Out")


def padded_size(size: int, smallest: int = 256, factor: float = 4) -> int:
    """The least multiple of `smallest` that holds `size`, of those that are `factor` apart."""
    multiple = 1
    while smallest * multiple < size:
        multiple = max(int(multiple * factor), multiple + 1)
    return smallest * multiple


def pad(rows: Shaped[Tensor, "rows ..."], size: int) -> Shaped[Tensor, "size ..."]:
    """`rows` with the last one repeated up to `size`; zeros if there is none."""
    if len(rows) >= size:
        return rows
    if not len(rows):
        return np.zeros((size, *rows.shape[1:]), rows.dtype)
    return np.asarray(rows).take(np.arange(size), 0, mode="clip")


def concatenate(parts: Sequence[Out]) -> Out:
    """Like trees of rows, end to end on the host."""
    return jax.tree.map(lambda *x: np.concatenate(x), *parts) if parts[1:] else parts[0]
