"""Row-wise kernels inside a caller's own `jit`, `grad` and `vmap`.

XLA's CPU backend does not vectorise a kernel that it has fused into a sum, so the kernel runs in a
branch of its own. Its derivatives are a row-wise kernel too, which runs the same way.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxprice.kernel.cpu import fuse_outputs, unfused
from jaxprice.kernel.shapes import Tensor

Flat = Callable[[list[Array]], list[Array]]
"""From scalars, and arrays with one shape of trips, to arrays of that shape."""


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
