"""Find the meter that a fit's trips were charged by, as it stood at their end."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from calibrate.meter import MeterFit, fit_meter, nearest_tariff
from jaxprice.arrays import elementwise
from jaxprice.errors import require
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
from jaxprice.learning import DAY_TICKS, iso_time, tick_after
from jaxprice.meters import (
    FLAT,
    NO_FARE,
    Charges,
    FollowedMeter,
    LearnedMeter,
    MeterState,
    Tilt,
    follow_fares,
)
from jaxprice.pricing import forecast_trips
from jaxprice.tables import DAY_MS, Trips, refuse_if_mostly_lost

_SLICES = (1, 3, 5, 9, 15, 25)
_CLOSE_ENOUGH = 0.005  # the mean error of a premium, as a share of the mean premium
_TRIED_TRIPS, _TRIED_STRIKES = 200, (1.0, 1.1)
_ENOUGH_FOR_A_NEW_FIT = 1000  # fares since a new tariff


class FareFit(NamedTuple):
    """What a fit found in the fares."""

    used: int
    set_aside: dict[str, int]  # how many fell to each rule
    nearest_tariff: Tariff
    new_tariff_on: str | None  # the day of the latest change, if there was one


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


class FittedMeter(NamedTuple):
    """A fit's meter."""

    learned: LearnedMeter  # as it stood at the end of the trips
    facts: FareFit
    followed: FollowedMeter  # before the first of the `charges`
    charges: Charges  # with zeros for those that it is not to follow


def _followed(
    fit: MeterFit, day: np.ndarray, charges: Charges, until: float
) -> tuple[MeterState, MeterState]:
    """The meter before some fares, as it was fitted; and after following them up to some day."""
    used = np.flatnonzero((charges.fare > 0) & (day <= max(until, day[charges.fare > 0].min())))
    used = used[np.argsort(day[used], kind="stable")]
    days, first = np.unique(day[used], return_index=True)
    start = MeterState.starting(
        fit.posterior, fit.sizes, Tilt.none(charges.take(used)), days[0], until
    )
    each = zip(days.tolist(), map(charges.take, np.split(used, first[1:])), strict=True)
    return start, follow_fares(start, fit.sizes, each)[days[-1]].after


def fit_fares(law: Law, trips: Trips, column: str, end: np.ndarray, until: float) -> FittedMeter:
    """The meter of these trips, whose fares were read from `column`. Times are in milliseconds."""
    require("fare" in trips.columns, f"these trips were read without their fares in {column!r}")
    charges, day, last_day = Charges.of(trips), tick_after(end) // DAY_TICKS, until / DAY_MS
    fit = fit_meter(charges, column)
    changed_on = float(
        _followed(fit, day, charges.only(fit.learned.screen(charges)[0]), last_day)[1].changed_on
    )
    changed = changed_on > np.quantile(end, 0.001) / DAY_MS + 1

    # The form of the meter, such as its minimum and flat fares, is best taken from one tariff.
    since = day > changed_on
    if not changed or np.count_nonzero(charges.fare[since] > 0) < _ENOUGH_FOR_A_NEW_FIT:
        since[:] = True
    if not since.all():
        fit = fit_meter(charges.take(since), column)
    sliced = replace(fit.posterior.meter, slices=_fewest_slices(fit.posterior.meter, trips, law))
    fit = fit._replace(posterior=fit.posterior._replace(meter=sliced))

    kept, set_aside = fit.learned.screen(charges)
    # Flat fares are real, however many there are, and blank ones say nothing of the rest.
    wrong = {rule: count for rule, count in set_aside.items() if rule not in (NO_FARE, FLAT)}
    given = len(trips) - set_aside.get(NO_FARE, 0)
    refuse_if_mostly_lost(f"{trips.name}, column {column!r}", "fares", given, wrong)
    start, last = _followed(fit, day, charges.only(kept & since), last_day)
    meter = jax.tree.map(np.asarray, last.meter)
    date = iso_time(changed_on * DAY_MS)[:10] if changed else None
    facts = FareFit(int(kept.sum()), set_aside, nearest_tariff(meter, charges.take(kept)), date)
    followed = FollowedMeter.of(meter, fit.sizes, [start] * 3)
    return FittedMeter(
        replace(fit.learned, fitted=meter), facts, followed, charges.only(kept & since)
    )
