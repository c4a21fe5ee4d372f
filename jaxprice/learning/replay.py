"""Run a model's learners through finished trips, and stop at any moment to ask what was known."""

import threading
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import HOST, compiled, concatenate, pad, padded_size, run, single_threaded
from jaxprice.kernel import Meter, Tensor
from jaxprice.learning.city import News
from jaxprice.learning.clock import DAY_TICKS, TICK_MS, Time, moment_known, tick_after
from jaxprice.learning.conditions import Conditions
from jaxprice.learning.corrections import DURATION, Corrections, Joint
from jaxprice.learning.finished import PLAIN, Finished
from jaxprice.learning.inputs import described
from jaxprice.learning.log import TripLog
from jaxprice.learning.models import Live
from jaxprice.learning.places import Pickups, Places, rate_codes
from jaxprice.learning.progress import REMEMBERED, feed_time, first_open_day
from jaxprice.learning.quoting import Known
from jaxprice.learning.step import Corrector, Day, Parameters, State, conditions_for, step, usual
from jaxprice.learning.traffic import Timeline, Traffic
from jaxprice.meters import (
    Chances,
    FollowedDay,
    FollowedMeter,
    RatesState,
    RateTables,
    follow_fares,
)
from jaxprice.tables import DAY_MS
from jaxprice.threads import in_order

_CHECKPOINTS = 4

# Both are by the kind of forecast.
States = dict[str, State]
Timelines = dict[str, dict[str, Timeline]]


class CaughtUp(NamedTuple):
    """A model's learning after a feed, and counts of the feed's trips."""

    live: Live
    repeated: int
    ahead: int  # dated beyond the model's new time


def _day_number(time: float | Float[Tensor, ""]) -> int:
    """The day, since 1970, on which what happens at a time in milliseconds is known."""
    return int(tick_after(np.asarray(time))) // DAY_TICKS


def day_of(
    trips: Finished,
    kind: str,
    places: Places,
    fares: FollowedDay | None = None,
    until: float = np.inf,
) -> Day | None:
    """Those of a day's trips that have one kind of forecast and had ended, as `step` takes them."""
    has = np.flatnonzero(trips.forecasts[kind].duration.weights.any(1) & (trips.end <= until))
    if not trips.is_sound[has].any():
        return None
    index = np.asarray(pad(has, padded_size(len(has), HOST.policy.fewest_rows)))
    own = trips._replace(forecasts={kind: trips.forecasts[kind]}, charges=None).take(index)
    asked = described(own.pickups(places), own.forecasts[kind], places=places)
    day = Day(np.array(len(has), np.int32), own.tick.astype(np.int32), asked, own.seen, own.is_new)
    if fares is None or trips.charges is None:
        return day
    charged, card = trips.fares(places).take(index), fares.before.card(tilted=False)
    chances = Chances.of(card, charged, fares.telling[index] & (np.arange(len(index)) < len(has)))
    if not places.forecasts_distance:
        return day._replace(chances=chances)
    is_metered = np.asarray(chances.fixed[:, 1, 0] > 0)
    return day._replace(chances=chances, charged=fares.before.card().charged(charged, is_metered))


def _looked_up(
    pickups: Pickups,
    forecast: Joint,
    tick: Int[Tensor, " trips"],
    parameters: Parameters,
    corrector: Corrector,
    traffic: dict[str, Timeline] | dict[str, Traffic],
    *,
    places: Places,
) -> tuple[Corrections, dict[str, Conditions]]:
    trips = described(pickups, forecast, places=places)
    return usual(trips, corrector), compiled(conditions_for)(parameters, traffic, trips, tick)


