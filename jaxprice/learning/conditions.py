"""The traffic that a quote expects at its pickup, from what was known when it was made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import PerTrip, Tensor, clip, exp, fuse_outputs, take_rows, total
from jaxprice.learning import cells, city
from jaxprice.learning.city import FAST_FACTORS, News
from jaxprice.learning.clock import DAY_TICKS, TICK_HOURS, Time
from jaxprice.learning.traffic import Timeline, Traffic, TrafficModel


class Conditions(NamedTuple):
    """The traffic that each quote expects at its pickup."""

    age: PerTrip  # hours from the latest finished trip to the pickup
    fast: PerTrip  # the sum of the city's fast factors
    slow: PerTrip  # and of the others
    variance: PerTrip  # of the two together
    volatility: PerTrip
    recent: dict[str, PerTrip]  # the sum over the trip's cells, by channel


def _conditions(
    model: TrafficModel,
    news: News,
    recent: Float[Tensor, "trips memories channels"],
    as_of: Float[Tensor, ""],
    start: Time,
) -> Conditions:
    """From the news at each quote, and the sums of its recent cells `as_of` a tick."""
    age = clip(start.hours_since(news.tick), 0)
    factors, variance = city.expected_level(model.city, news.city, age)
    hours = clip(age + TICK_HOURS * (news.tick - as_of), 0)
    left = [exp(hours * (-1 / own)) for own in model.recent.hours]
    local = {
        name: total(recent[:, memory, k] * own for memory, own in enumerate(left))
        for k, name in enumerate(model.recent.channels)
    }
    fast, slow = total(factors[:FAST_FACTORS]), total(factors[FAST_FACTORS:])
    volatility = jnp.broadcast_to(news.volatility, age.shape)
    return fuse_outputs(Conditions(age, fast, slow, variance, volatility, local))


def conditions_after(
    model: TrafficModel, traffic: Traffic, rows: list[Int[Tensor, " trips"]], start: Time
) -> Conditions:
    """The conditions for pickups that know all of some traffic."""
    recent = cells.summed(traffic.recent.mean, rows)
    return _conditions(model, traffic.news, recent, traffic.recent.tick, start)


def conditions_during(
    model: TrafficModel,
    timeline: Timeline,
    rows: list[Int[Tensor, " trips"]],
    start: Time,
    tick: Int[Tensor, " trips"],
) -> Conditions:
    """The conditions for pickups that each know a day's traffic up to its own tick."""
    midnight, stacked = timeline.midnight, jnp.stack(rows)
    of_day = jnp.clip(tick - midnight.astype(np.int32), -1, DAY_TICKS - 1)
    latest = jnp.searchsorted(timeline.keys, stacked * DAY_TICKS + of_day, "right") - 1
    has_changed = (latest >= 0) & (timeline.keys[latest] // DAY_TICKS == stacked)
    at_midnight = timeline.opening[stacked]
    means = jnp.where(has_changed[..., None, None], timeline.means[latest], at_midnight)
    news = jax.tree.map(lambda x: take_rows(x, of_day + 1), timeline.news)
    return _conditions(model, news, means.sum(0), midnight, start)
