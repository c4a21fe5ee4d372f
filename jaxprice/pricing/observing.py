"""Finished trips beside the law's forecasts for them, as each traffic layer takes them."""

import numpy as np
from jaxtyping import Bool, Int

from jaxprice.arrays import Mixture
from jaxprice.compute import compiled
from jaxprice.kernel import Distances, unmetered
from jaxprice.laws import (
    DAY_TICKS,
    DISTANCE,
    DURATION,
    WITH_ETA,
    Charges,
    Expected,
    Finished,
    Law,
    Traffic,
    coded,
    end_times,
    expected,
    fare_table,
    odds_rows,
)
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.pure import Forecast
from jaxprice.tables import Screened, Trips
from jaxprice.terms import DECLARED, METER_TERMS


def distance_mixture(duration: Mixture, driven: Distances) -> Mixture:
    """The distribution of the distance by itself."""
    return Mixture(duration.weights, driven.means, driven.variances)


def _expected(forecast: Forecast) -> dict[str, tuple[Expected, Mixture]]:
    mixtures = {DURATION: forecast.duration}
    if isinstance(driven := unmetered(forecast.distance), Distances):
        mixtures[DISTANCE] = distance_mixture(forecast.duration, driven)
    return {name: (compiled(expected)(mixture), mixture) for name, mixture in mixtures.items()}


def with_eta(law: Law, trips: Trips) -> np.ndarray:
    """Which trips the law forecasts around an ETA."""
    found = law.has_eta(coded(law, trips)) if "eta_s" in trips.columns else None
    return np.zeros(len(trips), bool) if found is None else np.asarray(found)


def with_distance(trips: Trips) -> np.ndarray:
    """Which trips say how far they drove."""
    return np.isfinite(np.broadcast_to(trips.columns.get("driven_m", np.nan), len(trips)))


def observe_trips(trips: Trips, alone: Forecaster, traffic: Traffic) -> dict[str, Finished]:
    """Finished trips beside the law's own forecasts, for each traffic layer by name.

    `alone` forecasts by the `law_alone`. In a model that has no layer for trips with an ETA, the
    one layer learns from both kinds.
    """
    assert alone.law is not None
    pickups, predicted = traffic.places.encode(trips), alone.run(_expected, trips)
    end = end_times(trips, float(traffic.start_rounding), alone.law.timezone or trips.timezone)

    def finished(layer: str, outcome: str, predicted: tuple[Expected, Mixture]) -> Finished:
        found = Finished.of(pickups, end, trips[outcome], predicted[0])
        refines = layer in traffic.layers and traffic.layers[layer].state.learner
        return found._replace(alone=predicted[1]) if refines else found

    found, plain = {}, predicted[DURATION]
    if (used := with_eta(alone.law, trips)).any():
        found[WITH_ETA] = finished(WITH_ETA, "duration_s", predicted[DURATION]).take(used)
    if WITH_ETA in found and WITH_ETA in traffic.companions:
        untallied = Forecaster(alone.law, alone.hardware)
        plain = untallied.run(_expected, trips.without("eta_s"))[DURATION]
    if DISTANCE in predicted and (used := with_distance(trips)).any():
        found[DISTANCE] = finished(DISTANCE, "driven_m", predicted[DISTANCE]).take(used)
    return found | {DURATION: finished(DURATION, "duration_s", plain)}


def end_days(
    trips: Trips, ticks: Int[np.ndarray, " possible"], possible: Bool[np.ndarray, " trips"]
) -> Int[np.ndarray, " trips"]:
    """The day, since 1970, of the tick in which each possible trip ended, and each other began."""
    found = trips["start_time"].astype("M8[D]").view(np.int64)
    found[possible] = ticks // DAY_TICKS
    return found


def has_fare(trips: Trips, law: Law) -> Bool[np.ndarray, " trips"]:
    """Which trips have a fare, and any distance driven that the law's meter would read for it."""
    given = np.isfinite(Charges.of(trips).fare)
    return given & with_distance(trips) if "driven_m" in law.schema.learned else given


def terms_in(trips: Trips) -> list[str]:
    """The terms of the meter, such as a surge, that some of these trips were charged under."""
    given = (name for name in METER_TERMS if name in trips.columns)
    return [name for name in given if (trips[name] != DECLARED[name].blank).any()]


def observe_fares(trips: Trips, law: Law) -> tuple[np.ndarray, Screened]:
    """The `fare_table` of some possible trips, and which of them the meter charged."""
    assert law.meter is not None
    assert law.live is not None
    charges = Charges.of(trips)
    end = end_times(trips, float(law.live.start_rounding), law.timezone or trips.timezone)
    places, has_odds = law.live.places, law.live.meter and law.live.meter.state.odds
    rows = odds_rows(places, places.encode(trips)) if has_odds else []
    return fare_table(end, charges, rows), law.meter.screen(charges)
