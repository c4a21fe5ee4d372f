"""Elementwise root finding, differentiated implicitly."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxprice.kernel.cpu import fuse_outputs
from jaxprice.kernel.elementary import clip, rough_log
from jaxprice.kernel.shapes import PerTrip

Curve = Callable[[PerTrip], PerTrip]
MAX_STEPS = 100


def value_and_slope(curve: Curve, x: PerTrip) -> tuple[PerTrip, PerTrip]:
    """An elementwise function and its derivative."""
    return jax.jvp(curve, (x,), (jnp.ones_like(x),))


def decreasing_root(
    curve: Curve, target: PerTrip, low: PerTrip, high: PerTrip, guess: PerTrip
) -> PerTrip:
    """Where a positive, falling `curve` meets `target` between `low` and `high`.

    Halley's method runs on the logarithm, which is nearly straight in a tail, and bisects when
    a step leaves the bracket. A row stops by itself, so its answer does not depend on the batch.
    Rows with a NaN guess cost nothing and stay NaN.
    """
    epsilon = float(jnp.finfo(guess.dtype).eps)
    low, high, guess = jax.lax.stop_gradient(jnp.broadcast_arrays(low, high, guess))

    def search(_: Curve, x: PerTrip) -> PerTrip:
        def step(state: tuple[PerTrip, ...]) -> tuple[PerTrip, ...]:
            count, x, low, high = state
            ones = jnp.ones_like(x)
            (value, slope), (_, curvature) = jax.jvp(partial(value_and_slope, curve), (x,), (ones,))
            value, slope, curvature = fuse_outputs((value, slope, curvature))
            error = rough_log(value / target)
            inverse = 1 / slope
            newton_scale = value * inverse
            trial = x - error * newton_scale / clip(
                1 - 0.5 * error * (curvature * inverse * newton_scale - 1), 0.5, 2
            )
            # Convergence is cubic, so one step from this close lands on the root.
            close = (jnp.abs(error) < epsilon**0.3) & jnp.isfinite(trial)
            moving = high - low > epsilon * jnp.abs(x)
            low, high = jnp.where(error > 0, x, low), jnp.where(error > 0, high, x)
            inside = (trial > low) & (trial < high)
            x = jnp.where(moving, jnp.where(inside | close, trial, 0.5 * (low + high)), x)
            return count + 1, *fuse_outputs(
                (x, jnp.where(close, x, low), jnp.where(close, x, high))
            )

        def unfinished(state: tuple[PerTrip, ...]) -> PerTrip:
            count, x, low, high = state
            return (count < MAX_STEPS) & jnp.any(high - low > epsilon * jnp.abs(x))

        start: tuple[PerTrip, ...] = (jnp.int32(0), x, low, high)
        return jax.lax.while_loop(unfinished, step, start)[1]

    def divide(linear: Curve, y: PerTrip) -> PerTrip:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, jnp.inf, slope)

    return jax.lax.custom_root(lambda x: curve(x) - target, guess, search, divide)
