"""Find the rates that a fit's trips were charged by, as they stood at their end."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from calibrate.rates import fit_rates
from calibrate.wording import Rates
from jaxprice.arrays import elementwise
from jaxprice.kernel import (
    Contract,
    Meter,
    Metered,
    PerTrip,
    Tariff,
    mean_distance,
    mixture,
    unmetered,
)
from jaxprice.laws import Law
from jaxprice.learning import DAY_TICKS, Finished, Places, iso_time
from jaxprice.meters import (
    FLAT,
    NO_FARE,
    Fares,
    FollowedMeter,
    LearnedMeter,
    MeterState,
    OffMeter,
    RatesState,
    RateTables,
    Vector,
    follow_fares,
)
from jaxprice.pricing import forecast_trips
from jaxprice.tables import DAY_MS, Trips, first_broken, refuse_if_mostly_lost

_SLICES = (1, 3, 5, 9, 15, 25)
_CLOSE_ENOUGH = 0.005  # the mean error of a premium, as a share of the mean premium
_TRIED_TRIPS, _TRIED_STRIKES = 200, (1.0, 1.1)
_ENOUGH_FOR_A_NEW_FIT = 1000  # fares since a new tariff


class FareFit(NamedTuple):
    """What a fit found in the fares."""

    used: int
    set_aside: dict[str, int]  # how many fell to each rule
    nearest_tariff: Tariff  # to the first meter
    new_tariff_on: str | None  # the day of the latest change, if there was one
    rates: list[dict[str, Any]]  # see `Rates.rows`


def _fewest_slices(meter: Meter, trips: Trips, law: Law) -> int:
    """How finely the kernel must cut these trips' forecasts to price this meter's bends."""
    some = trips.take(np.linspace(0, len(trips) - 1, _TRIED_TRIPS).astype(int))
    duration, distance, *_ = forecast_trips(some, law)

    def contract(slices: int, strike: PerTrip) -> Contract:
        return Contract.of(
            Metered(unmetered(distance), replace(meter, slices=slices)), strike, None
        )

    def premiums(slices: int) -> np.ndarray:
        return np.asarray(elementwise(mixture.premium, duration, contract(slices, strikes)))

    strikes = np.outer(_TRIED_STRIKES, meter.fare(duration.mean, mean_distance(duration, distance)))
    finest = premiums(_SLICES[-1])
    close = (
        k for k in _SLICES if np.abs(premiums(k) - finest).sum() <= _CLOSE_ENOUGH * finest.sum()
    )
    return next(close, _SLICES[-1])


def _busiest(state: RatesState, fares: Fares) -> list[Meter]:
    """The few meters with the most trips."""
    card = state.card(tilted=False)
    trips = np.bincount(card.placed(fares).rate)
    return [card.meters[k] for k in np.argsort(-trips)[:3] if trips[k] >= 0.1 * trips.max()]


class FittedMeter(NamedTuple):
    """A fit's rates."""

    learned: LearnedMeter  # as they stood at the end of the trips
    facts: FareFit
    followed: FollowedMeter  # before the first of the `trips`
    trips: Finished  # with no fares for those that it is not to follow


def _fitted(fares: Fares, day: np.ndarray, column: str, until: float) -> tuple[RatesState, Vector]:
    is_sound = fares.charges.duration > 0
    first = day[fares.charges.fare > 0].min(initial=day.max())
    return fit_rates(fares.take(is_sound), column, int(first), until)


def _followed(
    start: RatesState, sizes: Vector, fares: Fares, day: np.ndarray, until: float
) -> RatesState:
    """The rates after following some fares up to a day."""
    given = fares.charges.fare > 0
    used = np.flatnonzero(given & (day <= max(until, day[given].min())))
    used = used[np.argsort(day[used], kind="stable")]
    days, first = np.unique(day[used], return_index=True)
    each = zip(days.tolist(), map(fares.take, np.split(used, first[1:])), strict=True)
    return follow_fares(start, sizes, each)[days[-1]].after


def _sliced(state: RatesState, slices: int) -> RatesState:
    def own(meter: MeterState) -> MeterState:
        sliced = replace(meter.posterior.meter, slices=slices)
        return meter._replace(posterior=meter.posterior._replace(meter=sliced))

    return state._replace(meters=[*map(own, state.meters)])


def fit_fares(
    law: Law, table: Trips, trips: Finished, places: Places, column: str, until: float
) -> FittedMeter:
    """The rates of some trips, whose fares were read from `column`, up to a time in milliseconds.

    Those of the `table` come first among them.
    """
    fares, day, last_day = trips.fares(places), trips.tick // DAY_TICKS, until / DAY_MS
    sound, given = fares.take(trips.is_sound), np.isfinite(fares.charges.fare)
    start, sizes = _fitted(fares, day, column, last_day)
    last = _followed(start, sizes, fares._replace(charges=fares.charges.only(given)), day, last_day)
    changed_on = float(last.meters[0].changed_on)
    changed = changed_on > np.quantile(trips.end, 0.001) / DAY_MS + 1

    # The form of the rates, such as their minimums and scopes, is best taken from one tariff.
    since = (day > changed_on) & given
    if changed and np.count_nonzero(fares.charges.fare[since] > 0) >= _ENOUGH_FOR_A_NEW_FIT:
        given = since
        start, sizes = _fitted(fares.take(since), day[since], column, last_day)
        last = _followed(start, sizes, fares.take(since), day[since], last_day)
    slices = max(_fewest_slices(x, table, law) for x in _busiest(start, sound))
    start, card = _sliced(start, slices), _sliced(last, slices).card()

    kept, set_aside = first_broken(start.card(tilted=False).unmetered(sound))
    # Flat fares are real, however many there are, and blank ones say nothing of the rest.
    wrong = {rule: count for rule, count in set_aside.items() if rule not in (NO_FARE, FLAT)}
    count = len(table) - set_aside.get(NO_FARE, 0)
    refuse_if_mostly_lost(f"{table.name}, column {column!r}", "fares", count, wrong)
    date = iso_time(changed_on * DAY_MS)[:10] if changed else None
    rates = Rates.of(card, places, sound).rows
    tariff = Tariff(*(rates[0][name] for name in Tariff._fields))
    return FittedMeter(
        LearnedMeter(column, RateTables.of([card])),
        FareFit(int(kept.sum()), set_aside, tariff, date, rates),
        FollowedMeter.of(card, sizes, [start._replace(off_meter=OffMeter.none())] * 3),
        trips._replace(charges=fares.charges.only(given)),
    )
