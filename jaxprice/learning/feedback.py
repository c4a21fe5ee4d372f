"""Feedback: the errors that the network and the lasting cells learn from. Fair prices have none.

    level      each outcome, against its quote
    spread     the fare's payouts at the money
    contrast   the slope of that error in the quote's width, as the widest are partly so by chance
    tail       its payouts at higher strikes, less what mending the spread would do for them
    odds       how often the fare was off the meter, against the chance of that

Each is a Gauss–Newton step on its own correction. So one that has lost its effect stops moving.
"""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.kernel import (
    Contract,
    Gaussians,
    Metered,
    PerTrip,
    Tariff,
    fuse_outputs,
    mean_deviation,
    metered_fare,
    tail_mean,
    total,
)
from jaxprice.learning.cells import Errors
from jaxprice.learning.corrections import (
    DISTANCE,
    DURATION,
    Corrections,
    Joint,
    added,
    aspect_of,
    log_width,
    reshaped,
)
from jaxprice.learning.outcomes import Outcomes, Residuals, fare_of, premium_at
from jaxprice.meters import ERROR_ODDS, FIXED_ODDS, Chances, Charged, with_log_odds

STRIKES = (1.5, 3.0)
"""The higher strikes, in mean deviations above the mean. For a normal, 1.2 and 2.4 SDs."""

_SPREAD_SD, _TAIL_SD = 1.9, 3.6  # of one trip's payouts, over their premiums
_DAILY_SD = {
    "level": (0.035, 0.02),
    "spread": (0.04, 0.04),
    "contrast": (0.05, 0),
    "tail": (0.15, 0.15),
    "odds": (0.3, 0.1),
}
"""Of an error on one day, however many trips it has: that of them all, and that of one cell's."""

_FARTHEST, _LARGEST_SHARE = 8.0, 0.025
"""A payout counts up to so many mean deviations, or that share of all the trips' together."""
_USUAL_LAG = 0.1  # of the traffic behind a day's trips, in mean deviations
_LEAST_INFORMATION = 0.1  # in one fare of a rare kind, on the log odds of that kind

ByChannel = dict[str, tuple[PerTrip, PerTrip]]
"""Each trip's error and its weight."""


class Payouts(NamedTuple):
    """What guarantees on one outcome paid, and their premiums."""

    overrun: PerTrip  # the payout at the money
    premium: PerTrip  # for that
    tail_premium: PerTrip  # the total at the `STRIKES`

    @classmethod
    def of(
        cls, forecast: Gaussians, outcome: PerTrip, deviation: PerTrip | None = None
    ) -> "Payouts":
        """The strikes are set by the forecast's own mean deviation, unless another is given."""
        own = fuse_outputs(mean_deviation(forecast))
        step = own if deviation is None else deviation
        tail = total(premium_at(forecast, forecast.mean + k * step) for k in STRIKES)
        overrun = jnp.maximum(outcome - forecast.mean, 0)
        return fuse_outputs(cls(overrun, 0.5 * own + 1e-3, tail + 1e-3))


class Settled(NamedTuple):
    """Trips against their quotes."""

    fare: Payouts
    slopes: dict[str, Payouts]  # of its premiums, in each of some corrections
    outcomes: dict[str, Payouts]  # if the fare depends on the distance too


