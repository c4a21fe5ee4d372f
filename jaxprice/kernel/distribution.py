"""A Gaussian mixture's distribution function, its inverse, and its score."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp

from jaxprice.kernel.contract import Contract
from jaxprice.kernel.cpu import fuse_outputs
from jaxprice.kernel.meter import Meter
from jaxprice.kernel.mixture import (
    Component,
    Gaussians,
    components,
    expect,
    metered_fare,
    weighted_sum,
)
from jaxprice.kernel.normal import inverse_sd_of, standardise, tail, tail_mean, tail_moment
from jaxprice.kernel.roots import decreasing_root
from jaxprice.kernel.shapes import PerTrip, Tensor


def survival(forecast: Gaussians, duration: PerTrip) -> PerTrip:
    """The chance of taking at least `duration` seconds."""
    found = expect(forecast, lambda mean, variance: tail_moment(mean, variance, duration, 0))
    return jnp.where(jnp.isnan(duration - forecast.mean), jnp.nan, found)


def quantile(forecast: Gaussians, level: PerTrip) -> PerTrip:
    """The duration that a trip stays under with probability `level`."""
    return _quantile(forecast, components(forecast), level)


def fare_quantile(forecast: Gaussians, contract: Contract, level: PerTrip) -> PerTrip:
    """The fare that a trip stays under with probability `level`."""
    fares = metered_fare(forecast, contract)
    if isinstance(contract.tariff, Meter):  # which has too many pieces to write out
        parts = [cast(Component, tuple(jnp.moveaxis(x, -1, 0) for x in fares))]
    else:
        parts = components(fares)
    found = _quantile(fares, parts, level)
    return jnp.maximum(found, 0 if contract.minimum_fare is None else contract.minimum_fare)


def _quantile(forecast: Gaussians, parts: list[Component], level: PerTrip) -> PerTrip:
    """For a mixture whose components are `parts`. One part may stack many along a first axis."""
    is_stacked = len(parts) < forecast.means.shape[-1]

    def over_all(operation: Callable[..., Tensor], each: Iterable[Tensor]) -> Tensor:
        found = reduce(operation, each)
        return operation.reduce(found) if is_stacked else found  # type: ignore[attr-defined]

    # Work in the nearer tail, where probabilities keep their relative accuracy.
    side = jnp.where(level < 0.5, -1, 1).astype(level.dtype)
    beyond = jnp.where(level < 0.5, level, 1 - level)
    score = -jax.scipy.special.ndtri(beyond)
    parts = [(weight, side * mean, variance) for weight, mean, variance in parts]
    middle = over_all(jnp.add, (weight * mean for weight, mean, _ in parts))
    own = [mean + score * (variance * inverse_sd_of(variance)) for _, mean, variance in parts]
    if len(parts) == 1 and not is_stacked:
        return own[0] * side + 0 * middle
    spread = over_all(jnp.add, (w * (v + (m - middle) ** 2) for w, m, v in parts))
    low, high = over_all(jnp.minimum, own), over_all(jnp.maximum, own)
    guess = jnp.clip(middle + score * jnp.sqrt(spread), low, high)
    low = jnp.where(jnp.isnan(guess), guess, low)
    parts = [(weight, mean, inverse_sd_of(variance)) for weight, mean, variance in parts]
    if not is_stacked:  # All that the search starts from shares one loop, in place of one for each.
        start, layout = jax.tree.flatten((low, high, guess, parts))
        low, high, guess, parts = jax.tree.unflatten(
            layout, fuse_outputs(tuple(jnp.broadcast_arrays(*start)))
        )

    def curve(x: PerTrip) -> PerTrip:
        x = x[None] if is_stacked else x
        return over_all(jnp.add, (w * tail(standardise(x - m, s))[0] for w, m, s in parts))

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
