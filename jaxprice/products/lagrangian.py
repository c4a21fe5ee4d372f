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
_SOFTEST, _STIFFEST = 10.0, 1e3

Program = Callable[[Array, PyTree], Tensor]
"""Variables and data, to the objective followed by each limit's excess. It must be hashable."""


class Result(NamedTuple):
    """Where the method stopped. The limits may still be exceeded by a rounding error."""

    x: np.ndarray
    converged: bool
    steps: int


@dataclass(frozen=True)
class _Penalised:
    program: Program

    def __call__(self, x: Array, given: tuple[PyTree, Array, Array, Array]) -> tuple[Array, Array]:
        data, scales, multipliers, stiffness = given
        scaled = scales * self.program(x, data)
        excess = jnp.maximum(scaled[1:], -multipliers / stiffness)
        return scaled[0] + excess @ (multipliers + 0.5 * stiffness * excess), excess


def minimise_within(
    program: Program,
    size: int,
    data: PyTree,
    limits: int,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Result:
    """Minimise over `size` variables from zero, taking up to `steps` in each round."""
    loss, x = _Penalised(program), np.zeros(size)
    # With no stiffness the loss is linear in the program's outputs, which gives their gradients.
    probes = ((data, one, one[1:], 1e-30) for one in np.eye(1 + limits))
    slopes = np.stack([evaluate(x, probe, loss=loss)[1] for probe in probes])
    sizes = np.abs(slopes).mean(1)
    scales = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
    multipliers = np.zeros(limits)
    if limits:
        multipliers[0] = max(-scales[0] * scales[1] * (slopes[0] @ slopes[1]) / size, 0)

    stiffness, taken, last = _SOFTEST, 0, np.inf
    for _ in range(_ROUNDS):
        given = (data, scales, multipliers, stiffness / size)
        found = minimise(loss, x, given, optimizer, steps, _TOLERANCE)
        x, taken, excess = found.parameters, taken + found.steps, np.asarray(found.kept) / size
        multipliers = np.maximum(multipliers + stiffness * excess, 0)
        gap = np.abs(excess).max(initial=0)
        # At a kink, such as a minimum fare makes, the gradient never vanishes.
        if gap < _TOLERANCE and (found.stalled or np.abs(found.gradient).max() < 1e-3):
            return Result(x, True, taken)
        if gap > 0.25 * last:
            stiffness = min(4 * stiffness, _STIFFEST)
        last = gap
    return Result(x, False, taken)
