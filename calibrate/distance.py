"""Fit the `distance` law: a sparse ridge regression whose penalties come from the data."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pyarrow as pa
from scipy import sparse

from calibrate.edges import Common
from calibrate.estimation import Estimator
from calibrate.tail import fit_tail
from jaxprice.kernel import Mixture
from jaxprice.laws import DistanceLaw, Journeys, Zones, design, log_distance, summarise_journeys
from jaxprice.tables import Trips, Vocabulary, join_ids

FOLDS = 7
ROUNDS = 5
TUNING_TRIPS = 30_000
"""A dozen penalties, which do not depend on the number of trips, gain little from more."""

_SOLVED = 3e-6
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
            penalty, weight = (noise * freedom / signal).clip(0.1, 1e5), _robust(residual)
        return penalty

    def cross_fit(
        self, target: np.ndarray, penalty: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients from all trips, and each trip's forecast from the other folds."""
        target, weight, whole = target[:, None], np.ones((len(fold), 1)), None
        for _ in range(2):
            whole = self.solve(target, weight, penalty, whole)
            weight = _robust(target - self.matrix @ whole)
        training = fold[:, None] != np.arange(FOLDS + 1)  # the last column leaves nothing out
        with ThreadPoolExecutor(2) as pool:
            halves = np.array_split(training, 2, 1)
            found = np.hstack(
                [*pool.map(lambda x: self.solve(target, weight * x, penalty, whole), halves)]
            )
        coefficients = np.zeros(self.columns)
        coefficients[self.used] = found[:, -1]
        return coefficients, (self.matrix @ found)[np.arange(len(fold)), fold].astype(float)


def _robust(residual: np.ndarray) -> np.ndarray:
    """Huber's weights."""
    bound = HUBER * 1.48 * np.median(np.abs(residual)) + 1e-9
    return bound / np.maximum(np.abs(residual), bound)


def fit_distance(trips: Trips, estimator: Estimator, common: Common) -> tuple[DistanceLaw, Mixture]:
    """The law for these trips, and each one's forecast from the other folds."""
    zones = _zones(trips)
    coded = zones.encode(trips)
    far, logs = log_distance(coded), np.log(trips["duration_s"])
    reach = np.quantile(far, [0.001, 0.999]) + np.array([-0.01, 0.01])
    centred = far - far.mean()
    slope = (centred @ logs + 0.8) / (centred @ centred + 1)  # 0.8 if all distances are alike
    line = np.array([logs.mean() - slope * far.mean(), slope, logs.mean()])

    matrix, term = _matrix(coded, zones, reach)
    rank = np.random.default_rng(0).permutation(len(trips))
    few = np.flatnonzero(rank < TUNING_TRIPS)
    ridge, small = _Ridge(matrix, term), _Ridge(matrix[few], term)
    del matrix

    def cross_fit(target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ridge.cross_fit(target, small.tune(target[few]), rank % FOLDS)

    target = logs - line[0] - slope * far
    estimator.report("distance_power", slope, centred * target / (centred @ centred + 1))
    location, forecast = cross_fit(target)
    error = np.sqrt(np.abs(target - forecast))  # the root is nearly normal
    scale, expected_error = cross_fit(error - error.mean())

    groups = [coded.origin, coded.destination, coded.pair]
    counts = []
    for group, known in zip(groups, [zones.zones, zones.zones, zones.pairs], strict=True):
        counts.append(np.bincount(group, group < len(known), len(known) + 1))
    others = np.stack([(n[group] - 1).clip(0) for n, group in zip(counts, groups, strict=True)], 1)
    summary = jax.jit(summarise_journeys)(
        coded, line, np.stack([forecast, expected_error], 1), others
    )
    tail, forecasts = fit_tail(summary, trips["duration_s"], estimator)
    law = DistanceLaw(
        **common,
        zones=zones,
        line=line,
        reach=reach,
        coefficients=np.stack([location, scale], 1),
        zone_visits=np.stack(counts[:2]),
        pair_visits=counts[2],
        tail=tail,
    )
    return law, forecasts
