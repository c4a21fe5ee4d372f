"""Corrections to a forecast. Each is a logarithm, so those from several sources add up."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Term,
    clip,
    exp,
    exp_arsinh,
    fuse_outputs,
    log,
    total,
)

Corrections: TypeAlias = dict[str, PerTrip]
"""By name. One that is absent is zero, and changes nothing.

| Name | Changes |
|---|---|
| duration_level, distance_level | The whole outcome, and so its mean. No other moves a mean |
| duration_spread, distance_spread | Its distance from its mean |
| duration_doubt, distance_doubt | Its variance, by this variance of its level |
| tail | The last component's weight, and its width in both outcomes |
| tail_weight, tail_width | That weight alone; that width in the duration alone |
| skew | The weights of the last components, against the first |
| width_tilt | Their widths, likewise |
| separation | The distances between the components' means |
| contrast | The spread of wide forecasts, against that of narrow ones |
"""

DURATION, DISTANCE = "duration", "distance"
"""The outcomes of a trip."""

_USUAL_SD = 0.25  # relative to the mean
_WIDTH_WITH_WEIGHT = 0.4  # as weight alone cannot make a short tail reach further
_LARGEST = 4.0


class Joint(NamedTuple):
    """A forecast of the duration, and of the distance if the law has one."""

    duration: Mixture
    distance: Distances | None = None

    def marginal(self, outcome: str) -> Mixture:
        """The distribution of one outcome by itself."""
        if outcome == DURATION:
            return self.duration
        assert self.distance is not None
        return Mixture(self.duration.weights, self.distance.means, self.distance.variances)


def added(*parts: Corrections) -> Corrections:
    """The sum of some corrections."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: total(part[name] for part in parts if name in part) for name in names}


def aspect_of(name: str) -> str:
    """What a cell's correction changes, in whichever outcome: "level" or "odds", say."""
    return name.rpartition("_")[2]


def log_width(mean: PerTrip, variance: PerTrip) -> PerTrip:
    """The logarithm of a forecast's relative SD over a usual one, on which the contrast acts."""
    return 0.5 * log(clip(variance / (_USUAL_SD * clip(mean, 1)) ** 2, 1e-3, 1e3))


def _factor(logarithm: Term) -> Term:
    return exp(clip(logarithm, -_LARGEST, _LARGEST)) if np.ndim(logarithm) else 1.0  # type: ignore[arg-type]


def _gentle_factor(logarithm: Term) -> Term:
    """A factor that grows only linearly, so that no shape can run away."""
    return exp_arsinh(logarithm) if np.ndim(logarithm) else 1.0  # type: ignore[arg-type]


def _stretched(
    mean: PerTrip,
    offsets: Sequence[PerTrip],
    variances: Sequence[PerTrip],
    level: Term,
    spread: Term,
    doubt: Term,
) -> tuple[list[PerTrip], list[PerTrip]]:
    """The components' means and variances, from their offsets about the mean."""
    means = [level * clip(mean + spread * offset, 0) for offset in offsets]
    each = zip(means, variances, strict=True)
    return means, [(level * spread) ** 2 * variance + own**2 * doubt for own, variance in each]


def reshaped(forecast: Joint, corrections: Corrections) -> Joint:
    """The corrected forecast. It is written out over the components, which a CPU vectorises."""

    def of(name: str) -> Term:
        return corrections.get(name, 0.0)

    old, means, variances = ([*jnp.unstack(x, axis=1)] for x in forecast.duration)
    tilts = np.linspace(-1, 1, len(old)).tolist() if len(old) > 1 else [0.0]
    odds = [x * _gentle_factor(tilt * of("skew")) for x, tilt in zip(old, tilts, strict=True)]
    odds[-1] *= _gentle_factor(of("tail_weight") + of("tail"))
    weights = [own * (1 / total(odds)) for own in odds]
    tail_width = _WIDTH_WITH_WEIGHT * of("tail") * (len(old) > 1)

    mean, centre = forecast.duration.mean, total(map(jnp.multiply, weights, means))
    offsets: list[PerTrip] = [(own - centre) * _gentle_factor(of("separation")) for own in means]
    widths = [_gentle_factor(tilt * of("width_tilt")) for tilt in tilts]
    widths[-1] *= _gentle_factor(of("tail_width") + tail_width)
    variances = [x * width**2 for x, width in zip(variances, widths, strict=True)]
    spread = _factor(of("duration_spread"))
    if "contrast" in corrections:
        each = zip(weights, offsets, variances, strict=True)
        variance = total(weight * (offset**2 + own) for weight, offset, own in each)
        spread *= _gentle_factor(corrections["contrast"] * log_width(mean, spread**2 * variance))
    level = _factor(of("duration_level"))
    parts = [weights, *_stretched(mean, offsets, variances, level, spread, of("duration_doubt"))]

    if forecast.distance is not None:
        means, variances = ([*jnp.unstack(x, axis=1)] for x in forecast.distance[:2])
        mean, centre = (total(map(jnp.multiply, x, means)) for x in (old, weights))
        offsets = [mean * (own / clip(centre, 1e-9) - 1) for own in means]
        variances[-1] *= _gentle_factor(tail_width) ** 2
        level, spread = _factor(of("distance_level")), _factor(of("distance_spread"))
        parts += _stretched(mean, offsets, variances, level, spread, of("distance_doubt"))

    found = [jnp.stack(x, 1) for x in fuse_outputs(parts)]
    driven = forecast.distance and Distances(found[3], found[4], forecast.distance.correlations)
    return Joint(Mixture(*found[:3]), driven)
