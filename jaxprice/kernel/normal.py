"""The upper tail of the normal distribution, at the cost of one `exp` and one division."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxprice.kernel.cpu import exp, inverse_sqrt
from jaxprice.kernel.elementary import clip, long_polynomial
from jaxprice.kernel.shapes import PerTrip

FAR = 40.0
"""SDs beyond which the normal density is zero in float64."""

# The Mills ratio Φ(−x)/φ(x) as numerator and denominator, highest power first. They are
# least-squares fits in relative error: 4e-15 on [0, 40], and 7e-9 on float32's range [0, 15].
_MILLS_DOUBLE = (
    (2.0201805048457688e-05, 0.00046296869452574813, 0.0051738127951967096,
     0.036206852164903644, 0.17219016141408572, 0.5685744577386015, 1.2768854223021135,
     1.8012586651930311, 1.2533141373155028),
    (2.02018050476695e-05, 0.00046296869467072195, 0.00519401458842859, 0.03666982142887041,
     0.17732355230231178, 0.6038557921733084, 1.4389227912304812, 2.30214381813674,
     2.2350810397731404, 1.0),
)  # fmt: skip
_MILLS_SINGLE = (
    (0.010313276475493896, 0.10185171255215826, 0.45935143065447825, 1.09879131278589,
     1.2533141435383441),
    (0.010313160819511728, 0.10185801944223823, 0.4695168230923642, 1.202637275371691,
     1.674593567292944, 1.0),
)  # fmt: skip


@jax.custom_jvp
def tail(x: PerTrip) -> tuple[PerTrip, PerTrip]:
    """The tail probability Φ(−x) and the density φ(x), both with full relative accuracy."""
    numerator, denominator = _MILLS_DOUBLE if x.dtype == jnp.float64 else _MILLS_SINGLE
    size = clip(jnp.abs(x), high=FAR)
    density = exp(-0.5 * (size * size) - 0.5 * math.log(2 * math.pi))
    beyond = density * (long_polynomial(numerator, size) / long_polynomial(denominator, size))
    return jnp.where(x < 0, 1 - beyond, beyond), density


@tail.defjvp
def _tail_jvp(
    primals: tuple[PerTrip], tangents: tuple[PerTrip]
) -> tuple[tuple[PerTrip, PerTrip], tuple[PerTrip, PerTrip]]:
    (x,), (dx,) = primals, tangents
    probability, density = tail(x)
    return (probability, density), (-density * dx, -(x * density) * dx)


def inverse_sd_of(variance: PerTrip) -> PerTrip:
    """1/SD, and zero at zero variance. The unused branch is masked so gradients stay finite."""
    random = variance > 0
    return jnp.where(random, inverse_sqrt(jnp.where(random, variance, 1)), 0)


def standardise(excess: PerTrip, inverse_sd: PerTrip) -> PerTrip:
    """How many SDs an excess over the mean is. At zero variance it is ±`FAR`, by its sign."""
    far = jnp.full_like(excess, FAR)
    return jnp.where(inverse_sd > 0, excess * inverse_sd, jnp.where(excess > 0, far, -far))


@jax.custom_jvp
def tail_mean(mean: PerTrip, variance: PerTrip, cutoff: PerTrip) -> PerTrip:
    """E[X; X ≥ cutoff] for X ~ N(mean, variance)."""
    inverse_sd = inverse_sd_of(variance)
    probability, density = tail(standardise(cutoff - mean, inverse_sd))
    return mean * probability + variance * inverse_sd * density


def _tail_mean_jvp(
    primals: tuple[PerTrip, ...], tangents: tuple[PerTrip, ...]
) -> tuple[PerTrip, PerTrip]:
    # Differentiating the formula term by term gives pairs that cancel. Left to rounding they
    # would swamp the small Greeks deep in the money, and dR/dζ would not vanish at ζ = 0.
    mean, variance, cutoff = primals
    inverse_sd = inverse_sd_of(variance)
    x = standardise(cutoff - mean, inverse_sd)
    probability, density = tail(x)
    at_cutoff = density * inverse_sd
    jump = cutoff * at_cutoff
    slopes = (probability + jump, 0.5 * (at_cutoff + jump * x * inverse_sd), -jump)
    value = tail_mean(*primals)
    moved = [
        s * t for s, t in zip(slopes, tangents, strict=True) if not isinstance(t, SymbolicZero)
    ]
    return value, jnp.broadcast_to(reduce(jnp.add, moved), value.shape)


tail_mean.defjvp(_tail_mean_jvp, symbolic_zeros=True)


def tail_moment(mean: PerTrip, variance: PerTrip, cutoff: PerTrip, power: int) -> PerTrip:
    """E[X^power; X ≥ cutoff] for X ~ N(mean, variance), by integrating by parts."""
    if power == 1:
        return tail_mean(mean, variance, cutoff)
    inverse_sd = inverse_sd_of(variance)
    probability, density = tail(standardise(cutoff - mean, inverse_sd))
    if power == 0:
        return probability
    below, last = (tail_moment(mean, variance, cutoff, power - k) for k in (2, 1))
    return mean * last + variance * (
        (power - 1) * below + cutoff ** (power - 1) * inverse_sd * density
    )
