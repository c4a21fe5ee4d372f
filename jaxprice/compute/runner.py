"""Run a pure function over fixed-size blocks of rows, on every local device."""

import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, PyTree, Shaped

from jaxprice.compute.hardware import Hardware, on_host
from jaxprice.compute.options import accepted
from jaxprice.compute.programs import Static, compiled, program, single_threaded
from jaxprice.compute.recycling import aligned, is_aligned, recycling
from jaxprice.compute.threads import interleaved, on_every_core
from jaxprice.errors import require
from jaxprice.kernel import Tensor

In = TypeVar("In")
Out = TypeVar("Out")
_FEW_HOST_ROWS, _MANY_HOST_ROWS = 2048, 8192  # in a block
_MANY_BLOCKS = 4  # from which aligning them and reusing their memory pays
_ROWS_IN_A_PERIOD = 16  # after which rows lie on the same boundaries again


def padded_size(size: int, smallest: int = 256, factor: int = 4) -> int:
    """The least of `smallest` × `factor`ⁿ that holds `size`. Few sizes mean few programs."""
    while smallest < size:
        smallest *= factor
    return smallest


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


@lru_cache(maxsize=512)
def _sharded(
    function: Callable[..., Out], static: Static, devices: tuple[jax.Device, ...]
) -> Callable[..., Out]:
    """`function(block, shared, **static)` under `jit`, with a block for each of `devices`."""
    rows, mesh = PartitionSpec("rows"), Mesh(devices, ("rows",))
    bound, specs = partial(function, **dict(static)), (rows, PartitionSpec())
    on_each = jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return jax.jit(on_each, compiler_options=accepted(devices[0].platform))


def _on_block(
    function: Callable[..., Out],
    static: Static,
    devices: tuple[jax.Device, ...],
    staged: bool,
    recycle: bool,
) -> AbstractContextManager[Callable[..., Out]]:
    """The function, ready for a run of blocks. See `run_blocks`."""
    if len(devices) > 1:
        return nullcontext(_sharded(function, static, devices))
    if staged:
        return nullcontext(single_threaded(partial(function, **dict(static))))
    if recycle and devices[0].platform == "cpu":
        return recycling(function, static)
    return nullcontext(program(function, static, devices[0].platform))


def _part_of(results: Out, index: int, count: int) -> Out:
    """One device's share of the rows."""
    found: Out = jax.tree.map(lambda x: np.split(x, count)[index], results)
    return found


def run_blocks(
    function: Callable[..., Out],
    jobs: Sequence[In],
    load: Callable[[In], PyTree],
    store: Callable[[In, Out], None],
    shared: PyTree,
    hardware: Hardware,
    *,
    staged: bool = False,
    recycle: bool = False,
    **static: Hashable,
) -> None:
    """For each job, `store(job, function(load(job), shared, **static))`, in no fixed order.

    Several threads call `load` and `store`. Blocks must have one shape. `shared` goes to the
    devices once, and its floats must be in the hardware's precision. A `staged` function is made
    of `stage`s alone, and so needs no compiling of its own on one device. `recycle` promises that
    `store` copies what it keeps.
    """
    devices = hardware.devices
    count = len(devices)
    recycle = recycle and len(jobs) >= _MANY_BLOCKS
    if len(jobs) > count:
        with hardware.scope():
            shared = jax.device_put(shared, hardware.everywhere)

    def run(group: Sequence[In]) -> None:
        blocks = [hardware.cast(load(job)) for job in group]
        joined = concatenate(blocks + blocks[-1:] * (count - len(group)))
        with hardware.scope(), jax.default_device(devices[0]):
            found = jax.tree.map(np.asarray, on_block(joined, shared))
        for index, job in enumerate(group):
            store(job, found if count == 1 else _part_of(found, index, count))

    groups = [jobs[i : i + count] for i in range(0, len(jobs), count)]
    with _on_block(function, tuple(static.items()), devices, staged, recycle) as on_block:
        on_every_core(run, interleaved(groups), len(groups))


