"""Run a pure function over fixed-size blocks of rows, on every local device."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from itertools import repeat
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprice.errors import InputError

Tree = Any
In = TypeVar("In")
Out = TypeVar("Out")

THREADS = min((os.cpu_count() or 1) + 1, 8)
# Options for XLA's CPU backend, which the others ignore. YNNPACK is slow on sums over a short axis.
FAST_RUN = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 4,
}
FAST_COMPILE = FAST_RUN | {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = FAST_COMPILE | {"xla_backend_optimization_level": 0}


@dataclass(frozen=True)
class Hardware:
    """Where to compute, and in which precision.

    `device` is a platform ("cpu", "gpu", "tpu") for all its local devices, "gpu:1" for one,
    or None for JAX's default platform.
    """

    device: str | None = None
    precision: str = "float64"
    hasty: bool = (
        False  # skip optimisation: compiles in a third of the time; last digits may differ
    )

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(f"precision must be float32 or float64, not {self.precision!r}")

    @property
    def devices(self) -> tuple[Any, ...]:
        """The devices that blocks are spread over."""
        platform, _, index = (self.device or "").partition(":")
        try:
            found = jax.local_devices(backend=platform or None)
            return (found[int(index)],) if index else tuple(found)
        except (RuntimeError, IndexError, ValueError):
            here = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
            raise InputError(f"no device {self.device!r}; JAX sees {here}") from None

    @property
    def everywhere(self) -> Any:
        """Where to put arrays that every block needs."""
        devices = self.devices
        return (
            NamedSharding(Mesh(devices, ("rows",)), PartitionSpec()) if devices[1:] else devices[0]
        )

    @property
    def block_rows(self) -> int:
        """Few enough to stay in a CPU's cache, or enough to fill an accelerator."""
        return 1 << 17 if self.devices[0].platform == "cpu" else 1 << 22

    def scope(self) -> Any:
        """A context in which JAX computes in this precision."""
        return jax.enable_x64(self.precision == "float64")

    def cast(self, tree: Tree) -> Tree:
        """`tree` with its floats in this precision."""

        def leaf(x: Any) -> Any:
            x = x if isinstance(x, jax.Array) and x.dtype == self.precision else np.asarray(x)
            differs = x.dtype.kind == "f" and x.dtype != self.precision
            return x.astype(self.precision) if differs else x

        return jax.tree.map(leaf, tree)


def padded_size(size: int, smallest: int = 256, factor: int = 4) -> int:
    """The next of a few fixed sizes, so that compiled programs do not pile up."""
    while smallest < size:
        smallest *= factor
    return smallest


def pad(rows: np.ndarray, size: int) -> np.ndarray:
    """`rows` with the last one repeated up to `size`; zeros if there is none."""
    filler = rows[-1:] if len(rows) else np.zeros((1, *rows.shape[1:]), rows.dtype)
    return np.concatenate([rows, filler.repeat(size - len(rows), 0)]) if len(rows) < size else rows


def concatenate(parts: Sequence[Tree]) -> Tree:
    """Like trees of rows, end to end on the host."""
    return jax.tree.map(lambda *x: np.concatenate(x), *parts) if parts[1:] else parts[0]


def overlapped(work: Callable[[In], Out], items: Iterable[In], threads: int) -> Iterator[Out]:
    """`map`, in order, with at most `threads` items in hand ahead of the consumer."""
    pending: deque[Future[Out]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def ahead(items: Iterable[Out]) -> Iterator[Out]:
    """The same items, made in another thread while the consumer works on the last one."""
    source = iter(items)
    made = overlapped(lambda _: next(source, None), repeat(None), 1)
    with closing(made):  # type: ignore[type-var]
        while (item := next(made)) is not None:
            yield item


@cache
def compiled(
    function: Callable[..., Tree],
    static: tuple[tuple[str, Hashable], ...] = (),
    devices: tuple[Any, ...] = (),
    hasty: bool = False,
) -> Any:
    """`function(block, shared, **static)` under `jit`, with a block for each of `devices`."""
    bound: Any = partial(function, **dict(static))
    if len(devices) > 1:
        rows, mesh = PartitionSpec("rows"), Mesh(devices, ("rows",))
        specs = (rows, PartitionSpec())
        bound = jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return jax.jit(bound, compiler_options=_UNOPTIMISED if hasty else FAST_RUN)


def run_blocks(
    function: Callable[..., Tree],
    jobs: Sequence[In],
    load: Callable[[In], Tree],
    store: Callable[[In, Tree], None],
    shared: Tree,
    hardware: Hardware,
    **static: Hashable,
) -> None:
    """For each job, `store(job, function(load(job), shared, **static))`, in no fixed order.

    Blocks must have one shape. `shared` goes to the devices once.
    """
    devices = hardware.devices
    count = len(devices)
    program = compiled(function, tuple(static.items()), devices, hardware.hasty)
    with hardware.scope():
        shared = jax.device_put(hardware.cast(shared), hardware.everywhere)

    def run(group: Sequence[In]) -> None:
        blocks = [hardware.cast(load(job)) for job in group]
        blocks += blocks[-1:] * (count - len(group))
        joined = concatenate(blocks)
        with hardware.scope(), jax.default_device(devices[0]):
            leaves, structure = jax.tree.flatten(program(joined, shared))
        parts = [np.asarray(x).reshape(count, -1, *x.shape[1:]) for x in leaves]
        for index, job in enumerate(group):
            store(job, jax.tree.unflatten(structure, [part[index] for part in parts]))

    first, *rest = (jobs[i : i + count] for i in range(0, len(jobs), count))
    run(first)  # alone, so that the program compiles once
    if not rest:
        return
    # glibc keeps freed buffers up to the largest size that it has seen freed. Showing it a large
    # one spares every block's outputs a round of page faults.
    np.empty(30_000_000, np.uint8)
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
    block: list[Any], common: Tree, *, kernel: Callable[..., Tree], tree: Any, **static: Any
) -> Tree:
    scalars, shared = common
    leaves = (y if x is None else x for x, y in zip(block, scalars, strict=True))
    return kernel(*tree.unflatten(leaves), *shared, **static)


def map_rows(
    kernel: Callable[..., Tree],
    arguments: Tree,
    hardware: Hardware,
    /,
    shared: Any = (),
    **static: Hashable,
) -> Tree:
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
    results: list[Tree] = []

    def load(rows: slice) -> list[np.ndarray | None]:
        return [pad(x[rows], size) if x.ndim else None for x in leaves]

    def store(rows: slice, block: Tree) -> None:
        if not results:
            results.append(jax.tree.map(lambda x: _empty((total, *x.shape[1:]), x.dtype), block))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(block), strict=True):
            whole[rows] = part[: rows.stop - rows.start]

    common = [None if x.ndim else x for x in leaves], shared
    run_blocks(_on_rows, jobs, load, store, common, hardware, kernel=kernel, tree=tree, **static)
    return results[0]
