"""Each ride's payout once the shocks that it shares are known: its moments, and draws of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Contract,
    Meter,
    PerTrip,
    Tensor,
    Term,
    Window,
    components,
    fares,
    fuse_outputs,
    gaussian,
    materialised,
    mixture,
    pieces,
    total,
    trip_at,
)
from jaxprice.kernel import inverse_sd_of as inverse_sd
from jaxprice.risk.sales import Sale

VOLATILE_CHANCE, VOLATILE_OVER_CALM = 0.2, 3.0
_CALM = (1 - VOLATILE_CHANCE + VOLATILE_CHANCE * VOLATILE_OVER_CALM**2) ** -0.5
REGIMES = np.array([_CALM, _CALM * VOLATILE_OVER_CALM])
"""Factors on the shocks' SD in a calm period and in a volatile one. Their mean square is 1."""

SCORES = np.array([-4.5, -2.4, -1.2, -0.3, 0.6, 1.5, 2.4, 3.4, 4.5])
"""The city's scores at which moments are tabulated. They are closest where rides begin to pay."""

CASES = len(REGIMES) * len(SCORES) + 2
BY_MIX = -2
"""The cases are each regime at each score; the change for one SD of the day's mix of rates; and
last of all the ride's own forecast, with no shock known."""

_MOST_SHARED = 0.9
"""The largest correlation of a ride with the city. It keeps moments smooth between two `SCORES`."""


class ExposedRides(NamedTuple):
    """Rides, with each one's exposure to the city-wide shock."""

    forecast: Mixture
    contract: Contract
    shared_sd: PerTrip  # relative to the duration
    sale: Sale | None = None  # with one, a "payout" here is the seller's loss


class PayoutMoments(NamedTuple):
    """The moments of a ride's payout, in a form that adds up over independent rides."""

    chance: Tensor  # that there is one
    mean: Tensor
    variance: Tensor
    squared_mean: Tensor


def _correlation(mean: Tensor, variance: Tensor, shared_sd: Term) -> Array:
    """The correlation of a component's duration with the city's shock, before any cap."""
    return jnp.asarray(mean * shared_sd * inverse_sd(variance))


class _Fare(NamedTuple):
    """One normal part of a ride's metered fare."""

    discount: PerTrip
    overrun: PerTrip  # the mean, less the strike
    variance: PerTrip
    per_sd: PerTrip  # how far the fare moves with one SD of the duration

    @classmethod
    def of(cls, mean: PerTrip, variance: PerTrip, contract: Contract) -> "_Fare":
        per_sd = fares.fare_moments(mean, variance, contract)[2] * inverse_sd(variance)
        return cls(*gaussian.discounted(mean, variance, contract), per_sd)

    def powers(self, window: Window, correlation: Tensor, score: Tensor) -> list[PerTrip]:
        """The mean of the payout's powers 0 to 2, given a score that the duration follows."""
        shared = self.per_sd * correlation
        given = self.overrun + shared * score, self.variance - shared**2
        return [self.discount**power * window.expect(*given, power) for power in range(3)]


class _Piece(NamedTuple):
    """A piece of a learned meter's fare. Its durations are a slice of one component's."""

    share: PerTrip  # of the component
    centre: PerTrip  # in SDs of the component, from its mean
    width: PerTrip  # its SD, in those too
    fare: _Fare

    @classmethod
    def each_of(cls, mean: PerTrip, variance: PerTrip, contract: Contract) -> "_Piece":
        """All of a component's that are by the meter, along a new first axis."""
        unit = inverse_sd(variance)
        valid = jnp.where(fares.is_valid(mean, variance, contract), 1, jnp.nan)

        def describe(own: pieces.Pieces) -> _Piece:
            fare = _Fare.of(own.mean, own.variance, contract._replace(tariff=own.fare))
            sd = own.variance * inverse_sd(own.variance)
            return cls(own.weight * valid, (own.mean - mean) * unit, sd * unit, fare)

        by_error = pieces.metered_pieces([(1.0, fares.Normal(mean, variance, contract))])
        return jax.vmap(describe)(jax.tree.map(lambda *x: jnp.concatenate(x), *by_error))

    def powers(self, window: Window, correlation: Tensor, score: Tensor) -> list[PerTrip]:
        """`_Fare.powers` for all the pieces together. The score also tells which is likelier."""

        def one(piece: _Piece) -> list[PerTrip]:
            unit = inverse_sd(1 - correlation**2 * (1 - piece.width**2))
            own = (score - correlation * piece.centre) * unit
            chance = piece.share * jnp.exp(0.5 * (score**2 - own**2))
            powers = piece.fare.powers(window, correlation * piece.width * unit, own)
            return fuse_outputs([chance, *(chance * x for x in powers)])

        chance, *powers = (x.sum(0) for x in materialised(jax.vmap(one)(self)))
        return [x / chance for x in powers]


