"""Small pieces of arithmetic that the formulas share."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import PerTrip, Tensor, Term


@jax.custom_jvp
def zero_with_gradient(x: PerTrip) -> Array:
    """Zero, but with the derivative of `x`. Adding it changes a gradient and not a value."""
    return jnp.where(False, x, 0)


zero_with_gradient.defjvp(lambda primals, tangents: (zero_with_gradient(primals[0]), tangents[0]))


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


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of a few arrays, which vectorises where a sum over a short axis does not."""
    return reduce(operator.add, terms)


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
