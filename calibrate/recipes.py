"""How each law is fitted. The built-in ones have their own methods, and any other has optax."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrate.edges import CommonFields, TrainingRoutes, edge_statistics
from calibrate.estimation import Estimator
from calibrate.leaves import fit_leaves
from calibrate.mixture import fit_mixture
from calibrate.pair_sums import PairSums
from calibrate.paper import (
    ParameterGroups,
    cross_fitted_route,
    fit_correlation,
    fit_population,
    fit_route,
)
from calibrate.pickup import fit_pickup
from jaxprice.arrays import Mixture
from jaxprice.errors import require
from jaxprice.laws import Law, PopulationLaw, check_law
from jaxprice.learning import Joint
from jaxprice.pricing import forecast
from jaxprice.tables import TimeBins, Trips, Weekend


class Fitted(NamedTuple):
    """A law, and forecasts of its training trips that did not see them."""

    law: Law
    forecasts: Callable[[], Mixture | Joint]  # a function, as only the learner needs them
    without_eta: Mixture | Joint | None = None  # as if no trip had the platform's estimates


class Edges(NamedTuple):
    """What every fit to an edge table finds first."""

    seen: TrainingRoutes
    groups: ParameterGroups
    correlation: tuple[np.ndarray, np.ndarray]  # see `fit_correlation`


class Training(NamedTuple):
    """What a recipe is given."""

    trips: Trips
    estimator: Estimator
    common: CommonFields
    edges: Edges | None
    pairs: PairSums | None = None  # over every usable trip, for a law that goes by places

    @classmethod
    def of(
        cls, trips: Trips, bins: TimeBins, weekend: Weekend, by_bin: bool, estimator: Estimator
    ) -> "Training":
        """With the network and the samplers' statistics, if the trips have edges."""
        common = CommonFields(
            bins=bins, timezone=trips.timezone, weekend=weekend, network=None, statistics=None
        )
        if trips.kind != "edge":
            return cls(trips, estimator, common, None)
        seen = TrainingRoutes.of(trips, bins)
        groups = ParameterGroups.of(seen, by_bin)
        correlation = fit_correlation(seen, groups, estimator)
        pooled = np.asarray(correlation[0][groups.of_trip].mean())
        common |= {"network": seen.network, "statistics": edge_statistics(seen, pooled)}
        return cls(trips, estimator, common, Edges(seen, groups, correlation))


class Recipe(NamedTuple):
    """A way to fit a law."""

    fit: Callable[[Training], Fitted]
    needs_edges: bool = False
    by_places: bool = False  # whether it needs no planned distance
    by_bin: bool = False  # whether its parameters can be fitted for each time bin
    refined: bool = False  # whether it gets a network by default


def _population(given: Training) -> Fitted:
    assert given.edges is not None
    mean, sd = fit_population(given.edges.seen, given.edges.groups, given.estimator)
    law = PopulationLaw(**given.common, edge_mean=mean, edge_sd=sd)
    return Fitted(law, partial(forecast, given.trips, law))  # two numbers cannot overfit


def _route(given: Training) -> Fitted:
    assert given.edges is not None
    seen, groups, correlation = given.edges
    fit_population(seen, groups, given.estimator)  # so that the fit reports all four parameters
    law = fit_route(seen, groups, given.estimator, correlation, given.common)
    return Fitted(law, partial(cross_fitted_route, seen, law))


def _mixture(given: Training) -> Fitted:
    assert given.edges is not None
    law, forecasts = fit_mixture(given.edges.seen, given.estimator, given.common)
    return Fitted(law, lambda: forecasts)


def _distance(given: Training) -> Fitted:
    from calibrate.distance import fit_distance  # SciPy is slow to import

    law, forecasts, plain = fit_distance(given.trips, given.estimator, given.common)
    return Fitted(law, lambda: forecasts, plain)


def _pickup(given: Training) -> Fitted:
    assert given.pairs is not None
    law, forecasts, plain = fit_pickup(given.trips, given.pairs, given.estimator, given.common)
    return Fitted(law, lambda: forecasts, plain)


RECIPES = {
    "population": Recipe(_population, needs_edges=True, by_bin=True),
    "route": Recipe(_route, needs_edges=True, by_bin=True),
    "mixture": Recipe(_mixture, needs_edges=True, refined=True),
    "distance": Recipe(_distance, refined=True),
    "pickup": Recipe(_pickup, by_places=True),
}


def recipe_for(law: str | Law) -> Recipe:
    """The recipe of a built-in law's name, or one that trains the leaves of any `Law`."""
    if isinstance(law, str):
        require(law in RECIPES, f"the law must be one of {', '.join(RECIPES)}, not {law!r}")
        return RECIPES[law]
    check_law(law)
    return Recipe(
        lambda given: Fitted(*fit_leaves(given.trips, law, given.estimator, given.common))
    )
