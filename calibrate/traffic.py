"""Fit the traffic's parameters to the errors of forecasts that did not see their own trips."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from calibrate.estimation import Estimator, padded
from jaxprice.compute import HOST
from jaxprice.kernel import Tensor
from jaxprice.learning import (
    COVARIATES,
    HOUR_MS,
    TICK_MS,
    Belief,
    Conditions,
    Covariates,
    Dynamics,
    Residuals,
    Response,
    city,
    milliseconds,
)
from jaxprice.tables import DAY_MS

_PRIOR_LOG_SD = Dynamics(np.array([0.7, 0.7, 0.7, 0.2]), np.array([1, 1, 0.7, 0.15]), np.array(0.5))
_OBSERVATIONS, _LATEST_DAYS = 4096, 120
_FEWEST_TRIPS, _FEWEST_DAYS = 200, 3  # with less than either, the priors stand
_LOADING_SD, _JAM_SPREAD_SD, _RESPONSE_STEPS = 0.2, 0.5, 3
_RECENT_VARIANCE_SD = 0.5
_EXPOSURE_DAYS = 10  # the weight of the slope over single trips

Column = Float[Tensor, " trips"]


class Observations(NamedTuple):
    """The trips that ended in each of some spans of time."""

    wait: Float[Tensor, " spans"]  # hours since the span before
    weight: Float[Tensor, " spans"]  # the sum of theirs
    level: Float[Tensor, " spans"]  # the weighted mean of their errors


def start_rounding(start: np.ndarray) -> float:
    """The step to which start times are rounded, in milliseconds, if it is a minute or more."""
    times = np.unique(milliseconds(start[:100_000]))
    steps = (60_000 * x for x in (60, 30, 15, 10, 5, 1))
    return next((x for x in steps if len(times) > 20 and (times % x == 0).mean() > 0.9), 0.0)


def _moved(prior: Dynamics, moves: Dynamics) -> Dynamics:
    each = zip(prior, _PRIOR_LOG_SD, moves, strict=True)
    return Dynamics(*(x * jnp.exp(sd * z) for x, sd, z in each))


def _city_losses(moves: Dynamics, data: tuple[Dynamics, Observations, Array]) -> Array:
    """Minus the log likelihood of each next observation, as Student's t, with the prior's share."""
    prior, observations, count = data
    dynamics = _moved(prior, moves)

    def step(belief: Belief, seen: Observations) -> tuple[Belief, tuple[Tensor, Tensor]]:
        belief = city.predict(dynamics, belief, seen.wait)
        error = seen.level - belief.mean.sum()
        belief, precision = city.condition_on(belief, error, seen.weight / dynamics.noise)
        return belief, (error, precision)

    error, precision = jax.lax.scan(step, city.stationary(dynamics), observations)[1]
    penalty = 0.5 * sum(jnp.sum(x**2) for x in moves) / count
    return 15.5 * jnp.log1p(error**2 * precision / 28) - 0.5 * jnp.log(precision) + penalty


def fit_dynamics(
    prior: Dynamics, end: Column, errors: Residuals, until: float, estimator: Estimator, stage: str
) -> Dynamics:
    """Fit the city's factors by likelihood, on the trips that had ended by some time.

    The model is in continuous time, so it can be fitted on longer ticks than it runs on.
    """
    recent = (end <= until) & (end > until - _LATEST_DAYS * DAY_MS) & (errors.ratio > 0)
    end, errors = jax.tree.map(lambda x: x[recent], (end, errors))
    if len(end) < _FEWEST_TRIPS or np.ptp(np.quantile(end, [0.01, 0.99])) < _FEWEST_DAYS * DAY_MS:
        return prior
    step = max((until - np.quantile(end, 0.001)) / (_OBSERVATIONS - 100), 3 * TICK_MS)
    spans, group = np.unique(np.ceil(end / step), return_inverse=True)
    weight = np.bincount(group, errors.weight)
    level = np.bincount(group, errors.weight * errors.errors()[0]) / weight
    wait = np.diff(spans, prepend=spans[0]) * step / HOUR_MS
    seen = Observations(*(x[-_OBSERVATIONS:] for x in (wait, weight, level)))
    count, start = len(seen.wait), jax.tree.map(np.zeros_like, prior)
    with HOST.scope():  # The filter's steps are tiny, and each needs the one before.
        data = prior, padded(seen), float(count)
        found = estimator.descend(stage, _city_losses, start, data, count, 0.3 / count)
        return Dynamics(*map(np.asarray, _moved(prior, found.parameters)))


def _ridge(design: np.ndarray, target: Column, weight: Column, prior_sd: float) -> np.ndarray:
    curvature = (design * weight) @ design.T + np.eye(len(design)) / prior_sd**2
    return np.linalg.solve(curvature, design @ (weight * target))


def even_response(covariates: Covariates) -> Response:
    """That by which all trips are exposed to traffic alike."""
    return Response(np.mean(covariates, 1), np.zeros((COVARIATES, 2)), np.zeros(()))


def fit_recent_variance(known: Conditions, errors: Residuals) -> float:
    """A factor on the recent cells' prior variance, as cities differ in how local their jams are.

    A cell has few recent trips, so its estimate grows with that variance. The factor is therefore
    the slope of the errors on those estimates.
    """
    local = known.recent["level"]
    left = errors.errors(known.slow + known.fast + local)[0]
    slope = 1 + _ridge(np.stack([local]), left, errors.cost_weight, _RECENT_VARIANCE_SD)[0]
    return float(np.clip(slope, 0.05, 2))


def fit_response(known: Conditions, covariates: Covariates, errors: Residuals) -> Response:
    """By Gauss–Newton steps on the errors of quotes that were made at pickup."""
    even = even_response(covariates)
    centred, loadings = np.stack(even.centred(covariates)), np.asarray(even.loadings)
    for _ in range(_RESPONSE_STEPS):
        parts = np.exp(loadings.T @ centred) * np.stack([known.fast, known.recent["level"]])
        level, spread = errors.errors(known.slow + parts.sum(0), known.recent["spread"])
        slopes = (centred[:, None] * parts).reshape(loadings.size, -1)
        target = level + loadings.ravel() @ slopes
        loadings = _ridge(slopes, target, errors.cost_weight, _LOADING_SD).reshape(loadings.shape)
    jam = parts.sum(0, keepdims=True) - parts.sum(0).mean()
    jam_spread = _ridge(jam, spread, np.sign(errors.weight), _JAM_SPREAD_SD)
    return even._replace(loadings=loadings, jam_spread=jam_spread.reshape(()))


def fit_exposure(end: Column, around_eta: Column, plain: Column) -> np.ndarray:
    """The share of a change in the city's level that an ETA misses, from each forecast's ratios.

    It is the slope between the two forecasts' errors by day, shrunk toward that by trip.
    """
    errors = np.log(np.stack([plain, around_eta]).clip(0.25, 4))
    errors -= errors.mean(1, keepdims=True)
    day = np.unique(end // DAY_MS, return_inverse=True)[1]
    daily = np.stack([np.bincount(day, x) / np.bincount(day) ** 0.5 for x in errors])
    by_trip, by_day = (x[0] @ x[1] / (x[0] @ x[0] + 1e-12) for x in (errors, daily))
    trust = daily.shape[1] / (daily.shape[1] + _EXPOSURE_DAYS)
    return np.array(np.clip(by_trip + trust * (by_day - by_trip), 0, 1))
