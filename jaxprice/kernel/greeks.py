"""The premium's derivatives, by autodiff."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.kernel import gaussian
from jaxprice.kernel.gaussian import Contract
from jaxprice.kernel.mixture import Component, Mixture, premium, weighted_sum
from jaxprice.kernel.normal import precision


class Greeks(NamedTuple):
    """The premium and its derivatives, each with the strike held fixed."""

    premium: Array
    d_strike: Array
    d_zeta: Array
    d_variance: Array  # per s²; stretches a mixture about its mean
    d_mean: Array  # per second; shifts a mixture
    d_rate: Array  # per unit of yearly rate
    d2_strike: Array


def greeks(law: Mixture, contract: Contract, *, d_rate: bool = True) -> Greeks:
    """Every Greek, from one reverse pass and a forward pass over it for the second derivative.

    Without `d_rate`, that field is None for a contract free of interest.
    """
    ones = jnp.ones_like(jax.eval_shape(premium, law, contract))
    free = contract.rate is None and d_rate
    rate = gaussian.NoInterest(jnp.zeros((), ones.dtype)) if free else contract.rate

    # Each trip gets its own copy of a shared term, or its derivative would be summed over trips.
    strike, components, terms = jax.tree.map(
        lambda x: jnp.broadcast_to(x, ones.shape),
        (contract.strike, law.components, {"zeta": contract.zeta, "rate": rate}),
    )

    def price(strike: Array, components: list[Component], terms: dict[str, Any]) -> Array:
        return weighted_sum(components, gaussian.premium, contract._replace(strike=strike, **terms))

    def first_order(strike: Array) -> Greeks:
        value, pull_back = jax.vjp(price, strike, components, terms)
        d_strike, d_components, d_terms = pull_back(ones)
        _, d_means, d_variances = zip(*d_components, strict=True)
        return Greeks(
            premium=value,
            d_strike=d_strike,
            d_zeta=d_terms["zeta"],
            d_variance=_stretch(law, d_means, d_variances),
            d_mean=reduce(jnp.add, d_means),
            d_rate=d_terms["rate"].zero if free else d_terms["rate"],
            d2_strike=d_strike,
        )

    first, second = jax.jvp(first_order, (strike,), (ones,))
    return first._replace(d2_strike=second.d_strike)


def _stretch(law: Mixture, d_means: tuple[Array, ...], d_variances: tuple[Array, ...]) -> Array:
    """The derivative in total variance, as the law is stretched about its mean."""
    if len(d_means) == 1:
        return d_variances[0]
    in_log_variance = reduce(
        jnp.add,
        (
            0.5 * (mean - law.mean) * d_mean + variance * d_variance
            for (_, mean, variance), d_mean, d_variance in zip(
                law.components, d_means, d_variances, strict=True
            )
        ),
    )
    inverse = precision(law.variance) ** 2
    return jnp.where(inverse > 0, in_log_variance * inverse, reduce(jnp.add, d_variances))
