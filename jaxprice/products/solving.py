"""Invert the premium, row by row. Solutions are differentiated implicitly."""

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.compute import elementwise, log, together
from jaxprice.errors import require
from jaxprice.kernel import (
    FAR,
    Contract,
    Curve,
    Mixture,
    PerTrip,
    Tariff,
    Term,
    components,
    falling_root,
    gaussian,
    in_own_precision,
    mixture,
)
from jaxprice.products.contracts import per_ride
from jaxprice.products.rides import Rides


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
    failures[Status.NO_EXACT_SOLUTION] = ~(jnp.abs(curve(root) - target) <= tolerance * target)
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


def _out_of_reach(law: Mixture, contract: Contract) -> PerTrip:
    """A strike at which the guarantee never pays."""
    longest = reduce(
        jnp.maximum, (m + FAR * jnp.sqrt(v) for _, m, v in components(jax.lax.stop_gradient(law)))
    )
    return 1.001 * contract.tariff.fare(longest, contract.distance)


def solve_strike(law: Mixture, contract: Contract, target: PerTrip, *, share: bool) -> Solution:
    """The strike at which the premium is `target`, or that `share` of the expected fare."""
    fare = contract.tariff.fare(law.mean, contract.distance)
    target = target * fare if share else target
    # A rough inverse for a normal law of the same moments, on either side of even odds.
    sd, even = contract.tariff.per_second * jnp.sqrt(law.variance), fare * jnp.exp(-contract.zeta)
    at_even = 0.4 * sd + 0.5 * (fare - even)
    rarity = log(at_even / target)
    above = even + sd * (jnp.sqrt(2.35 * rarity + 1.57) - 1.253) * (even / fare)
    near = jnp.minimum(
        even - 2.5 * sd * (1 - at_even / target), fare - target + at_even**2 / target
    )
    guess = jnp.where(rarity > 0, above, jnp.maximum(near, fare - target))

    def curve(strike: PerTrip) -> PerTrip:
        return mixture.premium(law, contract._replace(strike=strike))

    return _solve_strike(curve, target, _out_of_reach(law, contract), guess)


def strike_for(
    law: Mixture,
    distance: Term,
    *,
    tariff: Tariff,
    premium: Term | None = None,
    share: Term | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
) -> Solution:
    """The strike whose premium is `premium`, or a `share` of the expected fare.

    >>> law, tariff = Mixture.normal(1200.0, 200.0**2), Tariff(3.17, 0.31, 0.90)
    >>> round(float(strike_for(law, 15_000.0, tariff=tariff, share=0.01).value), 2)
    23.31
    """
    require((premium is None) != (share is None), "give a target premium or a share, not both")
    contract = Contract.of(distance, 0.0, tariff, zeta, rate, lead)
    target = share if premium is None else premium
    return elementwise(solve_strike, law, contract, target, share=premium is None)


@in_own_precision
def cap_for_fee(
    rides: Rides,
    fee: Term,
    *,
    count: Term,
    tariff: Tariff,
    utilisation: Term = 1.0,
    zeta: Term = 0.0,
    rate: Term = 0.0,
) -> Solution:
    """The flat cap at which a `membership`'s fair premium is `fee`."""
    contract = Contract.of(rides.distance, 0.0, tariff, zeta, rate, rides.lead)
    return _cap(rides, contract, fee / (count * utilisation))


@jax.jit
def _cap(rides: Rides, contract: Contract, target: PerTrip) -> Solution:
    def curve(strike: PerTrip) -> PerTrip:
        return per_ride(rides, gaussian.premium, contract._replace(strike=strike[..., None]))

    fare = rides.average(contract.tariff.fare(rides.law.mean, rides.distance))
    guess, target = jnp.broadcast_arrays(fare, target)
    return _solve_strike(curve, target, _out_of_reach(rides.law, contract).max(-1), guess)


def solve_variance(mean: PerTrip, contract: Contract, premium: PerTrip) -> Solution:
    """The variance of a normal law that gives this premium."""
    factor, overrun, _ = gaussian.discounted(mean, jnp.zeros_like(mean), contract)
    per_second = contract.tariff.per_second
    unit = 1 / jnp.where(per_second > 0, per_second, 1)
    # Past the cutoff, a little variance lowers the premium. It is least at this SD, then rises.
    low = unit * jnp.sqrt(jnp.maximum(contract.gap * (overrun - contract.gap), 0))
    high = 5 * unit * (jnp.abs(premium) / factor + jnp.abs(overrun) + contract.gap + 1e-9)
    low, high = jax.lax.stop_gradient((low, high))

    def price(sd: PerTrip) -> PerTrip:
        return gaussian.premium(mean, sd**2, contract)

    least, most = price(low), price(high)
    failures = {
        Status.INVALID_INPUT: jnp.isnan(least) | jnp.isnan(premium),
        Status.TARGET_TOO_LOW: premium <= least,
        Status.TARGET_TOO_HIGH: premium > most,
    }
    safe = jnp.where(premium > 0, premium, 1)
    sd, status = _solve(
        lambda sd: 1 / jnp.maximum(price(sd), 1e-300), 1 / safe, low, high, 0.5 * high, failures
    )
    return Solution(jnp.where(status == 0, jnp.where(status == 0, sd, 0) ** 2, jnp.nan), status)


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
) -> Solution:
    """The variance at which `jaxprice.premium` gives `premium`. Of two (ζ > 0), the larger."""
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead)
    return elementwise(solve_variance, mean, contract, premium)
