"""Least squares on covariates and features, for what a log usually offered."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxprice.offers import Effects, Range, Scaling, second_order

_LEAST_VARIANCE = 1e-3  # of a term, so that one which never varies does no harm
_FEW = 0.01  # of the offers at each end, which do not count as covered
_NEIGHBOURS_SAMPLE = 20_000


def scaling_of(raw: Float[np.ndarray, "offers raw"]) -> Scaling:
    """Each covariate is what the earlier terms leave of its own, by least squares."""
    bounds = np.quantile(raw, [0.001, 0.999], 0)
    raw = raw.clip(*bounds)
    terms = second_order(raw - raw.mean(0))[:, 1:]
    covariance = np.cov(terms.T) + _LEAST_VARIANCE * np.eye(terms.shape[1])
    root = np.linalg.cholesky(covariance)
    residuals = np.linalg.inv(root / np.diag(root)).T
    first = np.append(1, -terms.mean(0) @ residuals)
    return Scaling(bounds, raw.mean(0), np.vstack([first, np.pad(residuals, ((0, 0), (1, 0)))]))


def covariates_of(scaling: Scaling, raw: Float[np.ndarray, "offers raw"]) -> np.ndarray:
    """`Scaling` for many offers at once."""
    return np.asarray(second_order(raw.clip(*scaling.bounds) - scaling.centre) @ scaling.basis)


class Design(NamedTuple):
    """What `Effects.at` takes, for many offers."""

    covariates: Float[np.ndarray, "offers covariates"]
    features: Float[np.ndarray, "offers features"] | None
    rows: int  # of `Effects.by_feature`

    @property
    def matrix(self) -> sparse.csr_array:
        """A column for each slope, and then one for each row of the features."""
        count = len(self.covariates)
        features = np.zeros((count, 0)) if self.features is None else self.features
        row, share = np.divmod(features, 1)
        where = (
            np.arange(count).repeat(2 * row.shape[1]),
            np.hstack([row, row + 1]).astype(int).ravel(),
        )
        by_feature = sparse.csr_array(
            (np.hstack([1 - share, share]).ravel(), where), (count, self.rows)
        )
        return sparse.hstack([sparse.csr_array(self.covariates), by_feature], "csr")

    def at(self, effects: Effects) -> Float[np.ndarray, " offers"]:
        """Each offer's number."""
        return np.asarray(self.matrix @ np.concatenate(effects))

    def range_of(self, values: Float[np.ndarray, " offers"]) -> Range:
        """The usual value by ridge regression, and how far the log went to either side of it."""
        from scipy.sparse.linalg import spsolve

        matrix, size = self.matrix, self.covariates.shape[1]
        penalty = sparse.diags_array(np.repeat([1e-6, 0.1], [size, self.rows]))
        found = spsolve((matrix.T @ matrix + penalty).tocsc(), matrix.T @ values)
        usual = Effects(found[:size], found[size:])
        ends = [_FEW, 1 - _FEW]
        overall = np.quantile(values, [_FEW / 10, 1 - _FEW / 10])
        return Range(usual, np.quantile(values - self.at(usual), ends), overall)

    def unexplained_sd(self, residuals: Float[np.ndarray, " offers"]) -> float:
        """Of what no rule of these inputs explains, by comparing each offer with its nearest."""
        from scipy.spatial import KDTree

        some = slice(None, None, 1 + len(residuals) // _NEIGHBOURS_SAMPLE)
        points = self.covariates[some, :6]  # the others are products of these
        points = points if self.features is None else np.hstack([points, 5 * self.features[some]])
        own = np.arange(len(points))
        nearest = KDTree(points).query(points, 2)[1]
        other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
        differences = residuals[some] - residuals[some][other]
        return float(min(np.sqrt(np.mean(differences**2) / 2), residuals.std()))
