"""Run a traffic layer through finished trips, and stop at any moment to ask what was known."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.compute import concatenate
from jaxprice.kernel import Tensor
from jaxprice.laws.meter.following import MeterReplay
from jaxprice.laws.refinement import following
from jaxprice.laws.refinement.reshaping import CORRECTIONS
from jaxprice.laws.traffic.city import Belief
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_MS, Time
from jaxprice.laws.traffic.evidence import Evidence, News, Snapshots, moment_known
from jaxprice.laws.traffic.finished import Finished
from jaxprice.laws.traffic.lasting import lasting_errors
from jaxprice.laws.traffic.layer import Traffic
from jaxprice.laws.traffic.log import TripLog, padded_table, unpadded
from jaxprice.laws.traffic.places import Pickups
from jaxprice.laws.traffic.recent import rows_at, table_at
from jaxprice.laws.traffic.state import Day, TrafficState, close_day, open_day
from jaxprice.threads import CORES, Task, in_order

_CHECKPOINTS = 4


class _Quoted(NamedTuple):
    """The quotes of one day, and all that they read. Later days change none of it."""

    rows: Int[np.ndarray, " trips"]
    state: TrafficState
    today: Day | None
    news: News


class Replay:
    """A layer's state and the trips that finished after it. Add them all before asking anything.

    It holds one day's state at a time, so asking in order of time is quickest.
    """

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic = jax.tree.map(
            lambda x: np.asarray(x, float),
            replace(traffic, snapshots=None, companions={}, meter=None),
        )
        self._lock = threading.RLock()
        self._log = TripLog(unpadded(traffic.pending), traffic.places)
        # How many of the log's days are closed, the state then, and the next day once it is open.
        self._closed, self._state = 0, traffic.state
        self._today: Day | None = None
        self._new_trips: following.NewTrips | None = None  # that day's, if the network has one
        self._checkpoints: dict[int, TrafficState] = {}  # by the number of days closed
        self._news: dict[tuple[int, bool], News] = {}  # see `_news_of`

    def add(self, trips: Finished) -> None:
        """Take in trips that ended after the last closed day."""
        with self._lock:
            self._log.add(trips.pack())

    def pass_over(self, day: int) -> None:
        """Forget the trips that were added for a day."""
        with self._lock:
            self._log.forget(day)

    @property
    def repeats(self) -> int:
        """How many of the trips replayed so far were repeats."""
        return self._log.repeats

    def _open(self) -> Day:
        """Follow the trips of the first day that is not yet closed. The result is kept."""
        if self._today is None:
            trips = self._log.trips(self._log.days[self._closed])
            trips, self._new_trips = following.refined(
                self.traffic.places, self._state.learner, trips
            )
            self._today = open_day(self.traffic.places, self.traffic.dynamics, self._state, trips)
        return self._today

    def _close(self) -> TrafficState:
        """The state at the end of the open day."""
        layer, state, today = self.traffic, self._state, self._open()
        closed = partial(
            close_day, layer.places, layer.dynamics, state, today, float(layer.fitted_until)
        )
        if (new_trips := self._new_trips) is None:
            return closed()._replace(learner=state.learner)

        assert state.learner is not None
        training = Task(following.trained, layer.places, state, today, new_trips)
        trips = new_trips.trips.pickups
        tick = np.clip(trips.start.tick, today.number * DAY_TICKS, today.ticks[-1])
        errors = self._errors(state, today, trips, tick)
        known = Evidence(np.ones(len(tick), bool), self.news(tick), *errors)
        found, feedback = (
            closed(),
            following.fed_back(layer, state.learner, today, new_trips, known),
        )
        return found._replace(learner=training.result()._replace(feedback=feedback))

    def _seek(self, closed: int) -> TrafficState:
        """The state once so many days are closed, reached from the nearest state before it."""
        layer = self.traffic
        if closed < self._closed:
            self._closed = max((x for x in self._checkpoints if x <= closed), default=0)
            self._state, self._today = self._checkpoints.get(self._closed, layer.state), None
        while self._closed < closed:
            self._state = self._close()
            self._closed, self._today = self._closed + 1, None
        return self._state

    def _checkpoint(self) -> None:
        """Keep the present state, for the next chunk of trips, which may overlap this one."""
        self._checkpoints[self._closed] = self._state
        if len(self._checkpoints) > _CHECKPOINTS:
            del self._checkpoints[next(iter(self._checkpoints))]

    def _position(self, tick: Int[Tensor, "*ticks"]) -> tuple[np.ndarray, np.ndarray]:
        """How many days with trips are over at each tick, and whether its own day has any."""
        days, day = self._log.days, tick // DAY_TICKS
        closed = np.searchsorted(days, day)
        return closed, np.searchsorted(days, day, "right") > closed

    def _stretch(self, tick: Int[Tensor, " ticks"]) -> Int[np.ndarray, " ticks"]:
        """Number the spans of time within which the replay has the same day open.

        A day with trips is one span, and so is each gap between two such days. After n closed days,
        the gap is span 2n and the next day with trips is span 2n + 1.
        """
        closed, has_trips = self._position(tick)
        return 2 * closed + has_trips

    def in_order(self, moments: Float[np.ndarray, " trips"]) -> Int[np.ndarray, " trips"]:
        """The order in which to ask about these times, in ms, so that no day is replayed twice."""
        return np.argsort(self._stretch(Time.of(moments).tick), kind="stable")

    def _at(self, tick: Int[np.ndarray, ""]) -> tuple[TrafficState, Day | None]:
        """The state at the midnight before a tick, and that day's trips if it has any."""
        closed, has_trips = self._position(tick)
        return self._seek(int(closed)), self._open() if has_trips else None

    def _news_of(self, tick: Int[np.ndarray, ""]) -> News:
        """The news at the start of a tick's day, and after each of its ticks that had trips.

        These are small, and are kept so that asking again replays nothing.
        """
        closed, has_trips = self._position(tick)
        key = int(closed), bool(has_trips)
        if key not in self._news:
            state, today = self._at(tick)
            parts = [jax.tree.map(lambda x: x[None], (state.tick, state.city))]
            ticks, city = concatenate(parts + ([(today.ticks, today.city)] if today else []))
            self._news[key] = News(ticks, city, np.full(len(ticks), state.volatility))
        return self._news[key]

    def news(self, tick: Int[Tensor, "*ticks"]) -> News:
        """What was known of the city at some ticks of one day."""
        with self._lock:
            news = self._news_of(np.ravel(tick)[0])
        latest = np.searchsorted(news.tick[1:], tick, "right")
        return jax.tree.map(lambda x: x.take(latest, 0), news)

    def news_at(self, moment: float, start: float) -> News | None:
        """What a quote knew of the city, or None if it got no traffic. Times are in ms."""
        lead = np.array([start - moment]) / 1000
        tick, applies = moment_known(Time.of(self.traffic.time), Time.of(np.array([start])), lead)
        return self.news(tick[0]) if applies[0] else None

    def _errors(
        self,
        state: TrafficState,
        today: Day | None,
        trips: Pickups,
        tick: Int[np.ndarray, " trips"],
    ) -> tuple[Tensor, Tensor]:
        """Each trip's lasting and recent errors, at some ticks of one day."""
        places = self.traffic.places
        cells = [np.asarray(x, np.intp) for x in places.cells(trips)]
        keeping = np.stack([cells[k] for k in places.grid.recent], 1)
        recent = rows_at(state.recent, today and today.recent, keeping, tick)
        return lasting_errors(state.lasting.mean, cells), recent

    def _by_day(
        self, tick: Int[np.ndarray, " trips"], days: list[Int[np.ndarray, " _"]]
    ) -> Iterator[_Quoted]:
        """Replay up to each of some days in turn. A day is given as its rows of `tick`."""
        for number, rows in enumerate(days):
            state, today = self._at(tick[rows[0]])
            if number == 0 or number >= len(days) - 2:
                self._checkpoint()
            yield _Quoted(rows, state, today, self.news(tick[rows]))

    def evidence(
        self, trips: Pickups, lead: Float[np.ndarray, " trips"], alone: Mixture | None = None
    ) -> Evidence:
        """What was known of each trip, `lead` seconds before it starts.

        Given the forecasts of the law `alone`, that includes any network's corrections to them.
        """
        tick, applies = moment_known(Time.of(self.traffic.time), trips.start, lead)
        tick = np.asarray(tick)
        places, state = self.traffic.places, self.traffic.state
        alone = alone if state.learner else None
        one = News(state.tick, state.city, state.volatility), state.lasting.mean[0]
        shapes = (*one, state.recent[: len(places.grid.recent)], alone and np.zeros(CORRECTIONS))
        found = jax.tree.map(lambda x: np.empty((len(tick), *x.shape)), shapes)

        def look_up(day: _Quoted) -> None:
            rows, learner = day.rows, day.state.learner
            own, forecast = jax.tree.map(lambda x: x[rows], (trips, alone))
            corrections = learner and forecast and learner.corrections(places, own, forecast)
            parts = day.news, *self._errors(day.state, day.today, own, tick[rows]), corrections
            for whole, part in zip(*map(jax.tree.leaves, (found, parts)), strict=True):
                whole[rows] = part

        with self._lock:
            stretch = self._stretch(tick)
            order = np.argsort(stretch, kind="stable")
            bounds = [*np.flatnonzero(np.diff(stretch[order], prepend=-1)), len(order)]
            days = [order[first:last] for first, last in pairwise(bounds)]
            list(in_order(look_up, self._by_day(tick, days), min(len(days) - 1, CORES)))
        return Evidence(applies, *found)

    def latest_belief(self) -> Belief:
        """The filter's belief about the city's factors, after the layer's last trip."""
        return self.news(Time.of(self.traffic.time).tick + 1).city

    def snapshots(self, time: float) -> Snapshots:
        """The tables that quotes read from `time` on, if no trip ends after it."""
        ticks, parts = Snapshots.ticks_for(time), []
        with self._lock:
            for tick in ticks:
                state, today = self._at(tick)
                recent = table_at(state.recent, today and today.recent, tick)
                network = state.learner and state.learner.quoting
                parts.append((self.news(tick), state.lasting.mean, recent, network))
        tables = jax.tree.map(lambda *x: np.stack(x), *parts)
        return Snapshots(ticks.astype(float), np.array(time % TICK_MS), *tables)

    def caught_up(self, time: float, open_from: float) -> Traffic:
        """The layer at `time`, with the days before `open_from` closed and later trips pending."""
        days, old = self._log.days, self.traffic
        closed = int(np.searchsorted(days, open_from))
        with self._lock:
            state = self._seek(closed)._replace(day=np.array(open_from))
            self._checkpoint()
            waiting = [old.pending[:0], *(self._log.trips(day).pack() for day in days[closed:])]
            snapshots = self.snapshots(time)
        return replace(
            old,
            fitted_until=np.array(min(float(old.fitted_until), time)),
            time=np.array(time),
            state=state,
            pending=padded_table(np.concatenate(waiting)),
            snapshots=snapshots,
        )


