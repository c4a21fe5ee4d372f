"""The skewed tail that the `mixture` and `distance` laws put around a point forecast."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    PerTrip,
    Tensor,
    check_shapes,
    clip,
    exp,
    exp_arsinh,
    fuse_outputs,
    total,
)
from jaxprice.laws.base import Shapes

COMPONENTS = 3
REACH = 4.0
"""SDs from the training mean beyond which a feature has no further effect."""


class TailInputs(NamedTuple):
    """A law's point forecast for each trip, and the features from which `Tail` shapes a mixture."""

    typical: PerTrip  # seconds
    features: Float[Tensor, "trips features"]  # which move the location, the scale and the skew
    shifts: Float[Tensor, "trips shifts"]  # which move the location alone


class TailShape(NamedTuple):
    """The tail's fitted part. Locations and scales are relative, so it has no unit."""

    logits: Float[Tensor, " components"]
    offsets: Float[Tensor, " components"]
    log_sds: Float[Tensor, " components"]
    slopes: Float[Tensor, "features 3"]  # for location, log scale and skew
    shift_slopes: Float[Tensor, " shifts"]


class Tail(NamedTuple):
    """A mixture whose location, scale and weights are log-linear in a trip's features."""

    centre: Float[Tensor, " features"]
    spread: Float[Tensor, " features"]
    unit: Float[Tensor, ""]  # the typical relative error, which gives `shape` its scale
    shape: TailShape

    def around(self, trips: TailInputs) -> Mixture:
        """Each trip's distribution of duration, around its point forecast."""
        check_shapes(trips.typical, trips.features[:, 0])
        shape, scores = self.shape, []
        # Written out over features and components, as that is the form that a CPU vectorises.
        for k, (centre, spread) in enumerate(zip(self.centre, self.spread, strict=True)):
            scores.append(clip((trips.features[:, k] - centre) * (1 / spread), -REACH, REACH))
        location, log_scale, skew = fuse_outputs(
            [total(map(jnp.multiply, scores, slopes)) for slopes in shape.slopes.T]
        )
        # Accelerators would round a product in float32.
        location += jnp.matmul(trips.shifts, shape.shift_slopes, precision="highest")
        middle = trips.typical * exp(self.unit * location)
        scale = self.unit * exp(log_scale)
        tilts = np.linspace(-1, 1, COMPONENTS).tolist()
        odds = [exp(x + tilt * skew) for x, tilt in zip(shape.logits, tilts, strict=True)]
        parts = (
            [own * (1 / total(odds)) for own in odds],
            [middle * exp_arsinh(scale * offset) for offset in shape.offsets],
            [(middle * scale * sd) ** 2 for sd in jnp.exp(shape.log_sds)],
        )
        return Mixture(*(jnp.stack(x, -1) for x in fuse_outputs(parts)))


def tail_shapes(features: int, shifts: int) -> Shapes:
    """See `Law.shapes`."""
    sizes: list[tuple[int, ...]] = [*[(COMPONENTS,)] * 3, (features, 3), (shifts,)]
    fitted = {f"tail.shape.{k}": [size] for k, size in zip(TailShape._fields, sizes, strict=True)}
    return fitted | {"tail.centre": [(features,)], "tail.spread": [(features,)], "tail.unit": [()]}
