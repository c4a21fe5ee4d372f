"""Trips that have ended, beside the law's forecasts for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.compute import padded_size
from jaxprice.kernel import Tensor
from jaxprice.learning.clock import after_start, tick_after
from jaxprice.learning.corrections import Joint
from jaxprice.learning.outcomes import Outcomes
from jaxprice.learning.places import Pickups, Places, rate_codes
from jaxprice.meters import Charges, Fares
from jaxprice.tables import Trips

PLAIN, WITH_ETA = "plain", "eta"
"""The kinds of forecast. Each has a learner of its own, as an ETA may already see the traffic."""


def end_times(trips: Trips, rounding: float, zone: str | None) -> Float[np.ndarray, " trips"]:
    """When each trip had surely ended. A start rounded to `rounding` ms may be that late."""
    return after_start(trips, np.ceil(1000 * trips["duration_s"]) + rounding, zone, latest=True)


class Finished(NamedTuple):
    """All that the learner needs of some trips. It is all floats, with zero for what is unknown."""

    end: Float[Tensor, " trips"]  # see `end_times`, in milliseconds since 1970
    start: Float[Tensor, " trips"]
    planned: Float[Tensor, " trips"]  # metres
    places: Float[Tensor, "trips ends"]
    blanks: Float[Tensor, " trips"]
    features: Float[Tensor, "trips features"] | None
    seen: Outcomes  # all zero if its record cannot be right, and it is kept only for its fare
    is_new: Float[Tensor, " trips"]  # 0 if the fit has learned from it, and otherwise 1
    forecasts: dict[str, Joint]  # by the law alone, for each kind of forecast
    charges: Charges | None  # if the model has a meter

    @classmethod
    def of(
        cls,
        trips: Trips,
        pickups: Pickups,
        end: Float[np.ndarray, " trips"],
        forecasts: dict[str, Joint],
        charges: Charges | None,
    ) -> "Finished":
        """New trips, from their table."""
        driven = np.broadcast_to(trips.columns.get("driven_m", 0.0), len(trips))
        seen = Outcomes(trips["duration_s"], np.nan_to_num(driven))
        start, planned, _, places, blanks, _, features = pickups
        known = start.milliseconds, planned, places, blanks, features
        found = cls(end, *known, seen, np.ones(len(trips)), forecasts, charges)
        return found.map(lambda x: np.asarray(x, float))

    def map(self, change: Callable[[Any], np.ndarray]) -> "Finished":
        """With a function applied to each array."""
        found: Finished = jax.tree.map(change, self)
        return found

    def take(self, index: Tensor | slice) -> "Finished":
        """Some of these trips."""
        return self.map(lambda x: x[index])

    def padded(self) -> "Finished":
        """With rows of zeros up to one of a few sizes."""
        spare = padded_size(len(self.end)) - len(self.end)
        return self.map(lambda x: np.pad(x, [(0, spare), *[(0, 0)] * (x.ndim - 1)]))

    def unpadded(self) -> "Finished":
        """The inverse of `padded`, in NumPy."""
        return self.map(np.asarray).take(np.asarray(self.end) != 0)

    @property
    def is_sound(self) -> Bool[np.ndarray, " trips"]:
        """Whether its duration can be learned from."""
        return np.asarray(self.seen.duration) > 0

    @property
    def metres(self) -> Float[np.ndarray, " trips"]:
        """As planned, or else as driven. They tell apart trips of the same times and places."""
        return np.where(self.planned > 0, self.planned, self.seen.distance)

    @property
    def tick(self) -> Int[np.ndarray, " trips"]:
        """The first tick at which each is known."""
        return tick_after(np.asarray(self.end))

    def pickups(self, city: Places) -> Pickups:
        """What was known of each at its quote."""
        known = self.start, self.planned, self.places, self.blanks, self.features
        return Pickups.of(*known, city.features.weekend)  # type: ignore[arg-type]

    def fares(self, city: Places) -> Fares:
        """Their `charges`, as the rates are learned from them."""
        assert self.charges is not None
        forecast = self.forecasts[PLAIN]
        pickups = city.expecting(self.pickups(city), forecast)
        usual = np.asarray(forecast.duration.mean), np.asarray(pickups.distance)
        return Fares(self.charges, rate_codes(pickups), *usual)
