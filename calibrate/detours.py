"""Fit the distance driven beside the duration, on the fares that the two would make together."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from calibrate.estimation import Estimator, padded
from calibrate.fairness import unfairness
from calibrate.tail import MOST_TRIPS
from jaxprice.arrays import Mixture
from jaxprice.kernel import Contract, Tariff, Tensor, metered_fare
from jaxprice.laws import Detour, forecast_loss
from jaxprice.tables import Trips

PACES = (0.7, 3.0)
"""What a tariff charges for a typical trip's distance, over what it charges for its time."""

FEWEST_DRIVEN = 20
_START = (np.array([0.0, 0.5, 1.0]), np.array([-0.5, 0.0, 1.0]), np.full(3, 0.4), np.zeros(2))
_PRIOR_SD = (2.0, 1.5, 1.0, 0.3)


def _losses(fitted: tuple[Array, ...], data: PyTree) -> Tensor:
    fixed, (forecast, planned, duration, real), pace, error, count = data
    distances = Detour(*fixed, *fitted).around(planned)
    moves = zip(fitted, _START, _PRIOR_SD, strict=True)

    def score(share: Array) -> Tensor:
        tariff = Tariff(0.0, 60 / (1 + share), 1000 * pace * share / (1 + share))  # in seconds
        fares, fare = (
            metered_fare(forecast, Contract.of(distances, 0.0, tariff)),
            tariff.fare(duration, real),
        )
        return forecast_loss(fares, fare, error) + unfairness(fares, fare, count)

    prior = 0.5 * sum((((x - start) / sd) ** 2).sum() for x, start, sd in moves) / count
    return jax.vmap(score)(jnp.array(PACES)).mean(0) + prior


def fit_detour(trips: Trips, forecast: Mixture, estimator: Estimator, stage: str) -> Detour | None:
    """From cross-fitted forecasts of duration; None if too few trips say how far they drove."""
    known = np.flatnonzero(np.isfinite(trips.columns.get("driven_m", np.nan)))
    if len(known) < FEWEST_DRIVEN:
        return None
    chosen = np.sort(np.random.default_rng(0).permutation(known)[:MOST_TRIPS])
    each = (forecast, trips["distance_m"], trips["duration_s"], trips["driven_m"])
    forecast, planned, duration, real = rows = jax.tree.map(lambda x: x[chosen], each)
    fixed = np.log(planned).mean(), np.maximum(np.abs(np.log(real / planned)).mean(), 1e-4)
    data = (
        fixed,
        padded(rows),
        duration.sum() / real.sum(),
        0.5 * np.sqrt(forecast.variance).mean(),
        float(len(chosen)),
    )
    found = estimator.descend(stage, _losses, _START, data, len(chosen), 2e-4)
    return Detour(*map(np.asarray, (*fixed, *found.parameters)))
