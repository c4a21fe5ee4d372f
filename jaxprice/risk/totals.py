"""Draws of a book's total payout, from draws of its few shared scores.

Given the scores, rides are independent, so their cumulants add. Each slot's sums are tabulated at
a few scores and interpolated. The total is then gamma with those three cumulants. Where that would
be too skewed to trust, as in a small book, the rides themselves are drawn.

Each function takes a weight for each segment and is homogeneous in them, so the gradient of a tail
mean in the weights divides it among the segments.
"""

from collections.abc import Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxprice.compute import Mixture
from jaxprice.errors import require
from jaxprice.kernel import Contract, PerTrip, Tensor, draw_payouts, expect, gaussian, precision
from jaxprice.risk.factors import Shocks, given_score
from jaxprice.risk.scores import TAIL_LEVEL, cvar_with_error

SCORES = np.linspace(-4.5, 4.5, 11)
_FINE = 361
_MOST_SKEW = 2.5


def cumulants(law: Mixture, contract: Contract) -> Float[Array, " 3 *trips"]:
    """The mean, variance and third central moment of each payout."""
    mean, square, cube = (expect(law, gaussian.payout_moment, contract, k) for k in (1, 2, 3))
    return jnp.stack([mean, square - mean**2, cube - 3 * mean * square + 2 * mean**3])


def cumulants_by_score(
    law: Mixture, contract: Contract, sd: PerTrip
) -> Float[Array, "trips scores+1 3"]:
    """The `cumulants` at each of `SCORES`, and last of all with the score unknown."""

    def at(case: tuple[Array, Array]) -> Array:
        return cumulants(given_score(law, sd * case[1], case[0]), contract)

    cases = np.append(SCORES, 0), np.append(np.ones_like(SCORES), 0)
    return jax.lax.map(at, jax.tree.map(lambda x: x.astype(sd.dtype), cases)).transpose(2, 0, 1)


@cache
def _spline() -> Float[np.ndarray, "fine scores"]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(SCORES, np.eye(len(SCORES)))(np.linspace(SCORES[0], SCORES[-1], _FINE))


def _gamma(sums: Float[Array, "*draws 3"], noise: Float[Array, " draws"]) -> Float[Array, " draws"]:
    """Normal noise in the shape of a gamma law with these cumulants, after Wilson and Hilferty."""
    mean, variance, third = jnp.moveaxis(sums, -1, 0)
    inverse_sd = precision(variance)
    skew = jnp.clip(third * inverse_sd**3, -_MOST_SKEW, _MOST_SKEW)
    u = noise / 6 - skew / 36
    return mean + variance * inverse_sd * u * (6 + skew * u * (6 + 2 * skew * u))


def from_cumulants(
    weights: Float[Tensor, " segments"],
    sums: Float[Tensor, "segments slots scores+1 3"],
    root: Float[Tensor, "slots slots"],
    normals: Float[Tensor, "slots+1 draws"],
) -> Float[Array, "2 draws"]:
    """Totals under the shared scores, then with independent rides."""
    exact = partial(jnp.einsum, precision="highest")
    sums = exact("gk,gsnk->snk", jnp.stack([weights, weights**2, weights**3], 1), sums)
    table = exact("fn,snk->sfk", _spline().astype(sums.dtype), sums[:, :-1])
    place = (exact("st,td->sd", root, normals[:-1]) - SCORES[0]) * ((_FINE - 1) / np.ptp(SCORES))
    nearest = jnp.rint(place).astype(jnp.int32).clip(0, _FINE - 1)
    given = jnp.take_along_axis(table, nearest[..., None], 1, mode="promise_in_bounds").sum(0)
    noise = jnp.asarray(normals[-1])
    return jnp.stack([_gamma(given, noise), _gamma(sums[:, -1].sum(0), noise)])


def from_rides(
    weights: Float[Tensor, " segments"],
    key: Array,
    rides: tuple[Mixture, Contract, PerTrip, Int[Tensor, " trips"], Int[Tensor, " trips"]],
    root: Float[Tensor, "slots slots"],
    normals: Float[Tensor, "slots+1 draws"],
) -> Float[Array, "2 draws"]:
    """The same from each ride's law, contract, shared SD, slot and segment."""
    scores = jnp.matmul(root, normals[:-1], precision="highest")

    @jax.checkpoint
    def add(total: Array, each: PyTree) -> tuple[Array, None]:
        key, (law, contract, sd, slot, segment) = each
        both = given_score(law, jnp.stack([sd, 0 * sd])[:, None], scores[slot][None])
        return total + jnp.asarray(weights)[segment] * draw_payouts(key, both, contract, 1)[0], None

    start = jnp.zeros((2, scores.shape[1]), scores.dtype)
    return jax.lax.scan(add, start, (jax.random.split(key, len(rides[2])), rides))[0]


def standard_normals(seed: int, slots: int, draws: int) -> Float[np.ndarray, "slots+1 draws"]:
    """For each slot's score, and for the rides' own noise."""
    return np.random.default_rng(seed).standard_normal((slots + 1, draws))


def tail_size(draws: int) -> int:
    """How many of some draws a CVaR averages."""
    return max(round(draws * (1 - TAIL_LEVEL)), 1)


def book_losses(
    law: Mixture, contract: Contract, shocks: Shocks, normals: Float[Tensor, "slots+1 draws"]
) -> Float[Array, " draws"]:
    """Draws of a book's payouts less its premiums, differentiable in its terms."""
    each = cumulants_by_score(law, contract, jnp.asarray(shocks.sd))
    sums = jax.ops.segment_sum(each, shocks.slot, len(shocks.root))
    total = from_cumulants(jnp.ones(1, sums.dtype), sums[None], shocks.root, normals)[0]
    return total - sums[:, -1, 0].sum()


def worst_normals(
    law: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> Float[np.ndarray, "slots+1 draws"]:
    """The draws in which a book loses most. They hardly depend on its strikes."""
    normals, losses = _new_losses(law, contract, shocks, seed)
    return normals[:, np.argsort(losses)[-tail_size(len(losses)) :]]


def book_cvar(law: Mixture, contract: Contract, shocks: Shocks, seed: int) -> tuple[float, float]:
    """The mean of the worst `book_losses` over new draws, and its standard error."""
    return cvar_with_error(_new_losses(law, contract, shocks, seed)[1])


def book_cvars(
    law: Mixture, contracts: Sequence[Contract], shocks: Shocks, seed: int
) -> list[float]:
    """`book_cvar` under like contracts, whose worst draws lie in the middle one's worst quarter."""
    normals, losses = _new_losses(law, contracts[len(contracts) // 2], shocks, seed)
    bad, tail = normals[:, np.argsort(losses)[-len(losses) // 4 :]], tail_size(len(losses))
    with jax.enable_x64(True):
        each = (np.asarray(_book_losses(law, x, shocks, bad)) for x in contracts)
        return [float(np.sort(x)[-tail:].mean()) for x in each]


def _new_losses(
    law: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    require(len(shocks.sd) == len(law.means), "the shocks are for another number of trips")
    normals = standard_normals(seed, len(shocks.root), 20_000)
    with jax.enable_x64(True):
        return normals, np.asarray(_book_losses(law, contract, shocks, normals))


_book_losses = jax.jit(book_losses)
