"""The loss that forecasts are trained on."""

from functools import reduce

import jax
import jax.numpy as jnp

from jaxprice.kernel import (
    Component,
    Gaussians,
    PerTrip,
    Tensor,
    Term,
    as_floats,
    check_shapes,
    clip,
    components,
    crps_of_components,
    exp,
    inverse_sqrt,
    log,
    row_wise,
)

LIKELIHOOD_SHARE = 0.5
"""CRPS sees the middle of a distribution and the likelihood its tails; premiums depend on both."""

_NEGLIGIBLE = -1000.0  # a logarithm whose exponential is zero, and within the range of `exp`


def _log_density(parts: list[Component], duration: Tensor) -> Tensor:
    exponents = [-0.5 * ((duration - mean) * inverse_sqrt(v)) ** 2 for _, mean, v in parts]
    largest = jax.lax.stop_gradient(reduce(jnp.maximum, exponents))
    scaled = (
        w * inverse_sqrt(v) * exp(clip(x - largest, _NEGLIGIBLE))
        for (w, _, v), x in zip(parts, exponents, strict=True)
    )
    return largest + log(reduce(jnp.add, scaled))


def _loss(parts: list[Component], duration: PerTrip, scale: Term, log_scale: Term) -> PerTrip:
    score, likelihood = crps_of_components(parts, duration) / scale, _log_density(parts, duration)
    return (1 - LIKELIHOOD_SHARE) * score - LIKELIHOOD_SHARE * (likelihood + log_scale)


def forecast_loss(forecast: Gaussians, duration: PerTrip, scale: Term | None = None) -> PerTrip:
    """The training loss: half the scaled CRPS, plus half the negative log likelihood.

    Both are proper scores, so the true distribution has the lowest expected loss. This is a pure
    JAX function, for `fit` or for a training loop of your own.

    Args:
        forecast: a `jaxprice.Mixture` of `[trips, components]`, as from `Law.forecast`.
        duration: the seconds that each trip took, `[trips]`.
        scale: a typical CRPS in seconds, which frees the loss of units. The default is a tenth of
            the mean duration.

    Returns:
        Each trip's loss, `[trips]`.

    Examples:
        >>> from jaxprice import Mixture
        >>> near, far = (Mixture.normal(jnp.array([mean]), 60.0**2) for mean in (610.0, 700.0))
        >>> [round(float(forecast_loss(x, jnp.array([600.0]))[0]), 2) for x in (near, far)]
        [0.13, 1.27]
    """
    forecast, duration = jax.tree.map(jnp.asarray, forecast), jnp.asarray(as_floats(duration))
    check_shapes(forecast.mean, duration)
    scale = 0.1 * duration.mean() if scale is None else scale
    return row_wise(_loss, components(forecast), duration, scale, jnp.log(scale))
