"""Minimise a function with any optax optimiser."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprice.batch.hardware import FAST_COMPILE

Tree = Any
Loss = Callable[[Array, Tree], tuple[Array, Tree]]
"""A vector of parameters and some data, to a scalar and anything else worth keeping."""


class _Backtrack(NamedTuple):
    inner: optax.OptState
    value: Array  # where the current line began
    move: Array  # from there to the point on trial
    promised: Array  # the change in value that the gradient foretold for that move


def backtracking(direction: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Step against `direction`, and retreat when the next value shows that it went too far.

    optax's own line searches evaluate the loss inside their update, so each loss is compiled
    into them again. This one spends an ordinary step on each trial instead.
    """

    def init(x: Any) -> _Backtrack:
        zero = jnp.zeros((), x.dtype)
        return _Backtrack(direction.init(x), zero + jnp.inf, jnp.zeros_like(x), zero)

    def update(grad: Any, state: Any, x: Any, /, *, value: Array, **_: Any) -> Any:
        rounding = 8 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        accepted = jnp.isfinite(value) & (value <= state.value + 1e-4 * state.promised + rounding)
        uphill, inner = direction.update(grad, state.inner, x)
        move = -jnp.sign(grad @ uphill) * uphill
        onward = move, _Backtrack(inner, value, move, grad @ move)
        back = (
            -0.7 * state.move,
            state._replace(move=0.3 * state.move, promised=0.3 * state.promised),
        )
        return optax.tree.where(accepted, onward, back)

    return optax.GradientTransformationExtraArgs(init, update)


LBFGS = backtracking(optax.scale_by_lbfgs(memory_size=20))


class Descent(NamedTuple):
    """The best point that an optimiser reached."""

    parameters: np.ndarray
    value: float
    gradient: np.ndarray
    kept: Tree  # the loss's second result
    steps: int


@partial(jax.jit, static_argnums=0, compiler_options=FAST_COMPILE)
def evaluate(loss: Loss, x: Array, data: Tree) -> tuple[tuple[Array, Tree], Array]:
    """The loss's results and its gradient."""
    return jax.value_and_grad(loss, has_aux=True)(x, data)


@partial(jax.jit, static_argnames=("optimizer", "loss"), compiler_options=FAST_COMPILE)
def advance(
    optimizer: optax.GradientTransformation,
    x: Array,
    state: Tree,
    value: Array,
    grad: Array,
    loss: Any = None,
    data: Tree = None,
) -> tuple[Array, Tree]:
    """One step from `x`. Only optax's line searches need the `loss` and its `data`."""
    extra = {"value": value, "grad": grad, "value_fn": lambda x: loss(x, data)[0]}
    move, state = optax.with_extra_args_support(optimizer).update(grad, state, x, **extra)
    return x + move, state


def minimise(
    loss: Loss,
    start: np.ndarray,
    data: Tree,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float,
) -> Descent:
    """Descend until no entry of the gradient exceeds `tolerance`, or for `steps` steps."""
    x, data = jax.device_put((start, data))
    state, best = _start(optimizer, x), None
    searched = () if optimizer is LBFGS else (loss, data)  # so ours compiles once for all losses
    for step in range(steps + 1):
        (value, kept), gradient = evaluate(loss, x, data)
        here = Descent(np.asarray(x), float(value), np.asarray(gradient), kept, step)
        if best is None or here.value <= best.value + 1e-12 * abs(best.value):
            best = here
        if np.abs(best.gradient).max() <= tolerance:
            break
        x, state = advance(optimizer, x, state, value, gradient, *searched)
    assert best is not None
    return best._replace(steps=step)


@partial(jax.jit, static_argnums=0)
def _start(optimizer: optax.GradientTransformation, x: Array) -> Tree:
    return optimizer.init(x)
