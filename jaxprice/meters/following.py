"""Follow a meter a day at a time, through slow drift and through a new tariff overnight.

Each day's fares are one step of a Kalman filter on the meter's coefficients. A CUSUM test watches
how many fares are near their readings. When too few are, the tariff has changed, and the filter
starts afresh from that day's fares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Error, Meter, PerTrip
from jaxprice.meters.charges import Charges, minimum_fare_spike
from jaxprice.meters.regression import (
    Matrix,
    Posterior,
    Vector,
    coefficients,
    regress,
    residuals,
)
from jaxprice.meters.tilt import Tilt

_DAILY_DRIFT, _NEW_TARIFF = np.array([0.0002, 0.0007]), np.array([0.15, 0.15])
"""The SD of a change in each coefficient, and in the level of all fares, over their sizes."""

_ERROR_DAYS, _ERROR_TRIPS = 7, 3000  # the error's memory, which is the longer of the two
_ERROR_TRIPS_KEPT = 500  # through a new tariff
_ERROR_TRIPS_BORROWED, _FEWEST_FOR_A_RATE = 50, 20
_ALARM = 9.0  # the log odds at which the test decides that the tariff has changed
_LEAST_CHANGE = 0.002  # in the mean fare, below which the daily filter can follow it
LEAST_RATE_CHANGE = 0.02  # likewise, below which two rates count as one
_NEAR = 1.5  # SDs of the usual error
_NO_SD_FLOORS, _ANNEALED_SD_FLOORS = np.zeros(2), np.geomspace(0.1, 1e-4, 30)  # see `regress`


Scalar = Float[np.ndarray, ""] | float


class MeterState(NamedTuple):
    """What is known of the meter at a midnight."""

    posterior: Posterior
    earlier_errors: dict[str, Error]  # from before the last day
    tilt: Tilt
    day: Scalar  # since 1970, of the last fares
    alarm: Scalar  # the test's log odds of a new tariff
    changed_on: Scalar  # the day of the last new tariff, or zero
    first_changed_on: Scalar  # that of the first since the fit, or zero
    fitted_until: Scalar  # in days: the end of the fit's trips

    @classmethod
    def starting(
        cls, posterior: Posterior, sizes: Vector, tilt: Tilt, day: int, fitted_until: float
    ) -> "MeterState":
        """Before the fares of a day, which may be on another tariff than the posterior's."""
        covariance = _widened_covariance(posterior, sizes, _NEW_TARIFF**2)
        widened = Posterior(posterior.meter, covariance, np.minimum(posterior.trips, _ERROR_TRIPS))
        return cls(widened, posterior.meter.errors, tilt, day - 1.0, 0.0, 0.0, 0.0, fitted_until)

    @property
    def meter(self) -> Meter:
        """The meter that quotes use: the posterior mean, with its tilt."""
        return self.tilt.applied(self.posterior.meter)


def _widened_covariance(
    posterior: Posterior, sizes: Vector, variances: Float[np.ndarray, "2"]
) -> Matrix:
    """The coefficients' covariance after drift in each one, and drift in all rates at once."""
    rates = np.arange(len(sizes)) < len(sizes) - len(posterior.meter.bends)
    all_rates = rates * coefficients(posterior.meter)
    return (
        posterior.covariance
        + variances[0] * np.diag(sizes**2)
        + variances[1] * np.outer(all_rates, all_rates)
    )


def new_tariff_log_odds(meter: Meter, trips: Charges) -> float:
    """The log likelihood ratio of a new tariff on one day's fares, for the CUSUM test.

    Under the old tariff, the usual share of fares lies near the meter's readings. Under a new one,
    half as many are taken to.
    """
    found = residuals(meter, trips)
    clear = found.share.any(0)
    near = np.abs(found.scaled[0, clear]) < _NEAR * found.sd[0]
    expected = 0.87 * found.expected[0, clear]  # a normal is so often within `_NEAR`
    return float(np.where(near, np.log(0.5), np.log((1 - expected / 2) / (1 - expected))).sum())


def _with_minimum(meter: Meter, trips: Charges, factor: float) -> Meter:
    """With the minimum that these fares show, or else with the last one times `factor`."""
    if meter.minimum is None:
        return meter
    spike = minimum_fare_spike(trips.unsurged if meter.surges_minimum else trips.fare)
    return replace(meter, minimum=np.float64(spike[0]) if spike else factor * meter.minimum)


