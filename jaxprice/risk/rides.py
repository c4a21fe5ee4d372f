"""Each ride's payout once the shocks that it shares are known: its moments, and draws of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.compute import Mixture, materialised, together, total
from jaxprice.kernel import (
    Contract,
    Meter,
    PerTrip,
    Tensor,
    Term,
    Window,
    components,
    fares,
    gaussian,
    trip_at,
)
from jaxprice.kernel import precision as inverse_sd

WILD_CHANCE, WILD_OVER_CALM = 0.2, 3.0
_CALM = (1 - WILD_CHANCE + WILD_CHANCE * WILD_OVER_CALM**2) ** -0.5
REGIMES = np.array([_CALM, _CALM * WILD_OVER_CALM])
"""Factors on the shocks' SD in a calm period and in a wild one. Their mean square is 1."""

SCORES = np.array([-4.5, -2.4, -1.2, -0.3, 0.6, 1.5, 2.4, 3.4, 4.5])
"""The city's scores at which moments are tabulated. They are closest where rides begin to pay."""

CASES = len(REGIMES) * len(SCORES) + 1
"""Each regime at each score, and last of all the ride's own law, with no shock known."""

_MOST_SHARED = 0.9
"""Of a component's SD. What is left keeps a payout's moments smooth between two `SCORES`."""


class Exposed(NamedTuple):
    """Rides, with how far each moves with the city."""

    law: Mixture
    contract: Contract
    shared_sd: PerTrip  # relative to the duration


class Moments(NamedTuple):
    """Of a ride's payout. Each adds up over rides that are independent."""

    chance: Tensor  # that there is one
    mean: Tensor
    variance: Tensor
    squared_mean: Tensor


def _correlation(mean: Tensor, variance: Tensor, shared_sd: Term) -> Array:
    """Of a component's duration with the city's score. Callers cap it at `_MOST_SHARED`."""
    return jnp.asarray(mean * shared_sd * inverse_sd(variance))


class _Component(NamedTuple):
    """One normal part of a ride's metered fare."""

    weight: PerTrip
    discount: PerTrip
    overrun: PerTrip  # the mean, less the strike
    variance: PerTrip
    per_sd: PerTrip  # how far the fare moves with one SD of the duration
    correlation: PerTrip  # of the duration with the city's score, before a regime scales it


_Given = Callable[[Tensor, Tensor], list[Tensor]]
"""From a regime and the city's score to the mean of each ride's payout to the powers 0, 1 and 2."""


def _fares(rides: Exposed) -> list[_Component]:
    found = []
    for k, (weight, mean, variance) in enumerate(components(rides.law)):
        own = rides.contract.component(k)
        per_sd = fares.metered(mean, variance, own)[2] * inverse_sd(variance)
        correlation = _correlation(mean, variance, rides.shared_sd)
        found.append(
            _Component(weight, *gaussian.discounted(mean, variance, own), per_sd, correlation)
        )
    return found


def _linear_moments(rides: Exposed) -> _Given:
    """Given the score, each component of the fare is still normal."""
    *edges, capped = rides.contract.window
    parts, edges = materialised((_fares(rides), edges))
    window = Window._make([*edges, capped])

    def given(regime: Tensor, score: Tensor) -> list[Tensor]:
        def moment(fare: _Component, power: int) -> PerTrip:
            shared = fare.per_sd * jnp.minimum(regime * fare.correlation, _MOST_SHARED)
            own = window.expect(fare.overrun + shared * score, fare.variance - shared**2, power)
            return fare.weight * fare.discount**power * own

        return together([total(moment(fare, power) for fare in parts) for power in range(3)])

    return given


def _meter_moments(rides: Exposed) -> _Given:
    """Given the score, each component of the duration is still normal, and is metered afresh."""

    def given(regime: Tensor, score: Tensor) -> list[Tensor]:
        found = []
        for k, (weight, mean, variance) in enumerate(components(rides.law)):
            whole = fares.Normal(mean, variance, rides.contract.component(k))
            shared = jnp.minimum(
                regime * _correlation(mean, variance, rides.shared_sd), _MOST_SHARED
            )
            own = fares.given_score(whole, shared, score)
            found.append([weight * gaussian.payout_moment(*own, power) for power in range(3)])
        return list(map(total, zip(*found, strict=True)))

    return given


def payout_moments(rides: Exposed) -> Float[Array, "trips cases 4"]:
    """The `Moments` in each of the `CASES`.

    Averaged over a normal score they are the ride's own, in any regime, so no premium changes.
    """
    given = (_meter_moments if isinstance(rides.contract.tariff, Meter) else _linear_moments)(rides)
    cases = np.append(REGIMES.repeat(len(SCORES)), 0), np.append(np.tile(SCORES, len(REGIMES)), 0)
    found = jax.vmap(given)(*(x.astype(rides.shared_sd.dtype) for x in cases))
    chance, mean, square = (x.T for x in materialised(found))
    return jnp.stack(Moments(chance, mean, jnp.maximum(square - mean**2, 0), mean**2), -1)


def payout_range(rides: Exposed) -> tuple[PerTrip, PerTrip]:
    """The least and the most that each ride can pay. The most may be infinite."""
    law, contract, _ = rides
    window, zero = contract.window, jnp.zeros_like(law.mean)
    # The discount depends on the duration, and this allows for any likely one.
    longest = law.mean + 10 * jnp.sqrt(law.variance)
    early, late = (gaussian.discount_factor(x, contract) for x in (zero, longest))
    less, more = jnp.minimum(early, late), jnp.maximum(early, late)
    most = zero + jnp.inf if window.upper is None else more * window.upper
    if not window.capped:
        return more * window.lower, most
    return zero if window.floor is None else less * window.at(window.floor), most


class OwnNoise(NamedTuple):
    """What decides a ride's outcome, but for the city."""

    component: Float[Tensor, "rides draws"]  # uniform
    duration: Float[Tensor, "rides draws"]  # normal
    distance: Float[Tensor, "rides draws"]  # normal


def draw_rides(
    rides: Exposed,
    wild: Bool[Tensor, " draws"] | None,
    score: Float[Tensor, "rides draws"],
    noise: OwnNoise,
) -> Float[Array, "rides draws"]:
    """Payouts under the draws of each ride's score, or with no shocks if `wild` is None."""
    law, contract, shared_sd = jax.tree.map(lambda x: x[:, None], rides)
    regimes = REGIMES.astype(score.dtype)
    shared_sd *= 0 if wild is None else jnp.where(wild, regimes[1], regimes[0])[None]

    def standard(mean: Tensor, variance: Tensor) -> Array:
        share = jnp.minimum(_correlation(mean, variance, shared_sd), _MOST_SHARED)
        return share * score + jnp.sqrt(1 - share**2) * noise.duration

    def error_noise() -> tuple[Array, Array]:  # from other draws, which are independent of these
        return jnp.roll(noise.component, 1, -1), jnp.roll(noise.distance, 1, -1)

    trip = trip_at(law, contract, noise.component, standard, noise.distance, error_noise)
    return jnp.asarray(gaussian.payout(*trip))
