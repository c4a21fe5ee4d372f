"""The fares of finished trips, and the rules that say which of them the meter did not make."""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxprice.kernel import Meter, PerTrip
from jaxprice.meters.scopes import Codes
from jaxprice.tables import Rules, Trips, driven

FARTHEST = 4.0
"""A fare is taken for a mistake if it is over so many times the meter, or under such a part."""

NO_FARE, FLAT = "no fare", "a flat fare"
_FEWEST_AT_MINIMUM = 10
_NONE = (0.0, 0.0, 0.0, 1.0, 0.0)  # as `Charges`


class Charged(NamedTuple):
    """Some fares, with any surge divided out."""

    fare: PerTrip  # zero for a trip that has none
    least: PerTrip  # that it could have been
    meter: Meter  # each trip's own


class Charges(NamedTuple):
    """What some trips were charged, and for what."""

    duration: Float[np.ndarray, " trips"]  # seconds; zero if the trip's record cannot be right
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
        """With no fare for the other trips."""
        return Charges(*(np.where(kept, x, none) for x, none in zip(self, _NONE, strict=True)))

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
        return Charged(self.fare / surge, self.floor(meter) / surge, meter)

    def readings(self, meter: Meter) -> Float[np.ndarray, " trips"]:
        """What the meter would have charged each, but for its error."""
        return np.maximum(self.surge * meter.reading(*self[:2]), self.floor(meter))


class Fares(NamedTuple):
    """Finished trips' charges, beside what was known at their quotes."""

    charges: Charges
    codes: Codes
    seconds: Float[np.ndarray, " trips"]  # that the law alone expected
    metres: Float[np.ndarray, " trips"]  # likewise, or as planned

    def take(self, index: np.ndarray) -> "Fares":
        """Those at some positions, or under a mask."""
        found: Fares = jax.tree.map(itemgetter(index), self)
        return found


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
