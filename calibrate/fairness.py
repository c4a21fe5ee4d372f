"""A penalty that holds a fit to fair prices, which the best score alone does not give."""

import jax.numpy as jnp

from jaxprice.kernel import (
    Component,
    Gaussians,
    PerTrip,
    Scalar,
    components,
    moments,
    row_wise,
    tail_mean,
    total,
    weighted_sum,
)

STRIKES = (0.0, 1.2, 2.4)
"""The strikes at which premiums are held to payouts, in SDs above each trip's mean."""

_PENALTY_WEIGHT = 10.0  # how many times its own statistical weight each condition gets


def _payout_error(parts: list[Component], outcome: PerTrip, sds: float) -> PerTrip:
    """What a strike so many SDs above the mean paid, less its premium."""
    middle, variance = moments(parts)
    strike = middle + sds * jnp.sqrt(variance)
    premium = weighted_sum(parts, lambda m, v: tail_mean(m - strike, v, jnp.zeros_like(v)))
    return jnp.maximum(outcome - strike, 0) - premium


def unfairness(forecast: Gaussians, outcome: PerTrip, count: Scalar) -> Scalar:
    """How far the first `count` trips' mean and premiums are from what happened, as a mean loss."""
    used, parts = jnp.arange(len(outcome)) < count, components(forecast)
    payouts = [row_wise(_payout_error, parts, outcome, sds) for sds in STRIKES]
    errors = [used * x for x in (outcome - forecast.mean, *payouts)]
    return (
        0.5 * _PENALTY_WEIGHT * total(x.sum() ** 2 / ((x**2).sum() + 1e-9) for x in errors) / count
    )
