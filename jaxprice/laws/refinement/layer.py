"""The fitted refinement, and the pure function that applies it to a law's forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxprice.compute import Mixture, materialised, take_rows, together
from jaxprice.kernel import Distances, PerTrip, Tensor
from jaxprice.laws.refinement.inputs import numbers_of, rows_of, table_sizes
from jaxprice.laws.refinement.perceptron import Perceptron, forward
from jaxprice.laws.refinement.reshaping import CORRECTIONS, Corrections, reshaped, reweighted
from jaxprice.laws.traffic.evidence import Evidence, moment_known
from jaxprice.laws.traffic.layer import DURATION, WITH_ETA, Traffic
from jaxprice.laws.traffic.places import Pickups, Places


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refinement:
    """The networks as fitted. Each traffic layer of a duration goes on training its own."""

    places: Places = field(metadata={"static": True})  # with the user's features
    networks: dict[str, Perceptron] = field(repr=False)  # by the name of that layer

    def check(self, traffic: Traffic | None) -> None:
        """Raise `ValueError` unless the arrays suit the places, and those are the traffic's."""
        shapes = Perceptron.shapes(*table_sizes(self.places))
        if DURATION not in self.networks or any(
            jax.tree.map(np.shape, x) != shapes for x in self.networks.values()
        ):
            raise ValueError("the network does not fit its places")
        if traffic and (
            traffic.places != self.places or self.networks.keys() - traffic.layers.keys()
        ):
            raise ValueError("the network and the traffic were not fitted together")


def _corrections(
    places: Places, networks: Perceptron, which: Int[Tensor, ""], forecast: Mixture, trips: Pickups
) -> Corrections:
    """By one of some stacked networks. Its tables are read where they lie, and are not copied."""
    size, hashed = table_sizes(places)
    tables: dict[str, Any] = {k: getattr(networks, k) for k in ("embeddings", "routes", "lengths")}
    network: Perceptron = jax.tree.map(
        lambda x: x[which], networks._replace(**dict[str, Any].fromkeys(tables))
    )
    network = network._replace(**jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), tables))
    rows = rows_of(places, trips)
    rows = materialised(
        rows._replace(
            embedding=[row + which * size for row in rows.embedding],
            route=rows.route + which * hashed,
            pair=rows.pair + which * hashed,
        )
    )
    lengths = materialised(take_rows(network.lengths, rows.pair))
    numbers = network.standardised(together(numbers_of(trips, forecast, lengths)))
    return forward(network.dense, numbers, *network.look_up(rows))


def _chosen(
    places: Places,
    networks: Perceptron,
    choice: Int[Tensor, " trips"],
    forecast: Mixture,
    trips: Pickups,
    others: Corrections,
) -> Corrections:
    """Each trip's corrections by its choice of the stacked networks; for −1, the `others`.

    Most blocks of trips all choose the same one, so a network runs only if some trip wants it.
    """

    def run(found: Corrections, which: Int[Tensor, ""]) -> tuple[Corrections, None]:
        def wanted(found: Corrections) -> Corrections:
            own = _corrections(places, networks, which, forecast, trips)
            return jnp.where((choice == which)[:, None], own, found)

        return jax.lax.cond((choice == which).any(), wanted, lambda same: same, found), None

    return jax.lax.scan(run, others, jnp.arange(len(networks.centre), dtype=choice.dtype))[0]


def refine(
    refinement: Refinement,
    traffic: Traffic | None,
    forecast: Mixture,
    driven: Distances | None,
    has_eta: Bool[Tensor, " trips"] | None,
    trips: Pickups,
    lead: PerTrip,
    evidence: Mapping[str, Evidence] | None,
) -> tuple[Mixture, Distances | None]:
    """A law's forecasts, each corrected by the network that was known at its quote. It is pure.

    A trip that has no traffic gets the network as it was fitted. See `adjust` for the arguments.
    """
    places = refinement.places

    def by_layer(name: str) -> Corrections:
        found: Corrections = jnp.zeros((*trips.distance.shape, CORRECTIONS), trips.distance.dtype)
        applies: Tensor = jnp.zeros(trips.distance.shape, bool)
        snapshots = traffic.layers[name].snapshots if traffic else None
        if evidence is not None and (replayed := evidence[name].corrections) is not None:
            applies, found = evidence[name].applies, replayed
        elif snapshots is not None and snapshots.network is not None:
            tick, applies = moment_known(snapshots.time, trips.start, lead)
            choice = jnp.where(applies, snapshots.at(tick)[0], -1)
            found = _chosen(places, snapshots.network, choice, forecast, trips, found)
        fitted = jax.tree.map(lambda x: x[None], refinement.networks[name])
        return _chosen(places, fitted, -applies.astype(jnp.int32), forecast, trips, found)

    corrections = by_layer(DURATION)
    if has_eta is not None and WITH_ETA in refinement.networks:
        corrections = jnp.where(has_eta[:, None], by_layer(WITH_ETA), corrections)
    found = reshaped(forecast, corrections)
    return found, driven and reweighted(driven, forecast, found)
