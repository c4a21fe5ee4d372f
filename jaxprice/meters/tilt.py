"""Correct the meter's mean fare for outliers, which are commoner on slow trips.

A record that is closed late has a long duration and an ordinary fare. The regression passes over
such trips, but they are among those on which a guarantee would pay. So quotes tilt the meter until
its error has the same mean on slow trips as on fast ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Meter, Tariff
from jaxprice.meters.charges import Charges
from jaxprice.meters.regression import residuals

_MEMORY_DAYS = 90  # long, as a few trips decide the tilt


class Tilt(NamedTuple):
    """A regression of the meter's error on a trip's delay, with the delay's sign as instrument."""

    delay: Tariff  # a trip's minutes beyond those usual for its distance
    errors: Float[np.ndarray, ""]  # their sum, with the signs of the delays, in typical fares
    variance: Float[np.ndarray, ""]  # of that sum
    minutes: Float[np.ndarray, ""]  # the sum of the delays' sizes

    @classmethod
    def none(cls, trips: Charges) -> "Tilt":
        """Before any fare, for trips like these."""
        design = np.stack([np.ones(len(trips.fare)), trips.distance / 1000], 1)
        fixed, per_km = np.linalg.lstsq(design, trips.duration / 60)[0]
        return cls(Tariff(-fixed, 1.0, -per_km), *np.zeros(3))

    def after(self, meter: Meter, trips: Charges, days: float) -> "Tilt":
        """With more fares, so many days later."""
        trips = trips.take(residuals(meter, trips).share.sum(0) > 0)
        delay, kept = self.delay.fare(*trips[:2]), np.exp(-days / _MEMORY_DAYS)
        error = (trips.unsurged - meter.fare(*trips[:2])) / meter.typical_fare
        error -= error.sum() / max(len(error), 1)  # the level is the regression's to follow
        return Tilt(
            self.delay,
            kept * self.errors + np.sign(delay) @ error,
            kept**2 * self.variance + error @ error,
            kept * self.minutes + np.abs(delay).sum(),
        )

    def applied(self, meter: Meter) -> Meter:
        """The meter with this tilt. James–Stein shrinkage removes a tilt that is only noise."""
        if self.errors**2 <= self.variance or not self.minutes > 0:
            return meter
        rate = meter.typical_fare * (self.errors - self.variance / self.errors) / self.minutes
        charges = (own + rate * x for own, x in zip(meter.tariff, self.delay, strict=True))
        return replace(meter, tariff=Tariff(*charges))
