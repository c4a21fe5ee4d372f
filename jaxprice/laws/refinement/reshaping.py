"""From a trip's corrections to a change in the level, the spread and the tail of its mixture."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Tensor,
    clip,
    exp,
    exp_arsinh,
    fuse_outputs,
    log,
    total,
)

CORRECTIONS = 8
Corrections: TypeAlias = Float[Tensor, "trips corrections"]
"""In the order of `reshaped`. Zeros change nothing."""

LEVEL, SPREAD, TAIL, CONTRAST, TAIL_WIDTH = range(5)
UNITS = np.array([0.075, 0.3, 0.6, 0.1, 0.3, 0.6, 0.3, 0.3])
"""What a correction of 1 does, as a logarithm. A step in each then costs about the same loss."""

_USUAL_SD = 0.25  # relative to the mean


def log_relative_sd(mean: PerTrip, variance: PerTrip) -> PerTrip:
    """The logarithm of a forecast's relative SD over a usual one, on which the contrast acts."""
    return 0.5 * log(clip(variance / (_USUAL_SD * clip(mean, 1)) ** 2, 1e-3, 1e3))


def reshaped(forecast: Mixture, corrections: Corrections) -> Mixture:
    """The corrected forecast. Only the level moves its mean. The last component is its tail."""
    columns: list[PerTrip] = [*jnp.unstack(corrections, axis=1)]
    (
        level,  # of the whole duration
        spread,  # about the mean
        tail_weight,
        contrast,  # which widens wide forecasts and narrows narrow ones
        tail_width,
        skew,  # which moves weight from the first components to the last
        separation,  # of the components' means
        width_tilt,  # which widens the last components and narrows the first
    ) = (x * unit for x, unit in zip(columns, UNITS.tolist(), strict=True))
    weights, means, variances = ([*jnp.unstack(x, axis=1)] for x in forecast)
    tilts = np.linspace(-1, 1, len(weights)).tolist() if len(weights) > 1 else [0.0]
    mean, spread, separation = forecast.mean, exp_arsinh(spread), exp_arsinh(separation)

    odds = [weight * exp_arsinh(tilt * skew) for weight, tilt in zip(weights, tilts, strict=True)]
    odds[-1] *= exp_arsinh(tail_weight)
    weights = [own * (1 / total(odds)) for own in odds]
    centre = total(map(jnp.multiply, weights, means))
    offsets = [(own - centre) * separation for own in means]
    variances = [
        x * exp_arsinh(tilt * width_tilt) ** 2 for x, tilt in zip(variances, tilts, strict=True)
    ]
    variances[-1] *= exp_arsinh(tail_width) ** 2
    variance = total(w * (x**2 + v) for w, x, v in zip(weights, offsets, variances, strict=True))

    spread *= exp_arsinh(contrast * log_relative_sd(mean, spread**2 * variance))
    level = exp(clip(level, -4, 4))
    parts = (
        weights,
        [level * clip(mean + spread * own, 0) for own in offsets],
        [(level * spread) ** 2 * own for own in variances],
    )
    return Mixture(*(jnp.stack(x, 1) for x in fuse_outputs(parts)))


def reweighted(driven: Distances, before: Mixture, after: Mixture) -> Distances:
    """Distances that keep their mean, though the weights of their components have changed."""
    old, new = ((x.weights * driven.means).sum(1, keepdims=True) for x in (before, after))
    return driven._replace(means=driven.means * (old / jnp.maximum(new, 1e-9)))
