"""A model's traffic, with its companion layers, run through one feed of finished trips."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.errors import warn
from jaxprice.laws.meter.following import MeterChanges, MeterReplay
from jaxprice.laws.meter.odds import odds_rows
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_MS, Time, iso_time, tick_after
from jaxprice.laws.traffic.evidence import Evidence, moment_known
from jaxprice.laws.traffic.finished import Finished
from jaxprice.laws.traffic.layer import DURATION, Traffic
from jaxprice.laws.traffic.log import Table, unpadded
from jaxprice.laws.traffic.places import Pickups
from jaxprice.laws.traffic.progress import REMEMBERED, feed_time, first_open_day
from jaxprice.laws.traffic.replay import Replay


class CaughtUp(NamedTuple):
    """The traffic after a feed, and counts of the feed's trips."""

    traffic: Traffic
    repeated: int
    ahead: int  # dated beyond the model's new time


class Feed:
    """A `Replay` of each of a model's layers. Add all the trips before asking anything."""

    def __init__(self, traffic: Traffic) -> None:
        self.replays = {name: Replay(layer) for name, layer in traffic.layers.items()}
        self.main = self.replays[DURATION]
        self.meter = MeterReplay(traffic.meter) if traffic.meter else None
        state = self.main.traffic.state
        # A closed day that had no trips, and none after it, can still be filled in.
        self._first_day = min(float(state.day), float(state.tick) // DAY_TICKS + 1)
        self._ends = np.unique(unpadded(self.main.traffic.pending)[:, 0])[-REMEMBERED:]
        self._fresh, self._fed = np.zeros(0), 0
        self.unfollowed: set[str] = set()  # what was observed, but has no layer

    def add(self, observed: Mapping[str, Finished]) -> int:
        """Take in each layer's finished trips, and count those that are too late to be used."""
        timely = {}
        self.unfollowed |= observed.keys() - self.replays.keys()
        for name in observed.keys() & self.replays.keys():
            trips = observed[name]
            timely[name] = trips.take(trips.tick >= self._first_day * DAY_TICKS)
            self.replays[name].add(timely[name])
        ends = timely[DURATION].end
        self._ends = np.union1d(self._ends, ends)[-REMEMBERED:]
        self._fresh = np.sort(np.append(self._fresh, ends))[-REMEMBERED:]
        self._fed += len(ends)
        return len(observed[DURATION].end) - len(ends)

    def add_fares(self, fares: Table) -> None:
        """Take in the `fare_table` of some of those trips."""
        assert self.meter is not None
        self.meter.add(fares[tick_after(fares[:, 0]) >= self._first_day * DAY_TICKS])

    def pass_over(self, day: int) -> None:
        """Forget the trips and fares that were added for a day, since 1970."""
        for replay in self.replays.values():
            replay.pass_over(day)
        if self.meter:
            self.meter.pass_over(day)

    @property
    def time(self) -> float:
        """How far the body of the feed has come, in milliseconds since 1970."""
        old = self.main.traffic
        if not len(self._ends):
            return float(old.time)
        time = feed_time(self._ends, self._fresh, self._fed)
        time = max(time, float(old.state.tick - 1) * TICK_MS)
        return time if self._fed else min(time, float(old.time))

    def evidence(
        self, trips: Pickups, lead: Float[np.ndarray, " trips"], alone: Mixture | None
    ) -> dict[str, Evidence]:
        """Each layer's `Replay.evidence`."""
        return {name: replay.evidence(trips, lead, alone) for name, replay in self.replays.items()}

    def meter_changes(
        self, trips: Pickups, lead: Float[np.ndarray, " trips"]
    ) -> MeterChanges | None:
        """`layer.meter_changes`, from the fares that had been charged by each quote."""
        if self.meter is None:
            return None
        tick, applies = moment_known(Time.of(self.main.traffic.time), trips.start, lead)
        rows = odds_rows(self.main.traffic.places, trips)
        fitted_until = self.main.traffic.fitted_until
        applies = applies | self.meter.followed.has_moved_on(trips.start, fitted_until)
        return self.meter.changes(tick, rows).only_where(applies)

    def caught_up(self) -> CaughtUp:
        """The traffic with all the trips folded in."""
        time = self.time
        open_from = max(first_open_day(self._ends, time), self._first_day)
        layers = {name: x.caught_up(time, open_from) for name, x in self.replays.items()}
        meter = self.meter.caught_up(time, open_from) if self.meter else None
        traffic = replace(layers.pop(DURATION), companions=layers, meter=meter)
        return CaughtUp(traffic, self.main.repeats, int((self._fresh > time).sum()))


def warn_if_ahead(found: CaughtUp) -> None:
    """Report trips that are dated beyond the rest of their feed."""
    if found.ahead:
        warn(
            f"{found.ahead:,} trips are dated well after the rest, which end at "
            f"{iso_time(found.traffic.time)}. They do not move the model's time, and bear only on "
            "quotes made after them; check their dates"
        )


@lru_cache(maxsize=2)
def empty_feed(traffic: Traffic) -> Feed:
    """A feed of no new trips, for asking what the model itself knows. It is cached."""
    return Feed(traffic)
