"""Small pieces of arithmetic that the formulas share."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import PerTrip, Tensor, Term


@jax.custom_jvp
def zero_with_gradient(x: PerTrip) -> Array:
    """Zero, but with the derivative of `x`. Adding it changes a gradient and not a value."""
    return jnp.where(False, x, 0)


zero_with_gradient.defjvp(lambda primals, tangents: (zero_with_gradient(primals[0]), tangents[0]))


@jax.custom_jvp
def inverse_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/√x. XLA does not vectorise a loop with a float64 `rsqrt` in it on a CPU with AVX2 alone."""
    return jnp.sqrt(1 / x) if x.dtype == jnp.float64 else jax.lax.rsqrt(x)


inverse_sqrt.defjvps(lambda dx, value, x: dx * (-0.5 * (value / x)))


def clip(
    x: Float[Tensor, "*shape"], low: Term | None = None, high: Term | None = None
) -> Float[Tensor, "*shape"]:
    """`x.clip(low, high)`, for bounds that are not NaN. A CPU needs one instruction for each."""
    if not isinstance(x, Array):
        return np.clip(x, low, high)
    x = x if low is None else jnp.where(x < low, low, x)
    return x if high is None else jnp.where(x > high, high, x)


def all_non_negative(numbers: Sequence[Term], most: float = math.inf) -> Bool[Tensor, "*shape"]:
    """True where all the numbers are at least 0, none is NaN, and their sum is at most `most`."""
    where = namespace(*numbers).where
    least = reduce(lambda least, x: where(x < least, x, least), numbers)
    return cast(Tensor, (least >= 0) & (reduce(operator.add, numbers) <= most))


def in_double_on_cpu(
    name: str, by_series: Callable[[Array], Array], x: Float[Tensor, "*shape"]
) -> Float[Tensor, "*shape"]:
    """Apply NumPy's or JAX's function `name`, except for JAX's float64 on a CPU.

    There `by_series` is used, since XLA's own version is slow or does not vectorise.
    """
    if x.dtype != jnp.float64 or not isinstance(x, Array):
        return getattr(namespace(x), name)(x)
    return _by_platform(by_series, getattr(jnp, name), x)


@partial(jax.jit, static_argnums=(0, 1))  # so that each is traced once for each shape
def _by_platform(cpu: Callable[[Array], Array], other: Callable[[Array], Array], x: Array) -> Array:
    return jax.lax.platform_dependent(x, cpu=cpu, default=other)


def exp(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """e^x, for |x| under 10¹⁵. XLA's float64 one is slower, most of all in a chain."""
    return in_double_on_cpu("exp", _exp_double, x)


# e^r for |r| ≤ ln(2)/2, interpolated at Chebyshev's nodes, to 2e-16. The highest power is first.
_EXP = (
    2.7626357241447223e-07, 2.764018079620985e-06, 2.4801504346997686e-05, 0.00019841170270440067,
    0.0013888888932488599, 0.008333333385667782, 0.04166666666657314, 0.16666666666554406,
    0.5000000000000006, 1.0000000000000067, 1.0,
)  # fmt: skip


@jax.custom_jvp
def _exp_double(x: Array) -> Array:
    # e^x = 2^n · e^r with |r| ≤ ln(2)/2. Adding 2⁵² leaves 2^n's exponent field in the lowest bits.
    n = jnp.rint(x * (1 / math.log(2)))
    series = long_polynomial(_EXP, x - n * math.log(2))
    field = jax.lax.bitcast_convert_type(clip(n, -1023, 1024) + (2.0**52 + 1023), jnp.int64)
    return jax.lax.bitcast_convert_type(field << 52, x.dtype) * series


_exp_double.defjvps(lambda dx, value, _: dx * value)


def exp_arsinh(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """e^arsinh(x), a positive factor. It is about 1 + x for small x, and grows only linearly."""
    return x + namespace(x).sqrt(1 + x * x)


def horner(coefficients: Sequence[float], x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """A polynomial, highest power first."""
    first, second, *rest = coefficients
    return reduce(lambda total, term: total * x + term, rest, first * x + second)


def long_polynomial(
    coefficients: Sequence[float], x: Float[Tensor, "*shape"]
) -> Float[Tensor, "*shape"]:
    """`horner`, with the even and the odd powers in two chains, which a CPU works on at once."""
    even, odd = (horner(coefficients[last::-2][::-1], x * x) for last in (-1, -2))
    return even + x * odd


def rough_log(x: Float[Tensor, "*shape"]) -> Float[Array, "*shape"]:
    """A cheap log x for a root search. It is exact as x → 1, and has float32 accuracy elsewhere."""
    s = (x - 1) / (x + 1)
    far = jnp.log(clip(x, 1e-37, 1e37).astype(jnp.float32)).astype(x.dtype)
    return jnp.where(jnp.abs(s) < 0.01, s * horner([2 / 5, 2 / 3, 2], s * s), far)
