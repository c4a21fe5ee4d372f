"""Made-up forecasts for timing the kernel."""

import numpy as np

import jaxprice
from jaxprice.kernel import QUEBEC

THREE = ("d_strike", "d_zeta", "d_variance")


def book(trips: int) -> list[np.ndarray]:
    """Means, variances, distances and strikes, from in the money to far out of it."""
    random = np.random.default_rng(0)
    mean = random.uniform(200, 3600, trips)
    distance = mean * random.uniform(6, 20, trips)
    strike = np.asarray(QUEBEC.fare(mean, distance)) * random.uniform(0.9, 1.15, trips)
    return [mean, (mean * random.uniform(0.08, 0.3, trips)) ** 2, distance, strike]


def skewed(mean: np.ndarray, variance: np.ndarray) -> jaxprice.Mixture:
    """Three components for each trip, as `[trips, 3]` arrays."""
    weights = np.tile([0.7, 0.27, 0.03], (len(mean), 1))
    return jaxprice.Mixture(
        weights, np.outer(mean, [0.95, 1.1, 1.4]), np.outer(variance, [0.5, 1, 9])
    )
