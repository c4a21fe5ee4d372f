"""The fitted refinement, and the pure function that applies it to a law's forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxprice.compute import Mixture, fuse_outputs, in_tiles, materialised, take_rows
from jaxprice.kernel import Distances, PerTrip, Tensor
from jaxprice.laws.refinement.inputs import TableRows, numbers_of, rows_of, table_sizes
from jaxprice.laws.refinement.perceptron import Perceptron, forward
from jaxprice.laws.refinement.reshaping import CORRECTIONS, Corrections, reshaped, reweighted
from jaxprice.laws.traffic.evidence import Evidence, moment_known
from jaxprice.laws.traffic.layer import DURATION, WITH_ETA, Traffic
from jaxprice.laws.traffic.places import Pickups, Places

_NONE = -1  # as a choice of network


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


def _one_of(networks: Perceptron, which: Int[Tensor, ""]) -> Perceptron:
    """Select one of some stacked networks.

    Its tables are those of all the networks end to end, which avoids a copy. See `_rows_in`.
    """
    tables: dict[str, Any] = {k: getattr(networks, k) for k in ("embeddings", "routes", "lengths")}
    others = networks._replace(**jax.tree.map(lambda _: None, tables))
    network: Perceptron = jax.tree.map(lambda x: x[which], others)
    return network._replace(**jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), tables))


def _rows_in(networks: Perceptron, which: Int[Tensor, ""], rows: TableRows) -> TableRows:
    """The rows in the tables of `_one_of`."""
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

    def of_some(given: tuple[list[PerTrip], TableRows]) -> Corrections:
        numbers, rows = given
        embedded, route = network.summed_embedding(rows), network.route_embedding(rows)
        return forward(network.dense, jnp.stack(numbers, 1), embedded, route)

    return in_tiles(of_some, (numbers, rows))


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
        (fitted, latest), (snapshot, found) = networks[name], choices[name]
        given, snapshot = (forecast, trips, rows), snapshot.astype(np.int32)
        if found is None:
            found = jnp.zeros((*trips.distance.shape, CORRECTIONS), trips.distance.dtype)
        if latest is not None:
            found = _chosen(latest, snapshot, given, found)
        unchosen = (snapshot == _NONE).astype(np.int32) + _NONE
        return _chosen(jax.tree.map(lambda x: x[None], fitted), unchosen, given, found)

    corrections = by_layer(DURATION)
    if has_eta is not None and WITH_ETA in networks:
        corrections = jnp.where(has_eta[:, None], by_layer(WITH_ETA), corrections)
    found = reshaped(forecast, corrections)
    return found, driven and reweighted(driven, forecast, found)
