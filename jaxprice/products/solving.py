"""Invert the premium, row by row. Solutions are differentiated implicitly."""

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.compute import Mixture, elementwise, in_own_precision, log, together
from jaxprice.errors import require
from jaxprice.kernel import (
    FAR,
    Contract,
    Curve,
    Distance,
    PerTrip,
    Tariff,
    Term,
    expected_fare,
    falling_root,
    fares,
    gaussian,
    metered_fare,
    mixture,
)
from jaxprice.products.contracts import per_ride
from jaxprice.products.rides import Rides
from jaxprice.terms import Amount


class Status(IntEnum):
    """Whether a row has a solution, and if not, why."""

    SOLVED = 0
    INVALID_INPUT = 1
    TARGET_TOO_LOW = 2  # not positive, or below the premium at any variance
    TARGET_TOO_HIGH = 3  # above the premium at a strike of zero, or at any variance
    NO_EXACT_SOLUTION = 4  # the premium jumps past the target, or precision ran out


class Solution(NamedTuple):
    """A solved term, which is NaN unless its `Status` is SOLVED."""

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
    target, low, high, guess = together(jnp.broadcast_arrays(target, low, high, guess))
    root = falling_root(curve, target, low, high, guess, together)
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
    """As the price rises, a band's cost rises, falls through zero, and returns. Solve the fall."""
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


def _fare_range(law: Mixture, contract: Contract, sds: float) -> tuple[PerTrip, PerTrip]:
    """The least and the most that the fare comes to, within so many SDs of any component."""
    _, means, variances = jax.lax.stop_gradient(metered_fare(law, contract))
    reach = sds * jnp.sqrt(variances)
    least = 0.0 if contract.minimum_fare is None else contract.minimum_fare
    low, high = (means - reach).min(-1), (means + reach).max(-1)
    return jnp.maximum(low, least), jnp.maximum(high, least)


def _price_range(law: Mixture, contract: Contract) -> tuple[PerTrip, PerTrip]:
    """The upfront prices among which a band's cost is at its highest and at its lowest."""
    assert contract.band is not None
    low, high = _fare_range(law, contract, 1.5)
    return low / (1.01 + contract.band), high / jnp.maximum(0.99 - contract.band, 0.2)


def solve_strike(law: Mixture, contract: Contract, target: PerTrip, *, share: bool) -> Solution:
    """The strike at which the premium is `target`, or that `share` of the expected fare."""
    fare = expected_fare(law, contract)
    target = target * fare if share else target

    def curve(strike: PerTrip) -> PerTrip:
        return mixture.premium(law, contract._replace(strike=strike))

    if contract.band is not None:
        return _solve_upfront(curve, target, *_price_range(law, contract))
    # A rough inverse for a normal law of the same moments, on either side of even odds.
    sd, even = jnp.sqrt(metered_fare(law, contract).variance), fare * jnp.exp(-contract.zeta)
    at_even = 0.4 * sd + 0.5 * (fare - even)
    rarity = log(at_even / target)
    above = even + sd * (jnp.sqrt(2.35 * rarity + 1.57) - 1.253) * (even / fare)
    near = jnp.minimum(
        even - 2.5 * sd * (1 - at_even / target), fare - target + at_even**2 / target
    )
    guess = jnp.where(rarity > 0, above, jnp.maximum(near, fare - target))
    return _solve_strike(curve, target, 1.001 * _fare_range(law, contract, FAR)[1], guess)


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
    """The strike whose premium is `premium`, or a `share` of the expected fare.

    With a `band`, a premium of 0 gives the upfront price that breaks even.

    >>> law, tariff = Mixture.normal(1200.0, 200.0**2), Tariff(3.17, 0.31, 0.90)
    >>> round(float(strike_for(law, 15_000.0, tariff=tariff, share=0.01).value), 2)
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
    """The flat cap at which a `membership`'s fair premium is `fee`."""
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
    """The variance of a normal law that gives this premium."""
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
    """The variance at which `jaxprice.premium` gives `premium`. Of two (ζ > 0), the larger."""
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(solve_variance, mean, contract, premium)
