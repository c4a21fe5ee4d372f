"""Similar routes: each state of a trip is swapped for one that matches it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import Tensor
from jaxprice.laws import Law, Routes, road_network, routes_of, trips_for
from jaxprice.sampling.matching import Matcher, similar_states
from jaxprice.tables import FEATURE, TERMS, Trips, join_ids, spans

if TYPE_CHECKING:
    import pandas as pd


COUNT_SD = 2.0
_BLOCK = 1 << 18


def _expected_bins(law: Law, routes: Routes) -> Tensor:
    """Each edge's bin when the clock advances by mean times, as it is known at pickup."""
    network, known = road_network(law)
    metres = np.where(routes.edge == len(network.edges), routes.length, 1)

    def walk(routes: Routes, mean: Tensor, metres: Tensor) -> Tensor:
        return routes.walk(law.bins, lambda bins: mean[routes.edge, bins] * metres)

    return np.asarray(jax.jit(walk)(routes, known.mean_seconds, metres))


def _states(law: Law, routes: Routes, matcher: Matcher) -> Tensor:
    """Each row's index into the matcher, or −1 for an unseen edge."""
    state_of = np.full((len(road_network(law)[0].edges) + 1, len(law.bins)), -1, np.int32)
    by_visits = np.argsort(np.diff(matcher.visits_before), kind="stable")
    state_of[matcher.edge[by_visits]] = by_visits[:, None]  # an edge's busiest, for its unseen bins
    state_of[matcher.edge, matcher.bin] = np.arange(len(matcher.edge))
    return state_of[routes.edge, _expected_bins(law, routes)]


def _resized(key: Array, first: Tensor, own: Tensor, count_sd: float) -> tuple[np.ndarray, Tensor]:
    """A random edge count for each route of `own` edges, and the rows that fill them."""
    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    count = np.floor(random.normal(own, count_sd)).clip(1).astype(int)
    # Evenly spaced from a random start, so that every edge is equally likely to be repeated.
    place = spans(np.zeros_like(count), count) + np.repeat(random.random(len(count)), count)
    along = (place * np.repeat(own / count, count)).astype(int)
    return count, np.repeat(first, count) + along


def _matches(key: Array, matcher: Matcher, states: Tensor) -> Tensor:
    """`similar_states`, in blocks of a few fixed sizes."""
    placed, size = jax.device_put(matcher), min(_BLOCK, 1 << len(states).bit_length())
    blocks = np.resize(states, (-(-len(states) // size), size))
    found = [similar_states(jax.random.fold_in(key, i), placed, x) for i, x in enumerate(blocks)]
    return np.concatenate(found)[: len(states)]


def similar_trips(
    key: Array, law: Law, trips: Trips, copies: int, matcher: Matcher, count_sd: float = COUNT_SD
) -> Trips:
    """`copies` similar routes for each trip in turn, numbered from 0. See `similar_routes`."""
    require(copies >= 1, "copies must be positive")
    require(count_sd >= 0, "the count's SD must not be negative")
    (network, known), routes = road_network(law), routes_of(law, trips)
    require(
        copies * int(trips["edge_count"].sum()) <= limits.SIMILAR_EDGES,
        f"{copies:,} similar routes for each trip are over the limit of "
        f"{limits.SIMILAR_EDGES:,} edges in all",
    )
    count_key, match_key = jax.random.split(key)
    source = np.repeat(np.arange(len(trips)), copies)
    count, rows = _resized(count_key, trips.first[source], trips["edge_count"][source], count_sd)
    states = _states(law, routes, matcher)[rows]
    drawn = _matches(match_key, matcher, states.clip(0))

    edge = np.asarray(matcher.edge)[drawn]
    unseen = states < 0  # such an edge has nothing to be compared with, and stays
    ids = join_ids([network.edges.ids, trips.edges["edge_id"]])
    edges = {
        "edge_id": ids.take(np.where(unseen, len(network.edges) + rows, edge)),
        "length_m": np.where(unseen, routes.length[rows], known.length[edge]),
    }
    columns = {
        "trip_id": pa.array(np.arange(len(source))),
        "source_id": trips["trip_id"].take(source),
        "start_time": trips["start_time"][source],
    }
    columns |= {
        name: trips[name].take(source)
        for name in trips.columns
        if name in TERMS or name.startswith(FEATURE)
    }
    similar = Trips.of_edges(columns, count, edges, trips.timezone)
    seconds = known.mean_seconds[edge, np.asarray(matcher.bin)[drawn]]
    edges["entry_time"] = similar.entries_after(seconds)
    return replace(similar, edges=edges, schema=trips.schema, name=trips.name)


def similar_routes(
    key: Array,
    law: Law,
    trips: Source,
    copies: int = 1,
    *,
    matcher: Matcher | None = None,
    count_sd: float = COUNT_SD,
) -> "pd.DataFrame":
    """Make up routes that are statistically like some trips, by swapping each edge for a match.

    The routes are not connected on the map.

    Args:
        key: a JAX random key.
        law: a model that was fitted to an edge table.
        trips: an edge table, as `jaxprice.read_trips` takes it.
        copies: how many routes to make from each trip.
        matcher: decides which edges match. The default is `Matcher.of(law)`.
        count_sd: a route of n edges gets ⌊N(n, τ)⌋ of them, and at least one. This is τ.

    Returns:
        An edge table. `source_id` names the trip that each route came from, and entry times after
        the first are the expected ones.
    """
    found = similar_trips(
        key, law, trips_for(law, trips), copies, matcher or Matcher.of(law), count_sd
    )
    return found.to_table().to_pandas()
