"""A table of trips as arrays: all the work on the host that comes before a price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprice.compute import Mixture
from jaxprice.errors import require
from jaxprice.kernel import Distances, PerComponent, PerTrip, Term
from jaxprice.laws import Coded, Evidence, Law, Pickups, Replay, at_rest, coded, snapshots_expire
from jaxprice.pricing.terms import term_columns
from jaxprice.tables import COMPONENT_COLUMNS, MOST_COMPONENTS, Trips


class Batch(NamedTuple):
    """Trips as `price_arrays` takes them. All but an edge table's routes have trips on axis 0."""

    arrays: Coded  # from `Law.encode`; with no law, the table's `Mixture` and any `Distances`
    distance: PerTrip  # metres, as planned
    lead: PerTrip  # seconds from the quote to the pickup
    terms: dict[str, PerTrip]  # from the table's own columns, by keyword
    pickups: Pickups | None = None  # if the law follows traffic
    evidence: Evidence | None = None  # what a history knew; without it, what the law knows is used


def _components(trips: Trips, names: Sequence[str]) -> list[PerComponent]:
    """A forecast table's numbered columns side by side, if it has them."""
    numbers = [k for k in range(1, MOST_COMPONENTS + 1) if names[0].format(k) in trips.columns]
    return [np.stack([trips[name.format(k)] for k in numbers], 1) for name in names if numbers]


def _given_forecasts(trips: Trips) -> tuple[Mixture, Distances | None]:
    require(trips.kind == "forecast", f"this {trips.kind} table needs a model; give one with -m")
    if not (given := _components(trips, COMPONENT_COLUMNS[:3])):
        return Mixture.normal(trips["mean_s"], trips["variance_s2"]), None
    weights, means, variances = given
    distances = _components(trips, COMPONENT_COLUMNS[3:])
    duration = Mixture(weights / weights.sum(1, keepdims=True), means, variances)
    return duration, Distances(*distances) if distances else None


def batch_of(trips: Trips, law: Law | None, lead: Term, replay: Replay | None = None) -> Batch:
    """Checked trips for quotes made `lead` seconds ahead, with what a `replay` knew by then."""
    arrays = _given_forecasts(trips) if law is None else coded(law, trips)
    lead = np.broadcast_to(np.asarray(lead, float), len(trips))
    batch = Batch(arrays, trips["distance_m"], lead, term_columns(trips))
    if law is None or law.live is None:
        return batch
    pickups = law.live.places.encode(trips)
    if replay is None and (expiry := snapshots_expire(law.live)) < np.inf:
        beyond = (pickups.start.milliseconds - 1000 * lead >= expiry).any()
        replay = at_rest(law.live) if beyond else None
    evidence = replay.evidence(pickups, lead) if replay else None
    return batch._replace(pickups=pickups, evidence=evidence)
