"""A fare guarantee when the trip's duration is normal. Every closed form is a sum of these."""

from functools import partial

import jax.numpy as jnp

from jaxprice.kernel.contract import Contract
from jaxprice.kernel.elementary import zero_with_gradient
from jaxprice.kernel.fares import Normal, fare_moments, is_valid
from jaxprice.kernel.meter import Meter
from jaxprice.kernel.normal import tail_mean
from jaxprice.kernel.pieces import piecewise
from jaxprice.kernel.shapes import PerTrip, Term

YEAR = 365 * 86_400


def discounted(
    mean: PerTrip, variance: PerTrip, contract: Contract
) -> tuple[PerTrip, PerTrip, PerTrip]:
    """The expected discount factor, then the mean and variance of the meter less K under it.

    Weighting by e^(−r·T) leaves a normal fare normal, and lowers its mean by r times its covariance
    with T. The factor is NaN where an input is invalid, which carries through to every price.
    """
    factor = jnp.where(is_valid(mean, variance, contract), jnp.ones_like(mean), jnp.nan)
    fare, fare_variance, covariance = fare_moments(mean, variance, contract)
    if (yearly := contract.rate_probe if contract.rate is None else contract.rate) is not None:
        r = yearly * (1 / YEAR)
        decay, shift = r * (contract.lead + mean - 0.5 * r * variance), r * covariance
        if contract.rate is None:
            decay, shift = zero_with_gradient(decay), zero_with_gradient(shift)
        factor, fare = factor * jnp.exp(-decay), fare - shift
    return factor, fare - contract.strike, fare_variance


def payout_moment(mean: PerTrip, variance: PerTrip, contract: Contract, power: int) -> PerTrip:
    """The mean of a power of the discounted payout."""
    if isinstance(contract.tariff, Meter):
        whole = Normal(mean, variance, contract)
        return piecewise(partial(payout_moment, power=power), [(1.0, whole)])
    if power != 1:
        contract = contract._replace(rate=None if contract.rate is None else power * contract.rate)
    factor, overrun, fare_variance = discounted(mean, variance, contract)
    return factor * contract.window.expect(overrun, fare_variance, power)


def premium(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """R, the discounted expected payout."""
    return payout_moment(mean, variance, contract, 1)


def exercise_probability(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The chance that the guarantee pays, or that an upfront price is honoured."""
    return payout_moment(mean, variance, contract._replace(rate=None), 0)


def payout_beyond(mean: PerTrip, variance: PerTrip, contract: Contract, kept: PerTrip) -> PerTrip:
    """E[(payout − kept)⁺] for the discounted payout, where `kept` is at least 0."""
    factor, overrun, fare_variance = discounted(mean, variance, contract)
    kept = kept / factor  # as if every duration were discounted as the mean is
    return factor * contract.window.less(kept).expect(overrun - kept, fare_variance)


def shortfall(mean: PerTrip, variance: PerTrip, level: Term) -> PerTrip:
    """E[(level − X)⁺] for X ~ N(mean, variance)."""
    return tail_mean(level - mean, variance, jnp.zeros_like(variance))


def rebate(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The discounted mean of min(K, P): what it costs to take K off the fare."""
    factor, overrun, fare_variance = discounted(mean, variance, contract)
    unused, floor = shortfall(overrun, fare_variance, 0), contract.window.floor
    if floor is not None:
        unused -= shortfall(overrun, fare_variance, jnp.minimum(floor, 0))
    return factor * (contract.strike - unused)


def discount_factor(duration: PerTrip, contract: Contract) -> PerTrip:
    """The value today of one unit paid at the end of a trip of `duration` seconds."""
    if contract.rate is None:
        return jnp.ones_like(duration)
    return jnp.exp(-contract.rate * (1 / YEAR) * (contract.lead + duration))


def payout(duration: PerTrip, contract: Contract) -> PerTrip:
    """What the provider pays on a trip that took `duration` seconds, discounted."""
    overrun = contract.fare(duration) - contract.strike
    return discount_factor(duration, contract) * contract.window.at(overrun)
