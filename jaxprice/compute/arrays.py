"""Premiums and Greeks on arrays.

These functions broadcast, keep their inputs' dtype, give NaN for invalid numbers, and work under
`jit`, `vmap`, `grad` and `hessian`. NumPy arrays give NumPy arrays.
"""

from collections.abc import Collection, Sequence

from jaxprice.compute.dispatch import elementwise
from jaxprice.compute.loops import together
from jaxprice.compute.mixtures import Mixture
from jaxprice.errors import require
from jaxprice.kernel import (
    Contract,
    Distance,
    Greeks,
    PerTrip,
    Tariff,
    Term,
    all_greeks,
    gaussian,
    mixture,
)
from jaxprice.terms import Amount


def premium(
    mean: Term,
    variance: Term,
    distance: Term,
    strike: Term,
    *,
    tariff: Tariff,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    **fare: Amount,
) -> PerTrip:
    """The cost of paying P − K whenever the fare P reaches K·e^ζ, for a normal duration.

    With expected fare F, fare SD s = C1·√v and r the rate per second:

        x = (K·e^ζ − F)/s + r·√v
        R = exp(−r·(lead + m) + r²·v/2) · [(F − r·C1·v − K)·Φ(−x) + s·φ(x)]

    Args:
        mean: m, the expected duration in seconds.
        variance: v, its variance in seconds².
        distance: δ, in metres.
        strike: K, the promised fare.
        tariff: the meter.
        zeta: ζ ≥ 0, the cutoff.
        rate: continuous interest per 365-day year.
        lead: seconds until pickup.
        fare: `surge` multiplies the meter, and `minimum_fare` is a floor under that. `max_payout`
            caps the payout. A `band` makes K an upfront price: P − K is paid, even if negative,
            when |P − K| ≤ band·K. It takes no `zeta` and no `max_payout`.

    >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
    >>> round(float(premium(1200.0, 200.0**2, 15_000.0, 22.87, tariff=tariff)), 3)
    0.412
    """
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(gaussian.premium, mean, variance, contract)


def greeks(
    mean: Term,
    variance: Term,
    distance: Term,
    strike: Term,
    *,
    tariff: Tariff,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    only: Sequence[str] = Greeks._fields,
    **fare: Amount,
) -> Greeks:
    """The `premium` and its derivatives. Greeks that `only` does not name are None, and free.

    >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
    >>> round(float(greeks(1200.0, 200.0**2, 15_000.0, 22.87, tariff=tariff).d_strike), 3)
    -0.5
    """
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(_normal_greeks, mean, variance, contract, only=_names(only))


def mixture_premium(
    law: Mixture,
    distance: Distance,
    strike: Term,
    *,
    tariff: Tariff | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    **fare: Amount,
) -> PerTrip:
    """The `premium` when the duration is a Gaussian mixture: the components' weighted sum.

    The distance may be uncertain too; see `jaxprice.forecast_distance`. If that brings a learned
    meter, the `tariff` may be left out.
    """
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(mixture.premium, law, contract)


def mixture_greeks(
    law: Mixture,
    distance: Distance,
    strike: Term,
    *,
    tariff: Tariff | None = None,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    only: Sequence[str] = Greeks._fields,
    **fare: Amount,
) -> Greeks:
    """The `greeks` under a mixture. `d_mean` shifts the whole law and `d_variance` stretches it."""
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(some_greeks, law, contract, only=_names(only))


def _names(only: Sequence[str]) -> frozenset[str]:
    names = frozenset([only] if isinstance(only, str) else only)
    require(names <= set(Greeks._fields), f"`only` takes names from {Greeks._fields}")
    return names | {"premium"}


def some_greeks(law: Mixture, contract: Contract, only: Collection[str] = Greeks._fields) -> Greeks:
    """The Greeks named, in one loop, and None for the others."""
    found = all_greeks(law, contract, d_rate="d_rate" in only)._asdict()
    return Greeks(**dict.fromkeys(found) | together({name: found[name] for name in only}))


def _normal_greeks(
    mean: PerTrip, variance: PerTrip, contract: Contract, only: Collection[str]
) -> Greeks:
    return some_greeks(Mixture.normal(mean, variance), contract, only)
