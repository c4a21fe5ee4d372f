"""Finished trips, folded into a model or replayed beside the trips that it prices."""

import threading
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxprice.compute import Hardware
from jaxprice.errors import A_MODEL, A_NEW_FIT, InputError, keyword, warn
from jaxprice.files import Source, with_usual_fare
from jaxprice.laws import Law, law_alone
from jaxprice.learning import CaughtUp, Finished, Live, Replay, iso_time
from jaxprice.meters import FLAT, NO_FARE, Charges
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.observing import end_days, has_fare, observe_fares, observe_trips, terms_in
from jaxprice.pricing.stream import ReadSettings, read_parts
from jaxprice.pricing.tallies import check_familiar
from jaxprice.pricing.vetting import DailyTally, DistanceCheck
from jaxprice.tables import (
    OnReject,
    ReadOptions,
    Screened,
    Trips,
    first_broken,
    impossible,
    only_charged,
)
from jaxprice.threads import in_order

FED, IMPOSSIBLE, FARES = "finished trips", "impossible trips", "fares used"
LATE, REPEATED, AHEAD = "late trips", "repeated trips", "future dated trips"
_UNLIKE_THEIR_PLACES = "on a day whose distances or fares do not follow their places"


class History:
    """Finished trips, which are read when first needed, and a tally of what became of them.

    Without `fares`, as when a tariff is given, a model's meter is not followed.
    """

    def __init__(self, source: Source, reading: ReadSettings, *, fares: bool = True) -> None:
        self.source, self.reading, self.fares = source, reading, fares
        self.tally: Counter[str] = Counter()
        self.fares_set_aside: Counter[str] = Counter()  # by rule, for a law that has a meter
        self.terms: set[str] = set()  # see `terms_in`
        self._replays: dict[tuple[Law, Hardware], Replay] = {}
        self._lock = threading.Lock()

    @classmethod
    def of(
        cls,
        finished: "Source | History | None",
        options: ReadOptions | None = None,
        on_reject: OnReject | None = None,
        *,
        fares: bool = True,
    ) -> "History | None":
        """A function's `history` argument, which is read as its trips are."""
        if finished is None or isinstance(finished, History):
            return finished
        return cls(finished, ReadSettings(options, on_reject), fares=fares)

    def replay(self, law: Law | None, hardware: Hardware) -> Replay:
        """These trips after the law's own, beside their forecasts from this hardware."""
        if law is None:
            raise InputError(f"finished trips update a model; {A_MODEL}")
        if law.live is None:
            raise InputError(f"this model does not follow traffic. Refit it with {A_NEW_FIT}")
        with self._lock:
            if (law, hardware) not in self._replays:
                self._replays[law, hardware] = self._read(law, law.live, hardware)
            return self._replays[law, hardware]

    def _options(self, law: Law) -> ReadOptions:
        """With the header of the fares to follow, which is empty if there are none."""
        options = self.reading.options or ReadOptions()
        if law.meter is not None and (self.fares or law.schema.implied_tariff):
            return with_usual_fare(options, law.meter.column)
        if law.meter is None and options.columns.get("fare"):
            warn(
                "this model has no meter, so the fares are not used. "
                f"Refit it with {keyword('fare')}"
            )
        return replace(options, columns={**options.columns, "fare": ""})

    def _read(self, law: Law, live: Live, hardware: Hardware) -> Replay:
        alone = Forecaster(law_alone(law), hardware)
        replay = Replay(live)
        options = self._options(law)
        trips_by_day, fares_by_day, name = DailyTally("trips"), DailyTally("fares"), ""
        distances = DistanceCheck()

        def observe(trips: Trips) -> tuple[Trips, Screened, Trips, Finished, Finished | None]:
            rules, odd = impossible(trips), None
            kept, _ = screened = first_broken(rules)
            if options.columns["fare"] and (charged := only_charged(trips, rules)).any():
                untallied = Forecaster(alone.law, hardware)
                odd = observe_fares(trips.take(charged), untallied, live.places, live.learners)
            usable = trips if kept.all() else trips.take(kept)
            no_fares = Charges.of(usable).only(np.zeros(len(usable), bool)) if law.meter else None
            return trips, screened, usable, observe_trips(usable, alone, live, no_fares), odd

        parts = read_parts(self.source, law, self.reading._replace(options=options), "follow")
        for trips, (kept, set_aside), usable, found, odd in in_order(observe, parts, 2):
            name, day = name or trips.name, end_days(trips, found.tick, kept)
            trips_by_day.add(day, kept, set_aside)
            if law.meter is not None and options.columns["fare"]:
                given = has_fare(usable, law)
                found = found._replace(charges=Charges.of(usable).only(given))
                rules = law.meter.card.unmetered(found.fares(live.places).take(given))
                del rules[FLAT]
                metered, set_aside = first_broken(rules)
                fares_by_day.add(day[kept][given], metered, set_aside)
                self.fares_set_aside[NO_FARE] += int((~given).sum())
                self.terms |= {*terms_in(usable)}
            if odd is not None:
                replay.add(odd)
            if live.places.forecasts_distance:
                distances.add(found)
            self.tally.update({FED: len(trips), LATE: replay.add(found)})
        check_familiar(alone.tally)
        trips_by_day.lose(dict.fromkeys(distances.bad_days, 1.0), _UNLIKE_THEIR_PLACES)
        trips_by_day.report(name)
        self.tally[IMPOSSIBLE] += trips_by_day.lost.total()
        for number in trips_by_day.bad_days:
            replay.pass_over(number)
        if options.columns["fare"]:
            self._vet_fares(replay, fares_by_day, name, options.columns["fare"])
        return replay

    def _vet_fares(self, replay: Replay, by_day: DailyTally, name: str, column: str) -> None:
        for day in by_day.bad_days:
            replay.pass_over(day, only_fares=True)
        by_day.lose({day: x.incredible for day, x in replay.fares.items()}, "explained by no meter")
        by_day.report(f"{name}, column {column!r}")
        self.tally[FARES] += by_day.read.total() - by_day.lost.total()
        self.fares_set_aside += by_day.rules
        if self.fares_set_aside and not by_day.read:
            warn(f"{name} has no fares in the column {column!r}, so the meter is not followed")


