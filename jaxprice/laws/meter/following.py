"""Follow a meter a day at a time, through slow drift and through a new tariff overnight.

Each day's fares are one step of a Kalman filter on the meter's coefficients. A CUSUM test watches
how many fares are near their readings. When too few are, the tariff has changed, and the filter
starts afresh from that day's fares. Fares that no tariff would charge are passed over.
"""

import operator
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import Error, Meter, Tensor, namespace
from jaxprice.laws.meter.charges import Charges, minimum_fare_spike
from jaxprice.laws.meter.credibility import credible
from jaxprice.laws.meter.odds import ErrorOdds, OddsRows, log_odds_of, with_log_odds
from jaxprice.laws.meter.regression import (
    Matrix,
    Posterior,
    Vector,
    coefficients,
    regress,
    residuals,
)
from jaxprice.laws.meter.tilt import Tilt
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_MS, Time, tick_after
from jaxprice.laws.traffic.evidence import Snapshots
from jaxprice.laws.traffic.log import DayLog, Table, padded_table, unpadded

_DAILY_DRIFT, _NEW_TARIFF = np.array([0.0002, 0.0007]), np.array([0.15, 0.15])
"""The SD of a change in each coefficient, and in the level of all fares, over their sizes."""

_ERROR_DAYS, _ERROR_TRIPS = 7, 3000  # the error's memory, which is the longer of the two
_ERROR_TRIPS_KEPT = 500  # through a new tariff
_ALARM = 9.0  # the log odds at which the test decides that the tariff has changed
_LEAST_CHANGE = 0.002  # in the mean fare, below which the daily filter can follow it
_NEAR = 1.5  # SDs of the usual error
_NO_SD_FLOORS, _ANNEALED_SD_FLOORS = np.zeros(2), np.geomspace(0.1, 1e-4, 30)  # see `regress`
_OWN_COLUMNS = 1 + len(Charges._fields)  # of a `fare_table`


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
    odds: ErrorOdds | None = None  # None before version 6 of the model file

    @property
    def meter(self) -> Meter:
        """The meter that quotes use: the posterior mean, with its tilt."""
        return self.tilt.applied(self.posterior.meter)


