"""Premiums and Greeks on arrays.

These functions broadcast, keep their inputs' dtype, give NaN for invalid numbers, and work under
`jit`, `vmap`, `grad` and `hessian`. NumPy arrays give NumPy arrays.
"""

from collections.abc import Collection, Sequence

from jaxprice.arrays.dispatch import elementwise
from jaxprice.arrays.mixtures import Mixture
from jaxprice.errors import require
from jaxprice.kernel import (
    Contract,
    Distance,
    Greeks,
    PerTrip,
    Tariff,
    Term,
    all_greeks,
    fuse_outputs,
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
    """The cost of a fare guarantee on a trip whose duration is normal.

    The provider pays P − K at drop-off whenever the fare P reaches K·e^ζ. With expected fare F, a
    charge of C1 a second, fare SD s = C1·√v, and r the interest rate per second, the premium R is:

        x = (K·e^ζ − F)/s + r·√v
        R = exp(−r·(lead + m) + r²·v/2) · [(F − r·C1·v − K)·Φ(−x) + s·φ(x)]

    Each number may be a scalar or an array, and they broadcast together to a shape `[*trips]`.

    Args:
        mean: the expected duration in seconds (m).
        variance: the duration's variance in seconds² (v).
        distance: the trip's length in metres.
        strike: the cap on the fare (K).
        tariff: the fare's formula.
        zeta: the cutoff (ζ), which is at least 0.
        rate: the continuous interest rate per 365-day year.
        lead: the seconds until pickup, over which the payout is also discounted.
        **fare: optional terms. `surge` multiplies the metered fare, and `minimum_fare` is a floor
            under that. `max_payout` caps the payout. A `band` makes K an upfront price: P − K is
            paid, even if negative, when |P − K| ≤ band·K. A band takes no `zeta` and no
            `max_payout`.

    Returns:
        The discounted expected payout in the tariff's currency, `[*trips]`. It is NaN where an
        input is invalid.

    Examples:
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
    """The `premium` and its derivatives, for a trip whose duration is normal.

    Args:
        mean: the expected duration in seconds, `[*trips]`.
        variance: the duration's variance in seconds², `[*trips]`.
        distance: metres, `[*trips]`.
        strike: the cap on the fare, `[*trips]`.
        tariff: the fare's formula.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        only: the names of the Greeks to compute. The others are None, and cost no time.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        `Greeks` of arrays `[*trips]`.

    Examples:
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
    """The `premium` when the duration is a Gaussian mixture.

    It is the weighted sum of the components' premiums.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[*trips, components]`.
        distance: metres, `[*trips]`; or the result of `jaxprice.forecast_distance`.
        strike: the cap on the fare, `[*trips]`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        The discounted expected payout, `[*trips]`. It is NaN where an input is invalid.

    Examples:
        >>> jam_or_not = Mixture([0.9, 0.1], [1150.0, 1650.0], [120.0**2, 300.0**2])
        >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
        >>> round(float(mixture_premium(jam_or_not, 15_000.0, 22.87, tariff=tariff)), 3)
        0.362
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
    """The `mixture_premium` and its derivatives.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[*trips, components]`.
        distance: metres, `[*trips]`; or the result of `jaxprice.forecast_distance`.
        strike: the cap on the fare, `[*trips]`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        only: the names of the Greeks to compute. The others are None, and cost no time.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        `Greeks` of arrays `[*trips]`.
    """
    contract = Contract.of(distance, strike, tariff, zeta, rate, lead, **fare)
    return elementwise(some_greeks, law, contract, only=_names(only))


def _names(only: Sequence[str]) -> frozenset[str]:
    names = frozenset([only] if isinstance(only, str) else only)
    require(names <= set(Greeks._fields), f"`only` takes names from {Greeks._fields}")
    return names | {"premium"}


def some_greeks(
    forecast: Mixture, contract: Contract, only: Collection[str] = Greeks._fields
) -> Greeks:
    """The Greeks named, in one loop, and None for the others."""
    found = all_greeks(forecast, contract, d_rate="d_rate" in only)._asdict()
    return Greeks(**dict.fromkeys(found) | fuse_outputs({name: found[name] for name in only}))


def _normal_greeks(
    mean: PerTrip, variance: PerTrip, contract: Contract, only: Collection[str]
) -> Greeks:
    return some_greeks(Mixture.normal(mean, variance), contract, only)
