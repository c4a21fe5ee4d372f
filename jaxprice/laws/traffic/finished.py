"""Trips that have ended, which are what the traffic layer learns from."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.kernel import PerTrip, mean_deviation
from jaxprice.laws.traffic.clock import after_start, tick_after
from jaxprice.laws.traffic.places import Pickups, Places
from jaxprice.laws.traffic.response import floored_mean, relative_variance
from jaxprice.tables import Trips

OWN_COLUMNS = 6
"""Those of a packed table, before the trip's places, its features and its `Finished.alone`."""


class Expected(NamedTuple):
    """What a law without its traffic expected of each trip."""

    mean: PerTrip  # seconds
    variance: PerTrip  # of the duration over that mean
    deviation: PerTrip  # the mean distance of that ratio from 1


def expected(forecast: Mixture) -> Expected:
    """The parts of a forecast that its trip's duration is measured against."""
    mean = floored_mean(forecast)
    deviation = (mean_deviation(forecast) / mean).clip(0.008)
    return Expected(mean, relative_variance(forecast), deviation)


def end_times(trips: Trips, rounding: float, zone: str | None) -> Float[np.ndarray, " trips"]:
    """When each trip had surely ended. A start rounded to `rounding` ms may be that late."""
    return after_start(trips, np.ceil(1000 * trips["duration_s"]) + rounding, zone, latest=True)


class Finished(NamedTuple):
    """Trips with their durations, beside the law's forecasts for them."""

    end: Float[np.ndarray, " trips"]  # milliseconds since 1970, by which each had surely ended
    pickups: Pickups
    ratio: Float[np.ndarray, " trips"]  # of its duration to the forecast mean
    variance: Float[np.ndarray, " trips"]  # see `Expected`
    deviation: Float[np.ndarray, " trips"]
    alone: Mixture | None = None
    """The forecast itself, if the layer has a network to refine it. It is all zeros for a training
    trip, which the network has learned from, and whose errors are already those it would leave."""

    @classmethod
    def of(
        cls, pickups: Pickups, end: PerTrip, outcome: PerTrip, predicted: Expected
    ) -> "Finished":
        """From each trip's `end_times`, and its duration or whatever else is followed."""
        mean, variance, deviation = (np.asarray(x, float) for x in predicted)
        return cls(np.asarray(end), pickups, np.divide(outcome, mean), variance, deviation)

    def take(self, index: np.ndarray | slice) -> "Finished":
        """Some of these trips."""
        found: Finished = jax.tree.map(lambda x: x[index], self)
        return found

    @property
    def tick(self) -> Int[np.ndarray, " trips"]:
        """The first tick at which each is known."""
        return tick_after(self.end)

    def pack(self) -> Float[np.ndarray, "trips columns"]:
        """As one table."""
        start, distance, _, places, _, features = self.pickups
        errors = self.ratio, self.variance, self.deviation
        optional = jax.tree.leaves((features, self.alone))
        return np.column_stack([self.end, *errors, start.milliseconds, distance, places, *optional])

    @classmethod
    def unpack(cls, table: Float[np.ndarray, "trips columns"], city: Places) -> "Finished":
        """The inverse of `pack`."""
        widths = OWN_COLUMNS, city.ends, len(city.features.sizes)
        own, places, features, alone = np.split(table, np.cumsum(widths), 1)
        end, ratio, variance, deviation, start, distance = np.ascontiguousarray(own.T)
        pickups = Pickups.of(
            start,
            distance,
            places.astype(np.int32),
            features if widths[2] else None,
            city.features.weekend,
        )
        mixture = Mixture(*np.split(alone, 3, 1)) if alone.shape[1] else None
        return cls(end, pickups, ratio, variance, deviation, mixture)
