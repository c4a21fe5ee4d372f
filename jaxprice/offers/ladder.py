"""A ride's fare in bands, on which take-up and the cost of a sale are finite sums.

A rider's chance of buying is taken as constant while the real fare stays between two rungs of a
ladder. The kernel gives each band's probability, and the part of any payout that falls in it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxprice.compute import Block, Blocks, Hardware, compiled, pad, run
from jaxprice.kernel import (
    Contract,
    Gaussians,
    Scalar,
    Tariff,
    Tensor,
    Term,
    Window,
    expected_fare,
    fares,
    fuse_outputs,
    gaussian,
    in_tiles,
    inverse_sd_of,
    metered_fare,
    standardise,
    tail,
)
from jaxprice.pricing import Forecast, Terms

RUNGS = (-2.2, -1.4, -0.9, -0.45, 0.0, 0.45, 0.9, 1.4, 2.1, 3.2, 5.0, 9.0)
"""In spreads from the expected fare. They reach far up, where a few fares make most payouts."""

_LEAST_SPREAD = 0.002  # of the expected fare, so that a certain fare has a ladder too
_RAREST = 1e-3  # a band that is further into a tail gets the score of this chance
_TILE_RIDES = 256


class Tail(NamedTuple):
    """The fares P of at least some amounts x."""

    chance: Tensor  # Pr(P ≥ x)
    total: Tensor  # E[P; P ≥ x]


class Fare(NamedTuple):
    """One ride's fare: a mixture of normals, raised to a minimum."""

    pieces: Gaussians
    minimum: Scalar

    def beyond(self, amounts: Term) -> Tail:
        """The tail from each of some amounts."""
        cut = jnp.maximum(amounts, self.minimum)

        def add(found: Tail, piece: Gaussians) -> tuple[Tail, None]:
            weight, mean, variance = piece
            inverse_sd = inverse_sd_of(variance)
            chance, density = tail(standardise(cut - mean, inverse_sd))
            total = mean * chance + variance * inverse_sd * density
            return fuse_outputs(Tail(found[0] + weight * chance, found[1] + weight * total)), None

        (chance, total), _ = jax.lax.scan(add, Tail(0 * cut, 0 * cut), self.pieces)
        is_all = amounts <= self.minimum
        at_minimum = jnp.where(is_all, 1 - chance, 0)
        return Tail(chance + at_minimum, total + self.minimum * at_minimum)


def _in_each_band(beyond: Tensor) -> Tensor:
    return beyond - jnp.append(beyond[1:], jnp.zeros(1, beyond.dtype))


class Ladder(NamedTuple):
    """One ride's fare in bands. Each runs from its edge to the next one's."""

    fare: Fare
    mean: Scalar
    spread: Scalar  # the mean absolute deviation
    edges: Float[Tensor, "... bands"]
    tails: Tail  # from each edge
    scores: Float[Tensor, "... bands"]  # the normal score of each band's median fare

    @classmethod
    def of(cls, fare: Fare, mean: Scalar) -> "Ladder":
        """For a fare of this mean."""
        chance, total = fare.beyond(mean)
        spread = jnp.maximum(2 * (total - mean * chance), _LEAST_SPREAD * mean + 1e-9)
        edges = jnp.maximum(mean + spread * jnp.array([-1e12, *RUNGS], spread.dtype), 0)
        tails = fare.beyond(edges)
        higher = tails.chance - _in_each_band(tails.chance) / 2
        scores = -jax.scipy.special.ndtri(higher.clip(_RAREST, 1 - _RAREST))
        return cls(fare, mean, spread, edges, tails, scores)

    @property
    def chances(self) -> Float[Tensor, " bands"]:
        """That the fare is in each band."""
        return _in_each_band(self.tails.chance)

    def score_of(self, fare: Scalar) -> Array:
        """The score of the band that a real fare is in."""
        return jnp.asarray(self.scores)[jnp.maximum((self.edges <= fare).sum() - 1, 0)]

    def payouts(self, strike: Scalar, window: Window) -> tuple[Float[Tensor, " bands"], Tensor]:
        """E[payout; the fare is in each band], undiscounted; and the chance of exercise."""

        def beyond(amount: Scalar) -> tuple[Array, Array]:
            """Pr(P ≥ x) and E[P − strike; P ≥ x], for x this amount or each higher edge."""
            chance, total = jax.tree.map(
                partial(jnp.where, self.edges > amount), self.tails, self.fare.beyond(amount)
            )
            return chance, total - strike * chance

        chance, paid = beyond(strike + window.lower)
        if window.upper is not None:
            above, too_much = beyond(strike + jnp.maximum(window.upper, window.lower))
            paid = paid - too_much + (window.upper * above if window.capped else 0)
        return _in_each_band(paid), chance[0]


