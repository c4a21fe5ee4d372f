"""Traffic: the city's factors and the recent cells, which follow one outcome as trips finish."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.compute import compiled
from jaxprice.kernel import Tensor
from jaxprice.learning import cells, city
from jaxprice.learning.cells import CellFilter, Cells, Errors
from jaxprice.learning.city import Dynamics, News
from jaxprice.learning.clock import DAY_TICKS, TICK_HOURS
from jaxprice.learning.outcomes import Residuals

WINDOW = 16
"""The filters take at most so many of a tick's trips at once."""

_SPREAD_WEIGHT = 1.2  # the inverse variance of one trip's error in spread


class TrafficModel(NamedTuple):
    """The parameters of both filters."""

    city: Dynamics
    recent: CellFilter  # with the channels "level" and "spread"

    def initial(self, cells: int) -> "Traffic":
        """Before any trip."""
        news = News(np.zeros(()), city.stationary(self.city), np.ones(()))
        return Traffic(news, self.recent.initial(cells))


class Traffic(NamedTuple):
    """The filters' beliefs after the latest trip."""

    news: News
    recent: Cells


class Timeline(NamedTuple):
    """What was known after each tick of a day. See `conditions_during`."""

    news: News  # at its start, and after each of its ticks
    midnight: Float[Tensor, ""]  # its first tick
    opening: Float[Tensor, "cells memories channels"]  # the recent cells' means then
    keys: Int[Tensor, " changes"]  # cell × DAY_TICKS + tick of the day, ascending
    means: Float[Tensor, "changes memories channels"]  # of that cell then, but as of midnight


def _window(
    model: TrafficModel,
    traffic: Traffic,
    tick: Int[Tensor, ""],
    rows: Int[Tensor, "crosses window"],
    trips: Residuals,
) -> Traffic:
    """The beliefs after some trips that ended in one tick. Their shared error is the city's."""
    (news, recent), now = traffic, tick.astype(trips.ratio.dtype)
    belief = city.predict(model.city, news.city, TICK_HOURS * (now - news.tick))
    left = model.recent.decay(now - recent.tick)
    local_level, local_spread = (recent.mean[rows].sum(0) * left).sum(1).T
    value = jnp.stack(trips.errors(belief.mean.sum() + local_level, local_spread), 1)
    weight = jnp.stack(
        [trips.weight / model.city.noise, _SPREAD_WEIGHT * jnp.sign(trips.weight)], 1
    )
    in_cell = jnp.where((rows[..., None] == rows[:, None])[..., None], weight, 0).sum(2)
    shared_variance = jnp.array([belief.covariance.sum(), 0])
    recent, precision = cells.condition_on(
        recent, model.recent.variance, rows, Errors(value, weight), in_cell, shared_variance, left
    )
    level, precision = value[:, 0], precision[:, 0]
    error = (precision * level).sum() / (precision.sum() + 1e-30)
    belief = city.condition_on(belief, error, precision.sum())[0]
    return Traffic(News(now, belief, news.volatility), recent)


def _timeline(
    opening: Traffic,
    by_tick: News,
    keys: Int[Array, "trips crosses"],
    means: Float[Array, "_trips crosses memories channels"],
) -> Timeline:
    """From the news in those ticks that had trips, and each trip's cells just after it."""
    had_trips = by_tick.tick > opening.news.tick
    latest = jax.lax.cummax(jnp.where(had_trips, jnp.arange(DAY_TICKS + 1), 0))
    news, (keys, order) = jax.tree.map(lambda x: x[latest], by_tick), _sorted(keys.ravel())
    means = means.reshape(-1, *means.shape[2:])[order]
    return Timeline(news, opening.recent.tick, opening.recent.mean, keys, means)


@compiled
def follow(
    model: TrafficModel,
    traffic: Traffic,
    tick: Int[Tensor, " trips"],
    rows: list[Int[Tensor, " trips"]],
    trips: Residuals,
    count: Int[Tensor, ""],
) -> tuple[Traffic, Timeline]:
    """The traffic after the first `count` trips, which ended on one day and are in order."""
    dtype, stacked, used = trips.ratio.dtype, jnp.stack(rows, 1), jnp.arange(len(tick)) < count
    midnight, trips = tick[0] // DAY_TICKS * DAY_TICKS, trips._replace(weight=used * trips.weight)
    recent = cells.predict(model.recent, traffic.recent, midnight.astype(dtype))
    opening, given = Traffic(traffic.news, recent), (jnp.where(used, tick, -1), stacked, trips)
    padded = jax.tree.map(lambda x: jnp.concatenate([x, x[:WINDOW]]), given)

    def one_window(carry: tuple[Array, Traffic, News, Array]) -> tuple[Array, Traffic, News, Array]:
        first, now, by_tick, means = carry
        window = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=WINDOW)
        ticks, rows, own = jax.tree.map(window, padded)
        is_due = (ticks == ticks[0]) & (first + jnp.arange(WINDOW) < count)
        now = _window(model, now, ticks[0], rows.T, own._replace(weight=is_due * own.weight))
        put = partial(jax.lax.dynamic_update_index_in_dim, index=ticks[0] - midnight + 1, axis=0)
        means = jax.lax.dynamic_update_slice_in_dim(means, now.recent.mean[rows], first, 0)
        return first + is_due.sum(dtype=np.int32), now, jax.tree.map(put, by_tick, now.news), means

    by_tick = jax.tree.map(lambda x: jnp.broadcast_to(x, (DAY_TICKS + 1, *x.shape)), opening.news)
    means = jnp.zeros((len(tick) + WINDOW, len(rows), *recent.mean.shape[1:]), dtype)
    start = jnp.int32(0), opening, by_tick, means
    _, last, by_tick, means = jax.lax.while_loop(lambda x: x[0] < count, one_window, start)

    keys = jnp.where(used[:, None], stacked * DAY_TICKS + (tick - midnight)[:, None], 2**31 - 1)
    closing = Traffic(last.news, cells.predict(model.recent, last.recent, last.news.tick))
    return closing, _timeline(opening, by_tick, keys, means)


def _sorted(keys: Int[Array, " keys"]) -> tuple[Int[Array, " keys"], Int[Array, " keys"]]:
    """Keys in ascending order, and where each came from. Equal ones keep their order."""
    both = jnp.sort(keys.astype(np.int64) << 32 | jnp.arange(len(keys)), stable=False)
    return (both >> 32).astype(np.int32), both.astype(np.int32)
