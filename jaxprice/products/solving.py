"""Invert the premium, row by row. Solutions are differentiated implicitly."""

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.arrays import Mixture, elementwise, in_own_precision
from jaxprice.errors import require
from jaxprice.kernel import (
    FAR,
    Contract,
    Curve,
    Distance,
    PerTrip,
    Tariff,
    Term,
    decreasing_root,
    expected_fare,
    fares,
    fuse_outputs,
    gaussian,
    log,
    metered_fare,
    mixture,
)
from jaxprice.products.contracts import per_ride
from jaxprice.products.rides import Rides
from jaxprice.terms import Amount


class Status(IntEnum):
    """Whether a row has a solution, and if not, why.

    Attributes:
        SOLVED: the row has a solution.
        INVALID_INPUT: one of its numbers is invalid, such as a negative variance.
        TARGET_TOO_LOW: the target is not positive, or is below the premium at any variance.
        TARGET_TOO_HIGH: it is above the premium at a strike of zero, or at any variance.
        NO_EXACT_SOLUTION: the premium jumps past the target, or the precision ran out.
    """

    SOLVED = 0
    INVALID_INPUT = 1
    TARGET_TOO_LOW = 2
    TARGET_TOO_HIGH = 3
    NO_EXACT_SOLUTION = 4


class Solution(NamedTuple):
    """A term that was solved for, row by row. It is differentiable in the solver's arguments.

    Attributes:
        value: the term, `[*trips]`. It is NaN where there is no solution.
        status: a `Status` code for each row, `[*trips]`.
    """

    value: PerTrip
    status: PerTrip


def _solve(
    curve: Curve,
    target: PerTrip,
    low: PerTrip,
    high: PerTrip,
    guess: PerTrip,
    failures: dict[Status, PerTrip],
) -> Solution:
    """The root of a falling curve, except in rows that are already known to fail."""
    failed = reduce(jnp.logical_or, failures.values())
    # Failed rows get an empty bracket and a harmless target, so they cost no time and no NaN
    # reaches the gradient of a term that all rows share.
    target = jnp.where(failed, 1, target)
    guess = jnp.where(failed, high, jnp.clip(guess, low, high))
    low = jnp.where(failed, high, low)
    target, low, high, guess = fuse_outputs(jnp.broadcast_arrays(target, low, high, guess))
    root = decreasing_root(curve, target, low, high, guess)
    tolerance = 1e-9 if root.dtype == jnp.float64 else 1e-3
    missed = ~(jnp.abs(curve(root) - target) <= tolerance * target)
    failures[Status.NO_EXACT_SOLUTION] = missed | failures.get(Status.NO_EXACT_SOLUTION, False)
    status = jnp.zeros(root.shape, jnp.int8)
    for reason, where in reversed(failures.items()):
        status = jnp.where(where, jnp.int8(reason), status)
    return Solution(jnp.where(status == 0, root, jnp.nan), status)


def _solve_strike(curve: Curve, target: PerTrip, high: PerTrip, guess: PerTrip) -> Solution:
    zero = jnp.zeros_like(guess)
    most = curve(zero)
    failures = {
        Status.INVALID_INPUT: jnp.isnan(most) | jnp.isnan(target),
        Status.TARGET_TOO_LOW: target <= 0,
        Status.TARGET_TOO_HIGH: target > most,
    }
    return _solve(curve, target, zero, high, guess, failures)


def _solve_upfront(curve: Curve, target: PerTrip, low: PerTrip, high: PerTrip) -> Solution:
    """Solve for the upfront price under a band.

    As that price rises, the expected cost first rises, then falls through zero, then returns to
    zero. A grid finds the falling part, and the root is sought there.
    """
    shares = jnp.linspace(0, 1, 49, dtype=low.dtype)
    costs = jax.lax.stop_gradient(jax.lax.map(lambda x: curve(low + x * (high - low)), shares))
    first, last = (
        jax.lax.stop_gradient(low + shares[x] * (high - low))
        for x in (costs.argmax(0), costs.argmin(0))
    )
    most, least = costs.max(0), costs.min(0)
    failures = {
        Status.INVALID_INPUT: jnp.isnan(most) | jnp.isnan(target),
        Status.TARGET_TOO_LOW: target < least,
        Status.TARGET_TOO_HIGH: target > most,
        Status.NO_EXACT_SOLUTION: last <= first,
    }
    unit = jnp.where(most > least, most - least, 1)
    ones, middle = jnp.ones_like(unit), 0.5 * (first + last)
    return _solve(
        lambda k: jnp.exp((curve(k) - target) / unit), ones, first, last, middle, failures
    )