class Ride(NamedTuple):
    """All that an offer on one ride depends on. For many, each array has them on a first axis."""

    ladder: Ladder
    contract: Contract  # with only the strike and the terms of the payout
    discount: Scalar  # NaN for a ride whose numbers are invalid
    features: Float[Tensor, "... features"] | None = None  # see `feature_rows`

    def window(self, strike: Scalar) -> Window:
        """The shape of the payout under a cap."""
        return self.contract._replace(strike=strike).window

    def position(self, strike: Scalar) -> Tensor:
        """How many spreads a cap is above the expected fare."""
        return jnp.asarray((strike - self.ladder.mean) / self.ladder.spread)

    def cover(self, strike: Scalar) -> tuple[Float[Tensor, " bands"], Float[Array, " raw"]]:
        """A cap's discounted payouts by band, and the `RAW` numbers that describe it to a rider."""
        _, mean, spread, *_ = self.ladder
        payouts, chance = self.ladder.payouts(strike, self.window(strike))
        premium = jnp.maximum(payouts.sum(), 0) + 1e-3 * spread
        logs = jnp.log(jnp.stack([premium, chance + 1e-3, mean + 1e-9, spread]))
        return self.discount * payouts, jnp.append(logs, self.position(strike))

    def paid(self, strike: Scalar, fare: Scalar) -> Tensor:
        """The discounted payout on a real fare."""
        return self.discount * self.window(strike).at(fare - strike)


@compiled
def rides_of(forecast: Forecast, terms: Terms) -> Ride:
    """A last step for the pass. The rides have no features yet."""
    like = forecast.planned
    forecast, terms = jax.tree.map(lambda x: jnp.asarray(x, like.dtype), (forecast, terms))
    duration, contract = terms.on(forecast.duration, forecast.distance)
    is_valid = fares.is_valid(duration.mean, duration.variance, contract.component(0))
    discount = jnp.where(is_valid, gaussian.discount_factor(duration.mean, contract), jnp.nan)
    payout = Contract(0.0, contract.strike, Tariff(0.0, 0.0, 0.0), contract.zeta, None, 0.0)
    payout = payout._replace(max_payout=contract.max_payout, band=contract.band)
    payout, minimum = jax.tree.map(
        lambda x: jnp.broadcast_to(x, like.shape).astype(like.dtype),
        (payout, 0.0 if contract.minimum_fare is None else contract.minimum_fare),
    )
    fare = Fare(metered_fare(duration, contract), minimum)
    return Ride(jax.vmap(Ladder.of)(fare, expected_fare(duration, contract)), payout, discount)


def mapped(rows: PyTree, *shared: PyTree, per_ride: Callable[..., PyTree], **static: Any) -> Any:
    """A function of one ride, over many. A CPU takes few enough at a time to stay in cache."""

    def tile(rows: PyTree, shared: PyTree) -> PyTree:
        return jax.vmap(lambda own: per_ride(*own, *shared, **static))(rows)

    return in_tiles(tile, rows, shared, _TILE_RIDES)


def for_each_ride(
    function: Callable[..., PyTree],
    rows: Sequence[PyTree],
    shared: Sequence[PyTree],
    hardware: Hardware,
    **static: Any,
) -> Any:
    """`run` for a function of one ride. All blocks are of one size, so it compiles once."""
    count, size = len(jax.tree.leaves(rows)[0]), hardware.policy.most_trips // 8

    def load(own: slice) -> Sequence[PyTree]:
        return [jax.tree.map(lambda x: pad(np.asarray(x[own]), size), tuple(rows))]

    each = (slice(x, min(x + size, count)) for x in range(0, max(count, 1), size))
    blocks = Blocks(count, [Block(own, partial(load, own)) for own in each])
    return run(mapped, blocks, shared, hardware, per_ride=function, **static)
