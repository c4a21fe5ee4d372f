"""Run a kernel over large arrays in host memory as one loop, with no copy in or out.

At a few nanoseconds a trip, a copy or a round of page faults costs as much as the arithmetic.
"""

import ctypes
import mmap
from collections.abc import Callable, Hashable
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import as_strided

from jaxprice.batch.hardware import FAST_RUN, Tree


def _aligned(x: np.ndarray) -> tuple[np.ndarray, int]:
    """`x` reaching back to a 64-byte boundary, where JAX adopts it uncopied; and how far back.

    The extra elements share a cache line with the first, so they exist. They are never used.
    """
    if not (x.ndim and x.flags.c_contiguous and x.flags.aligned):
        return x, 0
    extra = x.ctypes.data % 64 // x.itemsize
    boundary = as_strided(x, (extra + 1,), (-x.itemsize,))[extra:]
    return as_strided(boundary, (extra + len(x),), (x.itemsize,), writeable=False), extra


def _advise(_: Any, buffers: Tree) -> None:
    for buffer in map(np.asarray, jax.tree.leaves(buffers)):
        skip = -buffer.ctypes.data % mmap.PAGESIZE
        span = ctypes.c_void_p(buffer.ctypes.data + skip), ctypes.c_size_t(buffer.nbytes - skip)
        if hasattr(mmap, "MADV_HUGEPAGE"):
            ctypes.CDLL(None).madvise(*span, mmap.MADV_HUGEPAGE)


@cache
def _allocator(count: int, size: int, dtype: np.dtype) -> Any:
    """Makes untouched buffers for XLA to fill, asking for huge pages as NumPy does for its own."""
    from jax.experimental.buffer_callback import buffer_callback

    return jax.jit(buffer_callback(_advise, (jax.ShapeDtypeStruct((size,), dtype),) * count))


@partial(
    jax.jit, static_argnums=(2, 3), donate_argnums=0, keep_unused=True, compiler_options=FAST_RUN
)
def _fill(buffers: Tree, leaves: list[Array], extras: tuple[int, ...], call: Any) -> Tree:
    kernel, tree, static = call
    rows = (x[extra:] if extra else x for x, extra in zip(leaves, extras, strict=True))
    return kernel(*tree.unflatten(rows), **dict(static))


def writable(x: Array) -> np.ndarray:
    """A NumPy array that takes over a CPU array's memory."""
    interface = np.asarray(x).__array_interface__
    interface |= {"data": (interface["data"][0], False)}  # not read-only
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=x))


def one_pass(kernel: Callable[..., Tree], arguments: Tree, device: Any, **static: Hashable) -> Tree:
    """`kernel(*arguments, **static)` on a CPU, for NumPy vectors and scalars of one dtype."""
    leaves, tree = jax.tree.flatten(arguments)
    views, extras = zip(*map(_aligned, leaves), strict=True)
    call = (kernel, tree, tuple(static.items()))
    with jax.default_device(device):
        first, *others = jax.tree.leaves(_fill.eval_shape((), views, extras, call))
        buffers = _allocator(1 + len(others), first.size, first.dtype)()
        # The inputs are borrowed, so the caller may not have them back until the work is done.
        return jax.block_until_ready(_fill(buffers, views, extras, call))