def with_snapshots(traffic: Traffic, made: Snapshots | None = None) -> Traffic:
    """A layer ready for quotes. Unless they are `made`, they follow from its pending trips."""
    snapshots = made or Replay(traffic).snapshots(float(traffic.time))
    meter = traffic.meter and MeterReplay(traffic.meter).caught_up(float(traffic.time), -np.inf)
    return replace(traffic, pending=padded_table(traffic.pending), snapshots=snapshots, meter=meter)


@lru_cache(maxsize=4)
def snapshots_expire(traffic: Traffic) -> float:
    """The end of the first pending trip that lies beyond the layer's time; infinite if none does.

    The snapshots know nothing of such trips, so a quote from then on needs a replay.
    """
    ends = np.asarray(traffic.pending)[:, 0]
    return float(ends.min(initial=np.inf, where=ends > np.asarray(traffic.time)))


def latest_end_by(traffic: Traffic, moment: float) -> float:
    """The layer's time, or the end of the last pending trip between that and a later `moment`."""
    ends = np.asarray(traffic.pending)[:, 0]
    return float(ends.max(initial=float(traffic.time), where=ends <= moment))


def advanced_to(traffic: Traffic, time: float) -> Traffic:
    """All the layers with the snapshots of a later time. They suit no quote from before it."""
    companions = {name: advanced_to(layer, time) for name, layer in traffic.companions.items()}
    return with_snapshots(replace(traffic, time=np.array(time), companions=companions))
