"""Keep NumPy's float64 inputs in float64 when JAX's x64 mode is off, without changing that mode."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

P = ParamSpec("P")
Out = TypeVar("Out")


def floats_in(leaves: list[Any]) -> list[Any]:
    """The arrays of floating type."""
    return [x for x in leaves if jnp.issubdtype(getattr(x, "dtype", int), jnp.floating)]


def tracing(leaves: list[Any]) -> bool:
    """Whether a JAX transformation is under way. Inside `jit` even a new constant is a tracer."""
    traced = any(isinstance(x, jax.core.Tracer) for x in leaves)
    return traced or isinstance(jax.device_put(np.int8(0)), jax.core.Tracer)


def precision_of(leaves: list[Any]) -> Any:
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
