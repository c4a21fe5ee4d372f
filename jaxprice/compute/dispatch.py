"""Send a call on arrays down the fastest path that its arguments allow."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxprice.compute.blocks import compiled, map_rows
from jaxprice.compute.hardware import Hardware
from jaxprice.kernel import Distances, Mixture, Tensor, Term, floats_in, precision_of, tracing

Out = TypeVar("Out")
LARGE = 1 << 18


def _is_law(x: object) -> bool:
    return isinstance(x, Mixture | Distances)


def _broadcast(
    arguments: PyTree, numpy: ModuleType, *, flatten: bool = False
) -> tuple[PyTree, tuple[int, ...]]:
    """Arguments over one shape of trips. Scalars stay scalars; components keep their axis."""
    nodes = jax.tree.leaves(arguments, is_leaf=_is_law)
    shapes = [x.shape[:-1] for law in filter(_is_law, nodes) for x in law]
    shape = np.broadcast_shapes(*shapes, *(x.shape for x in nodes if not _is_law(x)))

    def spread(x: Tensor, *components: int) -> Tensor:
        x = numpy.broadcast_to(x, (*shape, *components))
        return x.reshape(-1, *components) if flatten else x

    def node(x: Mixture | Distances | Tensor) -> Mixture | Distances | Tensor:
        if isinstance(x, Mixture | Distances):
            return type(x)(*(spread(part, max(p.shape[-1] for p in x)) for part in x))
        return spread(x) if x.ndim else x

    return jax.tree.map(node, arguments, is_leaf=_is_law), shape


def _whole(arguments: PyTree, _: None, /, *, kernel: Callable[..., Out], **static: Hashable) -> Out:
    """`kernel` on arguments of one dtype and shape. Half precision is computed in float32."""
    dtype = jnp.result_type(float, *floats_in(jax.tree.leaves(arguments)))
    working = dtype if dtype.itemsize >= 4 else jnp.float32
    arguments = _broadcast(jax.tree.map(lambda x: jnp.asarray(x, working), arguments), jnp)[0]

    def restore(x: Array) -> Array:
        return x.astype(dtype) if x.dtype == working else x

    return jax.tree.map(restore, kernel(*arguments, **static))


@cache
def _traceable(kernel: Callable[..., Out], **static: Hashable) -> Callable[..., Out]:
    return jax.jit(partial(_whole, kernel=kernel, **static))


def _numbers(x: object) -> Term:
    return x if isinstance(x, Array | int | float) else np.asarray(x)


def elementwise(kernel: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """`kernel(*arguments, **static)`, broadcasting, in the arguments' dtype.

    NumPy arrays give NumPy arrays, in float64 even if JAX's x64 mode is off, and large ones run
    in blocks. Under a JAX transformation this is a plain call.
    """
    arguments = jax.tree.map(_numbers, arguments, is_leaf=lambda x: isinstance(x, list))
    leaves = jax.tree.leaves(arguments)
    if tracing(leaves):  # where compiler options are not allowed
        return _traceable(kernel=kernel, **static)(arguments, None)

    on_device = any(isinstance(x, Array) for x in leaves)
    on_host = any(isinstance(x, np.ndarray) for x in leaves) and not on_device
    with precision_of(leaves):
        dtype = jnp.result_type(float, *floats_in(leaves))
        if max(map(np.size, leaves)) < LARGE or not on_host or dtype.itemsize < 4:
            result = compiled(_whole, (("kernel", kernel), *static.items()))(arguments, None)
            return jax.tree.map(np.array, result) if on_host else result
    rows = jax.tree.map(lambda x: np.asarray(x, dtype), arguments)
    rows, shape = _broadcast(rows, np, flatten=True)
    result = map_rows(kernel, rows, Hardware(precision=dtype.name), (), **static)
    return jax.tree.map(lambda x: x.reshape(shape), result)
