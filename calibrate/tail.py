"""Fit the skewed tail to forecasts that did not see their own trips."""

import jax
import numpy as np
from jax import Array

from calibrate.estimation import Estimator, padded
from calibrate.fairness import unfairness
from jaxprice.arrays import Mixture
from jaxprice.compute import run
from jaxprice.kernel import Tensor
from jaxprice.laws import Tail, TailInputs, TailShape, forecast_loss

MOST_TRIPS = 1 << 15
"""The most trips on which to fit the tail. Its few dozen parameters gain nothing from more."""

PRIOR_SD = TailShape(*map(np.array, (2.0, 2.0, 1.0, 0.15, 0.2)))


def _start(features: int, shifts: int) -> TailShape:
    return TailShape(
        logits=np.array([1.0, 0.0, -2.5]),
        offsets=np.array([-0.3, 0.5, 2.5]),
        log_sds=np.array([-0.3, 0.0, 1.0]),
        slopes=np.zeros((features, 3)),
        shift_slopes=np.zeros(shifts),
    )


def _losses(
    shape: TailShape, data: tuple[Tail, TailInputs, Array, Array, Array], *, fair: bool = False
) -> Tensor:
    tail, trips, duration, error, count = data
    moves = jax.tree.map(
        lambda x, start, sd: (((x - start) / sd) ** 2).sum(), shape, tail.shape, PRIOR_SD
    )
    forecast = tail._replace(shape=shape).around(trips)
    penalty = 0.5 * sum(moves) / count + (unfairness(forecast, duration, count) if fair else 0)
    return forecast_loss(forecast, duration, error) + penalty


def _fair_losses(shape: TailShape, data: tuple[Tail, TailInputs, Array, Array, Array]) -> Tensor:
    return _losses(shape, data, fair=True)


def fit_tail(
    trips: TailInputs,
    duration: Tensor,
    estimator: Estimator,
    *,
    fair: bool = False,
    stage: str = "tail",
) -> tuple[Tail, Mixture]:
    """The tail that best fits `duration` around cross-fitted forecasts, and their mixtures.

    A `fair` one is also held to the mean, and to the premiums at a few strikes.
    """
    everyone = jax.tree.map(np.asarray, trips)
    chosen = np.sort(np.random.default_rng(0).permutation(len(duration))[:MOST_TRIPS])
    trips, duration = jax.tree.map(lambda x: np.asarray(x)[chosen], (trips, duration))
    features, typical = np.asarray(trips.features), np.asarray(trips.typical)
    unit = np.maximum(1.48 * np.median(np.abs(np.log(duration / typical))), 1e-3)
    start = _start(features.shape[1], trips.shifts.shape[1])
    tail = Tail(features.mean(0), features.std(0) + 1e-3, np.asarray(unit), start)
    error = 0.5 * unit * typical.mean()  # about the CRPS, which makes the loss free of units
    data = (tail, *padded((trips, duration)), error, float(len(duration)))
    found = estimator.descend(
        stage, _fair_losses if fair else _losses, start, data, len(duration), 5e-4 if fair else 2e-4
    )
    tail = tail._replace(shape=found.parameters)
    return tail, run(_around, (everyone,), (tail,))


def _around(trips: TailInputs, tail: Tail) -> Mixture:
    return tail.around(trips)
