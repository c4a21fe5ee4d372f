"""The road network that a model has seen, and what it saw on each edge."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from jaxprice.errors import require, warn
from jaxprice.kernel import Tensor, namespace
from jaxprice.laws.routes import Routes
from jaxprice.tables import Trips, Vocabulary, is_text, join_ids, week_clock


def lognormal_moments(location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and SD of exp(location + scale·Z), in NumPy or JAX."""
    xp = namespace(location, scale)
    mean = xp.exp(location + 0.5 * scale**2)
    return mean, mean * xp.sqrt(xp.expm1(scale**2))


class EdgeStatistics(NamedTuple):
    """What the samplers need. A state is an edge in a time bin.

    Counts are floats, so that `jax.grad` takes a whole law.
    """

    count: Float[Tensor, "edges bins"]  # type: ignore[assignment]  # visits; shadows tuple.count
    log_mean: Float[Tensor, "edges+1 bins"]  # of duration; the last row is of unseen edges' pace
    log_sd: Float[Tensor, "edges+1 bins"]
    length: Float[Tensor, " edges"]  # mean metres driven
    turn_count: Float[Tensor, " turns"]
    correlation: Float[Tensor, ""]  # ξ

    @property
    def mean_seconds(self) -> np.ndarray:
        """The log-normal's mean in each state, on the host."""
        return np.asarray(lognormal_moments(self.log_mean, self.log_sd)[0])


def zone_codes(zones: Vocabulary, trips: Trips) -> list[Int[np.ndarray, " trips"]]:
    """The numbers of each trip's origin and destination. A missing one counts as unseen."""
    if zones not in trips.zone_codes:
        trips.zone_codes[zones] = [_codes(zones, trips, end) for end in ("origin", "destination")]
    return trips.zone_codes[zones]


def _codes(zones: Vocabulary, trips: Trips, end: str) -> Int[np.ndarray, " trips"]:
    if end not in trips.columns:
        return np.full(len(trips), len(zones), np.int32)
    found = zones.codes(trips[end])
    if is_text(trips[end]):
        _warn_of_spellings(zones, trips[end].filter(found == len(zones)))
    return found


def _warn_of_spellings(zones: Vocabulary, ids: pa.Array) -> None:
    for given, known in list(zones.look_alikes(ids).items())[:3]:
        warn(f"the zones {given!r} and {known!r} count as two. If they are one, spell them alike")


def zones_of(trips: Trips) -> Vocabulary:
    """The zones that some trips drove between."""
    ends = [trips.columns[end] for end in ("origin", "destination") if end in trips.columns]
    zones = Vocabulary.of(join_ids([*ends, pa.array([], pa.int64())]))
    if is_text(zones.ids):
        _warn_of_spellings(zones, zones.ids)
    return zones


def _turn_keys(edge: np.ndarray, last: np.ndarray, edges: int) -> np.ndarray:
    """One integer for each edge with the next. After a route's `last` row comes `edges + 1`."""
    keys = np.multiply(edge, edges + 2, dtype=np.int64)
    at_the_end = keys[last] + edges + 1
    keys[:-1] += edge[1:]
    keys[last] = at_the_end
    return keys


@dataclass(frozen=True)
class Network:
    """Numbers for edges and turns. A turn is an edge with the next one, or with the route's end.

    An unseen edge is `len(edges)`. An unseen turn is `len(turns)` plus its edge, so a table by
    turn ends with a row for each edge to fall back on, and one for unseen edges.
    """

    edges: Vocabulary
    turns: Vocabulary

    @classmethod
    def of(cls, trips: Trips) -> "Network":
        """The edges and turns that these trips drove."""
        edges = Vocabulary.of(trips.edges["edge_id"])
        last = trips.first + trips["edge_count"] - 1
        keys = _turn_keys(edges.codes(trips.edges["edge_id"]), last, len(edges))
        return cls(edges, Vocabulary.of(pa.array(keys)))

    @cached_property
    def turn_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each turn's edge and next edge. The route's end is above any edge's number."""
        return np.divmod(self.turns.ids.to_numpy(), len(self.edges) + 2)

    @property
    def edge_of_turn(self) -> np.ndarray:
        """The edge for each row of a table by turn."""
        return np.concatenate([self.turn_edges[0], np.arange(len(self.edges) + 1)])

    def encode(self, trips: Trips) -> Routes:
        """Trips in this network's numbers."""
        require(trips.kind == "edge", "this model needs an edge table, with an edge_id column")
        edge = self.edges.codes(trips.edges["edge_id"])
        first, count = trips.first.astype(np.int32), trips["edge_count"].astype(np.int32)
        turn = self.turns.codes(pa.array(_turn_keys(edge, first + count - 1, len(self.edges))))
        unseen = np.flatnonzero(turn == len(self.turns))
        turn[unseen] += edge[unseen]
        rows = (trips.trip_of_edge, edge, turn, trips.edges["length_m"])
        return Routes(week_clock(trips["start_time"]), first, count, *rows)
