"""Robust sparse ridge regression, with one penalty for each term and those chosen by the data."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

FOLDS = 7
ROUNDS = 5
HUBER = 1.5
"""Robust SDs beyond which a residual's pull stops growing."""

_SOLVED = 3e-6


class Ridge:
    """Weighted ridge regressions on one matrix, with one penalty for each term."""

    def __init__(self, matrix: sparse.csr_matrix, term: np.ndarray) -> None:
        self.used = np.flatnonzero(np.bincount(matrix.indices))
        self.matrix, self.term, self.columns = matrix[:, self.used], term[self.used], len(term)
        self.squares = self.matrix.power(2).T

    def solve(
        self,
        target: np.ndarray,
        weight: np.ndarray,
        penalty: np.ndarray,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        """Coefficients of the columns in use, by conjugate gradients from `start`.

        Each column of `target` and `weight` is a regression, and all share each pass of the matrix.
        """
        x, ridge = self.matrix, penalty[self.term, None].astype(np.float32)
        target, weight = (a.astype(np.float32) for a in np.broadcast_arrays(target, weight))
        scaling = 1 / (self.squares @ weight + ridge)
        found = np.zeros_like(scaling) + (0 if start is None else start)
        residual = x.T @ (weight * (target - x @ found)) - ridge * found
        direction, enough = scaling * residual, _SOLVED * (weight * target**2).sum(0)
        size = np.einsum("ij,ij->j", residual, direction) + 1e-30
        for _ in range(200):
            image = x.T @ (weight * (x @ direction)) + ridge * direction
            step = size / (np.einsum("ij,ij->j", direction, image) + 1e-30)
            found += step * direction
            residual -= step * image
            steepest = scaling * residual
            size, last = np.einsum("ij,ij->j", steepest, residual) + 1e-30, size
            if (size <= enough + 1e-29).all():
                break
            direction = steepest + size / last * direction
        return found

    def tune(self, target: np.ndarray) -> np.ndarray:
        """Each term's penalty, by the evidence (MacKay's fixed point)."""
        weight, penalty = np.ones(len(target)), np.full(self.term.max() + 1, 20.0)
        signs, found = np.random.default_rng(0).choice([-1.0, 1.0], len(target)), None
        for _ in range(ROUNDS):
            # Each term's degrees of freedom, as a random probe of the hat matrix sees them.
            probe = signs / np.sqrt(weight)
            found = self.solve(np.stack([target, probe], 1), weight[:, None], penalty, found)
            coefficients, response = found.T
            shares = (self.matrix.T @ (weight * probe)) * response
            residual = target - self.matrix @ coefficients
            freedom = np.bincount(self.term, shares).clip(0.5)
            noise = weight @ residual**2 / max(len(target) - freedom.sum(), 1)
            signal = np.bincount(self.term, coefficients**2) + 1e-12
            penalty, weight = (noise * freedom / signal).clip(0.1, 1e5), robust_weights(residual)
        return penalty

    def cross_fit(
        self, target: np.ndarray, penalty: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients from all trips, and each trip's forecast from the other folds."""
        target, weight, whole = target[:, None], np.ones((len(fold), 1)), None
        for _ in range(2):
            whole = self.solve(target, weight, penalty, whole)
            weight = robust_weights(target - self.matrix @ whole)
        training = fold[:, None] != np.arange(FOLDS + 1)  # the last column leaves nothing out
        with ThreadPoolExecutor(2) as pool:
            halves = np.array_split(training, 2, 1)
            found = np.hstack(
                [*pool.map(lambda x: self.solve(target, weight * x, penalty, whole), halves)]
            )
        coefficients = np.zeros(self.columns)
        coefficients[self.used] = found[:, -1]
        return coefficients, (self.matrix @ found)[np.arange(len(fold)), fold].astype(float)


def robust_weights(residual: np.ndarray) -> np.ndarray:
    """Huber's weights."""
    bound = HUBER * 1.48 * np.median(np.abs(residual)) + 1e-9
    return bound / np.maximum(np.abs(residual), bound)
