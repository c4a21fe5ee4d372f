"""What a model remembers of the traffic at a midnight, and the step from one midnight to the next.

`open_day` follows a day's trips tick by tick, and `close_day` gives the next state. Both are pure.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jaxprice.compute import HOST, compiled
from jaxprice.laws.refinement.learner import Learner
from jaxprice.laws.traffic.city import (
    FAST_FACTORS,
    Belief,
    Dynamics,
    Observations,
    kalman_filter,
    next_volatility,
    stationary,
)
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_HOURS
from jaxprice.laws.traffic.finished import Finished
from jaxprice.laws.traffic.lasting import Lasting, lasting_errors, learn
from jaxprice.laws.traffic.places import Places
from jaxprice.laws.traffic.recent import ROW, Recent, Timeline, table_at, timeline
from jaxprice.tables import DAY_MS

_SLOWEST = 4.0
"""A trip counts as at most this many times its forecast."""

_DAY_SD = 0.05  # generous, for how far a day's mean level is from the slow factors
_MOST_SDS = 2.5  # beyond which a trip's error moves its places no further


class TrafficState(NamedTuple):
    """The traffic at a midnight. Its counts are floats, so that `jax.grad` takes a whole model."""

    day: Float[np.ndarray, ""]  # since 1970; it holds the trips known before this day began
    tick: Float[np.ndarray, ""]  # of the last of them
    city: Belief
    volatility: Float[np.ndarray, ""]  # see `next_volatility`
    lasting: Lasting
    recent: Recent
    learner: Learner | None = None  # the network, in a layer of the duration that has one


class Day(NamedTuple):
    """One day's finished trips, and what was known after each of its ticks."""

    ticks: Int[np.ndarray, " ticks"]  # those in which a trip ended
    city: Belief  # after each
    recent: Timeline
    cells: list[Int[np.ndarray, " trips"]]  # in each cross
    ratio: Float[np.ndarray, " trips"]  # to the forecast with its lasting errors corrected
    deviation: Float[np.ndarray, " trips"]  # likewise
    weight: Float[np.ndarray, " trips"]

    @property
    def number(self) -> int:
        """In days since 1970."""
        return int(self.ticks[0] // DAY_TICKS)


def initial_state(places: Places, dynamics: Dynamics, learner: Learner | None) -> TrafficState:
    """The state before any trip."""
    shape = (places.grid.cells, 2)
    return TrafficState(
        day=np.zeros(()),
        tick=np.zeros(()),
        city=stationary(dynamics),
        volatility=np.ones(()),
        lasting=Lasting(np.zeros(shape), np.ones(shape)),
        recent=np.zeros((places.grid.recent_cells, ROW)),
        learner=learner,
    )


def observe(
    tick: Real[np.ndarray, " trips"],
    ratio: Float[np.ndarray, " trips"],
    weight: Float[np.ndarray, " trips"],
    last_tick: float,
    tick_hours: float,
) -> tuple[Real[np.ndarray, " ticks"], Int[np.ndarray, " trips"], Observations]:
    """The distinct ticks of some trips, which of them each trip is in, and their observations."""
    ticks, group = np.unique(tick, return_inverse=True)
    total = np.bincount(group, weight)
    level = np.bincount(group, weight * np.minimum(ratio, _SLOWEST)) / total - 1
    return ticks, group, Observations(np.diff(ticks, prepend=last_tick) * tick_hours, total, level)


_kalman_filter = compiled(kalman_filter)


def _filtered(dynamics: Dynamics, start: Belief, seen: Observations) -> Belief:
    """The belief after each of a day's observations. Padding gives every day one program."""
    count = len(seen.wait)
    padded = Observations(*(np.concatenate([x, np.zeros(DAY_TICKS - count)]) for x in seen))
    with HOST.scope():
        return Belief(*(np.asarray(x)[:count] for x in _kalman_filter(dynamics, start, padded)[0]))


def _errors(
    ratio: np.ndarray, deviation: np.ndarray, weight: np.ndarray
) -> Float[np.ndarray, "2 trips"]:
    """Each trip's error in the level and in the spread, clipped against outliers."""
    bound = _MOST_SDS * weight**-0.5
    return np.stack(
        [(ratio - 1).clip(-bound, bound), np.minimum(np.abs(ratio - 1) / deviation, 8) - 1]
    )


def open_day(places: Places, dynamics: Dynamics, state: TrafficState, trips: Finished) -> Day:
    """Follow one day's trips from the state at its start. They are in order of their ends."""
    cells, tick = [np.asarray(x, np.intp) for x in places.cells(trips.pickups)], trips.tick
    level, spread = np.exp(lasting_errors(state.lasting.mean, cells).T)
    ratio, weight = np.minimum(trips.ratio / level, _SLOWEST), 1 / trips.variance
    deviation = trips.deviation * spread
    ticks, group, seen = observe(tick, ratio, weight, float(state.tick), TICK_HOURS)
    city = _filtered(dynamics, state.city, seen)
    # Places keep what the city's level does not explain.
    errors = _errors(ratio / np.maximum(1 + city.mean.sum(1), 0.1)[group], deviation, weight)
    terms = weight * np.vstack([np.ones_like(ratio), errors])
    recent = timeline(state.recent, np.stack([cells[k] for k in places.grid.recent]), tick, terms)
    return Day(ticks, city, recent, cells, ratio, deviation, weight)


def usual_level(state: TrafficState) -> float:
    """The factor on durations that the city's slow factors account for."""
    return float(1 + state.city.mean[FAST_FACTORS:].sum())


def close_day(
    places: Places, dynamics: Dynamics, state: TrafficState, day: Day, fitted_until: float
) -> TrafficState:
    """The state at the next midnight, but for its learner.

    The law was fitted to trips ended by `fitted_until`.
    """
    # A few trips say little about their day, whose mean then leans on the slow factors.
    usual, prior = usual_level(state), 1 / _DAY_SD**2
    mean = (day.weight @ day.ratio + prior * usual) / (day.weight.sum() + prior)
    errors = _errors(day.ratio / mean, day.deviation, day.weight)
    errors[0] -= np.average(errors[0], weights=day.weight)
    lasting = learn(
        state.lasting,
        [x.under_a_network() for x in places.crosses] if state.learner else places.crosses,
        day.cells,
        errors,
        day.weight,
        day.number,
        daily_error=float(np.clip(mean / max(usual, 0.1) - 1, -2 * _DAY_SD, 2 * _DAY_SD)),
        in_training=day.number * DAY_MS <= fitted_until,
    )
    volatility = next_volatility(
        dynamics,
        state.city,
        float(state.volatility),
        hours=(np.quantile(day.ticks, (np.arange(24) + 0.5) / 24) - state.tick) * TICK_HOURS,
        level=np.average(day.ratio - 1, weights=day.weight),
        weight=day.weight.sum(),
    )
    return TrafficState(
        day=np.array(day.number + 1.0),
        tick=np.array(day.ticks[-1], float),
        city=Belief(*(x[-1] for x in day.city)),
        volatility=np.array(volatility),
        lasting=lasting,
        recent=table_at(state.recent, day.recent, day.ticks[-1]),
    )