class MeterChanges(NamedTuple):
    """How the meter differs from the fitted one, for each trip or in each snapshot."""

    numbers: Meter  # to be added to its own
    log_odds: Float[Tensor, "trips unusual"] | Float[Tensor, "snapshots rows unusual"] | None

    def applied(self, fitted: Meter) -> Meter:
        """Each trip's meter."""
        meter: Meter = jax.tree.map(operator.add, fitted, self.numbers)
        return meter if self.log_odds is None else with_log_odds(meter, self.log_odds)

    def only_where(self, applies: Bool[Tensor, " trips"]) -> "MeterChanges":
        """With no change for the other trips."""
        found: MeterChanges = jax.tree.map(lambda x: (x.T * applies).T, self)
        return found


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FollowedMeter:
    """A meter's state, with the fares of the days that its traffic layer still has open."""

    origin: Meter  # as fitted
    sizes: Vector  # the typical size of each of the `coefficients`
    state: MeterState = field(repr=False)
    pending: Table = field(repr=False)
    changes: MeterChanges | None = field(default=None, repr=False)  # in each snapshot
    ended_on: Scalar | None = field(default=None, repr=False)  # `first_changed_on` in the last

    @classmethod
    def starting(
        cls, posterior: Posterior, sizes: Vector, tilt: Tilt, odds: ErrorOdds | None, fares: Table
    ) -> "FollowedMeter":
        """With a `fare_table` to come, which may begin on another tariff than the posterior's."""
        day = float(tick_after(fares[:, 0]).min() // DAY_TICKS)
        widened = Posterior(
            posterior.meter,
            _widened_covariance(posterior, sizes, _NEW_TARIFF**2),
            np.minimum(posterior.trips, _ERROR_TRIPS),
        )
        state = MeterState(widened, posterior.meter.errors, tilt, day - 1, 0.0, 0.0, 0.0, odds)
        return cls(posterior.meter, sizes, state, fares)

    @property
    def latest_charges(self) -> Charges:
        """Those of the days that are still open."""
        return _charges(unpadded(self.pending))

    def new_tariff_on(self, time: float) -> str | None:
        """The date of the last new tariff that was met by the end of the day of `time`."""
        day = float(MeterReplay(self).after(time).changed_on)
        return str(np.datetime64(int(day), "D")) if day else None

    def has_moved_on(self, start: Time, fitted_until: Float[Tensor, ""]) -> Bool[Tensor, " trips"]:
        """Which rides from before the model's time get its latest meter, and not the fitted one.

        They are those from the day that the fitted tariff ended, or if it has not, from the fit on.
        """
        ended_on = self.ended_on
        assert ended_on is not None
        where = namespace(ended_on, fitted_until).where
        first = where(ended_on > 0, ended_on * DAY_TICKS, fitted_until / TICK_MS)
        return start.tick >= first.astype(np.int32)

    def for_quotes(self) -> "FollowedMeter":
        """Without what only updates read."""
        return FollowedMeter(None, None, None, None, self.changes, self.ended_on)  # type: ignore[arg-type]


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


def _log_odds(meter: Meter, trips: Charges) -> float:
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


def _ordinary_day(
    state: MeterState, sizes: Vector, day: int, trips: Charges, rows: OddsRows
) -> MeterState:
    (meter, _, count), days = state.posterior, float(np.clip(day - state.day, 1, 365))
    count = max(count * np.exp(-days / _ERROR_DAYS), min(count, _ERROR_TRIPS))
    covariance = _widened_covariance(state.posterior, sizes, days * _DAILY_DRIFT**2)
    found = regress(
        Posterior(_with_minimum(meter, trips, 1.0), covariance, count), trips, _NO_SD_FLOORS
    )
    tilt = state.tilt.after(found.meter, trips, days)
    odds = state.odds and state.odds.after(meter, trips, rows, day)
    return state._replace(posterior=found, earlier_errors=meter.errors, tilt=tilt, odds=odds)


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


def _differs(old: Meter, new: Meter, trips: Charges) -> bool:
    """Whether two meters' readings are further apart than these fares are from the new one's."""
    before, after = trips.readings(old), trips.readings(new)
    noise = max(float(np.median(np.abs(trips.fare - after))), _LEAST_CHANGE * after.mean())
    return bool(np.abs(after - before).mean() > noise)


def _charges(fares: Table) -> Charges:
    return Charges(*fares.T[1:_OWN_COLUMNS])


def next_day(state: MeterState, sizes: Vector, day: int, fares: Table) -> MeterState:
    """The state after one more day's `fare_table`."""
    trips, rows = _charges(fares), list(fares.T[_OWN_COLUMNS:].astype(int))
    alarm = max(state.alarm + _log_odds(state.posterior.meter, trips), 0.0)
    if state.day == state.changed_on:  # which had the fares of both tariffs
        return _after_new_tariff(state, sizes, trips, learn_errors=False)._replace(day=float(day))
    if alarm >= _ALARM:  # If it comes again at once, the errors may have changed too.
        new = _after_new_tariff(state, sizes, trips, learn_errors=bool(day - state.changed_on <= 3))
        if _differs(state.posterior.meter, new.posterior.meter, trips):
            first = float(state.first_changed_on or day)
            return new._replace(day=float(day), changed_on=float(day), first_changed_on=first)
        alarm = 0.0
    return _ordinary_day(state, sizes, day, trips, rows)._replace(day=float(day), alarm=alarm)


def fare_table(end: Float[np.ndarray, " trips"], charges: Charges, rows: OddsRows) -> Table:
    """Trips for `MeterReplay.add`: their `end_times`, their charges, and any `odds_rows`."""
    return np.column_stack([end, *charges, *rows]).astype(float)


class MeterReplay:
    """A meter's state and the fares that came after it. Add them all before asking anything."""

    def __init__(self, followed: FollowedMeter) -> None:
        self.followed: FollowedMeter = jax.tree.map(lambda x: np.asarray(x, float), followed)
        self._log = DayLog(unpadded(self.followed.pending))
        self._lock, self._incredible = threading.RLock(), dict[int, float]()

    def add(self, table: Table) -> None:
        """Take in trips that ended after the last closed day."""
        self._log.add(table)

    def pass_over(self, day: int) -> None:
        """Forget the fares that were added for a day, but for those that the meter already held."""
        self._log.forget(day)

    def _read(self, day: int) -> Table:
        with self._lock:
            return np.unique(self._log.read(day), axis=0)  # in one order, and without repeats

    @cached_property
    def states(self) -> list[MeterState]:
        """The state before any of the days that have fares, and after each."""
        with self._lock:
            found = [self.followed.state]
            for day in self._log.days:
                state, fares = found[-1], self._read(day)
                meter, trips = state.posterior.meter, _charges(fares)
                kept = credible(meter, trips, surprising=_log_odds(meter, trips) > 0)
                if kept.any():
                    state = next_day(state, self.followed.sizes, day, fares[kept])
                found.append(state)
                self._incredible[day] = float(1 - kept.mean())
            return found

    @property
    def incredible(self) -> dict[int, float]:
        """The share of each day's fares that no meter explains, and that were passed over."""
        return self._incredible if self.states else {}

    @cached_property
    def _changes(self) -> MeterChanges:
        """In each of the `states`."""
        meters = (state.meter for state in self.states)
        numbers = jax.tree.map(lambda x, *each: np.array(each) - x, self.followed.origin, *meters)
        tables = [state.odds.mean for state in self.states if state.odds]
        return MeterChanges(numbers, np.stack(tables) if tables else None)

    def after(self, time: float) -> MeterState:
        """The state once the day of `time`, in milliseconds, is over."""
        day = tick_after(np.array(time)) // DAY_TICKS
        return self.states[np.searchsorted(self._log.days, day, "right")]

    def _closed_by(self, tick: Int[Tensor, " ticks"]) -> Int[np.ndarray, " ticks"]:
        """Which of the `states` held at the midnight before each tick."""
        return np.searchsorted(self._log.days, tick // DAY_TICKS)

    def changes(self, tick: Int[Tensor, " trips"], rows: OddsRows) -> MeterChanges:
        """What was known of each trip's meter at a tick."""
        closed, (numbers, tables) = self._closed_by(tick), self._changes
        log_odds = None if tables is None else log_odds_of(tables, closed, rows)
        return MeterChanges(jax.tree.map(lambda x: x[closed], numbers), log_odds)

    def caught_up(self, time: float, open_from: float) -> FollowedMeter:
        """The meter at `time`, with the days before `open_from` closed and later fares pending."""
        closed = int(np.searchsorted(self._log.days, open_from))
        waiting = [self.followed.pending[:0], *map(self._read, self._log.days[closed:])]
        snapshots = self._closed_by(Snapshots.ticks_for(time))
        return replace(
            self.followed,
            state=jax.tree.map(np.asarray, self.states[closed]),
            pending=padded_table(np.concatenate(waiting)),
            changes=jax.tree.map(lambda x: x[snapshots], self._changes),
            ended_on=np.asarray(self.after(time).first_changed_on),
        )