def forecaster_for(
    law: Law | None, hardware: Hardware, history: History | None, lead: float
) -> Forecaster:
    """A law on its devices, which knows the trips of any history as they finish."""
    return Forecaster(law, hardware, history.replay(law, hardware) if history else None, lead)


def warn_if_ahead(found: CaughtUp) -> None:
    """Report trips that are dated beyond the rest of their feed."""
    if found.ahead:
        warn(
            f"{found.ahead:,} trips are dated well after the rest, which end at "
            f"{iso_time(found.live.time)}. They do not move the model's time, and bear only on "
            "quotes made after them; check their dates"
        )


def updated(law: Law, finished: History) -> Law:
    """`update`. The tally of `finished` says what became of its trips."""
    tally, found = finished.tally, finished.replay(law, Hardware()).caught_up()
    live, tally[REPEATED], tally[AHEAD] = found
    if tally[LATE] or tally[REPEATED]:
        warn(
            f"{tally[LATE]:,} trips ended on days that the model has closed, and "
            f"{tally[REPEATED]:,} repeat trips that it holds. They were not used"
        )
    warn_if_ahead(found)
    if live.time < law.live.time:
        warn(
            f"the model's time of {iso_time(law.live.time)} came from trips dated well after the "
            f"rest, and has gone back to {iso_time(live.time)}"
        )
    learned = tuple(dict.fromkeys([*law.schema.learned, *sorted(finished.terms)]))
    return replace(law, live=live, schema=replace(law.schema, learned=learned))


def update(
    law: Law,
    finished: Source,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Law:
    """Bring a model's traffic up to the end of some finished trips.

    Several calls give what one call gives, if none reaches back more than a week before the
    latest trips of the last. Earlier days are closed, and their trips are passed over with a
    warning. So is a trip with the start, duration, distance and places of one that was fed before.
    A few trips dated well after the rest are reported, and do not move the model's time. A model
    that was fitted to fares follows those too, from the column that it was fitted to.

    A day on which most trips are impossible, or whose fares no meter explains, is passed over with
    a warning. If most of the feed is so, it raises `InputError`.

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
