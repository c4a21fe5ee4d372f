"""Minimise under a few limits with any optax optimiser, by the augmented Lagrangian method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jaxprice.compute import evaluate, minimise
from jaxprice.kernel import Tensor

_ROUNDS, _TOLERANCE = 25, 1e-6
_FIRST_PENALTY, _LARGEST_PENALTY = 10.0, 1e3

ObjectiveAndLimits = Callable[[Array, PyTree], Tensor]
"""A hashable function of variables and data, giving the objective and then each limit's excess."""


class Result(NamedTuple):
    """Where the method stopped. The limits may still be exceeded by a rounding error."""

    x: np.ndarray
    converged: bool
    steps: int


@dataclass(frozen=True)
class _Penalised:
    problem: ObjectiveAndLimits

    def __call__(self, x: Array, given: tuple[PyTree, Array, Array, Array]) -> tuple[Array, Array]:
        data, scales, multipliers, penalty = given
        scaled = scales * self.problem(x, data)
        excess = jnp.maximum(scaled[1:], -multipliers / penalty)
        return scaled[0] + excess @ (multipliers + 0.5 * penalty * excess), excess


def minimise_constrained(
    problem: ObjectiveAndLimits,
    size: int,
    data: PyTree,
    limits: int,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Result:
    """Minimise over `size` variables, from zero, with up to `steps` steps in each round."""
    loss, x = _Penalised(problem), np.zeros(size)
    # With no stiffness the loss is linear in the program's outputs, which gives their gradients.
    probes = ((data, one, one[1:], 1e-30) for one in np.eye(1 + limits))
    slopes = np.stack([evaluate(x, probe, loss=loss)[1] for probe in probes])
    sizes = np.abs(slopes).mean(1)
    scales = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
    multipliers = np.zeros(limits)
    if limits:
        multipliers[0] = max(-scales[0] * scales[1] * (slopes[0] @ slopes[1]) / size, 0)

    penalty, taken, last = _FIRST_PENALTY, 0, np.inf
    for _ in range(_ROUNDS):
        given = (data, scales, multipliers, penalty / size)
        found = minimise(loss, x, given, optimizer, steps, _TOLERANCE)
        x, taken, excess = found.parameters, taken + found.steps, np.asarray(found.kept) / size
        multipliers = np.maximum(multipliers + penalty * excess, 0)
        gap = np.abs(excess).max(initial=0)
        # At a kink, such as a minimum fare makes, the gradient never vanishes.
        if gap < _TOLERANCE and (found.stalled or np.abs(found.gradient).max() < 1e-3):
            return Result(x, True, taken)
        if gap > 0.25 * last:
            penalty = min(4 * penalty, _LARGEST_PENALTY)
        last = gap
    return Result(x, False, taken)
