"""Send a call on arrays down the fastest path that its arguments allow."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxprice.arrays.precision import float_type
from jaxprice.compute import Hardware, accepted, run, tracing
from jaxprice.errors import InputError, require
from jaxprice.kernel import Distances, Gaussians, Tensor, Term, as_numbers, composable, namespace

Out = TypeVar("Out")
Structure: TypeAlias = PyTree  # of a tree, as `jax.tree.flatten` gives it
Leaf: TypeAlias = Tensor | float  # a number or an array of any shape


class _Call(NamedTuple):
    """All that decides a program, but for the shapes and dtype of its arguments."""

    kernel: Callable[..., PyTree]
    tree: Structure
    static: tuple[tuple[str, Any], ...]

    def __call__(self, leaves: Sequence[Leaf]) -> PyTree:
        return self.kernel(*self.tree.unflatten(leaves), **dict(self.static))


@lru_cache(maxsize=1024)
def _by_component(tree: Structure) -> list[bool]:
    """Which leaves have a last axis of components."""

    def mixed(x: object) -> bool:
        return isinstance(x, Gaussians | Distances)

    nodes = jax.tree.leaves(tree.unflatten([0] * tree.num_leaves), is_leaf=mixed)
    return [mixed(node) for node in nodes for _ in jax.tree.leaves(node)]


def _broadcast(leaves: Sequence[Tensor], tree: Structure) -> tuple[list[Tensor], tuple[int, ...]]:
    """Leaves over one shape of trips, and that shape. Scalars and components stay as they are."""
    mixed = _by_component(tree)
    cuts = [x.ndim - own for x, own in zip(leaves, mixed, strict=True)]
    require(min(cuts) >= 0, "a mixture's arrays need a last axis of components")
    try:
        shape = jnp.broadcast_shapes(*{x.shape[:cut] for x, cut in zip(leaves, cuts, strict=True)})
        last = jnp.broadcast_shapes(*{x.shape[cut:] for x, cut in zip(leaves, cuts, strict=True)})
    except (TypeError, ValueError):
        raise InputError(
            f"these shapes do not broadcast: {[x.shape for x in leaves if x.ndim]}"
        ) from None
    wanted = [
        shape + last if own else x.shape and shape for x, own in zip(leaves, mixed, strict=True)
    ]
    return [
        x if x.shape == own else namespace(x).broadcast_to(x, own)
        for x, own in zip(leaves, wanted, strict=True)
    ], shape


def _working(dtype: np.dtype) -> np.dtype:
    """Half precision is computed in float32."""
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def _restored(results: list[Tensor], dtype: np.dtype) -> list[Tensor]:
    return [x.astype(dtype) if x.dtype == _working(dtype) != dtype else x for x in results]


def _whole(call: _Call, leaves: list[Leaf]) -> PyTree:
    """The call on JAX arrays, in a form that suits any transformation."""
    dtype = jnp.result_type(
        float, *(x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    )
    arrays, shape = _broadcast([jnp.asarray(x, _working(dtype)) for x in leaves], call.tree)
    structures: list[Structure] = []

    def flat(leaves: list[Array]) -> list[Array]:
        results, structure = jax.tree.flatten(call(leaves))
        structures.append(structure)
        return [jnp.broadcast_to(x, shape) for x in results]

    results = composable(flat, shape)([jnp.asarray(x) for x in arrays])
    return jax.tree.unflatten(structures[0], _restored(list(results), dtype))


_traceable = jax.jit(_whole, static_argnums=0)


@lru_cache(maxsize=256)
def _on_scalars(call: _Call, platform: str) -> Callable[[np.ndarray], PyTree]:
    """One vector is quicker to hand over than a dozen numbers."""
    return jax.jit(lambda packed: call(list(packed)), compiler_options=accepted(platform))


def _on_host(call: _Call, leaves: list[Leaf], dtype: np.dtype, device: str | None) -> PyTree:
    """The call from NumPy arrays to NumPy arrays, in blocks of a few sizes."""
    working = _working(dtype)
    arrays, shape = _broadcast([np.asarray(x, working) for x in leaves], call.tree)
    rows = [x.reshape(math.prod(shape), *x.shape[len(shape) :]) if x.ndim else x for x in arrays]
    rows[0] = rows[0] if any(x.ndim for x in rows) else rows[0][None]
    found = run(
        call.kernel,
        call.tree.unflatten(rows),
        (),
        Hardware(device, working.name),
        **dict(call.static),
    )
    return jax.tree.map(lambda x: _restored([x], dtype)[0].reshape(shape), found)


def elementwise(kernel: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """A row-wise `kernel(*arguments, **static)`, broadcasting, in the arguments' dtype.

    NumPy arrays give NumPy arrays, in float64 even if JAX's x64 mode is off.
    """
    leaves, tree = jax.tree.flatten(
        arguments, is_leaf=lambda x: x is not arguments and type(x) in (list, tuple)
    )
    call = _Call(kernel, tree, tuple(static.items()))
    plain = all(type(x) in (float, int) for x in leaves)
    leaves = leaves if plain else [as_numbers(x) for x in leaves]
    if not tracing(leaves):
        if plain:
            return _on_scalars(call, jax.default_backend())(np.array(leaves, float))
        homes = {home for x in leaves if isinstance(x, Array) for home in x.devices()}
        dtype = float_type(leaves) or jnp.result_type(float)
        if not homes:
            return _on_host(call, leaves, dtype, None)
        home, *others = homes
        if home.platform == "cpu" and not others:
            with Hardware(precision=_working(dtype).name).scope():
                return jax.device_put(
                    _on_host(call, leaves, dtype, f"cpu:{home.id}"), home, may_alias=True
                )
    # Integers go in as floats, or JAX would wrap the large ones.
    return _traceable(call, [_not_integers(x) for x in leaves])


def _not_integers(x: Term) -> Term:
    if isinstance(x, np.ndarray) and x.dtype.kind in "iub":
        return x.astype(np.float32 if np.abs(x).max(initial=0) < 2**24 else float)
    return float(x) if isinstance(x, int) else x
