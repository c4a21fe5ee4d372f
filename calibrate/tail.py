"""Fit the skewed tail to forecasts that did not see their own trips."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.estimation import Estimator, padded
from jaxprice.descent import LBFGS
from jaxprice.kernel.mixture import Mixture
from jaxprice.laws.tail import Shape, Summary, Tail

MOST_TRIPS = 1 << 15
"""A few dozen parameters gain nothing from more."""

LIKELIHOOD_SHARE = 0.5
"""CRPS sees the middle of a law and the likelihood its tails; premiums depend on both."""

PRIOR_SD = Shape(logits=2.0, offsets=2.0, log_sds=1.0, slopes=0.15, shift_slopes=0.2)  # type: ignore[arg-type]
_START: Any = ([1.0, 0.0, -2.5], [-0.3, 0.5, 2.5], [-0.3, 0.0, 1.0])


def _start(features: int, shifts: int) -> Shape:
    return Shape(*map(np.array, _START), np.zeros((features, 3)), np.zeros(shifts))  # type: ignore[arg-type, call-arg]


def _log_density(law: Mixture, duration: Array) -> Array:
    square = (duration[:, None] - law.means) ** 2 / law.variances
    return jax.nn.logsumexp(jnp.log(law.weights) - 0.5 * (square + jnp.log(law.variances)), 1)


def _losses(shape: Shape, data: tuple[Tail, Summary, Array, Array, Array]) -> Array:
    tail, trips, duration, error, count = data
    law = tail._replace(shape=shape).around(trips)
    moves = jax.tree.map(
        lambda x, start, sd: (((x - start) / sd) ** 2).sum(), shape, tail.shape, PRIOR_SD
    )
    prior = 0.5 * sum(moves) / count
    likelihood = _log_density(law, duration) + jnp.log(error)
    return (
        (1 - LIKELIHOOD_SHARE) * law.crps(duration) / error - LIKELIHOOD_SHARE * likelihood + prior
    )


def rehearse(trips: int, features: int, shifts: int) -> None:
    """Compile what `fit_tail` will run for this many trips, so that it need not wait."""
    trips = min(trips, MOST_TRIPS)
    ones: Any = Summary(np.ones(trips), np.ones((trips, features)), np.ones((trips, shifts)))  # type: ignore[arg-type]
    with jax.enable_x64(True):
        fit_tail(ones, ones.typical, Estimator(LBFGS, 0), tolerance=np.inf)


def fit_tail(
    trips: Summary, duration: np.ndarray, estimator: Estimator, tolerance: float = 2e-4
) -> Tail:
    """The tail that best fits `duration` around cross-fitted forecasts."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(duration))[:MOST_TRIPS])
    trips, duration = jax.tree.map(lambda x: np.asarray(x)[chosen], (trips, duration))
    features, typical = np.asarray(trips.features), np.asarray(trips.typical)
    unit = np.maximum(1.48 * np.median(np.abs(np.log(duration / typical))), 1e-3)
    start = _start(features.shape[1], trips.shifts.shape[1])
    tail = Tail(features.mean(0), features.std(0) + 1e-3, np.asarray(unit), start)  # type: ignore[arg-type]
    error = 0.5 * unit * typical.mean()  # about the CRPS, which makes the loss free of units
    data = (tail, *padded((trips, duration)), error, float(len(duration)))
    found = estimator.descend("tail", _losses, start, data, len(duration), tolerance)
    return tail._replace(shape=found.parameters)
