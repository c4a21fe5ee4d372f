"""Samplers of edge times and routes, and prices by Monte Carlo."""

from jaxprice.sampling import dependence
from jaxprice.sampling.alternatives import alternative_routes, fastest_trips
from jaxprice.sampling.edges import EdgeSampler, edge_times, trip_times
from jaxprice.sampling.estimator import MonteCarlo
from jaxprice.sampling.matching import Matcher, similar_states
from jaxprice.sampling.montecarlo import monte_carlo_premium
from jaxprice.sampling.paths import Paths
from jaxprice.sampling.similar import similar_routes, similar_trips
from jaxprice.sampling.tables import Simulation, simulate
from jaxprice.sampling.tiles import draw_durations

__all__ = [
    "EdgeSampler",
    "Matcher",
    "MonteCarlo",
    "Paths",
    "alternative_routes",
    "edge_times",
    "monte_carlo_premium",
    "similar_routes",
    "similar_states",
    "trip_times",
]
