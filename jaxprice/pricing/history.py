"""Finished trips, folded into a model or replayed beside the trips that it prices."""

import threading
from collections import Counter
from dataclasses import replace

from jaxprice.compute import Hardware, threaded_map
from jaxprice.errors import A_MODEL, A_NEW_FIT, InputError, keyword, warn
from jaxprice.files import Source, with_usual_fare
from jaxprice.laws import Feed, Finished, Law, Traffic, iso_time, law_alone, warn_if_ahead
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.observing import observe_fares, observe_trips
from jaxprice.pricing.stream import ReadSettings, read_parts
from jaxprice.pricing.tallies import warn_if_lost, warn_of_fares
from jaxprice.tables import OnReject, ReadOptions, Trips, screen

FED, IMPOSSIBLE, FARES = "finished trips", "impossible trips", "fares used"
LATE, REPEATED, AHEAD = "late trips", "repeated trips", "future dated trips"


class History:
    """Finished trips, which are read when first needed, and a tally of what became of them."""

    def __init__(self, source: Source, reading: ReadSettings) -> None:
        self.source, self.reading = source, reading
        self.tally: Counter[str] = Counter()
        self.fares_set_aside: Counter[str] = Counter()  # by rule, for a law that has a meter
        self._feeds: dict[tuple[Law, Hardware], Feed] = {}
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
        return cls(finished, ReadSettings(options, on_reject))

    def feed(self, law: Law | None, hardware: Hardware) -> Feed:
        """These trips after the law's own, beside their forecasts from this hardware."""
        if law is None:
            raise InputError(f"finished trips update a model; {A_MODEL}")
        if law.live is None:
            raise InputError(f"this model does not follow traffic. Refit it with {A_NEW_FIT}")
        with self._lock:
            if (law, hardware) not in self._feeds:
                self._feeds[law, hardware] = self._read(law, law.live, hardware)
            return self._feeds[law, hardware]

    def _read(self, law: Law, traffic: Traffic, hardware: Hardware) -> Feed:
        alone, feed = Forecaster(law_alone(law), hardware), Feed(traffic)

        def observe(trips: Trips) -> tuple[dict[str, Finished], Trips, int]:
            kept = screen(trips)[0]
            usable = trips if kept.all() else trips.take(kept)
            return observe_trips(usable, alone, traffic), usable, len(trips)

        options = with_usual_fare(self.reading.options, law.meter.column if law.meter else None)
        parts = read_parts(self.source, law, self.reading._replace(options=options), "follow")
        for found, usable, read in threaded_map(observe, parts, 2):
            self.tally.update({FED: read, IMPOSSIBLE: read - len(usable), LATE: feed.add(found)})
            if law.meter is not None:
                fares, set_aside = observe_fares(usable, law)
                feed.add_fares(fares)
                self.tally[FARES] += len(fares)
                self.fares_set_aside.update(set_aside)
        warn_if_lost(alone.tally)
        if law.meter is not None:
            warn_of_fares(self.tally[FARES], self.fares_set_aside, options.columns["fare"])
        elif "fare" in options.columns:
            warn(
                "this model has no meter, so the fares are not used. "
                f"Refit it with {keyword('fare')}"
            )
        return feed


def forecaster_for(
    law: Law | None, hardware: Hardware, history: History | None, lead: float
) -> Forecaster:
    """A law on its devices, which knows the trips of any history as they finish."""
    return Forecaster(law, hardware, history.feed(law, hardware) if history else None, lead)


def updated(law: Law, finished: History) -> Law:
    """`update`. The tally of `finished` says what became of its trips."""
    feed = finished.feed(law, Hardware())
    tally, found = finished.tally, feed.caught_up()
    traffic, tally[REPEATED], tally[AHEAD] = found
    if tally[LATE] or tally[REPEATED]:
        warn(
            f"{tally[LATE]:,} trips ended on days that the model has closed, and "
            f"{tally[REPEATED]:,} repeat trips that it holds. They were not used"
        )
    warn_if_ahead(found)
    assert law.live is not None
    if traffic.time < law.live.time:
        warn(
            f"the model's time of {iso_time(law.live.time)} came from trips dated well after the "
            f"rest, and has gone back to {iso_time(traffic.time)}"
        )
    for name in sorted(feed.unfollowed):
        warn(f"this model has no traffic layer of its own for the {name}. Refit it to gain one")
    return replace(law, live=traffic)


def update(
    law: Law,
    finished: Source,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Law:
    """Bring a model's traffic up to the end of some finished trips.

    Several calls give what one call gives, if none reaches back more than four hours before the
    latest trips of the last. Earlier days are closed, and their trips are passed over with a
    warning. So is a trip with the start, duration, distance and places of one that was fed before.
    A few trips dated well after the rest are reported, and do not move the model's time. A model
    that was fitted to fares follows those too, from the column that it was fitted to.

    Args:
        law: a model that was fitted with traffic.
        finished: trips with their durations, in any order, as `read_trips` takes them.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.

    Returns:
        A new model. The one given is unchanged.
    """
    return updated(law, History(finished, ReadSettings(options, on_reject)))
