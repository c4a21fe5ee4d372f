"""From a trip's corrections to a change in the level, the spread and the tail of its mixture."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.compute import Mixture, exp, together, total
from jaxprice.kernel import Distances, Tensor, growth

CORRECTIONS = 8
Corrections: TypeAlias = Float[Tensor, "trips corrections"]
"""In the order of `reshaped`. Zeros change nothing."""

LEVEL, SPREAD, TAIL = 0, 1, 2
UNITS = np.array([0.075, 0.3, 0.6, 0.6, 0.3, 0.3, 0.3, 0.3])
"""What a correction of 1 does, as a logarithm. A step in each then costs about the same loss."""


def reshaped(forecast: Mixture, corrections: Corrections) -> Mixture:
    """The corrected forecast. Only the level moves its mean. The last component is its tail."""
    (
        level,  # of the whole duration
        spread,  # about the mean
        tail_weight,
        skew,  # which moves weight from the first components to the last
        separation,  # of the components' means
        tail_shift,  # in the tail's own SDs
        tail_width,
        width_tilt,  # which widens the last components and narrows the first
    ) = (corrections[:, k] * unit for k, unit in enumerate(UNITS.tolist()))
    weights, means, variances = ([*x.T] for x in forecast)
    tilts = np.linspace(-1, 1, len(weights)).tolist() if len(weights) > 1 else [0.0]
    level, spread, separation = exp(level.clip(-4, 4)), growth(spread), growth(separation)

    odds = [weight * growth(tilt * skew) for weight, tilt in zip(weights, tilts, strict=True)]
    odds[-1] *= growth(tail_weight)
    weights = [own * (1 / total(odds)) for own in odds]
    offsets = [mean * separation for mean in means]
    offsets[-1] += tail_shift * jnp.sqrt(jnp.maximum(variances[-1], 1e-6))
    centre = total(map(jnp.multiply, weights, offsets))
    widths = [level * spread * growth(tilt * width_tilt) for tilt in tilts]
    widths[-1] *= growth(tail_width)
    parts = (
        weights,
        [level * (forecast.mean + spread * (own - centre)).clip(0) for own in offsets],
        [own * width**2 for own, width in zip(variances, widths, strict=True)],
    )
    return Mixture(*(jnp.stack(x, 1) for x in together(parts)))


def reweighted(driven: Distances, before: Mixture, after: Mixture) -> Distances:
    """Distances that keep their mean, though the weights of their components have changed."""
    old, new = ((x.weights * driven.means).sum(1, keepdims=True) for x in (before, after))
    return driven._replace(means=driven.means * (old / jnp.maximum(new, 1e-9)))
