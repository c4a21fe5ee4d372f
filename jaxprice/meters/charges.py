"""The fares of finished trips, and the rules that say which of them the meter did not make."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxprice.kernel import Meter, PerTrip
from jaxprice.tables import Rules, Trips, driven, first_broken

FARTHEST = 4.0
"""A fare is taken for a mistake if it is over so many times the meter, or under such a part."""

NO_FARE, FLAT = "no fare", "a flat fare"
_FEWEST_AT_MINIMUM = 10


class Charged(NamedTuple):
    """Some fares, with any surge divided out."""

    fare: PerTrip  # zero for a trip that has none
    least: PerTrip  # that it could have been


class Charges(NamedTuple):
    """What some trips were charged, and for what."""

    duration: Float[np.ndarray, " trips"]  # seconds
    distance: Float[np.ndarray, " trips"]  # metres driven
    fare: Float[np.ndarray, " trips"]  # as charged
    surge: Float[np.ndarray, " trips"]
    minimum: Float[np.ndarray, " trips"]  # from the table; zero if it gives none

    @classmethod
    def of(cls, trips: Trips) -> "Charges":
        """From a table of finished trips."""
        given = (
            np.broadcast_to(trips.columns.get(name, none), len(trips))
            for name, none in (("fare", np.nan), ("surge", 1.0), ("minimum_fare", 0.0))
        )
        return cls(trips["duration_s"], driven(trips), *given)

    def take(self, index: np.ndarray) -> "Charges":
        """Those at some positions, or under a mask."""
        return Charges(*(x[index] for x in self))

    def only(self, kept: Bool[np.ndarray, " trips"]) -> "Charges":
        """With zeros for the other trips."""
        return Charges(*(np.where(kept, x, 0.0) for x in self))

    @property
    def unsurged(self) -> Float[np.ndarray, " trips"]:
        """The fare with its surge divided out."""
        return self.fare / self.surge

    def floor(self, meter: Meter) -> Float[np.ndarray, " trips"]:
        """The least that each could have been charged."""
        learned = meter.least(self.surge)
        return self.minimum if learned is None else np.where(self.minimum, self.minimum, learned)

    def charged(self, meter: Meter, used: Bool[np.ndarray, " trips"]) -> Charged:
        """With zeros for the trips that are not `used`."""
        surge = np.where(used, self.surge, np.inf)
        return Charged(self.fare / surge, self.floor(meter) / surge)

    def readings(self, meter: Meter) -> Float[np.ndarray, " trips"]:
        """What the meter would have charged each, but for its error."""
        return np.maximum(self.surge * meter.reading(*self[:2]), self.floor(meter))


def minimum_fare_spike(fares: Float[np.ndarray, " trips"]) -> tuple[float, int] | None:
    """Detect a minimum fare, as a low amount that is far commoner than its neighbours.

    The result is that amount and the number of trips that paid it, or None.
    """
    values, counts = np.unique(fares.round(2), return_counts=True)
    below = np.cumsum(counts) - counts
    for k in np.flatnonzero(counts >= np.maximum(3 * below, _FEWEST_AT_MINIMUM)):
        if 0 < 3 * counts[k + 1 : k + 6].max(initial=0) <= counts[k]:
            return float(np.median(fares[fares.round(2) == values[k]])), int(counts[k])
    return None


def impossible_fares(fare: Float[np.ndarray, " trips"]) -> Rules:
    """The rules that need no meter, each with the trips that break it."""
    return {NO_FARE: ~np.isfinite(fare), "refunded": fare < 0, "a fare of zero": fare == 0}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LearnedMeter:
    """What a fit learned of the fares."""

    column: str = field(metadata={"static": True})  # the header that they were read from
    fitted: Meter
    flat_fares: Float[np.ndarray, " fares"]  # which were charged whatever the meter read

    def unmetered(self, charges: Charges) -> Rules:
        """The rules by which a fare is not the meter's."""
        reading = charges.readings(jax.tree.map(np.asarray, self.fitted))
        return impossible_fares(charges.fare) | {
            FLAT: np.isin(charges.fare.round(2), self.flat_fares),
            f"over {FARTHEST:.0f} times the meter": charges.fare > FARTHEST * reading,
            f"under 1/{FARTHEST:.0f} of the meter": charges.fare < reading / FARTHEST,
        }

    def screen(self, charges: Charges) -> tuple[Bool[np.ndarray, " trips"], dict[str, int]]:
        """Which fares are the meter's, and how many fell to each rule."""
        return first_broken(self.unmetered(charges))
