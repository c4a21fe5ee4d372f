"""Robust sparse ridge regression, with one penalty for each term and those chosen by the data."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas

from jaxprice.threads import Task

FOLDS = 7
ROUNDS = 5
HUBER = 1.5
"""Robust SDs beyond which a residual's pull stops growing."""

_SOLVED = 3e-6
_BUSY_COLUMNS = 1024
_ROWS_FOR_A_BUSY_COLUMN = 64  # with fewer, factorising would take longer than the steps it saves
_GRAM_ROWS = 50_000  # which are enough for a preconditioner
_OfHalf = Callable[[sparse.csr_matrix, slice], np.ndarray]


def _times(matrix: sparse.spmatrix, columns: np.ndarray) -> np.ndarray:
    """Their product. SciPy takes one column three times as quickly as two."""
    if columns.shape[1] > 2:
        return np.asarray(matrix @ columns)
    return np.stack([matrix @ column for column in columns.T], 1)


def _gram(matrix: sparse.csr_matrix) -> np.ndarray:
    """XᵀX. In single precision its rounding could outweigh a small penalty."""
    matrix = matrix.astype(float)
    return np.asarray((matrix.T @ matrix).toarray())


class Ridge:
    """Weighted ridge regressions on one matrix, with one penalty for each term."""

    def __init__(self, matrix: sparse.csr_matrix, term: np.ndarray) -> None:
        self.used = np.flatnonzero(np.bincount(matrix.indices))
        self.term, self.columns = term[self.used], len(term)
        middle = matrix.shape[0] // 2
        self._rows = slice(middle), slice(middle, None)  # for a thread each
        self._halves = [matrix[rows][:, self.used] for rows in self._rows]
        self._squares = self._summed(lambda x, _: np.bincount(x.indices, x.data**2, x.shape[1]))
        busy = min(_BUSY_COLUMNS, 1 + matrix.shape[0] // _ROWS_FOR_A_BUSY_COLUMN)
        self._busy = np.sort(np.argsort(self._squares, kind="stable")[-busy:])
        every = 1 + matrix.shape[0] // _GRAM_ROWS
        self._busy_gram = every * self._summed(lambda x, _: _gram(x[::every][:, self._busy]))

    def _on_halves(self, of_half: _OfHalf) -> tuple[np.ndarray, np.ndarray]:
        """A function of each half of the matrix and its rows, found in two threads."""
        second = Task(of_half, self._halves[1], self._rows[1])
        return of_half(self._halves[0], self._rows[0]), second.result()

    def _fitted(self, coefficients: np.ndarray) -> np.ndarray:
        """X·β, for each column of `coefficients`."""
        return np.vstack(self._on_halves(lambda x, _: _times(x, coefficients)))

    def _projected(self, by_row: np.ndarray) -> np.ndarray:
        """Xᵀ·y, for each column of `by_row`."""
        return self._summed(lambda x, rows: _times(x.T, by_row[rows]))

    def _summed(self, of_half: _OfHalf) -> np.ndarray:
        first, second = self._on_halves(of_half)
        return first + second

    def _preconditioner(
        self, ridge: np.ndarray, weight: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Roughly the inverse of XᵀWX + ridge, for this mean weight.

        Terms overlap, and where they have many trips only their small penalties tell them apart,
        which is slow to converge. So the busiest columns are solved for together, the rest singly.
        """
        singly = (1 / (weight * self._squares[:, None] + ridge)).astype(np.float32)
        upper = linalg.cholesky(weight * self._busy_gram + np.diag(ridge[self._busy, 0]))
        upper = np.asfortranarray(upper)

        def solved(residual: np.ndarray) -> np.ndarray:
            found = singly * residual
            for k, own in enumerate(residual[self._busy].T):  # `cho_solve` would start more threads
                found[self._busy, k] = blas.dtrsv(upper, blas.dtrsv(upper, own, trans=1))
            return found

        return solved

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
        ridge = penalty[self.term, None].astype(np.float32)
        target, weight = (a.astype(np.float32) for a in np.broadcast_arrays(target, weight))

        def image_of(v: np.ndarray) -> np.ndarray:
            """(XᵀWX + ridge)·v."""
            gram = self._summed(lambda x, rows: _times(x.T, weight[rows] * _times(x, v)))
            return gram + ridge * v

        preconditioned = self._preconditioner(ridge, float(weight.mean()))
        found = np.zeros((len(ridge), target.shape[1]), np.float32) + (
            0 if start is None else start
        )
        residual = self._projected(weight * target) - image_of(found)
        direction, enough = preconditioned(residual), _SOLVED * (weight * target**2).sum(0)
        size = np.einsum("ij,ij->j", residual, direction) + 1e-30
        for _ in range(200):
            image = image_of(direction)
            step = size / (np.einsum("ij,ij->j", direction, image) + 1e-30)
            found += step * direction
            residual -= step * image
            steepest = preconditioned(residual)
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
            shares = self._projected((weight * probe)[:, None])[:, 0] * response
            residual = target - self._fitted(found[:, :1])[:, 0]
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
            weight = robust_weights(target - self._fitted(whole))
        training = fold[:, None] != np.arange(FOLDS + 1)  # the last column leaves nothing out
        found = self.solve(target, weight * training, penalty, whole)
        coefficients = np.zeros(self.columns)
        coefficients[self.used] = found[:, -1]
        return coefficients, self._fitted(found)[np.arange(len(fold)), fold].astype(float)


def robust_weights(residual: np.ndarray) -> np.ndarray:
    """Huber's weights."""
    bound = HUBER * 1.48 * np.median(np.abs(residual)) + 1e-9
    return bound / np.maximum(np.abs(residual), bound)
