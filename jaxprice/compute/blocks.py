"""Run a pure function over fixed-size blocks of rows, on every local device."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree, Shaped

from jaxprice.compute.hardware import Hardware
from jaxprice.compute.options import accepted
from jaxprice.compute.threads import THREADS, overlapped
from jaxprice.kernel import Tensor

In = TypeVar("In")
Out = TypeVar("Out")


def padded_size(size: int, smallest: int = 256, factor: int = 4) -> int:
    """The next of a few fixed sizes, so that compiled programs do not pile up."""
    while smallest < size:
        smallest *= factor
    return smallest


def pad(rows: Shaped[Tensor, "rows ..."], size: int) -> Shaped[Tensor, "size ..."]:
    """`rows` with the last one repeated up to `size`; zeros if there is none."""
    filler = rows[-1:] if len(rows) else np.zeros((1, *rows.shape[1:]), rows.dtype)
    return np.concatenate([rows, filler.repeat(size - len(rows), 0)]) if len(rows) < size else rows


def concatenate(parts: Sequence[Out]) -> Out:
    """Like trees of rows, end to end on the host."""
    return jax.tree.map(lambda *x: np.concatenate(x), *parts) if parts[1:] else parts[0]


@cache
def compiled(
    function: Callable[..., Out],
    static: tuple[tuple[str, Hashable], ...] = (),
    devices: tuple[jax.Device, ...] = (),
) -> Callable[..., Out]:
    """`function(block, shared, **static)` under `jit`, with a block for each of `devices`."""
    bound: Callable[..., Out] = partial(function, **dict(static))
    if len(devices) > 1:
        rows, mesh = PartitionSpec("rows"), Mesh(devices, ("rows",))
        specs = (rows, PartitionSpec())
        bound = jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    platform = devices[0].platform if devices else jax.default_backend()
    return jax.jit(bound, compiler_options=accepted(platform))


def run_blocks(
    function: Callable[..., Out],
    jobs: Sequence[In],
    load: Callable[[In], PyTree],
    store: Callable[[In, Out], None],
    shared: PyTree,
    hardware: Hardware,
    **static: Hashable,
) -> None:
    """For each job, `store(job, function(load(job), shared, **static))`, in no fixed order.

    Blocks must have one shape. `shared` goes to the devices once.
    """
    devices = hardware.devices
    count = len(devices)
    program = compiled(function, tuple(static.items()), devices)
    with hardware.scope():
        shared = jax.device_put(hardware.cast(shared), hardware.everywhere)

    def run(group: Sequence[In]) -> None:
        blocks = [hardware.cast(load(job)) for job in group]
        blocks += blocks[-1:] * (count - len(group))
        joined = concatenate(blocks)
        with hardware.scope(), jax.default_device(devices[0]):
            leaves, structure = jax.tree.flatten(program(joined, shared))
        parts = [np.asarray(x).reshape(count, len(x) // count, *x.shape[1:]) for x in leaves]
        for index, job in enumerate(group):
            store(job, jax.tree.unflatten(structure, [part[index] for part in parts]))

    first, *rest = (jobs[i : i + count] for i in range(0, len(jobs), count))
    run(first)  # alone, so that the program compiles once
    if not rest:
        return
    # Threads work far apart, or they would wait on the same fresh pages of the output.
    share = -(-len(rest) // THREADS)
    stripes = [rest[i : i + share] for i in range(0, len(rest), share)]
    deque(overlapped(lambda stripe: deque(map(run, stripe), 0), stripes, THREADS), 0)


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX can adopt without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _on_rows(
    block: list[Array | None],
    common: tuple[list[Array | None], Sequence[PyTree]],
    *,
    kernel: Callable[..., Out],
    tree: jax.tree_util.PyTreeDef,
    **static: Hashable,
) -> Out:
    scalars, shared = common
    leaves = (y if x is None else x for x, y in zip(block, scalars, strict=True))
    return kernel(*tree.unflatten(leaves), *shared, **static)


def map_rows(
    kernel: Callable[..., Out],
    arguments: PyTree,
    hardware: Hardware,
    shared: Sequence[PyTree] = (),
    /,
    **static: Hashable,
) -> Out:
    """A row-wise `kernel(*arguments, *shared, **static)` from NumPy arrays to NumPy arrays.

    The arrays in `arguments` have one row each on their first axis; scalars apply to every row.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [np.asarray(x) for x in leaves]
    first = next(x for x in leaves if x.ndim)
    total, devices = len(first), hardware.devices
    size = min(padded_size(-(-total // len(devices))), hardware.block_rows)
    # Blocks that start on a 64-byte boundary reach a CPU device without a copy.
    aligned = -first.ctypes.data % 64 // first.itemsize if total > 8 * size else 0
    starts = [0, *range(aligned or size, total, size)]
    jobs = [slice(start, stop) for start, stop in zip(starts, [*starts[1:], total], strict=True)]
    results: list[Out] = []

    def load(rows: slice) -> list[Tensor | None]:
        return [pad(x[rows], size) if x.ndim else None for x in leaves]

    def store(rows: slice, block: Out) -> None:
        if not results:
            results.append(jax.tree.map(lambda x: _empty((total, *x.shape[1:]), x.dtype), block))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(block), strict=True):
            whole[rows] = part[: rows.stop - rows.start]

    common = [None if x.ndim else x for x in leaves], shared
    run_blocks(_on_rows, jobs, load, store, common, hardware, kernel=kernel, tree=tree, **static)
    return results[0]
