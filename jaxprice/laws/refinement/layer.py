"""The fitted refinement, and the pure function that applies it to a law's forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Tensor,
    fuse_outputs,
    in_tiles,
    materialised,
    take_rows,
)
from jaxprice.laws.refinement.inputs import TableRows, numbers_of, rows_of, table_sizes
from jaxprice.laws.refinement.perceptron import Perceptron, forward, forward_each
from jaxprice.laws.refinement.reshaping import CORRECTIONS, Corrections, reshaped, reweighted
from jaxprice.laws.traffic.evidence import Evidence, moment_known
from jaxprice.laws.traffic.layer import DURATION, WITH_ETA, Traffic
from jaxprice.laws.traffic.places import Pickups, Places

_NONE = -1  # as a choice of network
_TILE_ROWS = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refinement:
    """The networks as fitted. Each traffic layer of a duration goes on training its own."""

    places: Places = field(metadata={"static": True})  # with the user's features
    networks: dict[str, Perceptron] = field(repr=False)  # by the name of that layer

    def check(self, traffic: Traffic | None) -> None:
        """Raise `ValueError` unless the arrays suit the places, and those are the traffic's."""
        shapes = Perceptron.shapes(*table_sizes(self.places))
        fitting = (jax.tree.map(np.shape, x) == shapes for x in self.networks.values())
        if DURATION not in self.networks or not all(fitting):
            raise ValueError("the network does not fit its places")
        if traffic and (traffic.places != self.places or self.networks.keys() - traffic.layers):
            raise ValueError("the network and the traffic were not fitted together")


class Candidates(NamedTuple):
    """The networks that a layer's trips may get."""

    fitted: Perceptron
    latest: Perceptron | None  # stacked, from the traffic's snapshots


class Choice(NamedTuple):
    """Which network was known at each quote. A trip without traffic gets the fitted one."""

    snapshot: Int[Tensor, " trips"]  # or `_NONE`
    replayed: Corrections | None = None  # by a replay's own networks, in place of the snapshots


def candidates(refinement: Refinement, traffic: Traffic | None) -> dict[str, Candidates]:
    """Each layer's networks. They hold nothing else of a city, so many share a compiled program."""
    snapshots = {name: x.snapshots for name, x in (traffic.layers if traffic else {}).items()}
    return {
        name: Candidates(fitted, own.network if (own := snapshots.get(name)) else None)
        for name, fitted in refinement.networks.items()
    }


def locate(
    refinement: Refinement,
    traffic: Traffic | None,
    trips: Pickups,
    lead: PerTrip,
    evidence: Mapping[str, Evidence] | None,
) -> tuple[TableRows, dict[str, Choice]]:
    """Each trip's rows, and its network in each layer. See `adjust` for the arguments."""

    def choice(name: str) -> Choice:
        snapshots = traffic.layers[name].snapshots if traffic else None
        if evidence is not None and evidence[name].corrections is not None:
            return Choice(jnp.where(evidence[name].applies, 0, _NONE), evidence[name].corrections)
        if snapshots is None or snapshots.network is None:
            return Choice(jnp.full(trips.distance.shape, _NONE))
        tick, applies = moment_known(snapshots.time, trips.start, lead)
        return Choice(jnp.where(applies, snapshots.at(tick)[0], _NONE))

    return rows_of(refinement.places, trips), {name: choice(name) for name in refinement.networks}


def _end_to_end(networks: Perceptron) -> Perceptron:
    """Stacked networks with each one's tables after the last one's. See `_rows_in`."""
    tables: dict[str, Any] = {k: getattr(networks, k) for k in ("embeddings", "routes", "lengths")}
    return networks._replace(**jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), tables))


def _one_of(networks: Perceptron, which: Int[Tensor, ""]) -> Perceptron:
    """Select one of some stacked networks. It keeps the tables of all, which avoids a copy."""
    dense, centre, scale = jax.tree.map(itemgetter(which), (networks.dense, *networks[-2:]))
    return _end_to_end(networks)._replace(dense=dense, centre=centre, scale=scale)


def _rows_in(networks: Perceptron, which: Int[Tensor, "*trips"], rows: TableRows) -> TableRows:
    """The rows in the tables of `_end_to_end`."""
    size, hashed = networks.embeddings.shape[1], networks.lengths.shape[1]
    return rows._replace(
        embedding=[row + which * size for row in rows.embedding],
        route=rows.route + which * hashed,
        pair=rows.pair + which * hashed,
    )


