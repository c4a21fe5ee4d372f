"""Refuse a model whose arrays do not fit one another, since its look-ups are not bounds-checked."""

from typing import Any

import jax
import numpy as np

from jaxprice.laws import Law
from jaxprice.learning import (
    COVARIATES,
    PLAIN,
    CellFilter,
    Corrector,
    Learner,
    Live,
    Perceptron,
    Places,
    Refinement,
    Response,
    TrainState,
    table_sizes,
)
from jaxprice.meters import RateTables


def _require_like(found: Any, model: Any, name: str, stack: tuple[int, ...] = ()) -> None:
    shapes = [(jax.tree.structure(found), [np.shape(x) for x in jax.tree.leaves(found)])]
    if (
        jax.tree.structure(model),
        [stack + np.shape(x) for x in jax.tree.leaves(model)],
    ) not in shapes:
        raise ValueError(f"{name} does not fit the rest of the model")


def _like_network(network: Perceptron | None, places: Places) -> Perceptron | None:
    return network and Perceptron.random(*table_sizes(places), network.dense.last.shape[-1])


def _check_filter(model: CellFilter, crosses: int, name: str) -> None:
    _require_like(model.sd, dict.fromkeys(model.sd, np.empty((crosses, len(model.hours)))), name)


def _check_learner(learner: Learner, places: Places) -> None:
    parameters, closed, latest = learner
    _check_filter(parameters.lasting, len(places.lasting_crosses), "the lasting cells' filter")
    for outcome, own in parameters.traffic.items():
        _check_filter(own.recent, len(places.recent_crosses), "the recent cells' filter")
        _require_like(own.city.hours, own.city.sd, "the city's filter")
        even = Response(np.empty(COVARIATES), np.empty((COVARIATES, 2)), np.empty(()))
        _require_like(parameters.responses[outcome], even, "the response to traffic")
    network = _like_network(closed.network and closed.network.network, places)
    state = parameters.initial(places, network and TrainState.starting(network.with_routes()))
    _require_like(closed, state, "the learner's state")
    _require_like(latest, state, "the learner's latest state", (2,))


def _check_tables(tables: RateTables, cards: int) -> None:
    fits = {np.shape(x) for x in jax.tree.leaves((tables.off_meter, tables.mix_sd))} == {(cards,)}
    for rows, scopes in ((tables.meters, tables.scopes), (tables.flats, tables.flat_scopes)):
        shapes = {np.shape(x) for x in jax.tree.leaves(rows)}
        shapes |= {(len(x), x.shape[1] + 1) for x in scopes.values()} or {(cards, 1)}
        fits &= len(shapes) == 1 and shapes.pop()[0] == cards
    if not fits:
        raise ValueError("the rates do not fit one another")


def _check_live(live: Live, law: Law) -> None:
    for learner in (live.learners[PLAIN], *live.learners.values()):
        _check_learner(learner, live.places)
    if bool(live.meter) != bool(law.meter):
        raise ValueError("the meter that is followed does not fit the rest of the model")
    if live.meter:
        _check_tables(live.meter.tables, 3)
    if live.pending is None:
        return
    pending, sizes = live.pending, [live.places.size_of("origin"), 5, *live.places.features.sizes]
    if (
        len({len(x) for x in jax.tree.leaves(pending)}) > 1
        or pending.forecasts.keys() != live.learners.keys()
    ):
        raise ValueError("the pending trips do not fit the rest of the model")
    codes = [
        pending.places,
        pending.blanks,
        *(() if pending.features is None else pending.features.T),
    ]
    if any(((x < 0) | (x > size - 1)).any() for x, size in zip(codes, sizes, strict=True)):
        raise ValueError("a pending trip is outside the model's places")


def _check_refinement(refinement: Refinement, live: Live | None) -> None:
    places = refinement.places
    for own in (refinement.correctors[PLAIN], *refinement.correctors.values()):
        cells = np.empty((places.lasting.cells, 1, len(own.channels)))
        _require_like(
            own, Corrector(_like_network(own.network, places), cells, own.channels), "the network"
        )
    if live and (live.places != places or live.learners.keys() != refinement.correctors.keys()):
        raise ValueError("the network and the traffic were not fitted together")


def check_consistent(law: Law) -> None:
    """Raise `ValueError` or `KeyError` unless the parts over a law fit one another."""
    if law.meter is not None:
        _check_tables(law.meter.tables, 1)
    if law.live is not None:
        _check_live(law.live, law)
    if law.refinement is not None:
        _check_refinement(law.refinement, law.live)
