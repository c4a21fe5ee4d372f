"""A fare guarantee when the trip's duration is normal. Every closed form is a sum of these."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxprice.kernel.elementary import slope_of
from jaxprice.kernel.normal import tail_mean, tail_moment
from jaxprice.kernel.shapes import PerTrip, Term
from jaxprice.kernel.tariff import Tariff

YEAR = 365 * 86_400


class Contract(NamedTuple):
    """The provider pays P − K at drop-off when the fare P is at least K·e^ζ."""

    distance: Term
    strike: Term  # K
    tariff: Tariff
    zeta: Term  # ζ
    rate: Term | None  # continuous, per year; None spares the kernel an `exp`
    lead: Term  # seconds until pickup
    rate_probe: Term | None = None  # a zero, for the derivative in a rate that is None

    @classmethod
    def of(
        cls,
        distance: Term,
        strike: Term,
        tariff: Tariff,
        zeta: Term = 0.0,
        rate: Term = 0.0,
        lead: Term = 0.0,
    ) -> "Contract":
        """A contract that leaves out interest when the rate is a plain zero."""
        free = isinstance(rate, int | float) and rate == 0
        return cls(distance, strike, tariff, zeta, None if free else rate, lead)

    @property
    def gap(self) -> PerTrip:
        """The smallest payout, K·e^ζ − K."""
        return self.strike * jnp.expm1(self.zeta)


def discounted(
    mean: PerTrip, variance: PerTrip, contract: Contract
) -> tuple[PerTrip, PerTrip, PerTrip]:
    """The expected discount factor, then the mean and variance of P − K under that weight.

    Weighting T ~ N(m, v) by e^(−r·T) leaves it normal, with mean m − r·v. The factor is NaN
    where an input is invalid, which carries through to every price and derivative.
    """
    distance, strike, tariff, zeta, rate, lead, probe = contract
    valid = jnp.isfinite(strike)
    for number in (mean, variance, distance, zeta, lead, *tariff):
        valid &= (number >= 0) & (number < jnp.inf)
    factor = jnp.where(valid, jnp.ones_like(mean), jnp.nan)
    if (yearly := probe if rate is None else rate) is not None:
        r = yearly * (1 / YEAR)
        decay, shift = r * (lead + mean - 0.5 * r * variance), r * variance
        if rate is None:
            decay, shift = slope_of(decay), slope_of(shift)
        factor, mean = factor * jnp.exp(-decay), mean - shift
    return factor, tariff.fare(mean, distance) - strike, tariff.per_second**2 * variance


def premium(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """R, the discounted expected payout."""
    factor, overrun, spread = discounted(mean, variance, contract)
    return factor * tail_mean(overrun, spread, contract.gap)


def exercise_probability(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The chance that the guarantee pays."""
    valid, overrun, spread = discounted(mean, variance, contract._replace(rate=None))
    return valid * tail_moment(overrun, spread, contract.gap, 0)


def payout_moment(mean: PerTrip, variance: PerTrip, contract: Contract, power: int) -> PerTrip:
    """The mean of a power of the discounted payout."""
    scaled = contract._replace(rate=None if contract.rate is None else power * contract.rate)
    factor, overrun, spread = discounted(mean, variance, scaled)
    return factor * tail_moment(overrun, spread, contract.gap, power)


def payout_beyond(mean: PerTrip, variance: PerTrip, contract: Contract, kept: PerTrip) -> PerTrip:
    """The mean of what the discounted payout exceeds `kept` by, which must not be negative."""
    factor, overrun, spread = discounted(mean, variance, contract)
    kept = kept / factor  # as if every duration were discounted as the mean is
    return factor * tail_mean(overrun - kept, spread, jnp.maximum(contract.gap - kept, 0))


def rebate(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The discounted mean of min(K, P): what it costs to take K off the fare."""
    factor, overrun, spread = discounted(mean, variance, contract)
    return factor * (contract.strike - tail_mean(-overrun, spread, jnp.zeros_like(spread)))


def discount_factor(duration: PerTrip, contract: Contract) -> PerTrip:
    """The value today of one unit paid at the end of a trip of `duration` seconds."""
    if contract.rate is None:
        return jnp.ones_like(duration)
    return jnp.exp(-contract.rate * (1 / YEAR) * (contract.lead + duration))


def payout(duration: PerTrip, contract: Contract) -> PerTrip:
    """What the provider pays on a trip that took `duration` seconds, discounted."""
    overrun = contract.tariff.fare(duration, contract.distance) - contract.strike
    return discount_factor(duration, contract) * jnp.where(overrun >= contract.gap, overrun, 0)
