"""Premiums and Greeks on arrays.

These functions broadcast, keep their inputs' dtype, give NaN for invalid numbers, and work under
`jit`, `vmap`, `grad` and `hessian`. NumPy arrays give NumPy arrays.
"""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jaxprice.batch.dispatch import elementwise, make_contract
from jaxprice.errors import require
from jaxprice.kernel import gaussian, mixture
from jaxprice.kernel.gaussian import Contract
from jaxprice.kernel.greeks import Greeks
from jaxprice.kernel.greeks import greeks as all_greeks
from jaxprice.kernel.mixture import Mixture
from jaxprice.kernel.tariff import Tariff
from jaxprice.kernel.vectorised import in_one_loop


def premium(
    mean: ArrayLike,
    variance: ArrayLike,
    distance: ArrayLike,
    strike: ArrayLike,
    *,
    tariff: Tariff,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
) -> Array:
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

    >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
    >>> round(float(premium(1200.0, 200.0**2, 15_000.0, 22.87, tariff=tariff)), 3)
    0.412
    """
    contract = make_contract(distance, strike, tariff, zeta, rate, lead)
    return elementwise(gaussian.premium, mean, variance, contract, fused=True)


def greeks(
    mean: ArrayLike,
    variance: ArrayLike,
    distance: ArrayLike,
    strike: ArrayLike,
    *,
    tariff: Tariff,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
    only: Sequence[str] = Greeks._fields,
) -> Greeks:
    """The `premium` and its derivatives. Greeks that `only` does not name are None, and free.

    >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
    >>> round(float(greeks(1200.0, 200.0**2, 15_000.0, 22.87, tariff=tariff).d_strike), 3)
    -0.5
    """
    require(set(only) <= set(Greeks._fields), f"`only` takes names from {Greeks._fields}")
    contract = make_contract(distance, strike, tariff, zeta, rate, lead)
    return elementwise(_normal_greeks, mean, variance, contract, fused=True, only=tuple(only))


def mixture_premium(
    law: Mixture,
    distance: ArrayLike,
    strike: ArrayLike,
    *,
    tariff: Tariff,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
) -> Array:
    """The `premium` when the duration is a Gaussian mixture: the components' weighted sum."""
    contract = make_contract(distance, strike, tariff, zeta, rate, lead)
    return elementwise(mixture.premium, law, contract)


def mixture_greeks(
    law: Mixture,
    distance: ArrayLike,
    strike: ArrayLike,
    *,
    tariff: Tariff,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
) -> Greeks:
    """The `greeks` under a mixture. `d_mean` shifts the whole law and `d_variance` stretches it."""
    return elementwise(all_greeks, law, make_contract(distance, strike, tariff, zeta, rate, lead))


def _normal_greeks(mean: Array, variance: Array, contract: Contract, only: tuple[str]) -> Greeks:
    found = all_greeks(Mixture.normal(mean, variance), contract, d_rate="d_rate" in only)._asdict()
    kept = in_one_loop({name: found[name] for name in ("premium", *only)})
    return Greeks(**(dict.fromkeys(found) | kept))
