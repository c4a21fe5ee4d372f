"""Memory for blocks: what JAX can adopt without a copy, and what one block leaves to the next."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.compute.options import accepted
from jaxprice.compute.programs import Static, traced_once
from jaxprice.kernel import Tensor
from jaxprice.threads import CORES

Out = TypeVar("Out")
_ALIGNMENT = 64  # bytes
_ROWS_IN_A_PERIOD = 16  # after which rows lie on the same boundaries again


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


def overlapping_starts(arrays: Sequence[np.ndarray], size: int) -> list[int]:
    """The first row of each block, in the order to run them.

    Blocks overlap a little, so that none is padded, and most bytes reach JAX uncopied. Those that
    run at once lie far apart, or threads would wait on each other's page faults.
    """

    def bytes_aligned(row: int) -> int:
        return sum(x.strides[0] for x in arrays if is_aligned(x[row:]))

    first, total = max(range(_ROWS_IN_A_PERIOD), key=bytes_aligned), len(arrays[0])
    starts = np.arange(first - _ROWS_IN_A_PERIOD, total, size).clip(0, total - size).tolist()
    share = -(-len(starts) // (CORES + 1))
    return [start for k in range(share) for start in starts[k::share]]


@lru_cache(maxsize=128)
def _overwriting(function: Callable[..., PyTree], static: Static) -> jax.stages.Wrapped:
    """The function with a first argument whose memory it takes for its results."""
    return jax.jit(
        lambda _, *arguments: traced_once(function, static)(*arguments),
        donate_argnums=0,
        keep_unused=True,
        compiler_options=accepted("cpu", one_thread=True),
    )


class _Workspace(NamedTuple):
    """The memory that one block leaves to the next."""

    spares: list[np.ndarray]  # for the arrays that JAX could not adopt where they lie
    results: PyTree


@lru_cache(maxsize=2)
def _idle_workspaces(program: Hashable, argument_types: Hashable) -> deque[_Workspace]:
    """Those that earlier runs have left, which spare the next run its first blocks' page faults."""
    return deque(maxlen=CORES + 1)


def _adoptable(array: Tensor, spare: np.ndarray) -> Tensor:
    if isinstance(array, jax.Array) or not array.ndim or is_aligned(array):
        return array
    spare[...] = array
    return spare


@contextmanager
def recycled(function: Callable[..., Out], static: Static, arguments: PyTree) -> Iterator[Out]:
    """`function(*arguments, **static)` on a CPU, in memory that passes to a later block afterwards.

    Fresh memory for each block's results would cost about as much as the Greeks themselves.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = structure, tuple(map(jax.typeof, leaves)), jax.default_device.value
    idle = _idle_workspaces((function, static), types)
    try:
        spares, results = idle.pop()
    except IndexError:
        spares = [aligned(x.shape, x.dtype) if x.ndim else x for x in leaves]
        shapes = jax.eval_shape(traced_once(function, static), *arguments)
        results = jax.tree.map(jnp.zeros_like, shapes)
    arguments = jax.tree.unflatten(structure, map(_adoptable, leaves, spares))
    yield (results := _overwriting(function, static)(results, *arguments))
    idle.append(_Workspace(spares, results))  # but not after an error
