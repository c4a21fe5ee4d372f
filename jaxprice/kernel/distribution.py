"""A Gaussian mixture's distribution function, its inverse, and its score."""

import math
from functools import reduce

import jax
import jax.numpy as jnp

from jaxprice.kernel.cpu import fuse_outputs
from jaxprice.kernel.mixture import Component, Gaussians, components, expect, weighted_sum
from jaxprice.kernel.normal import inverse_sd_of, standardise, tail, tail_mean, tail_moment
from jaxprice.kernel.roots import decreasing_root
from jaxprice.kernel.shapes import PerTrip


def survival(forecast: Gaussians, duration: PerTrip) -> PerTrip:
    """The chance of taking at least `duration` seconds."""
    found = expect(forecast, lambda mean, variance: tail_moment(mean, variance, duration, 0))
    return jnp.where(jnp.isnan(duration - forecast.mean), jnp.nan, found)


def quantile(forecast: Gaussians, level: PerTrip) -> PerTrip:
    """The duration that a trip stays under with probability `level`."""
    # Work in the nearer tail, where probabilities keep their relative accuracy.
    side = jnp.where(level < 0.5, -1, 1).astype(level.dtype)
    beyond = jnp.where(level < 0.5, level, 1 - level)
    score, middle = -jax.scipy.special.ndtri(beyond), side * forecast.mean
    parts: list[Component] = [
        (weight, side * mean, variance) for weight, mean, variance in components(forecast)
    ]
    own = [mean + score * (variance * inverse_sd_of(variance)) for _, mean, variance in parts]
    if len(parts) == 1:
        return side * (own[0] + 0 * middle)
    low, high = reduce(jnp.minimum, own), reduce(jnp.maximum, own)
    guess = jnp.clip(middle + score * jnp.sqrt(forecast.variance), low, high)
    low = jnp.where(jnp.isnan(guess), guess, low)
    parts = [(weight, mean, inverse_sd_of(variance)) for weight, mean, variance in parts]
    # All that the search starts from shares one loop, in place of a loop for each array.
    start, layout = jax.tree.flatten((low, high, guess, parts))
    low, high, guess, parts = jax.tree.unflatten(
        layout, fuse_outputs(tuple(jnp.broadcast_arrays(*start)))
    )

    def curve(x: PerTrip) -> PerTrip:
        return weighted_sum(
            parts, lambda mean, inverse_sd: tail(standardise(x - mean, inverse_sd))[0]
        )

    return side * decreasing_root(curve, beyond, low, high, guess)


def crps(forecast: Gaussians, observed: PerTrip) -> PerTrip:
    """The continuous ranked probability score E|T − y| − E|T − T′|/2."""
    return crps_of_components(components(forecast), observed)


def crps_of_components(parts: list[Component], observed: PerTrip) -> PerTrip:
    """`crps`, from a mixture's `components`."""

    def size(mean: PerTrip, variance: PerTrip) -> PerTrip:
        return 2 * tail_mean(mean, variance, jnp.zeros_like(variance)) - mean

    found = weighted_sum(parts, lambda mean, variance: size(mean - observed, variance))
    for k, (weight, mean, variance) in enumerate(parts):
        found -= weight**2 * variance * inverse_sd_of(variance) * math.pi**-0.5
        for other, its_mean, its_variance in parts[:k]:
            found -= weight * other * size(mean - its_mean, variance + its_variance)
    return found
