"""Finished trips beside the law's forecasts for them, as the learner takes them."""

from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxprice.laws import Law, coded, without_estimates
from jaxprice.learning import (
    DAY_TICKS,
    PLAIN,
    WITH_ETA,
    Finished,
    Joint,
    Live,
    Outcomes,
    Places,
    end_times,
)
from jaxprice.meters import Charges
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.replaying import joint
from jaxprice.tables import Trips, driven
from jaxprice.terms import DECLARED, METER_TERMS

_LATEST_END_S = 2 * 86_400  # after its start, by when any ride has been charged


def with_eta(law: Law, trips: Trips) -> np.ndarray:
    """Which trips the law forecasts around an ETA."""
    has_some = len(without_estimates(law, trips).columns) < len(trips.columns)
    found = law.has_eta(coded(law, trips)) if has_some else None
    return np.zeros(len(trips), bool) if found is None else np.asarray(found)


def with_distance(trips: Trips) -> np.ndarray:
    """Which trips say how far they drove."""
    return np.isfinite(np.broadcast_to(trips.columns.get("driven_m", np.nan), len(trips)))


def only_for(used: Bool[np.ndarray, " trips"], forecast: Joint) -> Joint:
    """With zeros for the other trips, as `Finished` has them."""
    found: Joint = jax.tree.map(lambda x: x * used[:, None], forecast)
    return found


def observe_trips(trips: Trips, alone: Forecaster, live: Live, charges: Charges | None) -> Finished:
    """Finished trips beside their forecasts from `alone`, which has the `law_alone`."""
    assert alone.law is not None
    forecasts, used = {PLAIN: alone.run(joint, trips)}, with_eta(alone.law, trips)
    if WITH_ETA in live.learners:
        forecasts[WITH_ETA] = only_for(used, forecasts[PLAIN])
    if used.any():
        untallied = Forecaster(alone.law, alone.hardware)
        forecasts[PLAIN] = untallied.run(joint, without_estimates(alone.law, trips))
    end = end_times(trips, float(live.start_rounding), alone.law.timezone or trips.timezone)
    return Finished.of(trips, live.places.encode(trips), end, forecasts, charges)


def observe_fares(
    trips: Trips, alone: Forecaster, places: Places, kinds: Collection[str]
) -> Finished:
    """Trips whose records cannot be right, with nothing of their outcomes but their fares."""
    assert alone.law is not None
    seconds = np.nan_to_num(trips["duration_s"]).clip(0, _LATEST_END_S)
    end = end_times(trips.with_columns(duration_s=seconds), 0, alone.law.timezone or trips.timezone)
    forecast, zero = alone.run(joint, without_estimates(alone.law, trips)), np.zeros(len(trips))
    forecasts = {kind: only_for(zero == (kind != PLAIN), forecast) for kind in kinds}
    charges = Charges.of(trips)._replace(duration=zero, distance=zero)
    found = Finished.of(trips, places.encode(trips), end, forecasts, charges)
    return found._replace(seen=Outcomes(zero, zero))


def end_days(
    trips: Trips, ticks: Int[np.ndarray, " possible"], possible: Bool[np.ndarray, " trips"]
) -> Int[np.ndarray, " trips"]:
    """The day, since 1970, of the tick in which each possible trip ended, and each other began."""
    found = trips["start_time"].astype("M8[D]").view(np.int64)
    found[possible] = ticks // DAY_TICKS
    return found


def has_fare(trips: Trips, law: Law) -> Bool[np.ndarray, " trips"]:
    """Which trips have a fare, and any distance driven that the law's meter would read for it."""
    given = np.isfinite(Charges.of(trips).fare + driven(trips))
    return given & with_distance(trips) if "driven_m" in law.schema.learned else given


def terms_in(trips: Trips) -> list[str]:
    """The terms of the meter, such as a surge, that some of these trips were charged under."""
    given = (name for name in METER_TERMS if name in trips.columns)
    return [name for name in given if (trips[name] != DECLARED[name].blank).any()]
