"""From what is known of the traffic to a change in each trip's mixture.

Formulas are written out over their few factors and memories, on arrays with one number for each
trip, because that is the form that a CPU vectorises.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import PerTrip, Tensor, clip, exp, fuse_outputs, log, on_circle, total
from jaxprice.laws.traffic.city import FAST_FACTORS
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_HOURS, TICK_MS
from jaxprice.laws.traffic.places import Pickups
from jaxprice.laws.traffic.recent import Recent, split

COVARIATES = 6
_LASTING_HOURS = 2 * 365 * 24.0  # in which lasting errors fade, if no trip confirms them


class Response(NamedTuple):
    """The fitted weights of each kind of evidence. A last axis of 2 is level, then spread."""

    weight: Float[Tensor, "crosses memories 2"]  # of a cell's recent mean error
    log_shrinkage: Float[Tensor, "crosses memories 2"]  # the weight of "no error" in that mean
    log_hours: Float[Tensor, " memories"]  # in which that mean reverts
    city_weight: Float[Tensor, " fast_factors"]
    loadings: Float[Tensor, "covariates 2"]  # on a trip's log exposure to the city, then to places
    bias: Float[Tensor, "2"]  # as trips that have ended lean toward quick ones
    jam_spread: Float[Tensor, ""]  # how the spread moves with the fast level


class Conditions(NamedTuple):
    """The traffic expected at each trip's pickup."""

    applies: Bool[Tensor, " trips"]  # see `moment_known`
    age: PerTrip  # hours from the last news to the pickup
    factors: list[PerTrip]  # the city's
    city_variance: PerTrip  # of their sum
    volatility: PerTrip
    lasting: Float[Tensor, "trips 2"]
    recent: Float[Tensor, "trips 2 memories"]  # `recent_effect`, summed over the trip's cells


class Effect(NamedTuple):
    """What traffic does to each trip."""

    level: PerTrip  # a factor on its duration
    spread: PerTrip  # a factor on its SD, relative to that duration
    city_variance: PerTrip  # the relative variance added by uncertainty in the city's level
    shared_sd: PerTrip  # the part of its relative SD that it shares with other trips
    applies: Bool[Tensor, " trips"]  # or else the trip keeps its forecast

    def with_bias(self, added: Float[Tensor, "2"]) -> "Effect":
        """As if this were added to `Response.bias`."""
        level, spread = jnp.exp(added)
        return self._replace(level=level * self.level, spread=spread * self.spread)


def floored_mean(forecast: Mixture) -> PerTrip:
    """The mean duration, and at least one second, so that it is safe to divide by."""
    return clip(forecast.mean, 1.0)


def relative_variance(forecast: Mixture) -> PerTrip:
    """The variance over the squared mean, with a small floor."""
    return clip(forecast.variance / floored_mean(forecast) ** 2, 1e-4)


def covariates(pickups: Pickups, forecast: Mixture) -> list[PerTrip]:
    """What makes a trip more or less exposed to traffic.

    They are the logarithms of its relative SD, its duration and its pace; the cosine and sine of
    its time of day; and whether it is at the weekend.
    """
    mean, (tick, offset) = floored_mean(forecast), pickups.start
    of_day = ((tick % DAY_TICKS) * TICK_MS + offset).astype(mean.dtype)
    return [
        0.5 * log(relative_variance(forecast)),
        log(mean),
        log(mean / clip(pickups.distance, 1)),
        *on_circle(of_day * (2 * math.pi / (DAY_TICKS * TICK_MS))),
        pickups.at_weekend.astype(mean.dtype),
    ]


def _reversion(response: Response, hours: Float[Tensor, "*shape"]) -> list[Tensor]:
    """The share of a recent mean error that is left after some hours, for each memory."""
    return [exp(hours * -rate) for rate in jnp.exp(-response.log_hours)]


def recent_effect(
    response: Response, cross: int, rows: Recent, news_tick: Float[Tensor, "*#cells"]
) -> Float[Tensor, "*cells 2 memories"]:
    """What some cells of one cross add to the log level and log spread, as of the last news.

    Each cell's mean error is shrunk toward zero, weighed, and aged since its own last trip.
    """
    tick, sums = split(rows)
    shrinkage, weight = (
        jnp.expand_dims(x[cross].T, range(tick.ndim))
        for x in (jnp.exp(response.log_shrinkage), response.weight)
    )
    left = jnp.stack(_reversion(response, (news_tick - tick) * TICK_HOURS), -1)
    return sums[..., 1:, :] / (sums[..., :1, :] + shrinkage) * weight * left[..., None, :]


def respond(response: Response, known: Conditions, centred: list[PerTrip]) -> Effect:
    """The effect of the traffic on trips whose `covariates`, less their usual values, are these."""
    left = _reversion(response, known.age)
    local_level, local_spread = (
        total(known.recent[:, channel, k] * own for k, own in enumerate(left)) for channel in (0, 1)
    )
    exposure, local_exposure = (
        exp(total(clip(x, -2, 2) * loading for x, loading in zip(centred, column, strict=True)))
        for column in response.loadings.T
    )
    city = total(known.factors[k] * response.city_weight[k] for k in range(FAST_FACTORS))
    fast = exposure * city + local_exposure * local_level
    slow = clip(1 + total(known.factors[FAST_FACTORS:]), 0.1)
    fading = exp(known.age * (-1 / _LASTING_HOURS))
    level, spread = (response.bias[k] + known.lasting[:, k] * fading for k in (0, 1))
    numbers = {
        "level": slow * exp(clip(fast, -1, 1) + level),
        "spread": exp(local_spread + spread + response.jam_spread * clip(fast, -0.3, 0.3)),
        "city_variance": exposure**2 * known.city_variance,
        "shared_sd": exposure * known.volatility * jnp.sqrt(known.city_variance),
    }
    return Effect(**fuse_outputs(numbers), applies=known.applies)


def under_traffic(forecast: Mixture, effect: Effect) -> Mixture:
    """The forecast scaled by the level, and stretched about its mean by the spread.

    A surprise in the city's level would move each component's mean, which adds to its variance.
    """
    (level, spread, city_variance, _, applies), middle = effect, forecast.mean
    means = [level * clip(middle + spread * (mean - middle), 0) for mean in forecast.means.T]
    variances = [
        (level * spread) ** 2 * variance + mean**2 * city_variance
        for mean, variance in zip(means, forecast.variances.T, strict=True)
    ]
    chosen = [
        [jnp.where(applies, x, old) for x, old in zip(new, before.T, strict=True)]
        for new, before in ((means, forecast.means), (variances, forecast.variances))
    ]
    return Mixture(forecast.weights, *(jnp.stack(x, 1) for x in fuse_outputs(chosen)))
