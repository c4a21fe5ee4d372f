"""The paper's parameters: μ and σ of the population law, and ξ and η of the route law."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.edges import CommonFields, TrainingRoutes, pace_tables
from calibrate.estimation import Estimator, padded
from jaxprice.arrays import Mixture
from jaxprice.errors import require
from jaxprice.laws import RouteLaw
from jaxprice.tables import bin_at

TOLERANCE = 1e-7
FAR_LAG = 7
"""Edges this far apart share only what their whole trip shares: ξ⁷ is under 0.01 for ξ ≤ 0.5."""


class ParameterGroups(NamedTuple):
    """Trips that share parameters: all of them, or those that start in one time bin."""

    of_trip: np.ndarray
    labels: tuple[str, ...]  # none when pooled

    @classmethod
    def of(cls, seen: TrainingRoutes, by_bin: bool) -> "ParameterGroups":
        """One group, or one for each bin."""
        if not by_bin:
            return cls(np.zeros(len(seen.total), np.int32), ())
        of_trip = np.asarray(bin_at(seen.bins, seen.routes.start))
        counts = np.bincount(of_trip, minlength=len(seen.bins))
        thin = [name for name, count in zip(seen.bins.names, counts, strict=True) if count < 2]
        require(not thin, f"too few trips start in time bins {thin} to fit by bin")
        return cls(of_trip, seen.bins.names)

    @property
    def zeros(self) -> np.ndarray:
        """A zero for each group."""
        return np.zeros(len(self.labels) or 1)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """A law's parameter: a scalar when pooled."""
        return values if self.labels else values.reshape(())


def _normal_loss(square: Array, log_variance: Array) -> Array:
    return 0.5 * (log_variance + square * jnp.exp(-log_variance))


def total_losses(parameters: tuple[Array, Array], data: tuple[Array, ...]) -> Array:
    """Minus the log likelihood of trip totals, in units of a first guess at μ and σ."""
    excess, root_count, group = data
    shift, log_sd = (x[group] for x in parameters)
    return _normal_loss((excess - shift * root_count) ** 2, 2 * log_sd)


def fit_population(
    seen: TrainingRoutes, groups: ParameterGroups, estimator: Estimator
) -> tuple[np.ndarray, np.ndarray]:
    """μ and σ by maximum likelihood."""
    count = np.asarray(seen.routes.count, float)
    guess = np.median(seen.total / count)
    excess = (seen.total - guess * count) / np.sqrt(count)
    unit = np.abs(excess).mean() + 1e-6 * guess
    data = padded((excess / unit, np.sqrt(count / count.mean()), groups.of_trip))
    (shift, log_sd), (d_shift, d_log_sd) = estimator.descend(
        "edge mean and SD", total_losses, (groups.zeros, groups.zeros), data, len(count), TOLERANCE
    ).with_influence()
    step = unit / np.sqrt(count.mean())
    mean, sd = guess + step * shift, unit * np.exp(log_sd)
    estimator.report("edge_mean", mean, step * d_shift, groups.labels)
    estimator.report("edge_sd", sd, sd * d_log_sd, groups.labels)
    return groups.shaped(mean), groups.shaped(sd)


