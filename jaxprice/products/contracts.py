"""What a platform sells. Each price is pure, and differentiable in its terms.

A strike or a discount broadcasts against the rides' axis: a scalar is one cap for all of them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.arrays import Mixture, elementwise, in_own_precision
from jaxprice.kernel import (
    Contract,
    PerTrip,
    Tariff,
    Term,
    expect,
    expected_fare,
    gaussian,
    inverse_sd_of,
    mixture,
)
from jaxprice.products.rides import DAY, Rides
from jaxprice.terms import METER_TERMS, Amount


class Quote(NamedTuple):
    """A contract's price. Each field is `[*contracts]`, in the tariff's currency.

    Attributes:
        premium: the fair part of the price: the discounted expected payout.
        loading: the charge for risk, which is a multiple of `payout_sd`.
        payout_sd: the standard deviation of the total payout.
        strike: the cap, averaged over the rides.
        expected_fare: the mean fare of one ride, with no cap.
    """

    premium: PerTrip
    loading: PerTrip
    payout_sd: PerTrip
    strike: PerTrip
    expected_fare: PerTrip

    @property
    def total(self) -> PerTrip:
        """The premium with its loading."""
        return self.premium + self.loading


class DiscountCost(NamedTuple):
    """What a bundle of fixed discounts costs."""

    expected: PerTrip
    bound: PerTrip  # N·D, whatever the rider does


def _expect(forecast: Mixture, contract: Contract, *, of: Callable[..., PerTrip]) -> PerTrip:
    return expect(forecast, of, contract)


_square = partial(gaussian.payout_moment, power=2)


def _shock_slope(forecast: Mixture, contract: Contract) -> PerTrip:
    """How a premium moves with the city's level, which scales each component's mean."""
    return jax.jvp(
        lambda x: mixture.premium(forecast._replace(means=x), contract),
        (forecast.means,),
        (forecast.means,),
    )[1]


def per_ride(
    rides: Rides, of: Callable[..., PerTrip], contract: Contract, power: int = 1
) -> PerTrip:
    """The mean of a kernel `of` over the rides, with the discount averaged over their days."""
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
    """Price a membership that caps the fare on each of several rides.

    Args:
        rides: the rides that the contract may cover.
        strike: the cap on the fare: one number, or `[*contracts, rides]`.
        count: the most rides that a member may take (M).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        utilisation: the chance that each of those is taken, from 0 to 1.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year, as one number.
        loading: the charge for risk, in standard deviations of the total payout.
        shared_variance: the covariance of two rides' relative slowdowns, as from
            `Rides.shared_variance`. Without it, rides are independent.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A `Quote` for the whole membership.

    Examples:
        >>> duration = Mixture.normal([600.0, 1200.0], [100.0**2, 200.0**2])
        >>> rides = Rides(duration, distance=[5000.0, 15_000.0], weight=[0.7, 0.3])
        >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
        >>> quote = membership(rides, 12.0, count=30, utilisation=0.8, tariff=tariff)
        >>> round(float(quote.premium), 2)
        78.29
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
    sd = valid * variance * inverse_sd_of(variance)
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
    """Price a cap on one future ride whose route is not yet known.

    Args:
        rides: the routes that it may take, as from `Rides.at`.
        strike: the cap on the fare: one number, or `[*contracts, rides]`.
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year, as one number.
        loading: the charge for risk, in standard deviations of the total payout.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A `Quote` for the ride.
    """
    return membership(
        rides, strike, count=1, tariff=tariff, zeta=zeta, rate=rate, loading=loading, **fare
    )


@in_own_precision
def discount_membership(
    rides: Rides, discount: Term, *, count: Term, tariff: Tariff | None = None, **terms: Term
) -> Quote:
    """Price a `membership` that caps each ride at a discount on its own expected fare.

    Args:
        rides: the rides that the contract may cover.
        discount: the share of the expected fare that is taken off, at most 1.
        count: the most rides that a member may take (M).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        **terms: the other keywords of `membership`.

    Returns:
        A `Quote` for the whole membership.
    """
    strike = _kept(discount) * _fares(rides, tariff, terms)
    return membership(rides, strike, count=count, tariff=tariff, **terms)


@in_own_precision
def commuter_membership(
    rides: Rides, discount: Term = 0.0, *, count: Term, tariff: Tariff | None = None, **terms: Term
) -> Quote:
    """Price a `membership` with one cap, at a discount on the mean fare of all its rides.

    Args:
        rides: the commute's routes and days, as from `Rides.commute`.
        discount: the share of the expected fare that is taken off, at most 1.
        count: the most rides that a member may take (M).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        **terms: the other keywords of `membership`.

    Returns:
        A `Quote` for the whole membership.
    """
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
    """The cost of taking a fixed amount off each of several rides.

    For N rides with fare P and the amount D, it is N·(D − E[(D − P)⁺]), discounted.

    Args:
        rides: the rides that the contract may cover.
        amount: what is taken off each fare (D).
        count: the most rides that a member may take (N).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        utilisation: the chance that each of those is taken, from 0 to 1.
        rate: the continuous interest rate per year, as one number.
        minimum_fare: the least that a ride costs before the discount.
        surge: a factor on the metered fare.
        **meter: any further terms of the metered fare. Those of the payout, such as `band`, are
            refused.

    Returns:
        The `expected` cost, and the `bound` N·D that no rider can exceed. Each is `[*contracts]`.
    """
    if unknown := meter.keys() - set(METER_TERMS):
        raise TypeError(f"a fixed discount takes only terms of the meter, not {unknown.pop()!r}")
    meter |= {"minimum_fare": minimum_fare, "surge": surge}
    contract = Contract.of(rides.distance, amount, tariff, 0.0, rate, rides.lead, **meter)
    each, most = per_ride(rides, gaussian.rebate, contract), rides.average(jnp.asarray(amount))
    valid = _valid(count, utilisation, most, each)
    return DiscountCost(valid * count * utilisation * each, valid * count * most)
