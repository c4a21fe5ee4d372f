"""The runner: a pure function over any number of rows, a block at a time, on every device."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence, Sized
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxprice.compute.hardware import CPU, Hardware, Shared
from jaxprice.compute.padding import pad
from jaxprice.compute.programs import compiled, single_threaded
from jaxprice.compute.recycling import aligned, overlapping_starts, recycled
from jaxprice.errors import require
from jaxprice.threads import CORES, on_every_core

Rows: TypeAlias = slice | Int[np.ndarray, " rows"]
_MANY_BLOCKS = 4  # from which aligning them and reusing their memory pays
_MANY_ROWS = 1 << 16  # from which aligning results and copying them all at once pays
_WIDE_ROW = 128  # bytes


class Block(NamedTuple):
    """The work of one call."""

    rows: Rows  # of the whole result. The block's own results come first, and padding after them
    load: Callable[[], Sequence[PyTree]]  # its padded arguments. Any thread may call it


class Blocks(NamedTuple):
    """Rows that the caller divides, as when they are ragged or are made along the way."""

    total: int
    each: Iterable[Block]


def _even_blocks(
    arguments: Sequence[PyTree], hardware: Hardware, *, may_overlap: bool
) -> tuple[int, list[Block]]:
    """Arrays of rows, in blocks of one size. Each scalar goes to every block."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [np.asarray(x, None if np.ndim(x) else hardware.precision) for x in leaves]
    arrays = [x for x in leaves if x.ndim]
    total = len(arrays[0])
    require(all(len(x) == total for x in arrays), f"lengths differ: {[len(x) for x in arrays]}")
    is_wide = sum(x.itemsize * math.prod(x.shape[1:]) for x in arrays) > _WIDE_ROW
    size = hardware.block_size(
        total, max(hardware.policy.most_rows >> is_wide, hardware.policy.fewest_rows)
    )

    def load(rows: slice) -> Sequence[PyTree]:
        block: Sequence[PyTree] = jax.tree.unflatten(
            tree, [pad(x[rows], size) if x.ndim else x for x in leaves]
        )
        return block

    starts = list(range(0, max(total, 1), size))
    if may_overlap and len(starts) >= _MANY_BLOCKS:
        starts = overlapping_starts(arrays, size)
    rows = (slice(x, min(x + size, total)) for x in starts)
    return total, [Block(own, partial(load, own)) for own in rows]


class _Gathered:
    """NumPy arrays of `total` rows, which several threads fill in from padded blocks."""

    def __init__(self, total: int, *, pinned: bool) -> None:
        self.total, self.pinned = total, pinned
        self.result: PyTree = None
        self._lock = threading.Lock()

    def store(self, rows: Rows, block: PyTree) -> None:
        parts, tree = jax.tree.flatten(block)
        is_large = self.total >= _MANY_ROWS
        if self.pinned and sum(x.size for x in parts) >= _MANY_ROWS:
            parts = jax.device_put(parts, parts[0].sharding.with_memory_kind("pinned_host"))
        elif is_large:
            jax.copy_to_host_async(parts)
        empty = aligned if is_large else np.empty
        with self._lock:
            if self.result is None:
                self.result = jax.tree.unflatten(
                    tree, [empty((self.total, *x.shape[1:]), x.dtype) for x in parts]
                )
        count = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        for whole, part in zip(jax.tree.leaves(self.result), map(np.asarray, parts), strict=True):
            whole[rows] = part[:count] if part.ndim else part


def run(
    function: Callable[..., PyTree],
    rows: Sequence[PyTree] | Blocks,
    shared: Sequence[PyTree] | Shared = (),
    hardware: Hardware | None = None,
    /,
    *,
    staged: bool = False,
    reduce: Callable[[Rows, PyTree], object] | None = None,
    **static: Any,
) -> Any:
    """A row-wise `function(*rows, *shared, **static)`, from NumPy arrays to NumPy arrays.

    The devices take blocks in turn, from threads that each load one, run it and store its results.
    On a CPU each block has one core to itself.

    Args:
        rows: arguments whose arrays have a row on their first axis. A scalar applies to every row.
        shared: arguments that every block takes whole. Floats are cast unless they are `Shared`.
        staged: whether the function only calls `compiled` steps, so that it needs no compiling.
        reduce: takes each block's `Rows` and its padded results, while those are on the device. The
            list of what it returns is then the result.
    """
    hardware = hardware or Hardware()
    devices = hardware.devices
    # Blocks may overlap and reuse memory if they are alike, and their results are copied out.
    # That program is not kept between runs, so it would only slow the small steps on `HOST`.
    may_recycle = hardware.policy is CPU and not (reduce or staged or isinstance(rows, Blocks))
    total, blocks = (
        rows if isinstance(rows, Blocks) else _even_blocks(rows, hardware, may_overlap=may_recycle)
    )
    count = len(blocks) if isinstance(blocks, Sized) else math.inf
    if not isinstance(shared, Shared):  # A lone block is quicker to send along with its arguments.
        shared = Shared(*hardware.cast(shared)) if count > 1 else hardware.cast(shared)
    gathered = _Gathered(total, pinned=hardware.policy.pins_results)
    in_stages = staged and hardware.policy.staged
    call = single_threaded(partial(function if in_stages else compiled(function), **static))
    store: Callable[[Rows, PyTree], object] = reduce or gathered.store
    recycles = may_recycle and count >= _MANY_BLOCKS

    def work(turn: tuple[Block, jax.Device]) -> object:
        block, device = turn
        common = shared.on(device) if isinstance(shared, Shared) else shared
        with hardware.scope(device):
            arguments = *hardware.cast(block.load()), *common
            if not recycles:
                return store(block.rows, call(*arguments))
            with recycled(function, tuple(static.items()), arguments) as found:
                return store(block.rows, found)

    threads = int(min(count, max(CORES + 1, 2 * len(devices))))
    reduced = on_every_core(work, zip(blocks, cycle(devices)), threads)
    return reduced if reduce else gathered.result
