"""M-estimation: minimise a mean of per-trip losses, and say how sure the answer is."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jaxprice.compute import Descent, evaluate, minimise, pad, padded_size
from jaxprice.errors import require
from jaxprice.kernel import Tensor, Term

Losses = Callable[[PyTree, PyTree], Tensor]
"""Parameters and data to one loss for each trip."""

CLOSE_ENOUGH = 0.1
"""A fit has converged when each mean score is within this many standard errors of zero."""


class ConvergenceWarning(UserWarning):
    """An optimiser stopped short of the optimum."""


class Estimate(NamedTuple):
    """A fitted number."""

    value: float
    standard_error: float


class Convergence(NamedTuple):
    """How one stage of a fit ended."""

    converged: bool
    steps: int
    loss: float
    gradient: float  # its largest entry


def padded(rows: PyTree) -> PyTree:
    """Per-trip arrays at one of a few sizes, so that folds share a compiled program."""
    return jax.tree.map(lambda x: pad(x, padded_size(len(x), factor=2)), rows)


@dataclass(frozen=True)
class MeanLoss:
    """Per-trip losses as a `Loss` of one vector. Equal ones share their compiled programs."""

    losses: Losses
    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, x: Tensor) -> PyTree:
        """The parameters laid along the last axis of `x`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        spans = zip(ends, ends[1:], self.shapes, strict=False)
        return self.tree.unflatten(
            x[..., a:b].reshape(x.shape[:-1] + shape) for a, b, shape in spans
        )

    def __call__(self, x: Array, data: tuple[PyTree, Array]) -> tuple[Array, Tensor]:
        """The mean of the first `data[1]` losses, and all of them."""
        each = self.losses(self.unpack(x), data[0])
        chex.assert_rank(each, 1)
        return jnp.where(jnp.arange(len(each)) < data[1], each, 0).sum() / data[1], each


@dataclass
class StageFit:
    """The result of one stage of a fit, with what is needed for its standard errors."""

    loss: MeanLoss
    found: Descent
    data: PyTree
    trips: int

    @property
    def parameters(self) -> PyTree:
        """The fitted values."""
        return self.loss.unpack(self.found.parameters)

    @property
    def is_small(self) -> bool:
        """Whether there are few enough parameters to afford a Hessian and each trip's score."""
        size = len(self.found.gradient)
        return size <= 200 and size * self.trips <= 30_000_000

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Each trip's centred score, and the mean loss's Hessian.

        Differences of the program that is already compiled give standard errors their few digits
        sooner than a second-order program would compile.
        """
        x, _, gradient, each, *_ = self.found
        step, size = 1e-6, len(gradient)
        moved = [evaluate(y, self.data, loss=self.loss) for y in x + step * np.eye(size, len(x))]
        scores = np.stack([np.subtract(own, each)[: self.trips] for (_, own), _ in moved], 1)
        hessian = np.stack([np.asarray(own)[:size] - gradient for _, own in moved])
        return (scores - scores.mean(0)) / step, (hessian + hessian.T) / (2 * step)

    def has_converged(self, tolerance: float) -> bool:
        """Whether the gradient and its Newton step are both small beside sampling error.

        A descent may stall at a kink in one trip's loss. The gradient then jumps past zero, by
        about that trip's score, and a Newton step means nothing.
        """
        slopes = self.found.gradient
        if np.abs(slopes).max() <= tolerance:
            return True
        if not self.is_small:
            return False
        scores, hessian = self._derivatives
        if self.found.stalled and np.abs(slopes).max() <= np.abs(scores).max() / self.trips:
            return True
        inverse, noise = np.linalg.pinv(hessian), CLOSE_ENOUGH / np.sqrt(self.trips)
        level = np.abs(slopes) <= np.maximum(noise * scores.std(0), tolerance)
        near = np.abs(slopes @ inverse) <= np.maximum(noise * (scores @ inverse).std(0), tolerance)
        return bool(level.all() and near.all())

    def with_influence(self) -> tuple[PyTree, PyTree]:
        """The parameters, and each trip's influence on them along a leading axis.

        The influences' sum of squares is the sandwich estimate of variance.
        """
        scores, hessian = self._derivatives
        return self.parameters, self.loss.unpack(-scores @ np.linalg.pinv(hessian) / self.trips)


@dataclass
class Estimator:
    """Runs the stages of a fit with one optimiser, and keeps their results."""

    optimizer: optax.GradientTransformation
    steps: int
    on_stage: Callable[[str], None] = lambda stage: None
    estimates: dict[str, Estimate] = field(default_factory=dict)
    convergence: dict[str, Convergence] = field(default_factory=dict)

    def descend(
        self, stage: str, losses: Losses, start: PyTree, data: PyTree, trips: int, tolerance: float
    ) -> StageFit:
        """Minimise the mean of the first `trips` losses. Any after them are padding."""
        self.on_stage(f"fitting the {stage}")
        leaves, tree = jax.tree.flatten(start)
        loss = MeanLoss(losses, tree, tuple(map(np.shape, leaves)))
        data = jax.device_put((data, np.int32(trips)))
        x = np.concatenate([np.ravel(leaf) for leaf in leaves])
        padded_start = pad(x, padded_size(len(x), 64))  # one size for the optimiser to compile
        found = minimise(loss, padded_start, data, self.optimizer, self.steps, tolerance)
        require(np.isfinite(found.value), f"the {stage} cannot be fitted to these trips")
        optimum = StageFit(loss, found._replace(gradient=found.gradient[: len(x)]), data, trips)

        converged, slope = optimum.has_converged(tolerance), np.abs(optimum.found.gradient).max()
        self.convergence[stage] = Convergence(converged, found.steps, found.value, float(slope))
        if not converged:
            message = f"the fit of the {stage} has not converged after {found.steps} steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return optimum

    def report(
        self, name: str, value: Term, influence: Tensor, labels: tuple[str, ...] = ()
    ) -> None:
        """Record an estimate, or one for each label as "name[label]"."""
        errors = np.sqrt((influence**2).sum(0))
        names = [f"{name}[{label}]" for label in labels] or [name]
        for key, own, error in zip(names, np.ravel(value), np.ravel(errors), strict=True):
            self.estimates[key] = Estimate(float(own), float(error))
