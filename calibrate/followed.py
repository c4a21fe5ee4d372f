"""What the layers over a law are fitted to: its forecasts of training trips, and their outcomes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from calibrate.recipes import Fitted
from calibrate.refinement import fit_network
from calibrate.unknowns import fair_to_unknowns
from jaxprice.arrays import Mixture
from jaxprice.kernel import Distances, PerTrip
from jaxprice.laws import DISTANCE, DURATION, WITH_ETA, Law, Learner, Pickups, Places
from jaxprice.pricing import distance_mixture, forecast, forecast_distance, with_distance, with_eta
from jaxprice.tables import Trips
from jaxprice.threads import Task

SUFFIXES = {DURATION: "", WITH_ETA: " around the ETA", DISTANCE: " in the distance driven"}
"""What each layer adds to the names of its stages."""


class LayerTrips(NamedTuple):
    """The trips of one layer. No forecast has seen its own trip."""

    used: Bool[np.ndarray, " training"]
    pickups: Pickups
    forecasts: Mixture
    outcome: PerTrip
    learner: Task[Learner] | None = None  # which has refined the forecasts


def followed_by(trips: Trips, fitted: Fitted, places: Places) -> dict[str, LayerTrips]:
    """Each layer that this law and these trips call for."""
    law, forecasts, pickups = fitted.law, fitted.forecasts(), places.encode(trips)

    def layer(mixture: Mixture, outcome: str, used: np.ndarray) -> LayerTrips:
        rows = slice(None) if used.all() else used  # A slice makes no copy.
        return LayerTrips(
            used, *jax.tree.map(lambda x: x[rows], (pickups, mixture, trips[outcome]))
        )

    found, plain = {}, forecasts
    if (estimated := with_eta(law, trips)).any():
        plain = fitted.without_eta or forecast(trips.without("eta_s"), law)
        found[WITH_ETA] = layer(forecasts, "duration_s", estimated)
    measured = with_distance(trips)
    if measured.any() and isinstance(driven := forecast_distance(trips, law), Distances):
        found[DISTANCE] = layer(distance_mixture(forecasts, driven), "driven_m", measured)
    return found | {DURATION: layer(plain, "duration_s", np.ones(len(trips), bool))}


def refined(
    followed: dict[str, LayerTrips],
    trips: Trips,
    law: Law,
    places: Places,
    on_stage: Callable[[str], None],
) -> dict[str, LayerTrips]:
    """The layers, with a network over each forecast of the duration."""

    def finished(name: str, learner: Task[Learner]) -> Learner:
        own = trips.take(followed[name].used) if name == WITH_ETA else trips.without("eta_s")
        return fair_to_unknowns(learner.result(), own, law, places)

    found = dict(followed)
    for name in sorted(followed.keys() - {DISTANCE}):
        on_stage(f"fitting the network{SUFFIXES[name]}")
        own = followed[name]
        learner, forecasts = fit_network(places, own.pickups, own.forecasts, own.outcome)
        found[name] = own._replace(forecasts=forecasts, learner=Task(finished, name, learner))
    return found
