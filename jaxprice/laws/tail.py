"""The skewed tail that the `mixture` and `distance` laws put around a point forecast."""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxprice.compute import Mixture
from jaxprice.kernel import PerTrip, Tensor, check_shapes, namespace
from jaxprice.laws.base import Shapes

COMPONENTS = 3
REACH = 4.0
"""SDs from the training mean beyond which a feature has no further effect."""


def growth(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """e^arsinh(x): a positive factor that is 1 + x for small x, and never explodes."""
    return x + namespace(x).sqrt(1 + x * x)


class Summary(NamedTuple):
    """What a law knows of each trip before it has a distribution."""

    typical: PerTrip  # seconds
    features: Float[Tensor, "trips features"]  # which move the location, the scale and the skew
    shifts: Float[Tensor, "trips shifts"]  # which move the location alone


class Shape(NamedTuple):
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
    shape: Shape

    def around(self, trips: Summary) -> Mixture:
        """Each trip's law of duration."""
        check_shapes(trips.typical, trips.features[:, 0])
        product = partial(jnp.matmul, precision="highest")  # accelerators would round float32
        scores = (trips.features - self.centre[None]) * (1 / self.spread[None])
        location, log_scale, skew = product(jnp.clip(scores, -REACH, REACH), self.shape.slopes).T
        location += product(trips.shifts, self.shape.shift_slopes)
        middle = (trips.typical * jnp.exp(self.unit * location))[None]
        scale = (self.unit * jnp.exp(log_scale))[None]
        logits, offsets, log_sds = (
            x[:, None] for x in self.shape[:3]
        )  # with trips on the last axis
        tilt = jnp.linspace(-1, 1, COMPONENTS, dtype=skew.dtype)[:, None]
        odds = jnp.exp(logits + tilt * skew[None])
        return Mixture(
            weights=(odds / reduce(jnp.add, odds)[None]).T,
            means=(middle * growth(scale * offsets)).T,
            variances=((middle * scale * jnp.exp(log_sds)) ** 2).T,
        )


def tail_shapes(features: int, shifts: int) -> Shapes:
    """See `Law.shapes`."""
    sizes: list[tuple[int, ...]] = [*[(COMPONENTS,)] * 3, (features, 3), (shifts,)]
    fitted = {f"tail.shape.{k}": [size] for k, size in zip(Shape._fields, sizes, strict=True)}
    return fitted | {"tail.centre": [(features,)], "tail.spread": [(features,)], "tail.unit": [()]}
