"""Memory for blocks: what JAX can adopt without a copy, and what one block leaves to the next."""

import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.compute.options import accepted
from jaxprice.compute.programs import Static, traced_once
from jaxprice.compute.threads import THREADS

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
def _overwriting(function: Callable[..., PyTree], static: Static) -> jax.stages.Wrapped:
    """The function with a first argument whose memory it takes for its results."""
    return jax.jit(
        lambda _, *arguments: traced_once(function, static)(*arguments),
        donate_argnums=0,
        keep_unused=True,
        compiler_options=accepted("cpu", one_thread=True),
    )


@dataclass
class _Workspace:
    """The memory that one thread's blocks share."""

    spare_block: PyTree  # for arrays that JAX could not adopt where they lie
    results: PyTree


@lru_cache(maxsize=2)
def _idle_workspaces(program: Hashable, argument_types: Hashable) -> deque[_Workspace]:
    """Those that earlier runs have left, which spare the next run its first blocks' page faults."""
    return deque(maxlen=THREADS)


def _adoptable(array: np.ndarray, spare: np.ndarray) -> np.ndarray:
    if is_aligned(array):
        return array
    spare[...] = array
    return spare


@contextmanager
def recycling(
    function: Callable[..., Out], static: Static
) -> Iterator[Callable[[PyTree, PyTree], Out]]:
    """`function(block, shared, **static)` on a CPU. Results last until their thread calls again.

    Fresh memory for each block's results would cost about as much as the Greeks themselves.
    """
    overwriting, own = _overwriting(function, static), threading.local()

    def borrowed(block: PyTree, shared: PyTree) -> _Workspace:
        leaves, structure = jax.tree.flatten((block, shared))
        types = structure, tuple(map(jax.typeof, leaves)), jax.default_device.value
        idle = _idle_workspaces((function, static), types)
        try:
            found = idle.pop()
        except IndexError:
            results = jax.eval_shape(traced_once(function, static), block, shared)
            spare = jax.tree.map(lambda x: aligned(x.shape, x.dtype), block)
            found = _Workspace(spare, jax.tree.map(jnp.zeros_like, results))
        in_use.append((idle, found))
        return found

    def run(block: PyTree, shared: PyTree) -> Out:
        if not hasattr(own, "workspace"):
            own.workspace = borrowed(block, shared)
        block = jax.tree.map(_adoptable, block, own.workspace.spare_block)
        found: Out = overwriting(own.workspace.results, block, shared)
        own.workspace.results = found
        return found

    in_use: list[tuple[deque[_Workspace], _Workspace]] = []
    yield run
    for idle, workspace in in_use:  # but not after an error, which may have left one unusable
        idle.append(workspace)
