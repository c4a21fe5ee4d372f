"""Finished trips, folded into a model or replayed beside the trips that it prices."""

import threading
from collections import Counter
from dataclasses import replace

from jaxprice.compute import Hardware, overlapped, stage
from jaxprice.errors import InputError, warn
from jaxprice.files import Source
from jaxprice.laws import Expected, Finished, Law, Replay, Traffic, expected
from jaxprice.pricing.forecaster import Forecaster, warn_if_lost
from jaxprice.pricing.pure import Forecast
from jaxprice.pricing.stream import Reading, read_parts
from jaxprice.tables import OnReject, ReadOptions, Trips, screen

LATE, REPEATED, FED, IMPOSSIBLE = (
    "late trips",
    "repeated trips",
    "finished trips",
    "impossible trips",
)


def _expected(forecast: Forecast) -> Expected:
    return stage(expected, forecast.duration)


class History:
    """Finished trips, which are read when first needed, and a tally of what became of them."""

    def __init__(self, source: Source, reading: Reading) -> None:
        self.source, self.reading = source, reading
        self.tally: Counter[str] = Counter()
        self._replays: dict[tuple[Law, Hardware], Replay] = {}
        self._lock = threading.Lock()

    @classmethod
    def of(
        cls,
        finished: "Source | History | None",
        options: ReadOptions | None = None,
        on_reject: OnReject | None = None,
    ) -> "History | None":
        """A function's `history` argument, which is read as its trips are."""
        if finished is None or isinstance(finished, History):
            return finished
        return cls(finished, Reading(options, on_reject))

    def replay(self, law: Law | None, hardware: Hardware) -> Replay:
        """These trips after the law's own, beside their forecasts from this hardware."""
        if law is None:
            raise InputError("finished trips update a model; give one with -m")
        if law.live is None:
            raise InputError("this model does not follow traffic. Refit it with `jaxprice fit`")
        with self._lock:
            if (law, hardware) not in self._replays:
                self._replays[law, hardware] = self._read(law, law.live, hardware)
            return self._replays[law, hardware]

    def _read(self, law: Law, traffic: Traffic, hardware: Hardware) -> Replay:
        frozen, replay = Forecaster(replace(law, live=None), hardware), Replay(traffic)

        def observe(trips: Trips) -> tuple[Finished, int]:
            kept = screen(trips)[0]
            usable = trips if kept.all() else trips.take(kept)
            pickups, foretold = traffic.places.encode(usable), frozen.run(_expected, usable)
            rounding = float(traffic.start_rounding)
            return Finished.of(pickups, usable["duration_s"], foretold, rounding), len(trips)

        parts = read_parts(self.source, law, self.reading, "follow")
        for found, read in overlapped(observe, parts, 2):
            self.tally.update(
                {FED: read, IMPOSSIBLE: read - len(found.end), LATE: replay.add(found)}
            )
        warn_if_lost(frozen.tally)
        return replay


def forecaster_for(
    law: Law | None, hardware: Hardware, history: History | None, lead: float
) -> Forecaster:
    """A law on its devices, which knows the trips of any history as they finish."""
    return Forecaster(law, hardware, history.replay(law, hardware) if history else None, lead)


def updated(law: Law, finished: History) -> Law:
    """`update`. The tally of `finished` says what became of its trips."""
    tally = finished.tally
    traffic, tally[REPEATED] = finished.replay(law, Hardware()).caught_up()
    if tally[LATE] or tally[REPEATED]:
        warn(
            f"{tally[LATE]:,} trips ended on days that the model has closed, and "
            f"{tally[REPEATED]:,} repeat trips that it holds. They were not used"
        )
    return replace(law, live=traffic)


def update(
    law: Law,
    finished: Source,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Law:
    """The law with its traffic brought up to the end of some finished trips, in any order.

    Several calls give what one call gives, if none reaches back more than four hours before the
    latest trips of the last. Earlier days are closed, and their trips are passed over with a
    warning. So is a trip with the start, duration, distance and places of one that was fed before.

    Args:
        law: one fitted with traffic.
        finished: trips with durations, as anything that `read_trips` takes.
        options: see `read_trips`.
        on_reject: see `read_trips`.
    """
    return updated(law, History(finished, Reading(options, on_reject)))
