"""Minimise a function with any optax optimiser."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from jaxprice.compute.programs import compiled
from jaxprice.errors import InputError
from jaxprice.kernel import Tensor

Vector: TypeAlias = Float[Tensor, " parameters"]
Loss = Callable[[Array, PyTree], tuple[Array, PyTree]]
"""A vector of parameters and some data, to a scalar and anything else worth keeping."""


_CONVENTIONS = (("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",), ())
"""The keywords that optax's updates take: line searches, Sophia, opaque SAM, and the rest."""

_PATIENCE = 100  # steps without progress
_dot = partial(jnp.dot, precision="highest")


class _Backtrack(NamedTuple):
    inner: optax.OptState
    value: Array  # where the current line began
    move: Array  # from there to the point on trial
    predicted_change: Array  # the change in value that the gradient predicted for that move


def backtracking(direction: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """A backtracking line search along the steps of `direction`, with Armijo's condition.

    optax's own line searches evaluate the loss inside their update, so each loss is compiled into
    them again. This one spends an ordinary step on each trial instead.
    """

    def init(x: Array) -> _Backtrack:
        zero = jnp.zeros((), x.dtype)
        return _Backtrack(direction.init(x), zero + jnp.inf, jnp.zeros_like(x), zero)

    def update(
        grad: Array, state: _Backtrack, x: Array, /, *, value: Array, **_: object
    ) -> tuple[Array, _Backtrack]:
        rounding = 8 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        accepted = jnp.isfinite(value) & (
            value <= state.value + 1e-4 * state.predicted_change + rounding
        )
        uphill, inner = direction.update(grad, state.inner, x)
        move = -jnp.sign(_dot(grad, uphill)) * uphill
        onward = move, _Backtrack(inner, value, move, _dot(grad, move))
        back = (
            -0.7 * state.move,
            state._replace(move=0.3 * state.move, predicted_change=0.3 * state.predicted_change),
        )
        return optax.tree.where(accepted, onward, back)

    return optax.GradientTransformationExtraArgs(init, update)


LBFGS = backtracking(optax.scale_by_lbfgs(memory_size=20))


class Descent(NamedTuple):
    """The best point that an optimiser reached."""

    parameters: np.ndarray
    value: float
    gradient: np.ndarray
    kept: PyTree  # the loss's second result
    steps: int
    stalled: bool = False  # the line search found no lower point, as at a kink in the loss


@compiled
def evaluate(x: Vector, data: PyTree, *, loss: Loss) -> tuple[tuple[Array, PyTree], Array]:
    """The loss's results and its gradient."""
    return jax.value_and_grad(loss, has_aux=True)(x, data)


def _keywords(
    convention: tuple[str, ...], value: Array, grad: Array, loss: Loss | None, data: PyTree
) -> dict[str, object]:
    def value_fn(x: Array) -> Array:
        assert loss is not None
        return loss(x, data)[0]

    offered = {"value": value, "grad": grad, "value_fn": value_fn, "obj_fn": value_fn}
    offered["grad_fn"] = lambda x, _: jax.grad(value_fn)(x)
    return {name: offered[name] for name in convention}


@compiled
def advance(
    x: PyTree,
    state: PyTree,
    value: Array,
    grad: Array,
    data: PyTree,
    *,
    optimizer: optax.GradientTransformation | None,
    loss: Loss | None,
) -> tuple[PyTree, PyTree]:
    """One step from `x`. Only optimisers that evaluate the `loss` need it and its `data`.

    None stands for `LBFGS`, whose program can then be kept for later runs.
    """
    update, refusals = optax.with_extra_args_support(optimizer or LBFGS).update, []
    for convention in _CONVENTIONS:
        try:
            move, state = update(grad, state, x, **_keywords(convention, value, grad, loss, data))
            return optax.apply_updates(x, move), state
        except (TypeError, ValueError) as error:  # while tracing, so once for each optimiser
            refusals.append(error)
    offered = ", ".join(name for convention in _CONVENTIONS for name in convention)
    raise InputError(
        f"this optimiser cannot step on a vector with its gradient and {offered}: {refusals[0]}"
    ) from refusals[0]


def minimise(
    loss: Loss,
    start: Vector,
    data: PyTree,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float,
) -> Descent:
    """Descend until no entry of the gradient exceeds `tolerance`, or for `steps` steps.

    `LBFGS` also stops once it has stalled. Another optimiser may just be waiting on its schedule.
    """
    x, data = jax.device_put((start, data))
    other = None if optimizer is LBFGS else optimizer
    state, best = _start(x, optimizer=other), None
    # The last value that was clearly lower than those before, and its step.
    last_improvement, reached_at = np.inf, 0
    paired = isinstance(state, optax.LookaheadState)  # which keeps fast and slow parameters
    held = optax.LookaheadParams.init_synced(x) if paired else x
    searched, its_data = (loss, data) if other else (None, None)  # so ours compiles only once
    for step in range(steps + 1):
        (value, kept), gradient = evaluate(x, data, loss=loss)
        here = Descent(np.asarray(x), float(value), np.asarray(gradient), kept, step)
        if best is None or here.value <= best.value + 1e-12 * abs(best.value):
            best = here
        if np.abs(best.gradient).max() <= tolerance:
            break
        if best.value + tolerance**2 < last_improvement:
            last_improvement, reached_at = best.value, step
        elif optimizer is LBFGS and step - reached_at >= _PATIENCE:
            return best._replace(steps=step, stalled=True)
        held, state = advance(
            held, state, value, gradient, its_data, optimizer=other, loss=searched
        )
        x = held.fast if paired else held
    assert best is not None
    return best._replace(steps=step)


@compiled
def _start(x: Array, *, optimizer: optax.GradientTransformation | None) -> PyTree:
    return (optimizer or LBFGS).init(x)