def _ordinary_day(state: MeterState, sizes: Vector, day: int, trips: Charges) -> MeterState:
    (meter, _, count), days = state.posterior, float(np.clip(day - state.day, 1, 365))
    count = max(count * np.exp(-days / _ERROR_DAYS), min(count, _ERROR_TRIPS))
    covariance = _widened_covariance(state.posterior, sizes, days * _DAILY_DRIFT**2)
    found = regress(
        Posterior(_with_minimum(meter, trips, 1.0), covariance, count), trips, _NO_SD_FLOORS
    )
    tilt = state.tilt.after(found.meter, trips, days)
    return state._replace(posterior=found, earlier_errors=meter.errors, tilt=tilt)


def _after_new_tariff(
    state: MeterState, sizes: Vector, trips: Charges, *, learn_errors: bool
) -> MeterState:
    """Restart the filter on a day's fares, after the tariff has changed.

    The errors go back to those of two days ago, as yesterday may already have had some new fares.
    """
    meter = replace(state.posterior.meter, errors=state.earlier_errors)
    factor = float(np.median(trips.fare / trips.readings(meter).clip(1e-9)))
    prior = Posterior(
        _with_minimum(meter.times(factor), trips, factor),
        _widened_covariance(state.posterior, sizes, _NEW_TARIFF**2),
        np.minimum(state.posterior.trips, _ERROR_TRIPS_KEPT),
    )
    found = regress(prior, trips, _ANNEALED_SD_FLOORS, learn_errors=False)
    if learn_errors:
        found = regress(prior, trips, np.zeros(10), start=found.meter)
    return state._replace(posterior=found, earlier_errors=found.meter.errors, alarm=0.0)


def differ(before: PerTrip, after: PerTrip, fare: PerTrip, least: float) -> bool:
    """Whether two readings are further apart than the fares are from the second.

    They must also be the share `least` apart.
    """
    noise = max(float(np.median(np.abs(fare - after))), least * float(after.mean()))
    return bool(np.abs(after - before).mean() > noise)


def _differs(old: Meter, new: Meter, trips: Charges, least: float = _LEAST_CHANGE) -> bool:
    return differ(trips.readings(old), trips.readings(new), trips.fare, least)


def next_day(state: MeterState, sizes: Vector, day: int, trips: Charges) -> MeterState:
    """The state after one more day's fares."""
    alarm = max(state.alarm + new_tariff_log_odds(state.posterior.meter, trips), 0.0)
    if state.day == state.changed_on:  # which had the fares of both tariffs
        return _after_new_tariff(state, sizes, trips, learn_errors=False)._replace(day=float(day))
    if alarm >= _ALARM:  # If it comes again at once, the errors may have changed too.
        new = _after_new_tariff(state, sizes, trips, learn_errors=bool(day - state.changed_on <= 3))
        if _differs(state.posterior.meter, new.posterior.meter, trips):
            first = float(state.first_changed_on or day * (day + 1 > state.fitted_until))
            return new._replace(day=float(day), changed_on=float(day), first_changed_on=first)
        alarm = 0.0
    return _ordinary_day(state, sizes, day, trips)._replace(day=float(day), alarm=alarm)


def borrowed(parent: MeterState, sizes: Vector, trips: Charges) -> MeterState | None:
    """A meter for trips that were taken for another's; None if their fares do not call for one.

    It starts from the other, as a new tariff does. So a few trips move little more than its level.
    """
    meter = replace(parent.posterior.meter, minimum=None)
    spike = minimum_fare_spike(trips.fare)
    above = trips.take(trips.fare.round(2) > round(spike[0], 2)) if spike else trips
    if len(above.fare) < _FEWEST_FOR_A_RATE:
        return None
    factor = float(np.median(above.fare / above.readings(meter).clip(1e-9)))
    least = parent.posterior.meter.minimum
    least = np.float64(spike[0]) if spike else None if least is None else min(factor, 1) * least
    prior = Posterior(
        replace(meter.times(factor), minimum=least),
        factor**2 * _widened_covariance(parent.posterior, sizes, _NEW_TARIFF**2),
        np.minimum(parent.posterior.trips, _ERROR_TRIPS_BORROWED),
    )
    found = regress(prior, trips, _ANNEALED_SD_FLOORS, learn_errors=False)
    found = regress(prior, trips, np.zeros(10), start=found.meter)
    if not _differs(parent.posterior.meter, found.meter, above, LEAST_RATE_CHANGE):
        return None
    tilt = Tilt(parent.tilt.delay, *np.zeros(3))
    return parent._replace(posterior=found, earlier_errors=found.meter.errors, tilt=tilt, alarm=0.0)