def _fare_range(forecast: Mixture, contract: Contract, sds: float) -> tuple[PerTrip, PerTrip]:
    """The least and the most that the fare comes to, within so many SDs of any component."""
    _, means, variances = jax.lax.stop_gradient(metered_fare(forecast, contract))
    reach = sds * jnp.sqrt(variances)
    least = 0.0 if contract.minimum_fare is None else contract.minimum_fare
    low, high = (means - reach).min(-1), (means + reach).max(-1)
    return jnp.maximum(low, least), jnp.maximum(high, least)


def _price_range(forecast: Mixture, contract: Contract) -> tuple[PerTrip, PerTrip]:
    """The upfront prices among which a band's cost is at its highest and at its lowest."""
    assert contract.band is not None
    low, high = _fare_range(forecast, contract, 1.5)
    return low / (1.01 + contract.band), high / jnp.maximum(0.99 - contract.band, 0.2)


def solve_strike(
    forecast: Mixture, contract: Contract, target: PerTrip, *, share: bool
) -> Solution:
    """The strike at which the premium is `target`, or that `share` of the expected fare."""
    fare = expected_fare(forecast, contract)
    target = target * fare if share else target

    def curve(strike: PerTrip) -> PerTrip:
        return mixture.premium(forecast, contract._replace(strike=strike))

    if contract.band is not None:
        return _solve_upfront(curve, target, *_price_range(forecast, contract))
    # A rough inverse for a normal fare of the same moments, on either side of even odds.
    sd, even = jnp.sqrt(metered_fare(forecast, contract).variance), fare * jnp.exp(-contract.zeta)
    at_even = 0.4 * sd + 0.5 * (fare - even)
    rarity = log(at_even / target)
    above = even + sd * (jnp.sqrt(2.35 * rarity + 1.57) - 1.253) * (even / fare)
    near = jnp.minimum(
        even - 2.5 * sd * (1 - at_even / target), fare - target + at_even**2 / target
    )
    guess = jnp.where(rarity > 0, above, jnp.maximum(near, fare - target))
    return _solve_strike(curve, target, 1.001 * _fare_range(forecast, contract, FAR)[1], guess)


def strike_for(
    law: Mixture,
    distance: Distance,
    *,
    tariff: Tariff | None = None,
    premium: Term | None = None,
    share: Term | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    **fare: Amount,
) -> Solution:
    """Find the cap at which each trip's guarantee has a given premium.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[*trips, components]`.
        distance: metres, `[*trips]`; or the result of `jaxprice.forecast_distance`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        premium: the target, `[*trips]`. With a `band`, 0 gives the upfront price that breaks even.
        share: in place of `premium`, the target as a share of the expected fare.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A `Solution` whose value is the strike.

    Examples:
        >>> duration, tariff = Mixture.normal(1200.0, 200.0**2), Tariff(3.17, 0.31, 0.90)
        >>> round(float(strike_for(duration, 15_000.0, tariff=tariff, share=0.01).value), 2)
        23.31
    """
    require((premium is None) != (share is None), "give a target premium or a share, not both")
    contract = Contract.of(distance, 0.0, tariff, zeta, rate, lead, **fare)
    target = share if premium is None else premium
    return elementwise(solve_strike, law, contract, target, share=premium is None)


