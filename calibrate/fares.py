"""Give a fitted law the meter that its training trips were charged by, as it stood at their end."""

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
from jaxprice.laws import (
    FLAT,
    NO_FARE,
    Charges,
    ErrorOdds,
    FollowedMeter,
    Law,
    MeterReplay,
    Tilt,
    Traffic,
    end_times,
    fare_table,
    iso_time,
    odds_rows,
)
from jaxprice.pricing import forecast_trips, terms_in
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
    duration, distance, *_ = forecast_trips(some, replace(law, live=None))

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


def _replayed(fit: MeterFit, end: np.ndarray, trips: Trips, live: Traffic | None) -> MeterReplay:
    """A meter that starts as fitted, and is then followed through the fares.

    Given the traffic, it also learns its `ErrorOdds` on the traffic's places.
    """
    charges, odds = Charges.of(trips), ErrorOdds.even(live.places) if live else None
    rows = odds_rows(live.places, live.places.encode(trips)) if live else []
    fares = fare_table(end, charges, rows)[fit.learned.screen(charges)[0]]
    return MeterReplay(
        FollowedMeter.starting(fit.posterior, fit.sizes, Tilt.none(charges), odds, fares)
    )


def with_meter(law: Law, trips: Trips, column: str) -> tuple[Law, FareFit]:
    """The law with the meter of these trips, whose fares were read from `column`."""
    require("fare" in trips.columns, f"these trips were read without their fares in {column!r}")
    charges, live = Charges.of(trips), law.live
    end = end_times(trips, float(live.start_rounding) if live else 0.0, law.timezone)
    until = float(live.time if live else np.quantile(end, 0.999))
    fit = fit_meter(charges, column)
    changed_on = float(_replayed(fit, end, trips, None).after(until).changed_on)
    changed = changed_on > np.quantile(end, 0.001) / DAY_MS + 1

    # The form of the meter, such as its minimum and flat fares, is best taken from one tariff.
    since = end > (changed_on + 1) * DAY_MS
    if not changed or np.count_nonzero(charges.fare[since] > 0) < _ENOUGH_FOR_A_NEW_FIT:
        since[:] = True
    if not since.all():
        fit = fit_meter(charges.take(since), column)
    sliced = replace(fit.posterior.meter, slices=_fewest_slices(fit.posterior.meter, trips, law))
    fit = fit._replace(posterior=fit.posterior._replace(meter=sliced))
    replay = _replayed(fit, end[since], trips.take(since), live)

    meter = jax.tree.map(np.asarray, replay.after(until).meter)
    if live is not None:
        followed = replace(replay.caught_up(until, float(live.state.day)), origin=meter)
        # The filter may restart as the trips begin, after a few stray old fares.
        state = followed.state._replace(first_changed_on=0.0)
        followed = replace(followed, state=state if changed else state._replace(changed_on=0.0))
        live = replace(live, meter=MeterReplay(followed).caught_up(until, -np.inf))
    kept, set_aside = fit.learned.screen(charges)
    # Flat fares are real, however many there are, and blank ones say nothing of the rest.
    wrong = {rule: count for rule, count in set_aside.items() if rule not in (NO_FARE, FLAT)}
    given = len(trips) - set_aside.get(NO_FARE, 0)
    refuse_if_mostly_lost(f"{trips.name}, column {column!r}", "fares", given, wrong)
    found = FareFit(
        int(kept.sum()),
        set_aside,
        nearest_tariff(meter, charges.take(kept)),
        iso_time(changed_on * DAY_MS)[:10] if changed else None,
    )
    schema = replace(law.schema, learned=(*law.schema.learned, *terms_in(trips)))
    return replace(law, live=live, meter=replace(fit.learned, fitted=meter), schema=schema), found
