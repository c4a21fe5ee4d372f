"""Fit the `distance` law: a sparse ridge regression whose penalties come from the data."""

import jax
import numpy as np
import pyarrow as pa
from scipy import sparse

from calibrate.edges import Common
from calibrate.estimation import Estimator
from calibrate.tail import fit_tail
from jaxprice.laws import DistanceLaw, Journeys, Zones, design, log_distance, summarise_journeys
from jaxprice.tables import Trips, Vocabulary, join_ids

FOLDS = 7
ROUNDS = 5
HUBER = 1.5
"""Robust SDs beyond which a residual's pull stops growing."""


def _zones(trips: Trips) -> Zones:
    ends = [trips.columns[end] for end in ("origin", "destination") if end in trips.columns]
    nothing = pa.array([], pa.int64())
    zones = Zones(Vocabulary.of(join_ids([*ends, nothing])), Vocabulary(nothing))
    coded = zones.encode(trips)
    return Zones(zones.zones, Vocabulary.of(zones.pair_keys(coded.origin, coded.destination)))


def _matrix(
    trips: Journeys, zones: Zones, reach: np.ndarray
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The design as a sparse matrix, and the term that each column belongs to."""
    terms = design(trips, zones, reach).values()
    offsets = np.cumsum([0, *(term.size for term in terms)])
    parts = [(at + i, w) for at, term in zip(offsets, terms, strict=False) for i, w in term.parts]
    columns, weights = (np.stack(x, 1).ravel() for x in zip(*parts, strict=True))
    starts = np.arange(len(trips.start) + 1) * len(parts)
    matrix = sparse.csr_matrix(
        (weights.astype(np.float32), columns, starts), (len(trips.start), offsets[-1])
    )
    return matrix, np.repeat(np.arange(len(terms)), np.diff(offsets))


class _Ridge:
    """Weighted ridge regressions on one matrix, with one penalty for each term."""

    def __init__(self, matrix: sparse.csr_matrix, term: np.ndarray) -> None:
        self.used = np.unique(matrix.indices)
        self.matrix, self.term, self.columns = matrix[:, self.used], term[self.used], len(term)
        self.squares = self.matrix.power(2).T

    def solve(self, target: np.ndarray, weight: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        """Coefficients of the columns in use, by conjugate gradients.

        Each column of `target` and `weight` is a regression, and all share each pass of the matrix.
        """
        x, ridge = self.matrix, penalty[self.term, None].astype(np.float32)
        target, weight = (a.astype(np.float32) for a in np.broadcast_arrays(target, weight))
        scaling = 1 / (self.squares @ weight + ridge)
        residual = x.T @ (weight * target)
        found, direction = np.zeros_like(residual), scaling * residual
        first = size = (residual * direction).sum(0) + 1e-30
        for _ in range(200):
            image = x.T @ (weight * (x @ direction)) + ridge * direction
            step = size / ((direction * image).sum(0) + 1e-30)
            found += step * direction
            residual -= step * image
            size, last = (scaling * residual**2).sum(0) + 1e-30, size
            if (size < 1e-6 * first).all():
                break
            direction = scaling * residual + size / last * direction
        return found

    def tune(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Robust weights, and each term's penalty by the evidence (MacKay's fixed point)."""
        weight, penalty = np.ones(len(target)), np.full(self.term.max() + 1, 20.0)
        random = np.random.default_rng(0)
        for _ in range(ROUNDS):
            # Each term's degrees of freedom, as a random probe of the hat matrix sees them.
            probe = random.choice([-1.0, 1.0], len(target)) / np.sqrt(weight)
            targets = np.stack([target, probe], 1)
            coefficients, response = self.solve(targets, weight[:, None], penalty).T
            shares = (self.matrix.T @ (weight * probe)) * response
            residual = target - self.matrix @ coefficients
            freedom = np.bincount(self.term, shares).clip(0.5)
            noise = weight @ residual**2 / max(len(target) - freedom.sum(), 1)
            signal = np.bincount(self.term, coefficients**2) + 1e-12
            penalty = (noise * freedom / signal).clip(0.1, 1e5)
            bound = HUBER * 1.48 * np.median(np.abs(residual)) + 1e-9
            weight = bound / np.maximum(np.abs(residual), bound)
        return weight, penalty

    def cross_fit(self, target: np.ndarray, fold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients from all trips, and each trip's forecast from the other folds."""
        weight, penalty = self.tune(target)
        training = fold[:, None] != np.arange(FOLDS + 1)  # the last column leaves nothing out
        found = self.solve(target[:, None], weight[:, None] * training, penalty)
        coefficients = np.zeros(self.columns)
        coefficients[self.used] = found[:, -1]
        return coefficients, (self.matrix @ found)[np.arange(len(fold)), fold].astype(float)


def fit_distance(trips: Trips, estimator: Estimator, common: Common) -> DistanceLaw:
    """The law for these trips."""
    zones = _zones(trips)
    coded = zones.encode(trips)
    far, logs = log_distance(coded), np.log(trips["duration_s"])
    reach = np.quantile(far, [0.001, 0.999]) + np.array([-0.01, 0.01])
    centred = far - far.mean()
    slope = (centred @ logs + 0.8) / (centred @ centred + 1)  # 0.8 if all distances are alike
    line = np.array([logs.mean() - slope * far.mean(), slope, logs.mean()])

    ridge = _Ridge(*_matrix(coded, zones, reach))
    fold = np.random.default_rng(0).permutation(len(trips)) % FOLDS
    target = logs - line[0] - slope * far
    estimator.report("distance_power", slope, centred * target / (centred @ centred + 1))
    location, forecast = ridge.cross_fit(target, fold)
    error = np.sqrt(np.abs(target - forecast))  # the root is nearly normal
    scale, expected_error = ridge.cross_fit(error - error.mean(), fold)

    groups = [coded.origin, coded.destination, coded.pair]
    counts = []
    for group, known in zip(groups, [zones.zones, zones.zones, zones.pairs], strict=True):
        counts.append(np.bincount(group, group < len(known), len(known) + 1))
    others = np.stack([(n[group] - 1).clip(0) for n, group in zip(counts, groups, strict=True)], 1)
    summary = jax.jit(summarise_journeys)(
        coded, line, np.stack([forecast, expected_error], 1), others
    )
    return DistanceLaw(
        **common,
        zones=zones,
        line=line,
        reach=reach,
        coefficients=np.stack([location, scale], 1),
        zone_visits=np.stack(counts[:2]),
        pair_visits=counts[2],
        tail=fit_tail(summary, trips["duration_s"], estimator),
    )
