"""The paper's own estimators, to set beside ours. Each is a function of per-trip sums."""

from dataclasses import replace

import numpy as np

from calibrate.edges import TrainingRoutes, pace_tables
from calibrate.fitting import fit
from calibrate.paper import standardised
from jaxprice.laws import RouteLaw
from jaxprice.pricing import forecast
from jaxprice.risk import resample
from jaxprice.tables import TimeBins, Trips


def published_estimates(
    trips: Trips, bins: TimeBins, group: np.ndarray, seed: int = 0
) -> dict[str, tuple[float, float]]:
    """Estimates on the trips under a mask, each with a bootstrap standard error.

    μ and σ are the mean and SD of single edges. The profile σ is from trips' mean edge times. ξ is
    the mean of trips' centred lag-one autocorrelations, and ν is η with ξ set to zero.
    """
    seen = TrainingRoutes.of(trips, bins)
    trip, count = trips.trip_of_edge, trips["edge_count"]
    z = standardised(seen, pace_tables(seen))
    z -= (np.bincount(trip, z) / count)[trip]
    products = np.bincount(trip[1:], z[1:] * z[:-1] * (np.diff(trip) == 0), len(count))
    power = np.bincount(trip, z * z)
    route = fit(trips, "route", bins=bins, traffic=False).law
    assert isinstance(route, RouteLaw)
    law = forecast(trips, replace(route, correlation=np.zeros(()), variance_scale=np.ones(())))
    residual = (seen.total - law.mean) / np.sqrt(law.variance.clip(1e-12))
    weights = np.vstack([np.ones(group.sum()), resample(group.sum(), seed)])

    def mean(per_trip: np.ndarray) -> np.ndarray:
        return weights @ per_trip[group] / group.sum()

    def variance(per_trip: np.ndarray) -> np.ndarray:
        return mean(per_trip**2) - mean(per_trip) ** 2

    edge_mean = mean(seen.total) / mean(count)
    found = {
        "edge_mean": edge_mean,
        "edge_sd": np.sqrt(mean(np.bincount(trip, seen.seconds**2)) / mean(count) - edge_mean**2),
        "profile_sd": np.sqrt(variance(seen.total / count) / mean(1 / count)),
        "correlation": mean(products / power.clip(1e-300)) / mean(power > 0),
        "variance_scale": variance(np.asarray(residual)),
    }
    return {name: (float(x[0]), float(x[1:].std())) for name, x in found.items()}
