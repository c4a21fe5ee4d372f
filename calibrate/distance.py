"""Fit the `distance` law: a sparse ridge regression whose penalties come from the data."""

import numpy as np
from jax import Array
from scipy import sparse

from calibrate.detours import fit_detour
from calibrate.edges import CommonFields
from calibrate.estimation import Estimator
from calibrate.ridge import FOLDS, Ridge, robust_weights
from calibrate.tail import fit_tail
from jaxprice.arrays import Mixture
from jaxprice.compute import run
from jaxprice.errors import warn
from jaxprice.laws import (
    AroundEta,
    CodedTrips,
    DistanceLaw,
    TailInputs,
    Zones,
    design,
    log_distance,
    tail_inputs_of_trips,
)
from jaxprice.pricing import check_familiar
from jaxprice.tables import Trips, Weekend

FEWEST_ETAS = 30
TUNING_TRIPS = 30_000
"""The most trips on which to tune the ridge penalties. A dozen numbers gain little from more."""


def _matrix(
    trips: CodedTrips, zones: Zones, reach: np.ndarray, weekend: Weekend
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The design as a sparse matrix, and the term that each column belongs to."""
    terms = design(trips, zones, reach, weekend).values()
    offsets = np.cumsum([0, *(term.size for term in terms)])
    parts = [(at + i, w) for at, term in zip(offsets, terms, strict=False) for i, w in term.parts]
    columns, weights = (np.stack(x, 1).ravel() for x in zip(*parts, strict=True))
    starts = np.arange(len(trips.start) + 1) * len(parts)
    matrix = sparse.csr_matrix(
        (weights.astype(np.float32), columns, starts), (len(trips.start), offsets[-1])
    )
    return matrix, np.repeat(np.arange(len(terms)), np.diff(offsets))


def _line(
    trips: CodedTrips, logs: np.ndarray, estimator: Estimator, *, eta: bool
) -> tuple[np.ndarray, np.ndarray]:
    """See `DistanceLaw.line`; and each trip's log duration off it."""
    columns, prior = [log_distance(trips)], np.array([0.8])  # if all distances are alike
    if eta:
        assert trips.eta is not None
        columns, prior = [*columns, np.log(trips.eta)], np.array([0.0, 1.0])
    x, weight = np.stack(columns, 1), np.ones(len(logs))
    for _ in range(6 if eta else 1):  # an estimate can be for quite another trip
        centre, middle = np.average(x, 0, weight), np.average(logs, 0, weight)
        weighted = (x - centre).T * weight
        inverse = np.linalg.inv(weighted @ (x - centre) + np.eye(len(prior)))
        slopes = inverse @ (weighted @ (logs - middle) + prior)
        off = logs - middle - (x - centre) @ slopes
        weight = robust_weights(off)
    estimator.report(
        "eta_power" if eta else "distance_power", slopes[-1], inverse[-1] @ weighted * off
    )
    return np.array([middle - centre @ slopes, slopes[0], middle, *slopes[1:]]), off


def _regress(
    trips: Trips,
    zones: Zones,
    reach: np.ndarray,
    weekend: Weekend,
    others: np.ndarray,
    estimator: Estimator,
    *,
    eta: bool,
) -> tuple[AroundEta, Mixture]:
    """A law's fitted parts, with or without the ETA, and each trip's forecast from other folds."""
    coded, around = zones.encode(trips), " around the ETA" * eta
    line, target = _line(coded, np.log(trips["duration_s"]), estimator, eta=eta)
    matrix, term = _matrix(coded, zones, reach, weekend)
    rank = np.random.default_rng(0).permutation(len(trips))
    few = np.flatnonzero(rank < TUNING_TRIPS)
    ridge, small = Ridge(matrix, term), Ridge(matrix[few], term)
    del matrix

    def cross_fit(target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ridge.cross_fit(target, small.tune(target[few]), rank % FOLDS)

    location, forecast = cross_fit(target)
    error = np.sqrt(np.abs(target - forecast))  # the root is nearly normal
    scale, expected_error = cross_fit(error - error.mean())
    effects = np.stack([forecast, expected_error], 1)
    summary = run(_summary, (coded, effects, others), (line,))
    tail, forecasts = fit_tail(
        summary, trips["duration_s"], estimator, fair=True, stage="tail" + around
    )
    detour = fit_detour(trips, forecasts, estimator, "distance driven" + around)
    return AroundEta(line, np.stack([location, scale], 1), tail, detour), forecasts


def _summary(trips: CodedTrips, effects: Array, visits: Array, line: Array) -> TailInputs:
    return tail_inputs_of_trips(trips, line, effects, visits)


def fit_distance(
    trips: Trips, estimator: Estimator, common: CommonFields
) -> tuple[DistanceLaw, Mixture, Mixture]:
    """The law for these trips, and each one's forecast from other folds, with and without ETA."""
    zones = Zones.of(trips)
    coded = zones.encode(trips)
    reach = np.quantile(log_distance(coded), [0.001, 0.999]) + np.array([-0.01, 0.01])
    groups, counts = [coded.origin, coded.destination, coded.pair], []
    for group, known in zip(groups, [zones.zones, zones.zones, zones.pairs], strict=True):
        counts.append(np.bincount(group, group < len(known), len(known) + 1))
    others = np.stack([(n[group] - 1).clip(0) for n, group in zip(counts, groups, strict=True)], 1)

    weekend = common["weekend"]
    plain, without_eta = _regress(trips, zones, reach, weekend, others, estimator, eta=False)
    forecasts = Mixture(*map(np.array, without_eta))
    estimated = np.flatnonzero(np.isfinite(np.nan if coded.eta is None else coded.eta))
    eta = None
    if len(estimated) >= FEWEST_ETAS:
        eta, better = _regress(
            trips.take(estimated), zones, reach, weekend, others[estimated], estimator, eta=True
        )
        for whole, part in zip(forecasts, better, strict=True):
            whole[estimated] = part
    for column, fitted in (("eta_s", eta), ("driven_m", plain.detour)):
        if column in trips.columns and fitted is None:
            warn(f"too few trips have a usable {column} to learn from, so it is not used")
    law = DistanceLaw(
        **common,
        zones=zones,
        line=plain.line,
        reach=reach,
        coefficients=plain.coefficients,
        zone_visits=np.stack(counts[:2]),
        pair_visits=counts[2],
        tail=plain.tail,
        detour=plain.detour,
        eta=eta,
    )
    check_familiar({"implausible ETAs": law.tally(coded).get("implausible ETAs", 0)})
    return law, forecasts, without_eta