def standardised(seen: TrainingRoutes, tables: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Each row's pace in SDs from its mean under the route law."""
    mean, sd = (table[seen.routes.turn, seen.bin] for table in tables)
    return np.divide(seen.pace - mean, sd, np.zeros_like(sd), where=sd > 1e-9 * mean)


def _autocorrelations(
    seen: TrainingRoutes, z: np.ndarray, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each trip's own correlation at a lag, and 1 where it has one."""
    trip, size = np.asarray(seen.routes.trip), len(seen.total)
    later = lag + np.flatnonzero(trip[lag:] == trip[:-lag])
    a, b, trip = z[later], z[later - lag], trip[later]
    pairs = np.bincount(trip, minlength=size).clip(1)
    power = np.bincount(trip, (a * a + b * b) / 2, size)
    ratio = np.bincount(trip, a * b, size) / np.where(power > 0, power, 1)
    # A ratio from m pairs falls short by about 2/m, and by half for one pair.
    return ratio * (pairs + 2 - 1 / pairs) / pairs, (power > 0).astype(float)


def _correlation_losses(parameters: tuple[Array, Array], data: tuple[Array, ...]) -> Array:
    near, has_near, far, has_far, group = data
    free, shared = (x[group] for x in parameters)
    expected = shared + (1 - shared) * jnp.tanh(free)
    prior = 1e-3 * shared**2 + 1e-6 * free**2  # settles them where no trip is long enough
    return has_near * (near - expected) ** 2 + has_far * (far - shared) ** 2 + prior


def fit_correlation(
    seen: TrainingRoutes, groups: ParameterGroups, estimator: Estimator
) -> tuple[np.ndarray, np.ndarray]:
    """ξ, and each trip's influence on it.

    Every trip gives one correlation of consecutive standardised residuals, so one stalled edge
    cannot dominate. What a trip's edges all share, such as a slow driver, is left for η. The
    paper removes that by centring each trip, which biases ξ down by about 2/n. Here it is
    measured at a far lag instead.
    """
    z = standardised(seen, pace_tables(seen))
    rows = (*_autocorrelations(seen, z, 1), *_autocorrelations(seen, z, FAR_LAG), groups.of_trip)
    start = (groups.zeros, groups.zeros)
    (free, _), (d_free, _) = estimator.descend(
        "correlation", _correlation_losses, start, padded(rows), len(seen.total), TOLERANCE
    ).with_influence()
    correlation = np.tanh(free)
    influence = (1 - correlation**2) * d_free
    estimator.report("correlation", correlation, influence, groups.labels)
    return correlation, influence


def _scale_losses(log_scale: Array, data: tuple[Array, ...]) -> Array:
    square, usable, group = data
    return usable * _normal_loss(square, log_scale[group])


def fit_route(
    seen: TrainingRoutes,
    groups: ParameterGroups,
    estimator: Estimator,
    correlation: tuple[np.ndarray, np.ndarray],
    common: CommonFields,
) -> RouteLaw:
    """The route law, with η by maximum likelihood of trip totals given ξ."""
    xi, d_xi = correlation
    pace, pace_sd = pace_tables(seen)
    law = RouteLaw(
        **common,
        pace_mean=pace,
        pace_sd=pace_sd,
        correlation=groups.shaped(xi),
        variance_scale=np.ones(()),
    )
    forecast = law.forecast(seen.routes)
    mean, variance = np.asarray(forecast.means)[:, 0], np.asarray(forecast.variances)[:, 0]
    usable = variance > 1e-12 * mean**2
    variance = np.where(usable, variance, np.inf)
    square = (seen.total - mean) ** 2 / variance
    data = padded((square, usable.astype(float), groups.of_trip))
    log_scale, d_log_scale = estimator.descend(
        "variance scale", _scale_losses, groups.zeros, data, len(mean), TOLERANCE
    ).with_influence()

    # The variance is linear in ξ, and a larger one leaves less for η to explain.
    steeper = replace(law, correlation=law.correlation + 1).forecast(seen.routes)
    growth = np.asarray(steeper.variances)[:, 0] / variance - 1
    total = np.bincount(groups.of_trip, square).clip(1e-300)
    slope = -np.bincount(groups.of_trip, square * growth) / total
    scale = np.exp(log_scale)
    estimator.report("variance_scale", scale, scale * (d_log_scale + slope * d_xi), groups.labels)
    return replace(law, variance_scale=groups.shaped(scale))


def cross_fitted_route(seen: TrainingRoutes, law: RouteLaw, folds: int = 4) -> Mixture:
    """Each trip's forecast from the paces of the other folds."""
    fold, parts = np.arange(len(seen.total)) % folds, []
    for k in range(folds):
        rows = np.flatnonzero(fold[seen.routes.trip] != k)
        by_row = {name: getattr(seen.routes, name)[rows] for name in ("edge", "turn", "length")}
        others = seen._replace(
            routes=seen.routes._replace(**by_row), bin=seen.bin[rows], seconds=seen.seconds[rows]
        )
        pace, pace_sd = pace_tables(others)
        parts.append(replace(law, pace_mean=pace, pace_sd=pace_sd).forecast(seen.routes))
    return jax.tree.map(lambda *x: np.stack(x)[fold, np.arange(len(fold))], *parts)
