"""The city's level: a sum of factors that revert at their own rates, followed by a Kalman filter.

Each factor is an Ornstein–Uhlenbeck process. A level of 0.1 means that trips take about 10% longer
than usual. The factors are the shocks that all rides share.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxprice.kernel import PerTrip, Tensor, exp, namespace, total

FAST_FACTORS = 2
"""The first so many factors are jams, to which some trips are more exposed than others."""

MOST_SDS = 4.0
"""A surprise of more SDs than this moves a belief no further than one of this many."""

_LEAST_NOISE = 0.003**2  # the variance of an observation, however many trips are in it


class Dynamics(NamedTuple):
    """The parameters of the factors, fastest first, and of the noise in observing them."""

    hours: Float[Tensor, " factors"]  # in which each reverts by a factor of e
    sd: Float[Tensor, " factors"]  # in the long run
    noise: Float[Tensor, ""]  # a trip's own variance, over its forecast's


class Belief(NamedTuple):
    """A normal distribution for the factors."""

    mean: Float[Tensor, "*times factors"]
    covariance: Float[Tensor, "*times factors factors"]


class News(NamedTuple):
    """What is known of the city, as of the latest finished trip."""

    tick: Float[Tensor, "*times"]  # in which that trip ended
    city: Belief  # at that tick
    volatility: Float[Tensor, "*times"]  # see `next_volatility`


def stationary(dynamics: Dynamics) -> Belief:
    """The factors' long-run distribution: the belief before any trip, and long after the last."""
    xp = namespace(dynamics.sd)
    return Belief(xp.zeros_like(dynamics.sd), xp.diag(dynamics.sd**2))


def predict(dynamics: Dynamics, belief: Belief, hours: Float[Tensor, ""]) -> Belief:
    """The belief some hours later."""
    left, usual = jnp.exp(-hours / dynamics.hours), stationary(dynamics).covariance
    return Belief(belief.mean * left, usual + (belief.covariance - usual) * jnp.outer(left, left))


def condition_on(
    belief: Belief, error: Float[Tensor, ""], precision: Float[Tensor, ""]
) -> tuple[Belief, Float[Tensor, ""]]:
    """The belief after an error in its level is seen, and the precision of that surprise.

    `precision` is that of the noise in the error, and may be zero.
    """
    with_level = belief.covariance.sum(1)
    precision = precision / (1 + precision * (_LEAST_NOISE + with_level.sum()))
    gain = with_level * precision
    clipped = error * jax.lax.rsqrt(jnp.maximum(error**2 * precision / MOST_SDS**2, 1))
    covariance = belief.covariance - gain[:, None] * with_level
    return Belief(belief.mean + gain * clipped, covariance), precision


def expected_level(
    dynamics: Dynamics, belief: Belief, hours: PerTrip
) -> tuple[list[PerTrip], PerTrip]:
    """Each factor's mean after some hours, and the variance of their sum.

    This is `predict` for many times at once, factor by factor so that it vectorises over them.
    """
    usual, left = stationary(dynamics).covariance, [exp(hours * (-1 / x)) for x in dynamics.hours]
    explained = (
        (1 if i == j else 2) * left[i] * left[j] * (usual[i, j] - belief.covariance[..., i, j])
        for i, j in combinations_with_replacement(range(len(left)), 2)
    )
    means = [belief.mean[..., i] * own for i, own in enumerate(left)]
    return means, usual.sum() - total(explained)


def level_covariance(
    dynamics: Dynamics, belief: Belief, hours: Float[Tensor, " times"]
) -> Float[Tensor, "times times"]:
    """The covariance between the city's levels at each pair of times, in hours from a belief."""
    xp = namespace(hours)
    left, apart = (
        xp.exp(-xp.abs(x)[..., None] / dynamics.hours) for x in (hours, hours[:, None] - hours)
    )
    return (
        apart @ dynamics.sd**2
        - left @ (stationary(dynamics).covariance - belief.covariance) @ left.T
    )
