"""The mean of many draws and its standard error, reduced a block at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.errors import require
from jaxprice.kernel import Tensor
from jaxprice.sampling.edges import check_draws

BLOCK = 1024
_FEWEST_FOR_CONTROLS = 32


class MonteCarlo(NamedTuple):
    """A simulated premium, with figures of the durations that were drawn. Each is `[trips]`.

    Attributes:
        premium: the estimate of the discounted expected payout.
        standard_error: its Monte Carlo error.
        mean: the draws' mean duration in seconds.
        variance: their variance in seconds².
        longest: the longest of them, in seconds.
    """

    premium: Tensor
    standard_error: Tensor
    mean: Tensor
    variance: Tensor
    longest: Tensor


class Draws(NamedTuple):
    """A block of draws: arrays `[count]`, or `[2, count]` for antithetic pairs."""

    payout: Tensor
    duration: Tensor
    controls: tuple[Tensor, ...]  # each with a mean of zero


def estimate(
    key: Array, draw: Callable[[Array, int], Draws], draws: int, *, antithetic: bool, control: bool
) -> MonteCarlo:
    """Average `draws` payouts from `draw(key, count)`. An antithetic pair counts as two.

    Controls are weighted by regression. Each half of the draws uses the weights fitted on the
    other, which keeps the estimate unbiased and its error honest.
    """
    check_draws(draws)
    require(draws >= 6, "a standard error needs at least 6 draws")
    units = -(-draws // 2) if antithetic else draws
    blocks = -(-draws // BLOCK)
    count = -(-units // blocks)

    def block(index: Tensor, centre: Tensor | None) -> tuple[Tensor, ...]:
        payout, duration, controls = draw(jax.random.fold_in(key, index), count)
        controls = controls if control and units >= _FEWEST_FOR_CONTROLS else ()
        number = index * count + jnp.arange(count)
        used = (number < units).astype(payout.dtype)
        columns = jnp.stack([payout, *controls, duration]).reshape(len(controls) + 2, -1, count)
        centre = jax.lax.stop_gradient(columns.mean((1, 2))) if centre is None else centre
        columns -= centre[:, None, None]
        squares = jnp.dot((columns[-1] ** 2).mean(0), used, precision="highest")
        rows = jnp.concatenate([used[None], columns.mean(1) * used[None]])
        halves = jnp.stack([number % 2 == 0, number % 2 == 1]).astype(payout.dtype)
        fixed = jax.lax.stop_gradient(rows)
        # A matrix product: jaxlib 0.10 miscompiles the same sum of broadcasts for a single trip.
        gram = jnp.matmul(halves[:, None] * fixed[None], fixed.T[None], precision="highest")
        return centre, duration.max(), rows.sum(1), squares, gram

    # Sums are taken about the first block's means, where float32 can hold their squares.
    def add(index: Tensor, carry: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        centre, longest, *sums = carry
        _, own, *more = jax.checkpoint(block)(index, centre)
        return centre, jnp.maximum(longest, own), *map(jnp.add, sums, more)

    found = block(jnp.int32(0), None)
    centre, longest, sums, squares, gram = (
        jax.lax.fori_loop(1, blocks, add, found) if blocks > 1 else found
    )
    means = sums[1:] / units
    correction, residual = _regress(gram[:, :-1, :-1], centre[1:-1])
    total = units * (2 if antithetic else 1)
    return MonteCarlo(
        premium=centre[0] + means[0] - correction / units,
        standard_error=jnp.sqrt(jnp.maximum(residual, 0) / (units * (units - 2))),
        mean=centre[-1] + means[-1],
        variance=(squares / units - means[-1] ** 2) * (total / (total - 1)),
        longest=longest,
    )


def _regress(gram: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The total of the weighted controls, and the residuals' sum of squares within the halves.

    `gram` has each half's cross products of 1, the payout, and the controls less `offsets`.
    """
    count, sums = gram[:, 0, 0], gram[:, 0, 1:]
    products = gram[:, 1:, 1:] - sums[:, :, None] * sums[:, None] / count[:, None, None]
    weights = sums[:, 1:]
    if len(offsets):
        own = products[:, 1:, 1:]
        # The ridge is for a control that never varies, or that repeats another.
        ridge = jnp.eye(len(offsets), dtype=own.dtype)[None] * (1e-5 * own + 1e-12)
        weights = jnp.linalg.solve(own + ridge, products[:, 1:, :1])[::-1, :, 0]
    correction = (weights * (sums[:, 1:] + count[:, None] * offsets[None])).sum()
    combination = jnp.concatenate([jnp.ones_like(sums[:, :1]), -weights], 1)
    within = jnp.einsum("hi,hij,hj->", combination, products, combination, precision="highest")
    return correction, within