def _with_fixed(rides: ExposedRides, metered: list[Tensor]) -> list[tuple[Tensor, PerTrip]]:
    """The mean of a payout's powers 0 to 2, from those by the meter, `[trips, cases]`.

    Each comes with its slope in the score of `Meter.given_mix`, when no other shock is known.
    """
    forecast, contract, *_ = rides
    meter = contract.tariff
    if not isinstance(meter, Meter) or not meter.fixed:
        return [(x, jnp.zeros_like(rides.shared_sd)) for x in metered]

    def powers(*piece: Any) -> list[PerTrip]:
        discount, mean, variance = gaussian.discounted(*piece)
        return [
            discount**power * contract.window.expect(mean, variance, power) for power in range(3)
        ]

    fixed = pieces.fixed_pieces(mixture.weighted(components(forecast), contract), rides.shared_sd)
    chance = jnp.broadcast_to(meter.chance, rides.shared_sd.shape)
    mix_sd = 0.0 if meter.mix_sd is None else meter.mix_sd
    return [
        (chance[:, None] * x + own[:, None], mix_sd * chance * (own - (1 - chance) * x[:, -1]))
        for x, own in zip(metered, (y.sum(0) for y in fixed.map(powers, contract)), strict=True)
    ]


def payout_moments(rides: ExposedRides) -> Float[Array, "trips cases 4"]:
    """The `PayoutMoments` in each of the `CASES`.

    Given the score, each part of the fare is still normal. Averaged over a normal score it is
    the ride's own forecast, in any regime, so no premium changes.
    """
    contract = rides.contract
    learned = isinstance(contract.tariff, Meter)
    describe = _Piece.each_of if learned else _Fare.of
    parts = [
        (
            weight,
            _correlation(mean, var, rides.shared_sd),
            describe(mean, var, contract.component(k)),
        )
        for k, (weight, mean, var) in enumerate(components(rides.forecast))
    ]
    *edges, capped = contract.window
    parts, edges = materialised((parts, edges))
    window = Window._make([*edges, capped])

    def given(case: list[Tensor]) -> list[Tensor]:
        regime, score = case
        each = (
            [
                weight * x
                for x in part.powers(window, jnp.minimum(regime * own, _MOST_SHARED), score)
            ]
            for weight, own, part in parts
        )
        return fuse_outputs(list(map(total, zip(*each, strict=True))))

    cases = np.append(REGIMES.repeat(len(SCORES)), 0), np.append(np.tile(SCORES, len(REGIMES)), 0)
    typed: list[Tensor] = [x.astype(rides.shared_sd.dtype) for x in cases]
    # A meter's many pieces take one case at a time, to spare memory.
    found = jax.lax.map(given, typed) if learned else jax.vmap(given)(typed)
    powers = _with_fixed(rides, [x.T for x in materialised(found)])
    values, slopes = map(list, zip(*powers, strict=True))
    if rides.sale is not None:
        values = jax.tree.map(lambda x: x[:, None], rides.sale).powers(values)
        slopes = rides.sale.powers(slopes, 0.0)
    (chance, mean, square), (d_chance, d_mean, d_square) = values, slopes
    moments = jnp.stack(PayoutMoments(chance, mean, jnp.maximum(square - mean**2, 0), mean**2), -1)
    d_squared_mean = 2 * mean[:, -1] * d_mean
    by_mix = jnp.stack([d_chance, d_mean, d_square - d_squared_mean, d_squared_mean], -1)
    return jnp.concatenate([moments[:, :-1], by_mix[:, None], moments[:, -1:]], 1)


def payout_range(rides: ExposedRides) -> tuple[PerTrip, PerTrip]:
    """The least and the most that each ride can pay. The most may be infinite."""
    forecast, contract, _, sale = rides
    window, zero = contract.window, jnp.zeros_like(forecast.mean)
    # The discount depends on the duration, and this allows for any likely one.
    longest = forecast.mean + 10 * jnp.sqrt(forecast.variance)
    early, late = (gaussian.discount_factor(x, contract) for x in (zero, longest))
    less, more = jnp.minimum(early, late), jnp.maximum(early, late)
    most = zero + jnp.inf if window.upper is None else more * window.upper
    if not window.capped:
        least = more * window.lower
    else:
        least = zero if window.floor is None else less * window.at(window.floor)
    return (least, most) if sale is None else sale.range(least, most)


class RideNoise(NamedTuple):
    """The random numbers that decide a ride's outcome, given the city's shock."""

    component: Float[Tensor, "rides draws"]  # uniform
    duration: Float[Tensor, "rides draws"]  # normal
    distance: Float[Tensor, "rides draws"]  # normal


def draw_rides(
    rides: ExposedRides,
    volatile: Bool[Tensor, " draws"] | None,
    score: Float[Tensor, "rides draws"],
    mix: Float[Tensor, "rides draws"],
    noise: RideNoise,
) -> Float[Array, "rides draws"]:
    """Payouts under each ride's score and mix of rates, or with no shocks if `volatile` is None."""
    forecast, contract, shared_sd, sale = jax.tree.map(lambda x: x[:, None], rides)
    if volatile is not None and isinstance(contract.tariff, Meter):
        contract = contract._replace(tariff=contract.tariff.given_mix(mix))
    regimes = REGIMES.astype(score.dtype)
    shared_sd *= 0 if volatile is None else jnp.where(volatile, regimes[1], regimes[0])[None]

    def standard(mean: Tensor, variance: Tensor) -> Array:
        share = jnp.minimum(_correlation(mean, variance, shared_sd), _MOST_SHARED)
        return share * score + jnp.sqrt(1 - share**2) * noise.duration

    def error_noise() -> tuple[Array, Array]:  # from other draws, which are independent of these
        return jnp.roll(noise.component, 1, -1), jnp.roll(noise.distance, 1, -1)

    trip = trip_at(forecast, contract, noise.component, standard, noise.distance, error_noise)
    payout = gaussian.payout(*trip)
    return jnp.asarray(sale.loss(payout, jnp.roll(noise.component, 2, -1)) if sale else payout)
