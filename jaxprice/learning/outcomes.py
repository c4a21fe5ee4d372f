"""What happened on each trip, beside what a forecast expected of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Contract,
    Gaussians,
    PerTrip,
    Tariff,
    Term,
    clip,
    expect,
    fuse_outputs,
    mean_deviation,
    metered_fare,
    namespace,
    tail_mean,
)
from jaxprice.learning.corrections import DURATION, Joint

USUAL_STRIKE = 0.5
"""In mean deviations above the mean."""

_LEAST_DEVIATION = 0.008  # relative to the mean
_CAP = 3.0  # mean deviations from the mean, which for a normal are 2.4 SDs


class Outcomes(NamedTuple):
    """How long trips took and how far they drove."""

    duration: PerTrip
    distance: PerTrip  # zero where it was not recorded

    def of(self, outcome: str) -> PerTrip:
        """One of the two, by name."""
        return self.duration if outcome == DURATION else self.distance


def premium_at(forecast: Gaussians, strike: PerTrip) -> PerTrip:
    """The expected excess of an outcome over a strike."""
    return expect(forecast, lambda mean, variance: tail_mean(mean - strike, variance, 0 * strike))


def fare_of(forecast: Joint, seen: Outcomes, rates: Tariff | None) -> tuple[Gaussians, PerTrip]:
    """The fare's distribution and its real value, under `rates` that give it in seconds.

    With no rates, or no distance on record, the fare moves only with the duration, which stands
    for it.
    """
    if rates is None or forecast.distance is None:
        return forecast.duration, seen.duration
    each = zip(rates, Tariff(0.0, 60.0, 0.0), strict=True)
    tariff = Tariff(*(jnp.where(seen.distance > 0, *charges) for charges in each))
    contract = Contract.of(forecast.distance, 0.0, tariff)
    return metered_fare(forecast.duration, contract), tariff.fare(*seen)


class Residuals(NamedTuple):
    """One outcome of each trip, and its forecast. All but the mean are relative to that mean."""

    mean: PerTrip
    ratio: PerTrip  # of the outcome; zero if it was not recorded
    deviation: PerTrip  # the mean distance from 1
    premium: PerTrip  # expected beyond the `USUAL_STRIKE`
    excess: PerTrip  # expected beyond the cap
    weight: PerTrip  # the inverse variance of its error in level, were that normal

    @classmethod
    def of(cls, forecast: Mixture, outcome: PerTrip) -> "Residuals":
        """Against a forecast that knows nothing of the traffic."""
        mean = clip(forecast.mean, 1.0)
        deviation = fuse_outputs(clip(mean_deviation(forecast) / mean, _LEAST_DEVIATION))
        strikes = (mean * (1 + k * deviation) for k in (USUAL_STRIKE, _CAP))
        premium, excess = (premium_at(forecast, strike) / mean for strike in strikes)
        weight = (outcome > 0) * (2 / math.pi) / deviation**2
        return fuse_outputs(cls(mean, outcome / mean, deviation, premium, excess, weight))

    def errors(self, level: Term = 0.0, spread: Term = 0.0) -> tuple[PerTrip, PerTrip]:
        """The errors in level and in spread that are left by corrections of these sizes.

        Each outcome is capped, so that no stuck record moves a state far. The forecast's own excess
        over the cap is allowed for, so the errors of a right forecast still have a mean of zero.
        """
        cap = _CAP * self.deviation
        error = clip(self.ratio * namespace(self.ratio).exp(-level) - 1, -cap, cap)
        expected = (self.deviation - self.excess) * namespace(error).exp(spread)
        return error + self.excess, abs(error) / expected - 1

    @property
    def cost_weight(self) -> PerTrip:
        """The same total `weight`, shared out by √mean, as a long trip's errors cost more."""
        share = (self.weight > 0) * self.mean**0.5
        return share * (self.weight.sum() / (share.sum() + 1e-30))
