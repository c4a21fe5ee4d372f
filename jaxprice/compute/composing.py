"""Row-wise kernels inside a caller's own `jit`, `grad` and `vmap`.

XLA's CPU backend does not vectorise a kernel that it has fused into a sum, so the kernel runs in a
branch of its own. Its derivatives are a row-wise kernel too, which runs the same way.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxprice.compute.loops import fuse_outputs, total
from jaxprice.kernel import Tensor

Flat = Callable[[list[Array]], list[Array]]
"""From scalars, and arrays with one shape of trips, to arrays of that shape."""

In = TypeVar("In")
Out = TypeVar("Out")
FEWEST_ROWS = 16
"""In a block. From this size on the loops are the same, and so is the rounding in each row."""

_TILE_ROWS = 512
_LOOK_UPS = 8  # in one loop


def unfused(function: Callable[[In], Out], given: In) -> Out:
    """`function(given)`, which XLA on a CPU may not fuse with the operations around it.

    It runs in the branch of a conditional that is always taken, and a branch is compiled by itself.
    """
    sizes = [x.size for x in jax.tree.leaves(given) if isinstance(x, Array)]
    if not any(jax.export.is_symbolic_dim(size) or size >= FEWEST_ROWS for size in sizes):
        return function(given)

    def never(given: In) -> Out:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, given))

    def in_a_branch(given: In) -> Out:
        return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), function, never, given)

    return jax.lax.platform_dependent(given, cpu=in_a_branch, default=function)


def materialised(arrays: In) -> In:
    """The same arrays, which a CPU computes in full before anything reads them.

    XLA would otherwise repeat their arithmetic inside each loop that uses them, and a loop that
    looks rows up in a table is not vectorised. NumPy arrays are returned as they are.
    """
    return unfused(lambda same: same, arrays)


def in_tiles(function: Callable[[In], Tensor], rows: In) -> Tensor:
    """Apply a row-wise function. A CPU takes a few rows at a time, so that they stay in cache."""
    count = jax.tree.leaves(rows)[0].shape[0]
    if jax.export.is_symbolic_dim(count) or count <= _TILE_ROWS:
        return function(rows)
    tiles = -(-count // _TILE_ROWS)
    size = -(-count // tiles)

    def tiled(rows: In) -> Tensor:
        def tile(first: Array) -> Tensor:
            return function(
                jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), rows)
            )

        def step(found: Array, first: Array) -> tuple[Array, None]:
            return jax.lax.dynamic_update_slice_in_dim(found, tile(first), first, 0), None

        firsts = np.minimum(size * np.arange(tiles), count - size).astype(np.uint32)
        one = jax.eval_shape(tile, firsts[0])
        return jax.lax.scan(step, jnp.zeros((count, *one.shape[1:]), one.dtype), firsts)[0]

    return jax.lax.platform_dependent(rows, cpu=tiled, default=function)


def total_of_rows(terms: Sequence[Tensor]) -> Tensor:
    """The sum of many look-ups, a few at a time. On a CPU that beats one loop over them all."""
    groups = (terms[k : k + _LOOK_UPS] for k in range(0, len(terms), _LOOK_UPS))
    return total(materialised(total(group)) for group in groups)


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _with_slopes(function: Flat, moved: list[int], shape: tuple[int, ...]) -> Flat:
    """The function's results, then each float result's slope in each moved argument, row by row."""

    def both(leaves: list[Array]) -> list[Array]:
        def of_moved(*own: Array) -> tuple[list[Array], list[Array]]:
            given = dict(enumerate(leaves)) | dict(zip(moved, own, strict=True))
            results = function(list(given.values()))
            return list(filter(_is_float, results)), results

        # Each row gets its own copy of a shared term, or its slope would be summed over rows.
        own = [leaves[i] if leaves[i].ndim else jnp.broadcast_to(leaves[i], shape) for i in moved]
        results = of_moved(*own)[1]
        slopes: list[Array] = []
        for k, value in enumerate(filter(_is_float, results)):
            pull_back = jax.vjp(lambda *x, k=k: of_moved(*x)[0][k], *own)[1]
            for slope in pull_back(jnp.ones_like(value)):
                # An invalid row must not spoil the derivative in a term that it shares.
                invalid = jnp.isnan(value).reshape(value.shape + (1,) * (slope.ndim - value.ndim))
                slopes.append(jnp.where(invalid | jnp.isnan(slope), 0, slope))
        found = [*results, *slopes]
        return fuse_outputs(found) if all(x.shape == shape for x in found) else found

    return both


def composable(function: Flat, shape: tuple[int, ...]) -> Flat:
    """`function`, kept `unfused` from its caller, as are its derivatives of any order."""
    function = jax.jit(function)  # so that it is traced once

    @jax.custom_jvp
    def run(leaves: list[Array]) -> list[Array]:
        return unfused(function, leaves)

    def rule(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[list[Array], list[PyTree]]:
        (leaves,), (changes,) = primals, tangents
        moved = [i for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
        count = len(jax.eval_shape(function, leaves))
        found = composable(_with_slopes(function, moved, shape), shape)(leaves)
        slopes = iter(found[count:])

        def change(value: Array) -> PyTree:
            if not _is_float(value):
                return np.zeros(value.shape, jax.dtypes.float0)
            parts = [next(slopes) * changes[i] for i in moved]
            return reduce(jnp.add, (x.sum(tuple(range(value.ndim, x.ndim))) for x in parts))

        return found[:count], [change(value) for value in found[:count]]

    run.defjvp(rule, symbolic_zeros=True)
    return run


def row_wise(kernel: Callable[..., Tensor], *arguments: PyTree) -> Array:
    """`kernel(*arguments)`, with its value and all its slopes in one loop when differentiated.

    The arguments' leaves are scalars, or arrays with one number for each row.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    flat = composable(lambda own: [jnp.asarray(kernel(*jax.tree.unflatten(tree, own)))], shape)
    return flat([jnp.asarray(x) for x in leaves])[0]
