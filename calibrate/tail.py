"""Fit the skewed tail to forecasts that did not see their own trips."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from calibrate.estimation import Estimator, padded
from jaxprice.kernel import Mixture, Tensor
from jaxprice.laws import Shape, Summary, Tail

MOST_TRIPS = 1 << 15
"""A few dozen parameters gain nothing from more."""

LIKELIHOOD_SHARE = 0.5
"""CRPS sees the middle of a law and the likelihood its tails; premiums depend on both."""

PRIOR_SD = Shape(*map(np.array, (2.0, 2.0, 1.0, 0.15, 0.2)))


def _start(features: int, shifts: int) -> Shape:
    return Shape(
        logits=np.array([1.0, 0.0, -2.5]),
        offsets=np.array([-0.3, 0.5, 2.5]),
        log_sds=np.array([-0.3, 0.0, 1.0]),
        slopes=np.zeros((features, 3)),
        shift_slopes=np.zeros(shifts),
    )


def _log_density(law: Mixture, duration: Tensor) -> Tensor:
    square = (duration[:, None] - law.means) ** 2 / law.variances
    return jax.nn.logsumexp(jnp.log(law.weights) - 0.5 * (square + jnp.log(law.variances)), 1)


def _losses(shape: Shape, data: tuple[Tail, Summary, Tensor, Tensor, Tensor]) -> Tensor:
    tail, trips, duration, error, count = data
    chex.assert_equal_shape([trips.typical, duration])
    law = tail._replace(shape=shape).around(trips)
    moves = jax.tree.map(
        lambda x, start, sd: (((x - start) / sd) ** 2).sum(), shape, tail.shape, PRIOR_SD
    )
    prior = 0.5 * sum(moves) / count
    likelihood = _log_density(law, duration) + jnp.log(error)
    return (
        (1 - LIKELIHOOD_SHARE) * law.crps(duration) / error - LIKELIHOOD_SHARE * likelihood + prior
    )


def fit_tail(trips: Summary, duration: Tensor, estimator: Estimator) -> Tail:
    """The tail that best fits `duration` around cross-fitted forecasts."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(duration))[:MOST_TRIPS])
    trips, duration = jax.tree.map(lambda x: np.asarray(x)[chosen], (trips, duration))
    features, typical = np.asarray(trips.features), np.asarray(trips.typical)
    unit = np.maximum(1.48 * np.median(np.abs(np.log(duration / typical))), 1e-3)
    start = _start(features.shape[1], trips.shifts.shape[1])
    tail = Tail(features.mean(0), features.std(0) + 1e-3, np.asarray(unit), start)
    error = 0.5 * unit * typical.mean()  # about the CRPS, which makes the loss free of units
    data = (tail, *padded((trips, duration)), error, float(len(duration)))
    found = estimator.descend("tail", _losses, start, data, len(duration), 2e-4)
    return tail._replace(shape=found.parameters)
