"""Divide a city into the places that the learner tells apart."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxprice.laws import Law, PickupLaw, Zones, coded, road_network, routes_in
from jaxprice.learning import Features, Places, priors
from jaxprice.tables import Trips, Vocabulary

_CORRIDORS, _FEWEST_CELLS = 24, 1100


def _corridors(trips: Trips, ids: Vocabulary) -> Int[np.ndarray, " edges_and_unseen"]:
    """Groups of edges that the same trips drive, by clustering the leading singular vectors."""
    from scipy import sparse

    edge, trip = ids.codes(trips.edges["edge_id"]), trips.trip_of_edge
    visits, random = np.bincount(edge), np.random.default_rng(0)
    weight = (visits[edge] * trips["edge_count"][trip]) ** -0.5 * (1 + 20 / visits[edge]) ** -0.5
    matrix = sparse.csr_array((weight, (edge, trip)))
    where = random.standard_normal((len(ids), _CORRIDORS))
    for _ in range(6):
        where = np.linalg.qr(matrix @ (matrix.T @ where))[0]
    where /= np.linalg.norm(where, axis=1, keepdims=True) + 1e-12
    size = min(_CORRIDORS, len(ids))
    centres = where[random.choice(len(ids), size, replace=False, p=visits / visits.sum())]
    for _ in range(10):
        nearest = (where @ centres.T).argmax(1)
        centres = (
            sparse.csr_array((visits, (nearest, np.arange(len(ids)))), (size, len(ids))) @ where
        )
        centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-12
    return np.append(nearest, size)


def places_for(trips: Trips, law: Law, features: Features, *, has_meter: bool) -> Places:
    """Corridors for a law that reads routes, and zones for any other."""
    gazetteer = law.gazetteer if isinstance(law, PickupLaw) else None
    if routes_in(coded(law, trips.part(slice(0, 1)))):
        ids = road_network(law)[0].edges
        corridor, most_cells = _corridors(trips, ids), _FEWEST_CELLS
    else:
        zones, corridor = gazetteer or Zones.of(trips), None
        ids, most_cells = zones.zones, min(max(12 * len(zones.pairs), _FEWEST_CELLS), 250_000) | 1
    places = Places(ids, corridor, most_cells, features, gazetteer=gazetteer)
    lasting, recent = (
        tuple(priors.lasting_crosses(places, has_meter=has_meter)),
        priors.recent_crosses(places),
    )
    return replace(places, lasting_crosses=lasting, recent_crosses=recent)
