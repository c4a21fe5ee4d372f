"""Things that XLA needs help to do quickly, above all on a CPU."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Tree = Any


@jax.custom_jvp
def in_one_loop(arrays: Tree) -> Tree:
    """The identity. On a CPU it makes XLA compute all these arrays in a single loop.

    That backend gives each output its own loop and repeats their shared work, except for the
    outputs of one reduction. So each array goes behind a row of zeros, and the last row is kept.
    """

    def reduced(arrays: Tree) -> Tree:
        stacked = jax.tree.map(lambda x: jnp.stack([jnp.zeros_like(x), x]), arrays)
        zeros = jax.tree.map(lambda x: jnp.zeros((), x.dtype), arrays)
        return jax.lax.reduce(stacked, zeros, lambda _, later: later, (0,))

    return jax.lax.platform_dependent(arrays, cpu=reduced, default=lambda same: same)


in_one_loop.defjvp(lambda primals, tangents: (in_one_loop(*primals), *tangents))


@jax.custom_jvp
def slope_of(x: Array) -> Array:
    """Zero, with the derivative of `x`. XLA sees the zero, and never computes `x` for its sake."""
    return jnp.where(False, x, 0)


slope_of.defjvp(lambda primals, tangents: (slope_of(primals[0]), tangents[0]))


def lookup(table: Array, row: Array, column: Array | None = None) -> Array:
    """`table[row]` or `table[row, column]`, for indices that are in range and not negative."""
    index = row if column is None else row * table.shape[1] + column
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_total(x: Any) -> Any:
    """The sum of what comes before each element. On a CPU a plain loop beats XLA's tree."""

    def in_parallel(x: Any) -> Any:
        return x.cumsum(dtype=x.dtype) - x

    def in_turn(x: Array) -> Array:
        return jax.lax.scan(lambda total, own: (total + own, total), jnp.zeros((), x.dtype), x)[1]

    if not isinstance(x, Array):
        return in_parallel(x)
    return jax.lax.platform_dependent(x, cpu=in_turn, default=in_parallel)


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, highest power first, unrolled so that it fuses with its neighbours."""
    first, second, *rest = coefficients
    return reduce(lambda total, term: total * x + term, rest, first * x + second)


def _estrin(coefficients: list[Any], x: Array) -> Array:
    """A polynomial, lowest power first, summed as a tree so that few steps await another."""
    if len(coefficients) == 1:
        return coefficients[0]
    evens, odds = coefficients[::2], coefficients[1::2]
    pairs = [even + odd * x for even, odd in zip(evens, odds, strict=False)]
    return _estrin(pairs + evens[len(odds) :], x * x)


def log(x: Any) -> Array:
    """The logarithm of a positive, finite number. XLA takes float64 ones from libm, one by one."""
    if x.dtype != jnp.float64 or not isinstance(x, Array):
        return x.__array_namespace__().log(x)
    return _log_double(x)


@jax.custom_jvp
def _log_double(x: Array) -> Array:
    # x = 2^exponent · m with m within a factor √2 of 1, and log m = 2·artanh((m − 1)/(m + 1)).
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    m = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = horner([2 / k for k in range(19, 0, -2)], s * s)
    return exponent.astype(x.dtype) * math.log(2) + s * series


_log_double.defjvps(lambda dx, _, x: dx / x)


def exp(x: Array) -> Array:
    """e^x, for |x| under 10¹⁵. XLA's float64 one is slow where each awaits the last."""
    return _exp_double(x) if x.dtype == jnp.float64 else jnp.exp(x)


@jax.custom_jvp
def _exp_double(x: Array) -> Array:
    # e^x = 2^n · e^r with |r| ≤ ln(2)/2. Adding 1.5·2⁵² leaves n, rounded, in the lowest bits.
    shifted = x * (1 / math.log(2)) + 1.5 * 2**52
    n = jax.lax.bitcast_convert_type(shifted, jnp.int64) - 0x4338000000000000
    r = x - n.astype(x.dtype) * math.log(2)
    series = _estrin([1 / math.factorial(k) for k in range(13)], r)
    return series * jax.lax.bitcast_convert_type(jnp.clip(n + 1023, 0, 2047) << 52, x.dtype)


_exp_double.defjvps(lambda dx, value, _: dx * value)
