"""The metered fare within one normal component of a trip's duration. It is normal too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxprice.kernel.contract import Contract, Distances, NormalFare
from jaxprice.kernel.elementary import all_non_negative
from jaxprice.kernel.meter import Meter, excess
from jaxprice.kernel.normal import inverse_sd_of, tail_moment
from jaxprice.kernel.shapes import PerTrip
from jaxprice.kernel.tariff import Tariff


class Line(Tariff):
    """A tariff that stands for a meter near some trip. Its charges may be negative."""


class Normal(NamedTuple):
    """A normal duration, and the contract within it."""

    mean: PerTrip
    variance: PerTrip
    contract: Contract


def is_valid(mean: PerTrip, variance: PerTrip, contract: Contract) -> Bool[Array, "*#trips"]:
    """True for each trip whose numbers are finite and within their ranges.

    Of a contract that stands for part of a learned meter, only the strike is checked.
    """
    largest = 0.5 * float(jnp.finfo(jnp.result_type(mean)).max)  # quicker to test for than infinity
    tariff = contract.tariff
    if isinstance(tariff, Line | NormalFare):
        return jnp.abs(contract.strike) <= largest
    charges = [tariff.typical_fare] if isinstance(tariff, Meter) else tariff
    sizes = [*charges, contract.zeta, contract.lead, jnp.abs(contract.strike), contract.metres]
    if isinstance(contract.distance, Distances):
        sizes += [contract.distance.variances, 1 - jnp.abs(contract.distance.correlations)]
    if contract.band is not None:
        sizes += [contract.strike, -contract.zeta]
    for name, size in contract.fare_terms.items():  # an infinite cap stands for none
        sizes.append(jnp.minimum(size, 1) if name == "max_payout" else size)
    # A component's own numbers come last, so that a mixture's components share the rest's check.
    return jnp.asarray(all_non_negative([*sizes, mean, variance], largest))


def fare_moments(mean: PerTrip, variance: PerTrip, contract: Contract) -> NormalFare:
    """The fare's mean and variance under a linear tariff, and its covariance with the duration."""
    tariff, distance = contract.tariff, contract.distance
    if isinstance(tariff, NormalFare):
        return tariff
    assert isinstance(tariff, Tariff)
    covariance = tariff.per_second * variance
    fare_variance = tariff.per_second * covariance
    if isinstance(distance, Distances):
        per_metre, product = tariff.per_km * 1e-3, variance * distance.variances
        cross_term = per_metre * distance.correlations * product * inverse_sd_of(product)
        fare_variance += 2 * tariff.per_second * cross_term + per_metre**2 * distance.variances
        covariance += cross_term
    return NormalFare(tariff.fare(mean, contract.metres), fare_variance, covariance)


def nearest_line(mean: PerTrip, variance: PerTrip, contract: Contract) -> Contract:
    """The contract with the linear tariff that is nearest to its meter, over this normal trip.

    By Stein's lemma, that line has the meter's mean reading, and its mean slopes.
    """
    meter = contract.tariff
    if not isinstance(meter, Meter):
        return contract
    reading, (_, per_minute, per_km) = meter.tariff.fare(mean, contract.metres), meter.tariff
    for name, (rate, knot) in sorted(meter.bends.items()):
        line = excess(name, knot)
        beyond, spread, _ = fare_moments(mean, variance, contract._replace(tariff=line))
        if line.per_minute or isinstance(contract.distance, Distances):
            chance, size = (tail_moment(beyond, spread, jnp.zeros_like(spread), k) for k in (0, 1))
        else:
            chance, size = jnp.where(beyond > 0, 1, 0 * beyond), jnp.where(beyond > 0, beyond, 0)
        reading += rate * size
        per_minute += rate * chance * line.per_minute
        per_km += rate * chance * line.per_km
    base = reading - Tariff(0.0, per_minute, per_km).fare(mean, contract.metres)
    return contract._replace(tariff=Line(base, per_minute, per_km))
