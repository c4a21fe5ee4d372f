"""Keep NumPy's float64 inputs in float64 when JAX's x64 mode is off, without changing that mode."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.kernel.shapes import Tensor, Term

P = ParamSpec("P")
Out = TypeVar("Out")


def floats_in(leaves: Sequence[Term]) -> list[Tensor]:
    """The arrays of floating type."""
    typed = cast(list[Tensor], [x for x in leaves if hasattr(x, "dtype")])
    return [x for x in typed if jnp.issubdtype(x.dtype, jnp.floating)]


def tracing(leaves: Sequence[object]) -> bool:
    """Whether a JAX transformation is under way. Inside `jit` even a new constant is a tracer."""
    traced = any(isinstance(x, jax.core.Tracer) for x in leaves)
    return traced or isinstance(jax.device_put(np.int8(0)), jax.core.Tracer)


def precision_of(leaves: Sequence[Term]) -> AbstractContextManager[None]:
    """A context in which float64 arguments stay so. JAX arrays, if there are any, decide."""
    floats = floats_in(leaves)
    double = any(
        x.dtype == np.float64 for x in [x for x in floats if isinstance(x, Array)] or floats
    )
    return jax.enable_x64(True) if double else nullcontext()


def in_own_precision(function: Callable[P, Out]) -> Callable[P, Out]:
    """Make a JAX function give NumPy arrays for NumPy arrays, and keep them in float64."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Out:
        leaves = jax.tree.leaves((args, kwargs))
        if tracing(leaves) or any(isinstance(x, Array) for x in floats_in(leaves)):
            return function(*args, **kwargs)
        with precision_of(leaves):
            return jax.tree.map(np.asarray, function(*args, **kwargs))

    return wrapped


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(x, Array) for x in arrays) else np
