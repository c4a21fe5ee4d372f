"""Real routes between two edges, on the graph of turns that a model has seen."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pyarrow as pa

from jaxprice.errors import require
from jaxprice.laws import Law, road_network
from jaxprice.tables import Moment, Trips, parse_ids, parse_moment

if TYPE_CHECKING:
    import pandas as pd

MOST_ROUTES = 1000


def fastest_trips(
    law: Law, origin: object, destination: object, at: Moment, count: int, weights: str
) -> Trips:
    """See `alternative_routes`."""
    from scipy.sparse import csgraph, csr_array

    require(1 <= count <= MOST_ROUTES, f"the number of routes must be from 1 to {MOST_ROUTES}")
    require(weights in ("observed", "uniform"), "route weights must be observed or uniform")
    network, known = road_network(law)
    size, pickup = len(network.edges), parse_moment(at, law.timezone)
    first, last = (
        int(network.edges.codes(parse_ids(pa.array([x]))[0])[0]) for x in (origin, destination)
    )
    for name, code in ((origin, first), (destination, last)):
        require(code < size, f"edge {name!r} is not in the model")

    edge, following = (x.astype(np.int32) for x in network.turn_edges)
    onward = following < size
    edge, following, turns = edge[onward], following[onward], np.asarray(known.turn_count)[onward]
    seconds = known.mean_seconds[:, law.bins.of(pickup)]
    paths = [[first]]
    if first != last:
        graph = csr_array((seconds[following], (edge, following)), (size, size))
        trees = csgraph.yen(graph, first, last, count, return_predecessors=True)[1]
        require(len(trees), f"no observed turns lead from edge {origin!r} to edge {destination!r}")
        paths = [[last] for _ in trees]
        for path, before in zip(paths, trees, strict=True):
            while path[0] != first:
                path.insert(0, int(before[path[0]]))

    weight = np.ones(len(paths))
    if weights == "observed" and len(paths) > 1:
        shares = turns / np.bincount(edge, turns)[edge]
        chance = csr_array((shares, (edge, following)), (size, size))
        logs = np.array([np.log(chance[path[:-1], path[1:]]).sum() for path in paths])
        weight = np.exp(logs - logs.max())
    driven = np.concatenate(paths)
    columns = {
        "trip_id": pa.array(np.arange(len(paths))),
        "start_time": np.full(len(paths), pickup),
        "route_weight": weight / weight.sum(),
    }
    edges = {"edge_id": network.edges.ids.take(driven), "length_m": known.length[driven]}
    return Trips.of_edges(columns, np.array([len(path) for path in paths]), edges, law.timezone)


def alternative_routes(
    law: Law,
    origin: object,
    destination: object,
    at: Moment,
    count: int = 5,
    *,
    weights: Literal["observed", "uniform"] = "observed",
) -> "pd.DataFrame":
    """Find the fastest routes without loops between two edges, along turns that were seen.

    Args:
        law: a model that was fitted to an edge table.
        origin: the id of the first edge.
        destination: the id of the last edge.
        at: the pickup. Edges take their mean times in its time bin.
        count: the most routes to find.
        weights: "observed" weighs a route by the product of the shares of drivers who took each of
            its turns. "uniform" weighs all alike.

    Returns:
        An edge table of the routes, fastest first. Their `route_weight` column sums to 1.
    """
    return fastest_trips(law, origin, destination, at, count, weights).to_table().to_pandas()