def _as_charged(forecast: Joint, charged: Charged, rates: Tariff) -> Payouts:
    """The payouts on the fares really charged, in the units of `rates`."""
    assert forecast.distance is not None
    meter = charged.meter
    contract = Contract.of(Metered(forecast.distance, meter), 0.0, None)
    weights, means, variances = metered_fare(forecast.duration, contract)

    def beyond(strike: PerTrip) -> PerTrip:
        return (weights * tail_mean(means - strike[:, None], variances, 0 * means)).sum(1)

    mean = charged.least + beyond(charged.least)  # of the fare once it is raised to any minimum
    premium = beyond(mean)
    tail = jax.vmap(lambda k: beyond(mean + 2 * k * premium))(jnp.array(STRIKES)).sum(0)
    # One unit of money is worth the ratio of the two fares' slopes, from half a typical trip to one
    # and a half.
    metres = meter.typical_distance
    short, long = ((size * meter.typical_pace * metres, size * metres) for size in (0.5, 1.5))
    ours, its = (fare(*long) - fare(*short) for fare in (rates.fare, meter.reading))
    scale = ours / jnp.maximum(its, 0.1 * meter.typical_fare)
    return Payouts(
        scale * jnp.maximum(charged.fare - mean, 0), scale * premium + 1e-3, scale * tail + 1e-3
    )


def settled(
    forecast: Joint,
    corrections: Corrections,
    seen: Outcomes,
    charged: Charged | None,
    rates: Tariff | None,
) -> Settled:
    """Trips against the law's forecasts under some corrections.

    Those that were `charged` by a meter are settled on their fares. For the others, and for the
    slopes, see the `rates` of `fare_of`.
    """
    quoted = reshaped(forecast, corrections)
    paid = fare = Payouts.of(*fare_of(quoted, seen, rates))
    if charged is not None and rates is not None:
        meter = with_log_odds(charged.meter, corrections)
        real = _as_charged(quoted, charged._replace(meter=meter), rates)
        paid = jax.tree.map(partial(jnp.where, charged.fare > 0), real, fare)
    outcomes = [] if rates is None else [DURATION, DISTANCE]
    names = ["tail", "duration_spread", *["distance_spread"] * bool(outcomes)]

    def moved(change: Float[Array, " names"]) -> Payouts:
        each = zip(names, change, strict=True)
        shift: Corrections = {name: jnp.full_like(seen.duration, x) for name, x in each}
        own = fare_of(reshaped(forecast, added(corrections, shift)), seen, rates)
        return Payouts.of(*own, 2 * fare.premium)

    slopes = jax.jacfwd(moved)(jnp.zeros(len(names), seen.duration.dtype))
    return Settled(
        paid,
        {name: jax.tree.map(lambda x, k=k: x[:, k], slopes) for k, name in enumerate(names)},
        {name: Payouts.of(quoted.marginal(name), seen.of(name)) for name in outcomes},
    )


def _capped(trips: Payouts, used: PerTrip) -> PerTrip:
    """The overruns, with none so large that it would outweigh its whole day."""
    farthest = jnp.maximum(_FARTHEST, _LARGEST_SHARE * used.sum())
    return jnp.minimum(trips.overrun, 2 * farthest * trips.premium)


