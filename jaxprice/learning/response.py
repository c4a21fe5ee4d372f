"""From the traffic's conditions to corrections, by how exposed each trip is to them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxprice.kernel import PerTrip, Tensor, clip, exp, fuse_outputs, total
from jaxprice.learning.conditions import Conditions
from jaxprice.learning.corrections import Corrections
from jaxprice.learning.inputs import Covariates


class Response(NamedTuple):
    """How trips respond to traffic, in one outcome."""

    centre: Float[Tensor, " covariates"]  # their means in training
    loadings: Float[
        Tensor, "covariates 2"
    ]  # on a trip's log exposure to the city, and to its cells
    jam_spread: Float[Tensor, ""]  # how the spread moves with a passing change in the level

    def centred(self, covariates: Covariates) -> list[PerTrip]:
        """What the `loadings` multiply."""
        return [clip(x - usual, -2, 2) for x, usual in zip(covariates, self.centre, strict=True)]

    def _exposures(self, covariates: Covariates) -> list[PerTrip]:
        centred = self.centred(covariates)
        return [exp(total(map(jnp.multiply, centred, own))) for own in self.loadings.T]

    def __call__(self, outcome: str, known: Conditions, covariates: Covariates) -> Corrections:
        """The corrections to an outcome."""
        to_city, to_cells = self._exposures(covariates)
        jam = to_city * known.fast + to_cells * known.recent["level"]
        found = {
            "level": known.slow + clip(jam, -1, 1),
            "spread": known.recent["spread"] + self.jam_spread * clip(jam, -0.3, 0.3),
            "doubt": to_city**2 * known.variance,
        }
        return {f"{outcome}_{name}": x for name, x in fuse_outputs(found).items()}

    def payout_exposure(self, covariates: Covariates) -> PerTrip:
        """How far a trip that is one SD too slow moves with the city's level, relative to its mean.

        A slowdown also stretches a trip's law, so the slow trips, which pay, move further.
        """
        stretch = (1 + self.jam_spread).clip(0) * clip(exp(covariates.log_spread), high=1)
        return self._exposures(covariates)[0] * (1 + stretch)

    def shared_sd(self, known: Conditions, covariates: Covariates) -> PerTrip:
        """The SD of the city's part in such a trip."""
        return self.payout_exposure(covariates) * known.volatility * jnp.sqrt(known.variance)
