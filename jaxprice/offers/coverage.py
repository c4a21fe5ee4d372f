"""The offers that a log covers. Beyond them a fitted demand is only a guess."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.kernel import Scalar, Tensor, Term, namespace
from jaxprice.limits import LARGEST_NUMBER
from jaxprice.offers.curve import RAW, Effects
from jaxprice.offers.ladder import Ride

_NEAR = 0.1  # spreads, within which a cap that was asked for counts as a logged one


def cap_covariates(mean: Term, spread: Term) -> Float[Tensor, "... 5"]:
    """In which a cap's position is linear, if the cap is a multiple of the fare plus an amount."""
    xp = namespace(mean, spread)
    each = xp.ones_like(mean), mean / spread, 1 / spread, xp.log(mean + 1e-9), xp.log(spread)
    return xp.stack(each, -1)


class Range(NamedTuple):
    """The values that were logged on rides like one."""

    usual: Effects  # by least squares
    residuals: Float[Tensor, "2"]  # the lowest and the highest, but for a few
    overall: Float[Tensor, "2"]  # likewise on any ride

    def at(self, covariates: Tensor, features: Tensor | None) -> Float[Array, "2"]:
        """The lowest and the highest."""
        return jnp.clip(self.usual.at(covariates, features) + self.residuals, *self.overall)


class Coverage(NamedTuple):
    """The numbers of a `Demand` that bound its offers."""

    log_fee: Range  # given the covariates of the offer
    position: Range | None  # of the cap, given `cap_covariates`. None if no caps were logged
    ratios: Float[Tensor, "2"]  # of any cap to its expected fare
    raw: Float[Tensor, "2 raw"]  # of each number in `Ride.cover`

    @classmethod
    def of_any_ride(cls, log_fee: Range) -> "Coverage":
        """For a demand that knows only of fees, and so bounds no ride or cap."""
        bounds = np.array([-LARGEST_NUMBER, LARGEST_NUMBER], float)
        return cls(log_fee, None, bounds, np.outer(bounds, np.ones(len(RAW))))

    def strikes(self, ride: Ride) -> Float[Array, "2"]:
        """The lowest and the highest cap."""
        assert self.position is not None
        _, mean, spread, *_ = ride.ladder
        positions = self.position.at(cap_covariates(mean, spread), ride.features)
        return jnp.clip(mean + spread * positions, *(mean * self.ratios))

    def has(self, ride: Ride, strike: Scalar) -> Bool[Array, ""]:
        """Whether such a ride was logged with such a cap, and with cover worth as much."""
        if self.position is None:
            return jnp.asarray(True)
        raw, near = ride.cover(strike)[1], _NEAR * ride.ladder.spread
        low, high = self.strikes(ride)
        is_like = ((raw >= self.raw[0]) & (raw <= self.raw[1])).all()
        return is_like & (strike >= low - near) & (strike <= high + near)
