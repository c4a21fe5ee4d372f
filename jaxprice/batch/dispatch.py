"""Send a call on arrays down the fastest path that its arguments allow."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprice.batch.blocks import compiled, map_rows
from jaxprice.batch.hardware import Hardware, Tree
from jaxprice.batch.one_pass import one_pass, writable
from jaxprice.kernel.dtypes import floats_in, precision_of, tracing
from jaxprice.kernel.gaussian import Contract
from jaxprice.kernel.mixture import Mixture
from jaxprice.kernel.tariff import Tariff

LARGE = 1 << 18


def make_contract(
    distance: ArrayLike,
    strike: ArrayLike,
    tariff: Tariff,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
) -> Contract:
    """A `Contract` that leaves out interest when the rate is a plain zero."""
    free = isinstance(rate, int | float) and rate == 0
    terms: tuple[Any, ...] = (distance, strike, tariff, zeta, None if free else rate, lead)
    return Contract(*terms)


def _is_law(x: object) -> bool:
    return isinstance(x, Mixture)


def _broadcast(arguments: Tree, numpy: Any, *, flatten: bool = False) -> tuple[Tree, tuple[int]]:
    """Arguments over one shape of trips. Scalars stay scalars; components keep their axis."""
    nodes = jax.tree.leaves(arguments, is_leaf=_is_law)
    shapes = [x.shape[:-1] for law in filter(_is_law, nodes) for x in law]
    shape: Any = np.broadcast_shapes(*shapes, *(x.shape for x in nodes if not _is_law(x)))

    def spread(x: Any, *components: int) -> Any:
        x = numpy.broadcast_to(x, (*shape, *components))
        return x.reshape(-1, *components) if flatten else x

    def node(x: Any) -> Any:
        if _is_law(x):
            return Mixture(*(spread(part, max(p.shape[-1] for p in x)) for part in x))
        return spread(x) if x.ndim else x

    return jax.tree.map(node, arguments, is_leaf=_is_law), shape


def _whole(arguments: Tree, _: None, *, kernel: Callable[..., Tree], **static: Any) -> Tree:
    """`kernel` on arguments of one dtype and shape. Half precision is computed in float32."""
    dtype = jnp.result_type(float, *floats_in(jax.tree.leaves(arguments)))
    working = dtype if dtype.itemsize >= 4 else jnp.float32
    arguments = _broadcast(jax.tree.map(lambda x: jnp.asarray(x, working), arguments), jnp)[0]

    def restore(x: Array) -> Array:
        return x.astype(dtype) if x.dtype == working else x

    return jax.tree.map(restore, kernel(*arguments, **static))


@cache
def _traceable(**static: Any) -> Any:
    return jax.jit(partial(_whole, **static))


def _numbers(x: Any) -> Any:
    return x if isinstance(x, Array | int | float) else np.asarray(x)


def elementwise(
    kernel: Callable[..., Tree], *arguments: Tree, fused: bool = False, **static: Hashable
) -> Tree:
    """`kernel(*arguments, **static)`, broadcasting, in the arguments' dtype.

    NumPy arrays give NumPy arrays, in float64 even if JAX's x64 mode is off. Under a JAX
    transformation this is a plain call. Otherwise large inputs in host memory run in blocks, or
    on a CPU in one pass if the kernel is `fused` into a single loop.
    """
    arguments = jax.tree.map(_numbers, arguments, is_leaf=lambda x: isinstance(x, list))
    leaves = jax.tree.leaves(arguments)
    on_device = [x for x in leaves if isinstance(x, Array)]
    if tracing(leaves):  # where compiler options are not allowed
        return _traceable(kernel=kernel, **static)(arguments, None)

    on_host = any(isinstance(x, np.ndarray) for x in leaves) and not on_device
    homes = {device for x in on_device for device in x.devices()}
    in_host_memory = len(homes) <= 1 and all(device.platform == "cpu" for device in homes)

    with precision_of(leaves):
        dtype = jnp.result_type(float, *floats_in(leaves))
        if max(map(np.size, leaves)) < LARGE or not in_host_memory or dtype.itemsize < 4:
            result = compiled(_whole, (("kernel", kernel), *static.items()))(arguments, None)
            return jax.tree.map(np.array, result) if on_host else result
        rows = jax.tree.map(lambda x: np.asarray(x, dtype), arguments)
        rows, shape = _broadcast(rows, np, flatten=True)
        home = next(iter(homes), None)
        hardware = Hardware(home and f"cpu:{home.id}", dtype.name)
        device, *others = hardware.devices
        if fused and device.platform == "cpu" and not others:
            result = one_pass(kernel, rows, device, **static)
            result = jax.tree.map(writable, result) if on_host else result
            return jax.tree.map(lambda x: x.reshape(shape), result)
        result = map_rows(kernel, rows, hardware, **static)
        result = jax.tree.map(lambda x: x.reshape(shape), result)
        return jax.device_put(result, home, may_alias=True) if home else result