@in_own_precision
def cap_for_fee(
    rides: Rides,
    fee: Term,
    *,
    count: Term,
    tariff: Tariff | None = None,
    utilisation: Term = 1.0,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    **fare: Amount,
) -> Solution:
    """Find the one cap at which a `membership`'s fair premium equals its fee.

    Args:
        rides: the rides that the contract may cover.
        fee: the price of the whole membership, `[*contracts]`.
        count: the most rides that a member may take (M).
        tariff: the fare's formula. It may be left out if the rides bring a learned meter.
        utilisation: the chance that each of those is taken, from 0 to 1.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year, as one number.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        A `Solution` whose value is the cap, `[*contracts]`.
    """
    contract = Contract.of(rides.distance, 0.0, tariff, zeta, rate, rides.lead, **fare)
    return _cap(rides, contract, fee / (count * utilisation))


@jax.jit
def _cap(rides: Rides, contract: Contract, target: PerTrip) -> Solution:
    def curve(strike: PerTrip) -> PerTrip:
        return per_ride(rides, gaussian.premium, contract._replace(strike=strike[..., None]))

    fare = rides.average(expected_fare(rides.law, contract))
    guess, target = jnp.broadcast_arrays(fare, target)
    if contract.band is not None:
        low, high = _price_range(rides.law, contract)
        return _solve_upfront(curve, target, low.min(-1) + 0 * guess, high.max(-1) + 0 * guess)
    return _solve_strike(
        curve, target, 1.001 * _fare_range(rides.law, contract, FAR)[1].max(-1), guess
    )


def solve_variance(mean: PerTrip, contract: Contract, premium: PerTrip) -> Solution:
    """The variance of a normal duration that gives this premium."""
    require(
        not contract.fare_terms,
        f"with {' and '.join(contract.fare_terms)}, one premium can have many variances",
    )
    line = fares.nearest_line(mean, (0.3 * mean) ** 2, contract)  # to bracket a learned meter by
    assert isinstance(line.tariff, Tariff)
    factor, overrun, _ = gaussian.discounted(mean, jnp.zeros_like(mean), line)
    per_second = line.tariff.per_second
    unit = 1 / jnp.where(per_second > 0, per_second, 1)
    # Past the cutoff, a little variance lowers the premium. It is least at this SD, then rises.
    low = unit * jnp.sqrt(jnp.maximum(contract.gap * (overrun - contract.gap), 0))
    high = 5 * unit * (jnp.abs(premium) / factor + jnp.abs(overrun) + contract.gap + 1e-9)
    low, high = jax.lax.stop_gradient((low, high))

    def price(sd: PerTrip) -> PerTrip:
        return gaussian.premium(mean, sd**2, contract)

    least, most = price(low), price(high)
    # A premium at its intrinsic value, to within the rounding of the fare, implies no variance.
    rounding = 4 * jnp.finfo(least.dtype).eps * (jnp.abs(overrun) + contract.strike)
    intrinsic = (low == 0) & (least > 0) & (jnp.abs(premium - least) <= rounding)
    intrinsic |= (premium == 0) & (least == 0)
    failures = {
        Status.INVALID_INPUT: jnp.isnan(least) | jnp.isnan(premium),
        Status.TARGET_TOO_LOW: premium <= least,
        Status.TARGET_TOO_HIGH: premium > most,
    }
    safe = jnp.where(premium > 0, premium, 1)
    sd, status = _solve(
        lambda sd: 1 / jnp.maximum(price(sd), 1e-300), 1 / safe, low, high, 0.5 * high, failures
    )
    variance, status = (
        jnp.where((status == 0) & ~intrinsic, sd, 0) ** 2,
        jnp.where(intrinsic, 0, status),
    )
    return Solution(jnp.where(status == 0, variance, jnp.nan), status)


def implied_variance(
    premium: Term,
    mean: Term,
    distance: Term,
    strike: Term,
    *,
    tariff: Tariff,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    **fare: Amount,
) -> Solution:
    """Find the variance of a normal duration at which `jaxprice.premium` gives a premium.

    With ζ > 0 two variances can give one premium, and the larger is returned.

    Args:
        premium: the price that was quoted, `[*trips]`.
        mean: the expected duration in seconds, `[*trips]`.
        distance: metres, `[*trips]`.
        strike: the cap on the fare, `[*trips]`.
        tariff: the fare's formula.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        **fare: any `surge`. The other fare terms are refused, as they allow many solutions.

    Returns:
        A `Solution` whose value is the variance in seconds².
    """
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(solve_variance, mean, contract, premium)