class RowCollector:
    """Arrays of `total` rows, which several threads fill in from padded blocks of results."""

    def __init__(self, total: int) -> None:
        self.total, self._results = total, list[PyTree]()
        self._lock = threading.Lock()

    def store(self, rows: slice, block: PyTree) -> None:
        """Keep the first rows of a block as these rows of the whole."""
        count = rows.stop - rows.start
        if count == self.total:
            self._results = [jax.tree.map(lambda x: x[:count].copy(), block)]
            return
        with self._lock:
            if not self._results:
                whole = jax.tree.map(lambda x: aligned((self.total, *x.shape[1:]), x.dtype), block)
                self._results = [whole]
        for whole, part in zip(*map(jax.tree.leaves, (self._results, block)), strict=True):
            whole[rows] = part[:count]

    @property
    def result(self) -> PyTree:
        """The whole, in NumPy."""
        return self._results[0]


def _on_rows(
    block: list[Array | None],
    common: tuple[Float[Array, " scalars"], Sequence[PyTree]],
    *,
    kernel: Callable[..., Out],
    tree: jax.tree_util.PyTreeDef,
    **static: Hashable,
) -> Out:
    scalars = iter(common[0])
    leaves = [next(scalars) if x is None else x for x in block]
    rows = len(next(x for x in block if x is not None))
    found = kernel(*tree.unflatten(leaves), *common[1], **static)
    return jax.tree.map(lambda x: x if x.ndim else jnp.broadcast_to(x, rows), found)


def _aligned_start(arrays: Sequence[np.ndarray]) -> int:
    """The row at which most bytes lie on a 64-byte boundary, and so reach a CPU device uncopied."""
    return max(
        range(_ROWS_IN_A_PERIOD),
        key=lambda row: sum(x.strides[0] for x in arrays if is_aligned(x[row:])),
    )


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
    arrays = [x for x in leaves if x.ndim]
    total, devices = len(arrays[0]), hardware.devices
    require(all(len(x) == total for x in arrays), f"lengths differ: {[len(x) for x in arrays]}")
    wide = sum(x.itemsize * math.prod(x.shape[1:]) for x in arrays) > 128  # bytes in a row
    size = min(padded_size(-(-total // len(devices))), hardware.block_rows >> wide)
    # Blocks overlap a little, so that most start on a boundary and none but a lone one is padded.
    early = _aligned_start(arrays) - _ROWS_IN_A_PERIOD if total > _MANY_BLOCKS * size else 0
    starts = np.arange(early, max(total, 1), size).clip(0, max(total - size, 0)).tolist()
    jobs = [slice(start, min(start + size, total)) for start in starts]
    found = RowCollector(total)

    def load(rows: slice) -> list[Tensor | None]:
        return [pad(x[rows], size) if x.ndim else None for x in leaves]

    common = np.array([x for x in leaves if not x.ndim], hardware.precision), hardware.cast(shared)
    run_blocks(
        _on_rows,
        jobs,
        load,
        found.store,
        common,
        hardware,
        staged=False,
        recycle=True,
        kernel=kernel,
        tree=tree,
        **static,
    )
    result: Out = found.result
    return result


def map_rows_on_host(kernel: Callable[..., Out], rows: Sequence[PyTree], *shared: PyTree) -> Out:
    """`map_rows` in float64 on the CPU, for small steps in a loop on the host.

    Blocks come in two sizes only, so a kernel compiles at most twice.
    """
    leaves, tree = jax.tree.flatten(Hardware().cast(rows))
    found = RowCollector(total := len(leaves[0]))
    size = _MANY_HOST_ROWS if total >= _MANY_HOST_ROWS else _FEW_HOST_ROWS

    @single_threaded
    def run(first: int) -> None:
        own = slice(first, min(first + size, total))
        block = jax.tree.unflatten(tree, (pad(np.asarray(x)[own], size) for x in leaves))
        with jax.enable_x64(True), on_host():
            found.store(own, jax.tree.map(np.asarray, compiled(kernel)(*block, *shared)))

    firsts = range(0, max(total, 1), size)
    if size == _MANY_HOST_ROWS:
        on_every_core(run, firsts, len(firsts))
    else:  # Handing a small block to another thread costs more than its work.
        deque(map(run, firsts), 0)
    result: Out = found.result
    return result
