"""The city's level: a sum of factors that revert at their own rates, followed by Kalman's filter.

Each factor is an Ornstein–Uhlenbeck process. A level of 0.1 means that trips take 10% longer than
the law says. The factors are the shocks that all rides share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.kernel import Tensor, namespace

FACTORS, FAST_FACTORS = 4, 2
_SURPRISE = 4.0
"""SDs beyond which an observation's pull stops growing."""

_UNREST_DAYS = 20
_LEAST_NOISE = 0.003**2  # however many trips end at once


class Dynamics(NamedTuple):
    """How the factors move, fastest first, and how much a trip says about them."""

    hours: Float[Tensor, " factors"]  # in which each reverts by a factor of e
    sd: Float[Tensor, " factors"]  # in the long run
    noise: Float[Tensor, ""]  # a trip's own variance, over the law's


class Belief(NamedTuple):
    """A normal law for the factors."""

    mean: Float[Tensor, "*times factors"]
    covariance: Float[Tensor, "*times factors factors"]


class Readings(NamedTuple):
    """The trips that ended in each of some ticks."""

    wait: Float[Tensor, " ticks"]  # hours since the tick before
    weight: Float[Tensor, " ticks"]  # the sum of 1 / relative variance; zero for padding
    level: Float[Tensor, " ticks"]  # the weighted mean of duration / forecast − 1


def ignorance(dynamics: Dynamics) -> Belief:
    """The belief before any trip, to which every belief reverts."""
    xp = namespace(dynamics.sd)
    return Belief(xp.zeros_like(dynamics.sd), xp.diag(dynamics.sd**2))


def _kept(dynamics: Dynamics, hours: Float[Tensor, "*times"]) -> Float[Tensor, "*times factors"]:
    return namespace(hours, dynamics.hours).exp(-hours[..., None] / dynamics.hours)


def aged(dynamics: Dynamics, belief: Belief, hours: Float[Tensor, "*times"]) -> Belief:
    """The belief some hours later, with no news."""
    kept = _kept(dynamics, hours)
    usual = ignorance(dynamics).covariance
    covariance = usual + (belief.covariance - usual) * kept[..., None] * kept[..., None, :]
    return Belief(belief.mean * kept, covariance)


def expected_level(
    dynamics: Dynamics, belief: Belief, hours: Float[np.ndarray, " times"]
) -> tuple[Float[np.ndarray, "times factors"], Float[np.ndarray, " times"]]:
    """The means of the `aged` factors and the variance of their sum."""
    kept, usual = _kept(dynamics, hours), ignorance(dynamics).covariance
    known = np.einsum("...i,...ij,...j->...", kept, usual - belief.covariance, kept)
    return np.multiply(belief.mean, kept), np.sum(usual) - known


def level_covariance(
    dynamics: Dynamics, belief: Belief, hours: Float[np.ndarray, " times"]
) -> Float[np.ndarray, "times times"]:
    """Between the city's levels at each pair of later times."""
    kept, usual = _kept(dynamics, hours), ignorance(dynamics).covariance
    unknown = _kept(dynamics, np.abs(hours[:, None] - hours)) @ dynamics.sd**2
    return np.asarray(unknown - kept @ (usual - belief.covariance) @ kept.T)


def next_unrest(
    dynamics: Dynamics,
    belief: Belief,
    unrest: float,
    hours: Float[np.ndarray, " times"],
    level: float,
    weight: float,
) -> float:
    """The shocks' size over their fitted size, after a day whose trips read `level` at these hours.

    Calm weeks of training understate the rest of a year. So each day's surprise nudges the size
    toward that at which surprises have the variance foretold, but never below 1.
    """
    shared = unrest**2 * level_covariance(dynamics, belief, hours).mean()
    variance = shared + dynamics.noise / weight
    surprise = abs(level - expected_level(dynamics, belief, hours)[0].sum(1).mean()) / variance**0.5
    excess = 0.5 * (min(surprise, _SURPRISE) ** 2 - 1)
    return max(unrest * float(np.exp(excess * shared / variance / _UNREST_DAYS)), 1.0)


def follow(
    dynamics: Dynamics, start: Belief, readings: Readings
) -> tuple[Belief, Float[Array, " ticks"]]:
    """The belief after each reading, and minus the log likelihood of each, with heavy tails."""

    def step(belief: Belief, reading: Readings) -> tuple[Belief, tuple[Belief, Tensor, Tensor]]:
        mean, covariance = aged(dynamics, belief, reading.wait)
        shared, error = covariance.sum(1), reading.level - mean.sum()
        own = dynamics.noise + _LEAST_NOISE * reading.weight
        precision = reading.weight / (own + reading.weight * shared.sum())
        gain = shared * precision
        pull = error * jax.lax.rsqrt(jnp.maximum(error**2 * precision / _SURPRISE**2, 1))
        belief = Belief(mean + gain * pull, covariance - gain[:, None] * shared)
        return belief, (belief, error, precision)

    beliefs, error, precision = jax.lax.scan(step, start, readings)[1]
    precision = jnp.where(readings.weight > 0, precision, 1)
    # Student's t with 30 degrees of freedom.
    return beliefs, 15.5 * jnp.log1p(error**2 * precision / 28) - 0.5 * jnp.log(precision)
