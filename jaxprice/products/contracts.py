"""What a platform sells. Each price is pure, and differentiable in its terms.

A strike or a discount broadcasts against the rides' axis: a scalar is one cap for all of them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.compute import Mixture, elementwise, in_own_precision
from jaxprice.kernel import (
    Contract,
    PerTrip,
    Tariff,
    Term,
    expect,
    expected_fare,
    gaussian,
    mixture,
    precision,
)
from jaxprice.products.rides import DAY, Rides
from jaxprice.terms import METER_TERMS, Amount


class Quote(NamedTuple):
    """A guarantee's price."""

    premium: PerTrip  # the fair part: the discounted expected payout
    loading: PerTrip  # for risk: a multiple of `payout_sd`
    payout_sd: PerTrip
    strike: PerTrip  # averaged over the rides
    expected_fare: PerTrip  # of one ride, uncapped

    @property
    def total(self) -> PerTrip:
        """The premium with its loading."""
        return self.premium + self.loading


class DiscountCost(NamedTuple):
    """What a bundle of fixed discounts costs."""

    expected: PerTrip
    bound: PerTrip  # N·D, whatever the rider does


def _expect(law: Mixture, contract: Contract, *, of: Callable[..., PerTrip]) -> PerTrip:
    return expect(law, of, contract)


_square = partial(gaussian.payout_moment, power=2)


def _shock_slope(law: Mixture, contract: Contract) -> PerTrip:
    """How a premium moves with the city's level, which scales each component's mean."""
    return jax.jvp(
        lambda x: mixture.premium(law._replace(means=x), contract), (law.means,), (law.means,)
    )[1]


def per_ride(
    rides: Rides, of: Callable[..., PerTrip], contract: Contract, power: int = 1
) -> PerTrip:
    """The mean of a Gaussian kernel over rides, and over days, which only discount it."""
    mean = rides.average(elementwise(_expect, rides.law, contract, of=of))
    return mean * _over_days(rides, contract, mean, power)


def _over_days(rides: Rides, contract: Contract, like: PerTrip, power: int = 1) -> Term:
    """The mean of a power of the discount factor, over the days on which a ride may come."""
    if contract.rate is None:
        return 1.0
    daily = power * jnp.asarray(contract.rate, like.dtype) * (DAY / gaussian.YEAR)
    days = jnp.asarray(rides.days, like.dtype)
    small = jnp.abs(daily * days) < 1e-6
    safe = jnp.where(small, 1, daily)
    geometric = jnp.expm1(-safe * days) / (days * jnp.expm1(-safe))
    return jnp.where(small, jnp.exp(-0.5 * daily * (days - 1)), geometric)


def _fares(rides: Rides, tariff: Tariff | None, terms: Mapping[str, Term]) -> PerTrip:
    return rides.expected_fares(tariff, **{name: terms.get(name) for name in METER_TERMS})


def _kept(discount: Term) -> PerTrip:
    """The share of the fare that is left. More than all of it cannot be taken off."""
    return (1 - discount) * jnp.where(discount <= 1, 1.0, jnp.nan)


def _valid(count: Term, utilisation: Term, loading: Term, like: PerTrip) -> PerTrip:
    valid = (count >= 0) & (utilisation >= 0) & (utilisation <= 1) & (loading >= 0)
    return jnp.where(valid, jnp.ones_like(like), jnp.nan)


@in_own_precision
def membership(
    rides: Rides,
    strike: Term,
    *,
    count: Term,
    tariff: Tariff | None = None,
    utilisation: Term = 1.0,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    loading: Term = 0.0,
    shared_variance: Term | None = None,
    **fare: Amount,
) -> Quote:
    """Up to `count` rides (M), each capped at `strike`.

    Args:
        utilisation: the chance that each is taken.
        rate: a scalar. See `jaxprice.premium` for it and the other terms.
        loading: the charge for risk, in SDs of the total payout.
        shared_variance: the covariance of two rides' relative slowdowns, as from
            `Rides.shared_variance`. Without it, rides are independent.
    """
    contract = Contract.of(rides.distance, strike, tariff, zeta, rate, rides.lead, **fare)
    mean = per_ride(rides, gaussian.premium, contract) * utilisation
    square = per_ride(rides, _square, contract, 2) * utilisation
    variance = (square - mean**2) * count
    if shared_variance is not None:
        slope = rides.average(elementwise(_shock_slope, rides.law, contract))
        slope *= _over_days(rides, contract, slope) * utilisation
        variance += count * jnp.maximum(count - 1, 0) * slope**2 * shared_variance
    valid = _valid(count, utilisation, loading, mean)
    sd = valid * variance * precision(variance)
    usual = rides.average(expected_fare(rides.law, contract))
    return Quote(valid * count * mean, sd * loading, sd, rides.average(jnp.asarray(strike)), usual)


def scheduled(
    rides: Rides,
    strike: Term,
    *,
    tariff: Tariff | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    loading: Term = 0.0,
    **fare: Amount,
) -> Quote:
    """One future ride whose route is not yet known, capped at `strike`."""
    return membership(
        rides, strike, count=1, tariff=tariff, zeta=zeta, rate=rate, loading=loading, **fare
    )


@in_own_precision
def discount_membership(
    rides: Rides, discount: Term, *, count: Term, tariff: Tariff | None = None, **terms: Term
) -> Quote:
    """A `membership` that caps each ride at (1 − `discount`) times its own expected fare."""
    strike = _kept(discount) * _fares(rides, tariff, terms)
    return membership(rides, strike, count=count, tariff=tariff, **terms)


@in_own_precision
def commuter_membership(
    rides: Rides, discount: Term = 0.0, *, count: Term, tariff: Tariff | None = None, **terms: Term
) -> Quote:
    """A `membership` with one cap: (1 − `discount`) times the expected fare over all the rides."""
    fare = rides.average(_fares(rides, tariff, terms))
    return membership(rides, _kept(discount) * fare[..., None], count=count, tariff=tariff, **terms)


@in_own_precision
def fixed_discount(
    rides: Rides,
    amount: Term,
    *,
    count: Term,
    tariff: Tariff | None = None,
    utilisation: Term = 1.0,
    rate: Term = 0.0,
    minimum_fare: Term | None = None,
    surge: Term | None = None,
    **meter: Term | None,
) -> DiscountCost:
    """`amount` (D) off each of `count` (N) rides, which costs N·(D − E[(D − P)⁺]), discounted."""
    if unknown := meter.keys() - set(METER_TERMS):
        raise TypeError(f"a fixed discount takes only terms of the meter, not {unknown.pop()!r}")
    meter |= {"minimum_fare": minimum_fare, "surge": surge}
    contract = Contract.of(rides.distance, amount, tariff, 0.0, rate, rides.lead, **meter)
    each, most = per_ride(rides, gaussian.rebate, contract), rides.average(jnp.asarray(amount))
    valid = _valid(count, utilisation, most, each)
    return DiscountCost(valid * count * utilisation * each, valid * count * most)
