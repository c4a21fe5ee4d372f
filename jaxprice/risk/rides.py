"""Each ride's payout once the shocks that it shares are known: its moments, and draws of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.compute import Mixture
from jaxprice.kernel import Contract, Distances, PerTrip, Tensor, Term, expect, gaussian, trip_at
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
    """Of a component's duration with the city's score."""
    return jnp.minimum(mean * shared_sd * inverse_sd(variance), _MOST_SHARED)


def given_score(rides: Exposed, factor: Term, score: Term) -> tuple[Mixture, Contract]:
    """Each ride once its slot's score is known, in a regime that multiplies shocks by `factor`.

    Averaged over a normal score it is the ride's own law, in any regime. So no premium changes.
    """
    (weights, means, variances), contract, shared_sd = rides
    share = _correlation(means, variances, (factor * shared_sd)[..., None])

    def given(mean: Tensor, variance: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        sd = variance * inverse_sd(variance)
        return jnp.maximum(mean + share * sd * score, 0), variance * (1 - share**2)

    if isinstance(contract.distance, Distances):  # which feels the city only through the duration
        metres, spread, correlation = contract.distance
        own = correlation * share
        left = correlation * jnp.sqrt((1 - share**2) / (1 - own**2))
        contract = contract._replace(distance=Distances(*given(metres, spread, own), left))
    return Mixture(weights, *given(means, variances, share)), contract


def payout_moments(rides: Exposed) -> Float[Array, "trips cases 4"]:
    """The `Moments` in each of the `CASES`."""

    def at(case: tuple[Array, Array]) -> Array:
        law, contract = given_score(rides, *case)
        mean, square = (expect(law, gaussian.payout_moment, contract, k) for k in (1, 2))
        chance = expect(law, gaussian.exercise_probability, contract)
        return jnp.stack(Moments(chance, mean, jnp.maximum(square - mean**2, 0), mean**2))

    cases = np.append(REGIMES.repeat(len(SCORES)), 0), np.append(np.tile(SCORES, len(REGIMES)), 0)
    dtype = rides.shared_sd.dtype
    return jax.lax.map(at, tuple(x.astype(dtype) for x in cases)).transpose(2, 0, 1)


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
        share = _correlation(mean, variance, shared_sd)
        return share * score + jnp.sqrt(1 - share**2) * noise.duration

    return jnp.asarray(
        gaussian.payout(*trip_at(law, contract, noise.component, standard, noise.distance))
    )
