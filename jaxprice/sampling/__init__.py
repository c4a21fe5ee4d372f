"""Samplers of edge times and routes, and prices by Monte Carlo."""

from jaxprice.sampling.alternatives import alternative_routes
from jaxprice.sampling.edges import EdgeSampler, Paths, edge_times, trip_times
from jaxprice.sampling.estimator import MonteCarlo
from jaxprice.sampling.montecarlo import monte_carlo_premium
from jaxprice.sampling.similar import Matcher, similar_routes, similar_states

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
