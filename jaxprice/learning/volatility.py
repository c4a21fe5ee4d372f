"""The size of the city's shocks over their fitted size, which a book's risk depends on.

Calm weeks of training understate the rest of a year. So each day's payouts nudge the size toward
that at which their surprises have the variance predicted, but never below 1. They are struck a
little above the mean, as most caps are, since days differ more there than at the money.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprice.kernel import PerTrip, Tensor, total
from jaxprice.learning.city import MOST_SDS, Dynamics, News, expected_level, level_covariance
from jaxprice.learning.clock import TICK_HOURS
from jaxprice.learning.outcomes import USUAL_STRIKE, Residuals

_MEMORY_DAYS = 20
_SAMPLED_TIMES = 24  # that stand for a day's
_PAYOUT_SD, _LARGEST_PAYOUT = 0.8, 12.0  # of one trip, in mean deviations


def next_volatility(
    dynamics: Dynamics,
    news: News,
    tick: Int[Tensor, " trips"],
    trips: Residuals,
    exposure: PerTrip,
    count: Int[Tensor, ""],
) -> Float[Array, ""]:
    """The size after one more day.

    Its surprise is the change in the city's level that would explain its payouts.

    Args:
        news: at the start of the day.
        tick: at which each trip ended. The first `count` are in order, and the rest are padding.
        exposure: see `Response.payout_exposure`.
    """
    sampled = tick[(2 * jnp.arange(_SAMPLED_TIMES) + 1) * count // (2 * _SAMPLED_TIMES)]
    hours = TICK_HOURS * (sampled - news.tick)
    expected = total(expected_level(dynamics, news.city, hours)[0]).mean()
    beyond = trips.ratio * jnp.exp(-expected) - 1 - USUAL_STRIKE * trips.deviation
    payout = jnp.clip(beyond, 0, _LARGEST_PAYOUT * trips.deviation)
    seconds = trips.mean * ((jnp.arange(len(tick)) < count) & (trips.weight > 0))
    overpaid = seconds @ (payout - trips.premium)
    slope = seconds @ (exposure * (payout > 0))
    shared = (news.volatility * slope) ** 2 * level_covariance(dynamics, news.city, hours).mean()
    variance = shared + ((_PAYOUT_SD * seconds * trips.deviation) ** 2).sum()
    excess = 0.5 * (jnp.minimum(overpaid**2 / variance, MOST_SDS**2) - 1)
    return jnp.maximum(news.volatility * jnp.exp(excess * shared / variance / _MEMORY_DAYS), 1)
