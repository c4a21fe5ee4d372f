"""Keep NumPy's float64 inputs in float64 when JAX's x64 mode is off, without changing that mode."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce, wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.compute import tracing
from jaxprice.kernel import Term, as_numbers, is_sequence

P = ParamSpec("P")
Out = TypeVar("Out")


def float_type(leaves: Sequence[Term]) -> np.dtype | None:
    """The dtype that some numbers should be computed in, or None for JAX's default.

    Arrays of floats decide. JAX's are narrow unless x64 is on, and NumPy's then follow them.
    """
    arrays = [x for x in leaves if isinstance(x, Array | np.ndarray)]
    floats = {
        x.dtype for x in arrays if x.dtype.kind in "fV" and not getattr(x, "weak_type", False)
    }
    if any(isinstance(x, Array) for x in arrays):
        if any(isinstance(x, Array) and x.dtype == np.float64 and not x.weak_type for x in arrays):
            return np.dtype(float)
        return jnp.result_type(float, *floats)
    if floats:
        return reduce(lambda a, b: a if a == b else np.result_type(a, b, np.float32), floats)
    return np.dtype(float) if arrays else None


def in_own_precision(function: Callable[P, Out]) -> Callable[P, Out]:
    """Make a JAX function take any numbers, give NumPy arrays for NumPy's, and keep float64."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Out:
        given, named = (
            jax.tree.map(_converted, x, is_leaf=is_sequence)
            for x in (dict(enumerate(args)), kwargs)
        )
        call = partial(function, *given.values(), **named)
        leaves = [x for x in jax.tree.leaves((given, named)) if not _is_key(x)]
        if tracing((given, named)) or any(isinstance(x, Array) for x in leaves):
            return call()
        with jax.enable_x64(True) if float_type(leaves) == np.float64 else nullcontext():
            return jax.tree.map(np.asarray, call())

    return wrapped


def _is_key(x: object) -> bool:
    return isinstance(x, Array) and (
        x.dtype == np.uint32 or jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    )


def _converted(x: object) -> object:
    return x if isinstance(x, bool | np.integer) else as_numbers(x)
