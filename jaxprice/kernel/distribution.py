"""A Gaussian mixture's distribution function, its inverse, and its score."""

import math
from functools import reduce

import jax
import jax.numpy as jnp

from jaxprice.kernel.mixture import Component, Gaussians, components, expect, weighted_sum
from jaxprice.kernel.normal import precision, standardise, tail, tail_mean, tail_moment
from jaxprice.kernel.roots import Join, falling_root
from jaxprice.kernel.shapes import PerTrip


def survival(law: Gaussians, duration: PerTrip) -> PerTrip:
    """The chance of taking at least `duration` seconds."""
    found = expect(law, lambda mean, variance: tail_moment(mean, variance, duration, 0))
    return jnp.where(jnp.isnan(duration - law.mean), jnp.nan, found)


def quantile(law: Gaussians, level: PerTrip, join: Join = lambda same: same) -> PerTrip:
    """The duration that a trip stays under with probability `level`. See `falling_root`."""
    # Work in the nearer tail, where probabilities keep their relative accuracy.
    side = jnp.where(level < 0.5, -1, 1).astype(level.dtype)
    beyond = jnp.where(level < 0.5, level, 1 - level)
    score, middle = -jax.scipy.special.ndtri(beyond), side * law.mean
    parts: list[Component] = [
        (weight, side * mean, variance) for weight, mean, variance in components(law)
    ]
    own = [mean + score * (variance * precision(variance)) for _, mean, variance in parts]
    if len(parts) == 1:
        return side * (own[0] + 0 * middle)
    low, high = reduce(jnp.minimum, own), reduce(jnp.maximum, own)
    guess = jnp.clip(middle + score * jnp.sqrt(law.variance), low, high)
    parts = [(weight, mean, precision(variance)) for weight, mean, variance in parts]

    def curve(x: PerTrip) -> PerTrip:
        return weighted_sum(
            parts, lambda mean, inverse_sd: tail(standardise(x - mean, inverse_sd))[0]
        )

    low = jnp.where(jnp.isnan(guess), guess, low)
    return side * falling_root(curve, beyond, low, high, guess, join)


def crps(law: Gaussians, observed: PerTrip) -> PerTrip:
    """The continuous ranked probability score E|T − y| − E|T − T′|/2."""
    return crps_of_components(components(law), observed)


def crps_of_components(parts: list[Component], observed: PerTrip) -> PerTrip:
    """`crps`, from a mixture's `components`."""

    def size(mean: PerTrip, variance: PerTrip) -> PerTrip:
        return 2 * tail_mean(mean, variance, jnp.zeros_like(variance)) - mean

    found = weighted_sum(parts, lambda mean, variance: size(mean - observed, variance))
    for k, (weight, mean, variance) in enumerate(parts):
        found -= weight**2 * variance * precision(variance) * math.pi**-0.5
        for other, its_mean, its_variance in parts[:k]:
            found -= weight * other * size(mean - its_mean, variance + its_variance)
    return found