def _corrections(
    network: Perceptron, forecast: Mixture, trips: Pickups, rows: TableRows
) -> Corrections:
    lengths = materialised(take_rows(network.lengths, rows.pair))
    numbers = fuse_outputs(network.standardised(numbers_of(trips, forecast, lengths)))

    def of_some(given: tuple[list[PerTrip], TableRows], network: Perceptron) -> Corrections:
        numbers, rows = given
        embedded, route = network.summed_embedding(rows), network.route_embedding(rows)
        return forward(network.dense, jnp.stack(numbers, 1), embedded, route)

    return in_tiles(of_some, (numbers, rows), network, _TILE_ROWS)


def _chosen(
    networks: Perceptron,
    choice: Int[Tensor, " trips"],
    given: tuple[Mixture, Pickups, TableRows],
    others: Corrections,
) -> Corrections:
    """Each trip's corrections from the stacked network that `choice` names for it.

    A trip whose choice is `_NONE` keeps its row of `others`. In most blocks all trips choose the
    same network, so each runs only if some trip wants it.
    """
    forecast, trips, rows = given

    def run(found: Corrections, which: Int[Tensor, ""]) -> tuple[Corrections, None]:
        network = _one_of(networks, which)  # out here, or each loop would choose it for each trip

        def wanted(found: Corrections) -> Corrections:
            own = _corrections(network, forecast, trips, _rows_in(networks, which, rows))
            return jnp.where((choice == which)[:, None], own, found)

        return jax.lax.cond((choice == which).any(), wanted, lambda same: same, found), None

    return jax.lax.scan(run, others, jnp.arange(len(networks.centre), dtype=np.int32))[0]


def _network_by_network(
    networks: Candidates, choice: Choice, given: tuple[Mixture, Pickups, TableRows]
) -> Corrections:
    """Each trip's corrections, for a CPU."""
    (fitted, latest), (snapshot, found), trips = networks, choice, given[1]
    if found is None:
        found = jnp.zeros((*trips.distance.shape, CORRECTIONS), trips.distance.dtype)
    if latest is not None:
        found = _chosen(latest, snapshot, given, found)
    unchosen = (snapshot == _NONE).astype(np.int32) + _NONE
    return _chosen(jax.tree.map(lambda x: x[None], fitted), unchosen, given, found)


def _trip_by_trip(
    networks: Candidates, choice: Choice, given: tuple[Mixture, Pickups, TableRows]
) -> Corrections:
    """The same for an accelerator, with no loop or branch. Each trip looks up its own weights."""
    (fitted, latest), (snapshot, replayed), (forecast, trips, rows) = networks, choice, given
    stacked, which = jax.tree.map(lambda x: x[None], fitted), 0 * snapshot
    if latest is not None:
        if stacked.routes is None and latest.routes is not None:
            stacked = stacked._replace(routes=jnp.zeros_like(latest.routes[:1]))
        stacked, which = (
            jax.tree.map(lambda *x: jnp.concatenate(x), stacked, latest),
            snapshot - _NONE,
        )
    rows, network = _rows_in(stacked, which, rows), _end_to_end(stacked)
    centre, scale = (take_rows(x, which).T for x in (network.centre, network.scale))
    numbers = numbers_of(trips, forecast, take_rows(network.lengths, rows.pair))
    inputs = jnp.stack(network._replace(centre=centre, scale=scale).standardised(numbers), 1)
    if (route := network.route_embedding(rows)) is not None:
        inputs = jnp.concatenate([inputs, route], 1)
    found = forward_each(network.dense, which, inputs, network.summed_embedding(rows))
    if latest is not None or replayed is None:
        return found
    return jnp.where((snapshot == _NONE)[:, None], found, replayed)


def refine(
    networks: Mapping[str, Candidates],
    forecast: Mixture,
    driven: Distances | None,
    has_eta: Bool[Tensor, " trips"] | None,
    trips: Pickups,
    rows: TableRows,
    choices: Mapping[str, Choice],
) -> tuple[Mixture, Distances | None]:
    """A law's forecasts, each corrected by the network that `locate` chose. It is pure."""

    def by_layer(name: str) -> Corrections:
        choice = choices[name]._replace(snapshot=choices[name].snapshot.astype(np.int32))
        given = networks[name], choice, (forecast, trips, rows)
        return jax.lax.platform_dependent(*given, cpu=_network_by_network, default=_trip_by_trip)

    corrections = by_layer(DURATION)
    if has_eta is not None and WITH_ETA in networks:
        corrections = jnp.where(has_eta[:, None], by_layer(WITH_ETA), corrections)
    found = reshaped(forecast, corrections)
    return found, driven and reweighted(driven, forecast, found)
