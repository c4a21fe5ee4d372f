"""What a model remembers of the traffic, and one day's step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import on_host
from jaxprice.laws.traffic.city import (
    FAST_FACTORS,
    Belief,
    Dynamics,
    Readings,
    expected_level,
    follow,
    ignorance,
    next_unrest,
)
from jaxprice.laws.traffic.lasting import Lasting, lasting_errors, learn
from jaxprice.laws.traffic.places import HOUR_MS, Pickups, Places
from jaxprice.laws.traffic.recent import (
    DAY_TICKS,
    MEMORIES,
    TICK_HOURS,
    TICK_MS,
    Recent,
    Timeline,
    carry_over,
    recall,
    timeline,
)
from jaxprice.laws.traffic.response import Conditions, Response
from jaxprice.tables import DAY_MS

_SLOWEST = 4.0
"""A trip counts as at most this many times its forecast."""

_DAY_SD = 0.05  # generous, for how far a day's mean level is from the slow factors
_SURPRISE = 2.5  # SDs, beyond which a trip's pull on its places stops growing


class Finished(NamedTuple):
    """Trips that have ended, beside the law's forecasts for them."""

    end: Float[np.ndarray, " trips"]  # milliseconds since 1970, by which each had surely ended
    pickups: Pickups
    ratio: Float[np.ndarray, " trips"]  # of its duration to the forecast mean
    variance: Float[np.ndarray, " trips"]  # of that ratio, by the law
    deviation: Float[np.ndarray, " trips"]  # and its mean distance from 1

    @property
    def tick(self) -> Int[np.ndarray, " trips"]:
        """The first tick at which each is known."""
        return np.ceil(self.end / TICK_MS).astype(np.int64)

    def pack(self) -> Float[np.ndarray, "trips columns"]:
        """As one table."""
        return np.column_stack([self.end, *self[2:], *self.pickups])

    @classmethod
    def unpack(cls, table: Float[np.ndarray, "trips columns"]) -> "Finished":
        """The inverse of `pack`."""
        end, ratio, variance, deviation, start, distance = np.ascontiguousarray(table[:, :6].T)
        pickups = Pickups(start, distance, table[:, 6:].astype(np.int64))
        return cls(end, pickups, ratio, variance, deviation)


class TrafficState(NamedTuple):
    """The traffic at a midnight."""

    day: Float[np.ndarray, ""]  # since 1970; it holds the trips known before this day began
    tick: Float[np.ndarray, ""]  # of the last of them
    city: Belief
    unrest: Float[np.ndarray, ""]  # see `next_unrest`
    lasting: Lasting
    recent: Recent


class Day(NamedTuple):
    """One day's finished trips, and what was known after each of its ticks."""

    ticks: Int[np.ndarray, " ticks"]
    city: Belief
    recent: Timeline
    cells: Int[np.ndarray, "crossings trips"]
    ratio: Float[np.ndarray, " trips"]  # to the forecast with its lasting errors corrected
    deviation: Float[np.ndarray, " trips"]  # likewise
    weight: Float[np.ndarray, " trips"]


_follow = jax.jit(follow)


