"""Equivalent ways to say things that XLA's CPU backend would otherwise do slowly.

Other platforms get the plain form. `python -m benchmarks choices` times each against that form.
"""

import math
import operator
from collections.abc import Iterable
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxprice.kernel import Tensor, horner, in_double_on_cpu, namespace

Arrays = TypeVar("Arrays")
_CHAINS = 2  # of additions, which a CPU can work on at once


@jax.custom_jvp
def fuse_outputs(arrays: Arrays) -> Arrays:
    """Return arrays of one shape unchanged, but make a CPU compute them all in one loop.

    XLA's CPU backend gives each output a loop of its own, and repeats the work that they share. A
    reduction of several operands is one loop, so each array is written as the sum of itself and
    zero.
    """

    def summed(arrays: Arrays) -> Arrays:
        # Adding −0 changes no number, so LLVM drops it. With +0 a long loop is not vectorised.
        stacked = jax.tree.map(lambda x: jnp.stack([jnp.full_like(x, -0.0), x]), arrays)
        zeros = jax.tree.map(lambda x: jnp.full((), -0.0, x.dtype), arrays)
        return jax.lax.reduce(stacked, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,))

    return jax.lax.platform_dependent(arrays, cpu=summed, default=lambda same: same)


fuse_outputs.defjvp(lambda primals, tangents: (fuse_outputs(*primals), *tangents))


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of a few arrays, which vectorises where a sum over a short axis does not."""
    return reduce(operator.add, terms)


def product(
    x: Float[Tensor, "rows inputs"], matrix: Float[Tensor, "inputs outputs"]
) -> Float[Tensor, "rows outputs"]:
    """`x @ matrix` for a small matrix.

    On a CPU it is written out over the inputs. It then joins the loop of the steps around it, where
    a library's product would copy its operands into a layout of its own.
    """
    return jax.lax.platform_dependent(x, matrix, cpu=_written_out, default=_matmul)


_matmul = partial(jnp.matmul, precision="highest")  # which accelerators would otherwise round


@jax.custom_jvp
def _written_out(x: Array, matrix: Array) -> Tensor:
    terms = [x[:, k : k + 1] * matrix[k : k + 1] for k in range(len(matrix))]
    return total(total(terms[k::_CHAINS]) for k in range(min(_CHAINS, len(terms))))


_written_out.defjvps(
    lambda dx, _, x, matrix: _matmul(dx, matrix), lambda change, _, x, matrix: _matmul(x, change)
)


def lookup(
    table: Shaped[Tensor, "..."],
    row: Int[Tensor, " rows"],
    column: Int[Tensor, " rows"] | None = None,
) -> Shaped[Array, " rows"]:
    """`table[row]` or `table[row, column]`, for indices that are in range and not negative."""
    index = row if column is None else row * table.shape[1] + column
    return jnp.asarray(take_rows(jnp.ravel(table), index))


def take_rows(
    table: Shaped[Tensor, "size ..."], row: Int[Tensor, " rows"]
) -> Shaped[Tensor, "rows ..."]:
    """`table[row]` in NumPy or JAX, for indices that are in range and not negative."""
    if namespace(table, row) is not jnp:
        return table.take(row, 0)
    return jnp.asarray(table).at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_total(x: Shaped[Tensor, " rows"]) -> Shaped[Tensor, " rows"]:
    """The exclusive cumulative sum. On a CPU a sequential loop beats XLA's parallel scan."""

    def in_parallel(x: Tensor) -> Tensor:
        return x.cumsum(dtype=x.dtype) - x

    def in_turn(x: Array) -> Array:
        return jax.lax.scan(lambda total, own: (total + own, total), jnp.zeros((), x.dtype), x)[1]

    if not isinstance(x, Array):
        return in_parallel(x)
    return jax.lax.platform_dependent(x, cpu=in_turn, default=in_parallel)


def log(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """The natural logarithm. XLA takes float64 ones from libm, one by one."""
    return in_double_on_cpu("log", _log_double, x)


_as_bits = partial(jax.lax.bitcast_convert_type, new_dtype=np.uint64)
_from_bits = partial(jax.lax.bitcast_convert_type, new_dtype=np.float64)
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = (
    int(np.float64(x).view(np.uint64)) for x in (1, 0.5**0.5, 2**52)
)
_FRACTION_BITS = 2**52 - 1


@jax.custom_jvp
def _log_double(x: Array) -> Array:
    # x = 2^exponent · m with m within a factor √2 of 1, and log m = 2·artanh((m − 1)/(m + 1)).
    shifted = _as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    m = _from_bits((shifted & _FRACTION_BITS) + _ROOT_HALF_BITS)
    exponent = _from_bits((shifted >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    series = horner([2 / k for k in range(19, 0, -2)], s * s)
    beyond = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + s * series, beyond)


_log_double.defjvps(lambda dx, _, x: dx / x)


def on_circle(angle: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """The cosine and sine of angles from 0 to 2π. XLA takes those from libm, one by one."""

    def by_series(angle: Array) -> tuple[Array, Array]:
        x = 0.5 * (angle - math.pi)  # within a right angle of zero, where eleven terms are exact
        cosine, sine = (
            horner([(-1) ** k / math.factorial(2 * k + odd) for k in range(10, -1, -1)], x * x)
            for odd in (0, 1)
        )
        sine = x * sine
        return sine**2 - cosine**2, -2 * sine * cosine

    return jax.lax.platform_dependent(
        angle, cpu=by_series, default=lambda x: (jnp.cos(x), jnp.sin(x))
    )
