"""The premium's derivatives, by autodiff."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.kernel import gaussian
from jaxprice.kernel.contract import Contract
from jaxprice.kernel.mixture import Component, Gaussians, components, premium, weighted_sum
from jaxprice.kernel.normal import inverse_sd_of
from jaxprice.kernel.shapes import PerTrip


class Greeks(NamedTuple):
    """The premium and its derivatives, each `[*trips]`. The strike is held fixed in the others.

    Attributes:
        premium: the discounted expected payout.
        d_strike: its derivative in the strike.
        d_zeta: its derivative in the cutoff ζ.
        d_variance: its derivative in the duration's variance, per second². A mixture is stretched
            about its mean.
        d_mean: its derivative in the mean duration, per second. A mixture is shifted as a whole.
        d_rate: its derivative in the yearly interest rate.
        d2_strike: its second derivative in the strike.
    """

    premium: PerTrip
    d_strike: PerTrip
    d_zeta: PerTrip
    d_variance: PerTrip
    d_mean: PerTrip
    d_rate: PerTrip
    d2_strike: PerTrip


def all_greeks(forecast: Gaussians, contract: Contract, *, d_rate: bool = True) -> Greeks:
    """Every Greek, from one reverse pass and a forward pass over it for the second derivative.

    Without `d_rate`, that field is None for a contract free of interest.
    """
    ones = jnp.ones_like(jax.eval_shape(premium, forecast, contract))
    free = contract.rate is None and d_rate
    rate = {"rate_probe": jnp.zeros((), ones.dtype)} if free else {"rate": contract.rate}

    # Each trip gets its own copy of a shared term, or its derivative would be summed over trips.
    strike, parts, terms = jax.tree.map(
        lambda x: jnp.broadcast_to(x, ones.shape),
        (contract.strike, components(forecast), {"zeta": contract.zeta} | rate),
    )

    def price(strike: PerTrip, parts: list[Component], terms: dict[str, Any]) -> PerTrip:
        return weighted_sum(parts, gaussian.premium, contract._replace(strike=strike, **terms))

    def first_order(strike: PerTrip) -> Greeks:
        value, pull_back = jax.vjp(price, strike, parts, terms)
        d_strike, d_components, d_terms = pull_back(ones)
        _, d_means, d_variances = zip(*d_components, strict=True)
        return Greeks(
            premium=value,
            d_strike=d_strike,
            d_zeta=d_terms["zeta"],
            d_variance=_stretch(forecast, d_means, d_variances),
            d_mean=reduce(jnp.add, d_means),
            d_rate=d_terms["rate_probe" if free else "rate"],
            d2_strike=d_strike,
        )

    first, second = jax.jvp(first_order, (strike,), (ones,))
    return first._replace(d2_strike=second.d_strike)


def _stretch(
    forecast: Gaussians, d_means: tuple[PerTrip, ...], d_variances: tuple[PerTrip, ...]
) -> PerTrip:
    """The derivative in the total variance, as the mixture is stretched about its mean."""
    if len(d_means) == 1:
        return d_variances[0]
    in_log_variance = reduce(
        jnp.add,
        (
            0.5 * (mean - forecast.mean) * d_mean + variance * d_variance
            for (_, mean, variance), d_mean, d_variance in zip(
                components(forecast), d_means, d_variances, strict=True
            )
        ),
    )
    inverse = inverse_sd_of(forecast.variance) ** 2
    return jnp.where(inverse > 0, in_log_variance * inverse, reduce(jnp.add, d_variances))