@dataclass(frozen=True, eq=False)
class Traffic:
    """A fitted traffic layer, with its state. Times are milliseconds since 1970, on the wall clock.

    The latest trips wait in `pending`, where those that arrive out of order can still join them.
    """

    places: Places
    dynamics: Dynamics
    response: Response
    centre: Float[np.ndarray, " traits"]
    grain: Float[np.ndarray, ""]  # to which the city rounds its start times
    fitted_until: Float[np.ndarray, ""]  # the end of the law's training trips
    time: Float[np.ndarray, ""]  # when the latest trip ended; earlier quotes ignore the traffic
    state: TrafficState
    pending: Float[np.ndarray, "trips columns"]  # see `Finished.pack`

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the arrays that depend on the city, by their names in a model file."""
        grid, corridors = self.places.grid, self.places.corridor is not None
        return {
            "response.weight": (len(grid.fast), len(MEMORIES), 2),
            "state.lasting.mean": (2, grid.cells),
            "state.lasting.doubt": (2, grid.cells),
            "state.recent.tick": (grid.fast_cells,),
            "state.recent.sums": (3, len(MEMORIES), grid.fast_cells),
            "pending": (len(self.pending), 6 + self.places.ends),
        } | ({"places.corridor": (len(self.places.ids) + 1,)} if corridors else {})

    def open_day(self, state: TrafficState, trips: Finished) -> Day:
        """Follow one day's trips, which are in order of their ends."""
        cells, tick = self.places.cells(trips.pickups), trips.tick
        level, spread = np.exp(lasting_errors(state.lasting, cells))
        ratio, weight = np.minimum(trips.ratio / level, _SLOWEST), 1 / trips.variance
        ticks, group, readings = read_ticks(tick, ratio, weight, float(state.tick), TICK_HOURS)
        padded = Readings(*(np.concatenate([x, np.zeros(DAY_TICKS - len(x))]) for x in readings))
        with jax.enable_x64(True), on_host():
            city = Belief(
                *(
                    np.asarray(x)[: len(ticks)]
                    for x in _follow(self.dynamics, state.city, padded)[0]
                )
            )
            expected = np.maximum(1 + city.mean.sum(1), 0.1)[group]
            errors = _errors(ratio / expected, trips.deviation * spread, weight)
            terms = weight * np.vstack([np.ones_like(ratio), errors])
            recent = timeline(state.recent, cells[self.places.grid.fast], tick, terms)
        return Day(ticks, city, recent, cells, ratio, trips.deviation * spread, weight)

    def close_day(self, state: TrafficState, day: Day) -> TrafficState:
        """The state at the next midnight. It takes over the tables of `state`."""
        number = int(day.ticks[0] // DAY_TICKS)
        # A few trips say little about their day, whose mean then leans on the slow factors.
        usual = 1 + state.city.mean[FAST_FACTORS:].sum()
        prior = 1 / _DAY_SD**2
        mean = (day.weight @ day.ratio + prior * usual) / (day.weight.sum() + prior)
        errors = _errors(day.ratio / mean, day.deviation, day.weight)
        errors[0] -= np.average(errors[0], weights=day.weight)
        surprise = float(np.clip(mean / max(usual, 0.1) - 1, -2 * _DAY_SD, 2 * _DAY_SD))
        fitted = bool(number * DAY_MS <= self.fitted_until)
        learn(
            state.lasting,
            self.places.crossings,
            day.cells,
            errors,
            day.weight,
            number,
            surprise,
            fitted=fitted,
        )
        carry_over(state.recent, day.recent)
        city = Belief(*(x[-1] for x in day.city))
        hours = (np.quantile(day.ticks, (np.arange(24) + 0.5) / 24) - state.tick) * TICK_HOURS
        level, weight = np.average(day.ratio - 1, weights=day.weight), day.weight.sum()
        unrest = next_unrest(self.dynamics, state.city, float(state.unrest), hours, level, weight)
        return state._replace(
            day=np.array(number + 1.0),
            tick=np.array(day.ticks[-1], float),
            city=city,
            unrest=np.array(unrest),
        )

    def conditions(
        self, state: TrafficState, day: Day | None, trips: Pickups, tick: Int[np.ndarray, " trips"]
    ) -> Conditions:
        """What was known of these trips at ticks of an open day, or else of none after `state`."""
        cells, hour = self.places.cells(trips), trips.start / HOUR_MS
        known, belief = city_at(state, day, tick)
        age = hour - known * TICK_HOURS
        mean, variance = expected_level(self.dynamics, belief, age)
        recent = recall(state.recent, day and day.recent, cells[self.places.grid.fast], tick)
        lasting = lasting_errors(state.lasting, cells).T
        recent_age = (hour - recent.tick * TICK_HOURS).T
        unrest = np.full(len(age), state.unrest)
        return Conditions(age, mean, variance, unrest, lasting, recent.sums.T, recent_age)


def city_at(
    state: TrafficState, day: Day | None, tick: Int[np.ndarray, " trips"]
) -> tuple[np.ndarray, Belief]:
    """The last tick with news at or before each of these, and the belief then."""
    if day is None:
        return state.tick, state.city
    index = day.ticks.searchsorted(tick, "right")
    pairs = zip((state.tick, *state.city), (day.ticks, *day.city), strict=True)
    known, *belief = (np.concatenate([old[None], new])[index] for old, new in pairs)
    return known, Belief(*belief)


def initial_state(places: Places, dynamics: Dynamics) -> TrafficState:
    """Before any trip."""
    cells, fast = places.grid.cells, places.grid.fast_cells
    lasting = Lasting(np.zeros((2, cells)), np.ones((2, cells)))
    recent = Recent(np.zeros(fast), np.zeros((3, len(MEMORIES), fast)))
    return TrafficState(
        np.zeros(()), np.zeros(()), ignorance(dynamics), np.ones(()), lasting, recent
    )


def read_ticks(
    tick: Int[np.ndarray, " trips"],
    ratio: np.ndarray,
    weight: np.ndarray,
    last: float,
    hours: float,
) -> tuple[Int[np.ndarray, " ticks"], Int[np.ndarray, " trips"], Readings]:
    """The distinct ticks, of `hours` each, which of them each trip is in, and their readings."""
    ticks, group = np.unique(tick, return_inverse=True)
    total = np.bincount(group, weight)
    level = np.bincount(group, weight * np.minimum(ratio, _SLOWEST)) / total - 1
    return ticks, group, Readings(np.diff(ticks, prepend=last) * hours, total, level)


def _errors(
    ratio: np.ndarray, deviation: np.ndarray, weight: np.ndarray
) -> Float[np.ndarray, "2 trips"]:
    """Each trip's error in the level, and in the spread."""
    bound = _SURPRISE * weight**-0.5
    return np.stack(
        [(ratio - 1).clip(-bound, bound), np.minimum(np.abs(ratio - 1) / deviation, 8) - 1]
    )
