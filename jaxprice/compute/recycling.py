"""Memory for blocks: what JAX can adopt without a copy, and what one block leaves to the next."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.compute.options import accepted
from jaxprice.compute.programs import Static, traced_once

Out = TypeVar("Out")
_ALIGNMENT = 64  # bytes


def aligned(
    shape: tuple[int, ...], dtype: np.dtype, allocate: Callable[..., np.ndarray] = np.empty
) -> np.ndarray:
    """An array that JAX can adopt without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = allocate(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def is_aligned(array: np.ndarray) -> bool:
    """Whether JAX can adopt an array without a copy."""
    return bool(array.ctypes.data % _ALIGNMENT == 0)


@lru_cache(maxsize=128)
def _overwriting(
    function: Callable[..., PyTree], static: Static, platform: str
) -> jax.stages.Wrapped:
    """The function with a first argument whose memory it takes for its results."""
    return jax.jit(
        lambda _, *arguments: traced_once(function, static)(*arguments),
        donate_argnums=0,
        keep_unused=True,
        compiler_options=accepted(platform, one_thread=True),
    )


def recycling(function: Callable[..., Out], static: Static, platform: str) -> Callable[..., Out]:
    """`function(block, shared, **static)`, whose results last until its thread calls it again.

    Fresh memory for each block's results would cost a CPU about as much as the Greeks themselves.
    """
    plain, overwriting = traced_once(function, static), _overwriting(function, static, platform)
    own = threading.local()

    def adopted(x: np.ndarray, spare: np.ndarray) -> np.ndarray:
        if is_aligned(x):
            return x
        spare[...] = x
        return spare

    def run(block: PyTree, shared: PyTree) -> Out:
        if not hasattr(own, "results"):
            own.block = jax.tree.map(lambda x: aligned(x.shape, x.dtype), block)
            own.results = jax.tree.map(jnp.zeros_like, jax.eval_shape(plain, block, shared))
        found: Out = overwriting(own.results, jax.tree.map(adopted, block, own.block), shared)
        own.results = found
        return found

    return run
