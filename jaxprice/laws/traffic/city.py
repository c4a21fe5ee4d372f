"""The city's level: a sum of factors that revert at their own rates, followed by a Kalman filter.

Each factor is an Ornstein–Uhlenbeck process. A level of 0.1 means that trips take 10% longer than
the law says. The factors are the shocks that all rides share.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.kernel import PerTrip, Tensor, exp, namespace, total

FACTORS, FAST_FACTORS = 4, 2
_MOST_SDS = 4.0
"""A surprise of more SDs than this moves a belief no further than one of this many."""

_VOLATILITY_DAYS = 20  # over which the size of shocks follows the size of surprises
_LEAST_NOISE = 0.003**2  # the variance of an observation, however many trips are in it


class Dynamics(NamedTuple):
    """The parameters of the factors, fastest first, and of the noise in observing them."""

    hours: Float[Tensor, " factors"]  # in which each reverts by a factor of e
    sd: Float[Tensor, " factors"]  # in the long run
    noise: Float[Tensor, ""]  # a trip's own variance, over the law's


class Belief(NamedTuple):
    """A normal distribution for the factors."""

    mean: Float[Tensor, "*times factors"]
    covariance: Float[Tensor, "*times factors factors"]


class Observations(NamedTuple):
    """The trips that ended in each of some ticks."""

    wait: Float[Tensor, " ticks"]  # hours since the tick before
    weight: Float[Tensor, " ticks"]  # the sum of 1 / relative variance; zero for padding
    level: Float[Tensor, " ticks"]  # the weighted mean of duration / forecast − 1


def stationary(dynamics: Dynamics) -> Belief:
    """The factors' long-run distribution: the belief before any trip, and long after the last."""
    xp = namespace(dynamics.sd)
    return Belief(xp.zeros_like(dynamics.sd), xp.diag(dynamics.sd**2))


def decay(dynamics: Dynamics, hours: Float[Tensor, "*times"]) -> list[Float[Tensor, "*times"]]:
    """The share of each factor that is left after some hours."""
    return [exp(hours * (-1 / own)) for own in dynamics.hours]


def predict(long_run: Belief, belief: Belief, left: Float[Array, " factors"]) -> Belief:
    """The Kalman filter's prediction step. `left` is each factor's `decay` since the belief."""
    usual = long_run.covariance
    covariance = usual + (belief.covariance - usual) * jnp.outer(left, left)
    return Belief(belief.mean * left, covariance)


def expected_level(
    dynamics: Dynamics, belief: Belief, left: list[PerTrip]
) -> tuple[list[PerTrip], PerTrip]:
    """Each factor's mean after some `decay`, and the variance of their sum, in NumPy or JAX.

    This is `predict` for many times at once, factor by factor so that it vectorises over them.
    """
    usual = stationary(dynamics).covariance
    explained = (
        (1 if i == j else 2) * left[i] * left[j] * (usual[i, j] - belief.covariance[..., i, j])
        for i, j in combinations_with_replacement(range(len(left)), 2)
    )
    means = [belief.mean[..., i] * own for i, own in enumerate(left)]
    return means, usual.sum() - total(explained)


def level_covariance(
    dynamics: Dynamics, belief: Belief, hours: Float[np.ndarray, " times"]
) -> Float[np.ndarray, "times times"]:
    """The covariance between the city's levels at each pair of times, in hours from a belief."""
    left, usual = np.stack(decay(dynamics, np.abs(hours)), -1), stationary(dynamics).covariance
    prior = np.stack(decay(dynamics, np.abs(hours[:, None] - hours)), -1) @ dynamics.sd**2
    return np.asarray(prior - left @ (usual - belief.covariance) @ left.T)


def next_volatility(
    dynamics: Dynamics,
    belief: Belief,
    volatility: float,
    hours: Float[np.ndarray, " times"],
    level: float,
    weight: float,
) -> float:
    """The size of shocks over their fitted size, after one more day.

    Calm weeks of training understate the rest of a year. So each day's surprise nudges the size
    toward that at which surprises have the variance predicted, but never below 1.

    Args:
        belief: at the start of the day.
        hours: when the day's trips ended, counted from that belief.
        level: their weighted mean of duration / forecast − 1.
        weight: the sum of their weights.
    """
    shared = volatility**2 * level_covariance(dynamics, belief, hours).mean()
    variance = shared + dynamics.noise / weight
    expected = np.sum(expected_level(dynamics, belief, decay(dynamics, hours))[0], 0).mean()
    excess = 0.5 * (min(abs(level - expected) / variance**0.5, _MOST_SDS) ** 2 - 1)
    return max(volatility * float(np.exp(excess * shared / variance / _VOLATILITY_DAYS)), 1.0)


def kalman_filter(
    dynamics: Dynamics, start: Belief, observations: Observations
) -> tuple[Belief, Float[Array, " ticks"]]:
    """The belief after each observation, and minus the log likelihood of each.

    Both allow for outliers: surprises are clipped, and scored by Student's t.
    """
    # All that does not depend on the belief is found before the loop, whose steps are slow.
    long_run, left = stationary(dynamics), jnp.stack(decay(dynamics, observations.wait), 1)
    noise = dynamics.noise + _LEAST_NOISE * observations.weight

    def step(
        belief: Belief, given: tuple[Observations, Array, Tensor]
    ) -> tuple[Belief, tuple[Belief, Tensor, Tensor]]:
        seen, left, noise = given
        mean, covariance = predict(long_run, belief, left)
        with_level, error = covariance.sum(1), seen.level - mean.sum()
        precision = seen.weight / (noise + seen.weight * with_level.sum())
        gain = with_level * precision
        clipped = error * jax.lax.rsqrt(jnp.maximum(error**2 * precision / _MOST_SDS**2, 1))
        belief = Belief(mean + gain * clipped, covariance - gain[:, None] * with_level)
        return belief, (belief, error, precision)

    beliefs, error, precision = jax.lax.scan(step, start, (observations, left, noise))[1]
    precision = jnp.where(observations.weight > 0, precision, 1)
    # Student's t with 30 degrees of freedom.
    return beliefs, 15.5 * jnp.log1p(error**2 * precision / 28) - 0.5 * jnp.log(precision)
