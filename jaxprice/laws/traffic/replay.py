"""Run a traffic layer through finished trips, and stop at any moment to ask what was known."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprice.compute import Hardware, Mixture, concatenate, map_rows, overlapped
from jaxprice.kernel import mean_deviation
from jaxprice.laws.traffic.city import Belief
from jaxprice.laws.traffic.log import TripLog
from jaxprice.laws.traffic.places import HOUR_MS, Pickups, Places
from jaxprice.laws.traffic.recent import DAY_TICKS, TICK_HOURS, TICK_MS
from jaxprice.laws.traffic.response import Outlook, relative_variance, respond, traits
from jaxprice.laws.traffic.state import Day, Finished, Traffic, TrafficState, city_at
from jaxprice.tables import DAY_MS, Trips

GRACE_MS = 4 * HOUR_MS
"""Trips may arrive at least this much out of order."""

_STRAYS = 200  # so many of the latest trips may have a wrong date, and harm nothing
_SNAPSHOTS = 4
_ROWS = 1 << 13  # of evidence at a time, which then stays in cache

Out = TypeVar("Out")
Ask: TypeAlias = Callable[[np.ndarray, TrafficState, Day | None, np.ndarray], Out]
Beliefs = dict[int, tuple[float, Belief]]
"""For each tick, the hour of the last news and the belief about the city then."""


class Replay:
    """A layer's state and the trips that finished after it. Add them all before asking anything."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self._lock = traffic, threading.RLock()
        self._log = TripLog(traffic.pending.shape[1])
        self._log.add(Finished.unpack(traffic.pending), _STRAYS)
        self._snapshots: dict[int, TrafficState] = {}
        # The state before the log's day of this index, and that day once it has been followed.
        self._position, self._state = 0, traffic.state
        self._today: Day | None = None

    def add(self, trips: Finished) -> int:
        """Take in finished trips, and count those that are too late to be used."""
        timely = trips.tick >= self.traffic.state.day * DAY_TICKS
        with self._lock:
            self._log.add(jax.tree.map(lambda x: x[timely], trips), _STRAYS)
        return int((~timely).sum())

    def _open(self, days: list[int]) -> Day:
        if self._today is None:
            trips = self._log.read(days[self._position])
            self._today = self.traffic.open_day(self._state, trips)
        return self._today

    def _seek(self, days: list[int], position: int) -> None:
        """Go to the start of the day with this index, from the nearest state before it."""
        if position < self._position:
            self._position = max((x for x in self._snapshots if x <= position), default=0)
            self._state, self._today = self._snapshots.get(self._position, self.traffic.state), None
        while self._position < position:
            today = self._open(days)
            if self._position == 0 or self._position in self._snapshots:  # which must not change
                self._state = jax.tree.map(np.array, self._state)
            self._state, self._today = self.traffic.close_day(self._state, today), None
            self._position += 1

    def _remember(self) -> None:
        """Keep the present state, for the next chunk of trips, which may overlap this one."""
        self._snapshots[self._position] = self._state
        if len(self._snapshots) > _SNAPSHOTS:
            del self._snapshots[next(iter(self._snapshots))]

    def _ask(
        self, ask: Ask[Out], today: Day | None, rows: np.ndarray, tick: np.ndarray
    ) -> Iterator[Out]:
        def part(first: int) -> Out:
            return ask(rows[first : first + _ROWS], self._state, today, tick[first : first + _ROWS])

        return overlapped(part, range(0, len(rows), _ROWS), 2 * (len(rows) > 2 * _ROWS))

    def visit(
        self,
        moment: Float[np.ndarray, " trips"],
        ask: Ask[Out],
    ) -> tuple[Int[np.ndarray, " asked"], list[Out]]:
        """`ask(rows, state, open day, ticks)` for groups of moments, and their rows end to end.

        Moments before the layer's own time are left out.
        """
        rows = np.flatnonzero(moment >= self.traffic.time)
        tick, found = (moment[rows] // TICK_MS).astype(np.int64), list[Out]()
        with self._lock:
            days = self._log.days
            # Twice the number of days that are over, plus one within a day that has trips.
            stage = sum(
                np.searchsorted(days, tick // DAY_TICKS, side) for side in ("left", "right")
            )
            order = np.argsort(stage, kind="stable")
            rows, tick, stage = rows[order], tick[order], np.asarray(stage)[order]
            for first, last in pairwise([*np.flatnonzero(np.diff(stage, prepend=-1)), len(rows)]):
                position, within = divmod(int(stage[first]), 2)
                self._seek(days, position)
                if first == 0 or stage[first] >= stage[-1] - 2:
                    self._remember()
                today = self._open(days) if within else None
                found += self._ask(ask, today, rows[first:last], tick[first:last])
        return rows, found

    def outlook(
        self,
        trips: Pickups,
        law: Mixture,
        moment: Float[np.ndarray, " trips"],
        beliefs: Beliefs | None = None,
    ) -> tuple[Int[np.ndarray, " live"], Outlook, Float[np.ndarray, " live"]]:
        """The trips that traffic bears on, its effect, and the hours without news at each moment.

        Any `beliefs` get those of the ticks asked about.
        """
        traffic = self.traffic

        def ask(rows: np.ndarray, state: TrafficState, day: Day | None, tick: np.ndarray) -> PyTree:
            own = Pickups(*(x[rows] for x in trips))
            known = traffic.conditions(state, day, own, tick)
            for each in np.unique(tick) if beliefs is not None else ():
                last, belief = city_at(state, day, each)
                assert beliefs is not None
                beliefs[int(each)] = float(last) * TICK_HOURS, belief
            centred = traits(own, Mixture(*(x[rows] for x in law))) - traffic.centre
            silence = known.age - (own.start - moment[rows]) / HOUR_MS
            return respond(traffic.response, known, centred), silence

        rows, found = self.visit(moment, ask)
        none = np.zeros(0)
        outlook, silence = (
            concatenate(found) if found else (Outlook(*[none] * len(Outlook._fields)), none)
        )
        return rows, outlook, silence

    def latest_belief(self) -> Belief:
        """About the city, once the layer's own last trip had ended."""
        moment = np.array([self.traffic.time + TICK_MS])
        return self.visit(moment, lambda _, state, day, tick: city_at(state, day, tick[0])[1])[1][0]

    def caught_up(self) -> tuple[Traffic, int]:
        """The layer with all the trips folded in, and how many of them were repeats."""
        days, latest, old = self._log.days, self._log.latest, self.traffic
        if not days:
            return old, 0
        # The state stays well behind the latest trips, however the feed is divided into calls.
        open_from = max((latest[0] - GRACE_MS) // DAY_MS, float(old.state.day))
        open_from = open_from if len(latest) == _STRAYS else float(old.state.day)
        closed = int(np.searchsorted(days, open_from))
        with self._lock:
            self._seek(days, closed)
            self._remember()
            waiting = [self._log.read(day).pack() for day in days[closed:]]
        state = self._state._replace(day=np.array(open_from))
        time = np.array(max(last_sure_end(latest), old.time))
        return replace(
            old, state=state, pending=np.concatenate(waiting), time=time
        ), self._log.repeats


def last_sure_end(ends: Float[np.ndarray, " trips"]) -> float:
    """The latest of some ascending times, but for a few that follow the rest by over a week."""
    last = ends[-20:]
    gaps = np.flatnonzero(np.diff(last) > 7 * DAY_MS)
    return float(last[gaps[0] if len(gaps) else -1])


@lru_cache(maxsize=2)
def at_rest(traffic: Traffic) -> Replay:
    """The replay with no further trips, which is kept for the next call."""
    return Replay(traffic)


def finished_trips(places: Places, grain: float, trips: Trips, law: Mixture) -> Finished:
    """Trips with durations, beside their forecasts. A rounded start may hide a later end."""
    pickups, mean = places.encode(trips), np.maximum(law.mean, 1.0)
    end = pickups.start + np.ceil(1000 * trips["duration_s"]) + grain
    deviation = map_rows(mean_deviation, (law,), Hardware()) / mean
    ratio = trips["duration_s"] / mean
    return Finished(end, pickups, ratio, relative_variance(law), np.maximum(deviation, 0.008))