class Replay:
    """A model's learners, and trips that it has yet to learn from. Add them all before asking.

    It holds the states of only a few midnights, so asking in order of time is quickest.
    """

    def __init__(self, live: Live) -> None:
        self.live = live = jax.tree.map(lambda x: np.asarray(x, float), live)
        self._lock, held = threading.RLock(), live.pending and live.pending.unpadded()
        self._log, self._closed = TripLog(held), {k: x.closed for k, x in live.learners.items()}
        self._first_day = _day_number(live.closed_until + 1)
        last_tick = float(self._closed[PLAIN].traffic[DURATION].news.tick)
        self._closed_at = min(float(live.closed_until), last_tick * TICK_MS)
        self._fresh, self._fed = np.zeros(0), 0
        self._ends = np.unique(held.end[held.is_sound] if held else [])[-REMEMBERED:]
        self._checkpoints: dict[int, States] = {}  # before each of some days
        self._closing: dict[int, States] = {}
        self._at_hand: dict[int, States] = {}  # before the day that was last asked about, and after
        self._timelines: Timelines = {}  # of that day
        self._news: dict[int, News] = {}  # through each `_stretch` so far, as it is small

    def add(self, trips: Finished) -> int:
        """Take in some trips, and count those that are too late to be used."""
        timely = trips.take(trips.end > self.live.closed_until)
        self._log.add(timely)
        ends = timely.end[timely.is_sound]
        self._ends = np.union1d(self._ends, ends)[-REMEMBERED:]
        self._fresh = np.sort(np.append(self._fresh, ends))[-REMEMBERED:]
        self._fed += len(ends)
        return int(trips.is_sound.sum()) - len(ends)

    def pass_over(self, day: int, *, only_fares: bool = False) -> None:
        """Forget the trips that were added for a day since 1970, or only their fares."""
        trips = self._log.withdraw(day)
        if only_fares:
            self._log.add(trips._replace(charges=jax.tree.map(np.zeros_like, trips.charges)))

    @cached_property
    def _open_from(self) -> int:
        return max(first_open_day(self._ends, self.time), self._first_day)

    @cached_property
    def time(self) -> float:
        """How far the body of the feed has come, in milliseconds since 1970."""
        if not len(self._ends):
            return self.live.time
        time = max(feed_time(self._ends, self._fresh, self._fed), self._closed_at)
        return time if self._fed else min(time, self.live.time)

    # From one midnight to the next.

    def _trips(self, day: int) -> Finished:
        """A day's. A record that cannot be right waits until the feed has passed its end."""
        trips = self._log.trips(day)
        due = trips.is_sound | (trips.end <= self.time)
        return trips if due.all() else trips.take(due)

    @cached_property
    def fares(self) -> dict[int, FollowedDay]:
        """The rates through each day, if the model has one."""
        if self.live.meter is None:
            return {}
        with self._lock:
            days = ((day, self._trips(day).fares(self.live.places)) for day in self._log.days)
            return follow_fares(self.live.meter.closed, self.live.meter.sizes, days)

    def rates_before(self, day: float) -> RatesState:
        """What was known of the rates as a day since 1970 began."""
        assert self.live.meter is not None
        earlier = [x for x in self.fares if x < day]
        return self.fares[earlier[-1]].after if earlier else self.live.meter.closed

    @single_threaded
    def _step(self, states: States, day: int, until: float = np.inf) -> tuple[States, Timelines]:
        """`step` for each learner, on those of a day's trips that had ended by some time."""
        trips, states, timelines = self._trips(day), dict(states), {}
        with HOST.scope():
            for kind, learner in self.live.learners.items():
                if own := day_of(trips, kind, self.live.places, self.fares.get(day), until):
                    states[kind], timelines[kind] = step(learner.parameters, states[kind], own)
        return states, timelines

    @cached_property
    def _stored(self) -> dict[int, States]:
        """The model's own states, by the day that each opens. A late trip outdates the last."""
        midnight = {k: jax.tree.map(itemgetter(0), x.latest) for k, x in self.live.learners.items()}
        day = int(midnight[PLAIN].traffic[DURATION].news.tick) // DAY_TICKS + 1
        unchanged_until = min(self._log.first_added, _day_number(self.live.time))
        is_current = self._first_day < day <= unchanged_until
        return {self._first_day: self._closed} | ({day: midnight} if is_current else {})

    def _before(self, day: int) -> States:
        """The states at the midnight that begins a day, reached from the nearest before it."""
        kept = self._stored | self._closing | self._checkpoints | self._at_hand
        first = max((x for x in kept if x <= day), default=self._first_day)
        states = kept[first]
        for number in (x for x in self._log.days if first <= x < day):
            states = self._step(states, number)[0]
        return states

    def _during(self, day: int) -> tuple[States, Timelines]:
        """The states at the start of a day, and the timelines of any trips in it."""
        if next(iter(self._at_hand), None) != day:
            states = self._before(day)
            if day <= self._open_from:  # from where `caught_up` will start
                self._closing = {day: states}
            self._at_hand, self._timelines = {day: states}, {}
            if day in self._log.days:
                self._at_hand[day + 1], self._timelines = self._step(states, day)
            news = jax.tree.map(lambda x: np.asarray(x)[None], states[PLAIN].traffic[DURATION].news)
            stretch = int(self._stretch(np.array([day * DAY_TICKS]))[0])
            self._news[stretch] = self._timelines[PLAIN][DURATION].news if self._timelines else news
        return self._at_hand[day], self._timelines

    def _checkpoint(self, day: int) -> None:
        """Keep a day's opening states for the next chunk of trips, which may overlap this one."""
        self._checkpoints[day] = self._at_hand[day]
        if len(self._checkpoints) > _CHECKPOINTS:
            del self._checkpoints[next(iter(self._checkpoints))]

    # What each quote knew.

    def _ticks(self, moments: Float[np.ndarray, " trips"]) -> Int[np.ndarray, " trips"]:
        """The tick whose trips a quote knows. Once the feed has stopped, it knows them all."""
        moments, time = np.maximum(moments, self.live.time), self.time
        tick = Time.of(moments).tick
        after_all = np.maximum(tick, tick_after(np.array(time)))
        return np.where(moments >= time, after_all, tick).astype(np.int32)

    def _stretch(self, tick: Int[np.ndarray, " ticks"]) -> Int[np.ndarray, " ticks"]:
        """Number the days that have trips, and the gaps between them, in order."""
        days, day = self._log.days, tick // DAY_TICKS
        return np.searchsorted(days, day) + np.searchsorted(days, day, "right")

    def in_order(self, moments: Float[np.ndarray, " trips"]) -> Int[np.ndarray, " trips"]:
        """The order in which to ask about these times, in ms, so that no day is replayed twice."""
        return np.argsort(self._stretch(self._ticks(moments)), kind="stable")

    def known(self, trips: Pickups, forecast: Joint, lead: Float[Tensor, " trips"]) -> Known:
        """What was known `lead` seconds before each trip. `forecast` is by the law alone."""
        live, applies = self.live, moment_known(self.live.now, trips.start, lead)[1]
        tick = self._ticks(trips.start.before(lead).milliseconds)
        stretch = self._stretch(tick)
        order = np.argsort(stretch, kind="stable")
        bounds = [0, *np.flatnonzero(np.diff(stretch[order])) + 1, len(order)]

        def reach(rows: Int[np.ndarray, " _"]) -> tuple[np.ndarray, States, Timelines]:
            day = int(tick[rows].max(initial=0)) // DAY_TICKS
            states, timelines = self._during(day)
            if len(rows) and stretch[rows[0]] >= stretch[order[-1]] - 2:
                self._checkpoint(day)
            return rows, states, timelines

        def look_up(reached: tuple[np.ndarray, States, Timelines]) -> dict[str, Any]:
            rows, states, timelines = reached
            own, found = jax.tree.map(itemgetter(rows), (trips, forecast, tick)), {}
            for kind, (parameters, *_) in live.learners.items():
                traffic = timelines.get(kind, states[kind].traffic)
                shared = parameters, Corrector.of(parameters, states[kind]), traffic
                found[kind] = run(_looked_up, own, shared, HOST, staged=True, places=live.places)
            return found

        with self._lock:  # One day's quotes are looked up while the next day is learned.
            days = (reach(order[first:last]) for first, last in pairwise(bounds))
            parts = concatenate(list(in_order(look_up, days, 2)))
        if (np.diff(order) < 0).any():
            parts = jax.tree.map(itemgetter(np.argsort(order)), parts)
        corrections, traffic = ({kind: x[k] for kind, x in parts.items()} for k in range(2))
        return Known(applies, corrections, traffic, self._meters(trips, forecast, tick, applies))

    @cached_property
    def _rate_tables(self) -> RateTables:
        """The rates as fitted, before any day, and after each."""
        assert self.live.meter is not None
        states = [self.live.meter.closed, *(x.after for x in self.fares.values())]
        return RateTables.of([self.live.meter.tables.card(0), *(x.card() for x in states)])

    def _meters(self, trips: Pickups, alone: Joint, tick: Tensor, applies: Tensor) -> Meter | None:
        if self.live.meter is None:
            return None
        days = np.searchsorted(list(self.fares), tick // DAY_TICKS)
        applies = applies | self.live.meter.has_moved_on(trips.start.tick / DAY_TICKS)
        codes = rate_codes(self.live.places.expecting(trips, alone))
        return self._rate_tables.meters_of(applies * (1 + days), codes)

    def news_at(self, moment: float) -> News:
        """What a quote knew of the city at a time, in milliseconds."""
        tick = self._ticks(np.array([moment]))
        (day, of_day), stretch = divmod(int(tick[0]), DAY_TICKS), int(self._stretch(tick)[0])
        with self._lock:
            if stretch not in self._news:
                self._during(day)
        by_tick = jax.device_get(self._news[stretch])
        found: News = jax.tree.map(lambda x: x.take(of_day + 1, 0, mode="clip"), by_tick)
        return found

    def caught_up(self) -> CaughtUp:
        """The model's learning with all the trips folded in."""
        live, time = self.live, self.time
        open_from, today = self._open_from, _day_number(time)
        with self._lock:
            closed = self._before(open_from)
            self._closing = {open_from: closed}
            midnight = self._before(today)
            after = self._step(midnight, today, time)[0] if today in self._log.days else midnight
            waiting = [self._log.trips(day) for day in self._log.days if day >= open_from]
        learners = {
            kind: x._replace(
                closed=jax.tree.map(np.asarray, closed[kind]),
                latest=jax.tree.map(lambda *both: np.stack(both), midnight[kind], after[kind]),
            )
            for kind, x in live.learners.items()
        }
        closing = [0.0, *((x + 1) * DAY_MS - TICK_MS for x in self._log.days if x < open_from)]
        if meter := live.meter:
            states = [self.rates_before(day) for day in (open_from, today, today + 1)]
            meter = FollowedMeter.of(meter.tables.card(0), meter.sizes, states)
        found = replace(
            live.at(time),
            learners=learners,
            closed_until=np.array(max(live.closed_until, *closing), float),
            pending=concatenate(waiting).padded() if waiting else None,
            meter=meter,
        )
        return CaughtUp(found, self._log.repeats, int((self._fresh > time).sum()))
