"""Small pieces of arithmetic that the formulas share."""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import PerTrip, Tensor


@jax.custom_jvp
def slope_of(x: PerTrip) -> Array:
    """Zero, with the derivative of `x`."""
    return jnp.where(False, x, 0)


slope_of.defjvp(lambda primals, tangents: (slope_of(primals[0]), tangents[0]))


@jax.custom_jvp
def inverse_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/√x. XLA does not vectorise a loop with a float64 `rsqrt` in it on a CPU with AVX2 alone."""
    return jnp.sqrt(1 / x) if x.dtype == jnp.float64 else jax.lax.rsqrt(x)


inverse_sqrt.defjvps(lambda dx, value, x: dx * (-0.5 * (value / x)))


def growth(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """e^arsinh(x): a positive factor that is 1 + x for small x, and never explodes."""
    return x + namespace(x).sqrt(1 + x * x)


def horner(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A polynomial, highest power first."""
    first, second, *rest = coefficients
    return reduce(lambda total, term: total * x + term, rest, first * x + second)


def rough_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x to steer a search: exact in the limit x → 1, and in single precision far from it."""
    s = (x - 1) / (x + 1)
    far = jnp.log(jnp.clip(x, 1e-37, 1e37).astype(jnp.float32)).astype(x.dtype)
    return jnp.where(jnp.abs(s) < 0.01, s * horner([2 / 5, 2 / 3, 2], s * s), far)