def feedback(
    levels: dict[str, Residuals], trips: Settled, seen: Outcomes, used: PerTrip
) -> ByChannel:
    """The errors of some quotes. `used` is 1 for a trip, and 0 for padding.

    With e the relative error of a payout at the money, and t that of the payouts at the `STRIKES`,
    they are to first order

        spread = e,    tail = (t − b·e) / (c − b·a).

    Here a and c are the elasticities of those two premiums in the tail, and b is that of the second
    in the spread. So the spread also charges for an error in level, until that is mended.

    Args:
        levels: each outcome against those quotes, with no weight on the padding.
    """

    def mean(x: PerTrip, weight: PerTrip = used) -> Array:
        return (weight * x).sum() / (weight.sum() + 1e-30)

    def elasticities(name: str) -> tuple[Array, Array]:
        own = trips.slopes[name]
        return mean(own.premium) / mean(premium), mean(own.tail_premium) / mean(tail_premium)

    (_, premium, tail_premium), overrun = trips.fare, _capped(trips.fare, used)
    weight, tail_weight = (used * x / mean(x) for x in (premium, tail_premium))
    error, overall = overrun / premium - 1, jnp.maximum(mean(overrun) / mean(premium), 0.3)
    by_outcome = {k: _capped(x, used) / x.premium - 1 for k, x in trips.outcomes.items()}
    # The outcomes' shares add up to 1, so the spreads can rest only where the fare has no error.
    shares = {k: elasticities(f"{k}_spread")[0] for k in by_outcome}
    explained = sum(shares[k] * x for k, x in by_outcome.items()) / (sum(shares.values()) + 1e-30)
    unexplained = error - explained

    found = ByChannel()
    for name, own in levels.items():
        spread = by_outcome[name] + (seen.distance > 0) * unexplained if by_outcome else error
        found[f"{name}_level"] = own.errors()[0], own.cost_weight
        # Over the square root of the overall ratio, a large error is about its logarithm.
        found[f"{name}_spread"] = spread * overall**-0.5, weight * (own.weight > 0) / _SPREAD_SD**2

    spread, spread_weight = found[f"{DURATION}_spread"]
    sd = (2 * math.pi) ** 0.5 * trips.outcomes.get(DURATION, trips.fare).premium  # were it normal
    width = log_width(levels[DURATION].mean, sd**2)
    found["contrast"] = spread * width / (width**2 + 1e-12), spread_weight * width**2

    with_spread = sum(elasticities(f"{name}_spread")[1] for name in levels)
    at_the_money, with_tail = elasticities("tail")
    slope = jnp.maximum(with_tail - with_spread * at_the_money, 1e-6)
    paid = sum(jnp.maximum(overrun - 2 * k * premium, 0) for k in STRIKES)
    tail = paid / (tail_premium * overall**with_spread) - 1
    tail -= with_spread * ((error + 1) / overall - 1) * weight / (tail_weight + 1e-30)
    return found | {"tail": (tail / slope, tail_weight * (slope / _TAIL_SD) ** 2)}


def credence(levels: Iterable[Residuals]) -> Float[Array, ""]:
    """How far a day's errors count, from 0 to 1. It is under 1 if its quotes were all far off.

    The traffic is then still catching up with a sudden change, which says little of other days.
    """
    found = jnp.ones(())
    for own in levels:
        used = own.weight > 0
        count = jnp.maximum(used.sum(), 1).astype(own.weight.dtype)
        error = jnp.abs(jnp.where(used, own.errors()[0] / own.deviation, 0).sum() / count)
        found = jnp.minimum(found, ((_USUAL_LAG + 2 * count**-0.5) / (error + 1e-30)) ** 2)
    return found


def odds_errors(chances: Chances, corrections: Corrections) -> ByChannel:
    """The errors in the log odds of each unusual kind of fare."""
    found = ByChannel()
    for names, own in zip((ERROR_ODDS, FIXED_ODDS), chances, strict=True):
        odds = own[..., 1:] * jnp.exp(jnp.stack([corrections[name] for name in names], 1))[:, None]
        chance = odds / (own[..., :1] + odds.sum(2, keepdims=True) + 1e-300)
        before, after = jnp.unstack(chance, axis=1)
        # A rare kind's first few fares would otherwise move its odds far too much.
        weight = jnp.maximum(before, _LEAST_INFORMATION * after) * (1 - before)
        error = (after - before) / (weight + 1e-30)
        found |= {name: (error[:, k], weight[:, k]) for k, name in enumerate(names)}
    return found


def daily_sds(channels: tuple[str, ...]) -> Float[np.ndarray, "2 channels"]:
    """The `shared_sd` and `cell_sd` of a day, for `condition_in_turn`."""
    return np.array([_DAILY_SD[aspect_of(name)] for name in channels]).T


def stacked(errors: Mapping[str, tuple[PerTrip, PerTrip]], channels: tuple[str, ...]) -> Errors:
    """Errors by channel, as the cell filter takes them."""
    return Errors(
        *(jnp.stack(x, 1) for x in zip(*(errors[name] for name in channels), strict=True))
    )
