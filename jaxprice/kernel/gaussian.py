"""A fare guarantee when the trip's duration is normal. Every closed form is a sum of these."""

import jax.numpy as jnp

from jaxprice.kernel.contract import Contract
from jaxprice.kernel.elementary import slope_of
from jaxprice.kernel.fares import is_valid, metered, piecewise
from jaxprice.kernel.normal import tail_mean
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
    fare, spread, with_time = metered(mean, variance, contract)
    if (yearly := contract.rate_probe if contract.rate is None else contract.rate) is not None:
        r = yearly * (1 / YEAR)
        decay, shift = r * (contract.lead + mean - 0.5 * r * variance), r * with_time
        if contract.rate is None:
            decay, shift = slope_of(decay), slope_of(shift)
        factor, fare = factor * jnp.exp(-decay), fare - shift
    return factor, fare - contract.strike, spread


@piecewise
def payout_moment(mean: PerTrip, variance: PerTrip, contract: Contract, power: int) -> PerTrip:
    """The mean of a power of the discounted payout."""
    if power != 1:
        contract = contract._replace(rate=None if contract.rate is None else power * contract.rate)
    factor, overrun, spread = discounted(mean, variance, contract)
    return factor * contract.window.expect(overrun, spread, power)


def premium(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """R, the discounted expected payout."""
    return payout_moment(mean, variance, contract, 1)


def exercise_probability(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The chance that the guarantee pays, or that an upfront price is honoured."""
    return payout_moment(mean, variance, contract._replace(rate=None), 0)


@piecewise
def payout_beyond(mean: PerTrip, variance: PerTrip, contract: Contract, kept: PerTrip) -> PerTrip:
    """The mean of what the discounted payout exceeds `kept` by, which must not be negative."""
    factor, overrun, spread = discounted(mean, variance, contract)
    kept = kept / factor  # as if every duration were discounted as the mean is
    return factor * contract.window.less(kept).expect(overrun - kept, spread)


def shortfall(mean: PerTrip, variance: PerTrip, level: Term) -> PerTrip:
    """E[(level − X)⁺] for X ~ N(mean, variance)."""
    return tail_mean(level - mean, variance, jnp.zeros_like(variance))


@piecewise
def rebate(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The discounted mean of min(K, P): what it costs to take K off the fare."""
    factor, overrun, spread = discounted(mean, variance, contract)
    unused, floor = shortfall(overrun, spread, 0), contract.window.floor
    if floor is not None:
        unused -= shortfall(overrun, spread, jnp.minimum(floor, 0))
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
