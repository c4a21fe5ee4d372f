"""Convert a model file of format versions 1 to 10. No code outside this folder knows of them.

Up to version 8, their traffic, network, feedback and odds become the learner's states. The days
that they still held open are closed, so their first update takes only trips that end after their
time. Version 9 lacks some fields of the schema, and versions 9 and 10 have only one meter.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxprice.kernel import QUEBEC, Tariff
from jaxprice.laws import DistanceLaw, Law
from jaxprice.learning import (
    DISTANCE,
    DURATION,
    ENDS,
    HIDDEN,
    NO_FEATURES,
    PLAIN,
    TICK_HOURS,
    UNITS,
    WITH_ETA,
    Belief,
    CellFilter,
    Cells,
    Corrector,
    Dynamics,
    Features,
    Learner,
    Live,
    Parameters,
    Perceptron,
    Places,
    Refinement,
    Response,
    State,
    Traffic,
    TrafficModel,
    TrainState,
    embedding_blocks,
    priors,
)
from jaxprice.meters import ERROR_ODDS, Charges
from jaxprice.saving import old_meter, old_traffic
from jaxprice.saving.entries import from_entries, to_entries
from jaxprice.tables import NO_SCHEMA, WEEKEND, Vocabulary

_FIRST_WITH_A_SCHEMA, _FIRST_WITH_A_LEARNER = 8, 9
_KINDS = {PLAIN: "duration", WITH_ETA: "eta"}  # and the names of their layers
_OTHER_CROSS = 0.03, 0, 0, 0  # the prior SDs for a cross that new models do not have

Entries = dict[str, Any]


def _under(entries: Mapping[str, Any], prefix: str) -> Entries:
    return {k.removeprefix(prefix): x for k, x in entries.items() if k.startswith(prefix)}


def _places(entries: Entries) -> Places:
    """With the old crosses as well as today's."""
    old = _under(entries, "live.places.") or _under(entries, "refinement.places.")
    if "features.calendar.code" in old:
        old = to_entries(WEEKEND, "features.calendar.weekend", static=True) | old
    features = from_entries(Features, old, "features") if "features.columns" in old else NO_FEATURES
    most_cells = int(old["room"] if "room" in old else old["most_cells"])
    places = Places(from_entries(Vocabulary, old, "ids"), old["corridor"], most_cells, features)
    crosses = old_traffic.crosses_of(places)
    return replace(
        places,
        lasting_crosses=tuple(priors.lasting_crosses(places) | crosses),
        recent_crosses=tuple(x for x, (*_, has_recent) in crosses.items() if has_recent),
    )


def _networks(layer: Entries) -> list[TrainState | None]:
    """A layer's network before the next midnight and after, with its feedback in its weights."""
    if not (entries := _under(layer, "state.learner.trainee.")):
        return [None, None]
    state: TrainState = from_entries(TrainState, entries)
    stored = {
        k: old_traffic.snapshot(layer, f"network.{k}", x)
        for k, x in _under(entries, "network.").items()
    }
    networks = (
        from_entries(Perceptron, {k: x[time] for k, x in stored.items()}) for time in range(2)
    )
    return [state._replace(network=x, latest=x.dense) for x in networks]


def _traffic(
    layer: Entries, places: Places, tables: old_traffic.Tables, contrast: float
) -> tuple[TrafficModel, Response, Traffic]:
    """One layer's. Its spread acted after the `contrast`, which now widens it further."""
    news, spans, crosses = tables.news, old_traffic.spans_of(places), places.recent_crosses
    hours, by_channel = np.exp(layer["response.log_hours"]), np.array([1, 1 / (1 + contrast)])
    # A shrunk mean of recent errors is a Kalman filter's, for some prior variance.
    weight, shrinkage = layer["response.weight"], np.exp(layer["response.log_shrinkage"])
    variance = weight.clip(0.01) / shrinkage * [1, 15]
    recent = CellFilter(
        hours, {"level": variance[..., 0] ** 0.5, "spread": variance[..., 1] ** 0.5}
    )
    _, mean, explained = recent.initial(places.recent.cells)
    for k, cross in enumerate(crosses):
        sums, rows = tables.recent_sums[spans[cross]].transpose(0, 2, 1), places.recent.span(cross)
        age = TICK_HOURS * (news.tick - tables.recent_tick[spans[cross], None, None])
        left = np.exp(-age / hours[:, None])
        mean[rows] = sums[..., 1:] / (sums[..., :1] + shrinkage[k]) * weight[k] * left * by_channel
        explained[rows] = sums[..., :1] / (sums[..., :1] + shrinkage[k]) * variance[k] * left**2

    # The slow factors multiplied the level by 1 plus their sum.
    slow = max(news.city.mean[2:].sum(), -0.9) or 1e-9
    by_factor = np.append(layer["response.city_weight"], [np.log1p(slow) / slow] * 2)
    city = news.city._replace(mean=news.city.mean * by_factor)
    response = Response(
        layer["centre"], layer["response.loadings"], layer["response.jam_spread"] * by_channel[1]
    )
    model = TrafficModel(from_entries(Dynamics, layer, "dynamics"), recent)
    return model, response, Traffic(news._replace(city=city), Cells(news.tick, mean, explained))


def _untaught(
    like: tuple[TrafficModel, Response, Traffic],
) -> tuple[TrafficModel, Response, Traffic]:
    """For a distance that the model did not follow. It starts as certain, and changes no quote."""
    model, response, (news, recent) = like
    model = model._replace(city=priors.CITY._replace(sd=0.1 * priors.CITY.sd))
    news = news._replace(city=Belief(*map(np.zeros_like, news.city)))
    return (
        model,
        jax.tree.map(np.zeros_like, response),
        Traffic(news, model.recent.initial(len(recent.mean))),
    )


def _lasting(
    model: CellFilter,
    places: Places,
    layers: dict[str, Entries],
    tables: dict[str, old_traffic.Tables],
    contrast: float,
    odds: np.ndarray | None,
) -> list[Cells]:
    """The lasting cells before the next midnight and after, from each outcome's layer."""
    grid, channel = places.lasting, model.channels.index
    mean, share = np.zeros((2, grid.cells, 1, len(model.sd))), np.zeros(grid.cells)
    for outcome, layer in layers.items():
        channels = [channel(f"{outcome}_{name}") for name in ("level", "spread")]
        by_channel = [1, 1 / (1 + contrast * (outcome == DURATION))]
        for cross, rows in old_traffic.spans_of(places).items():
            own = tables[outcome].lasting[:, rows] + layer["response.bias"] * (not cross)
            mean[:, grid.span(cross), 0, channels] = own * by_channel
            doubt = layers[DURATION]["state.lasting.doubt"][:, rows].min(0)
            share[grid.span(cross)] = 1 - np.clip(doubt + layer["state.day"] / 365, 0, 1)
    if odds is not None:
        ends = ENDS if places.corridor is None else [f"corridor {k}" for k in range(places.ends)]
        features = (f"feature {k}" for k in range(len(places.features.sizes)))
        names = ["distance", "day", "hour", *ends, *features]
        firsts = np.cumsum([0, *embedding_blocks(places)])
        for name, first, last in zip(names, firsts, firsts[1:], strict=False):
            # With no zones, all trips had the same row for each end.
            rows = grid.span((name,) if (name,) in grid.crosses else ())
            own = odds[:, np.arange(first, last)[: rows.stop - rows.start] % odds.shape[1]]
            mean[:, rows, 0, [*map(channel, ERROR_ODDS)]] += own
    variance = np.stack([model.sd[name] for name in model.channels], -1) ** 2
    explained = np.zeros(mean.shape[1:])
    for cross, prior in zip(grid.crosses, variance, strict=True):
        explained[grid.span(cross)] = share[grid.span(cross), None, None] * prior
    return [Cells(tables[DURATION].news.tick, x, explained) for x in mean]


def _lasting_filter(law: Law, places: Places) -> CellFilter:
    crosses = dict.fromkeys(places.lasting_crosses, _OTHER_CROSS) | priors.lasting_crosses(places)
    scales = {DURATION: 1.0} | ({DISTANCE: 0.4} if getattr(law, "detour", None) else {})
    return priors.lasting_filter(crosses, scales, has_meter=law.meter is not None)


def _learner(
    kind: str, entries: Entries, law: Law, places: Places, odds: np.ndarray | None
) -> Learner:
    layers = {
        DURATION: _under(entries, f"live.companions.{_KINDS[kind]}.") or _under(entries, "live.")
    }
    model = _lasting_filter(law, places)
    if driven := _under(entries, "live.companions.distance."):
        layers[DISTANCE] = driven
    networks = _networks(layers[DURATION])
    tables = {k: old_traffic.tables_of(x, places) for k, x in layers.items()}
    at = HIDDEN + list(UNITS).index("contrast")
    contrast = UNITS["contrast"] * float(networks[0].latest.first_bias[at]) if networks[0] else 0.0
    parts = {
        k: _traffic(x, places, tables[k], contrast * (k == DURATION)) for k, x in layers.items()
    }
    rates = None
    if f"{DISTANCE}_level" in model.sd:
        parts.setdefault(DISTANCE, _untaught(parts[DURATION]))
        tariff, metres_a_second = QUEBEC, 7.0
        scale = 1 / (tariff.per_second + 1e-3 * tariff.per_km * metres_a_second)
        rates = Tariff(*scale * np.array([0, tariff.per_minute, tariff.per_km]))
    models = {name: x[0] for name, x in parts.items()}
    responses = {name: x[1] for name, x in parts.items()}
    traffic = {name: x[2] for name, x in parts.items()}
    lasting = _lasting(model, places, layers, tables, contrast, odds)
    states = [State(*own, traffic) for own in zip(networks, lasting, strict=True)]
    return Learner(
        Parameters(model, models, responses, rates),
        states[1],
        jax.tree.map(lambda *x: np.stack(x), *states),
    )


def _live(entries: Entries, law: Law, places: Places, kinds: list[str]) -> Live:
    meter, odds, exposure = None, None, None
    if old := _under(entries, "live.meter."):
        meter, odds = old_meter.meter_of(old, entries["live.time"], entries["live.fitted_until"])
    learners = {kind: _learner(kind, entries, law, places, odds) for kind in kinds}
    if WITH_ETA in kinds:
        exposure = entries.get("live.companions.eta.exposure", np.ones(())).reshape(())
    live = Live.starting(places, learners, entries["live.grain"], exposure, meter)
    return replace(live.at(float(entries["live.time"])), closed_until=entries["live.time"])


def _with_schema(law: Law, entries: Entries) -> Law:
    """With the columns that a model can be seen to have learned from, read as they were then."""
    learned, schema = dict[str, object](), NO_SCHEMA
    if isinstance(law, DistanceLaw):
        origins, destinations = np.asarray(law.zone_visits).sum(1)
        learned |= {"origin": origins, "destination": destinations, "driven_m": law.detour}
        schema = schema.reaching(float(np.exp(law.reach[1])))
    if "live.meter.pending" in entries:
        fares = Charges(*entries["live.meter.pending"].T[1:6])
        learned |= {"surge": (fares.surge != 1).any(), "minimum_fare": fares.minimum.any()}
    names = tuple(name for name, seen in learned.items() if seen)
    return replace(law, schema=replace(schema, learned=names, odometer_is_planned=True))


def converted(kind: type[Law], entries: Entries, version: int) -> Law:
    """The model in an older file's entries."""
    later = to_entries(NO_SCHEMA, "schema", static=True)
    entries = old_meter.with_rate_card(entries)
    if version >= _FIRST_WITH_A_LEARNER:
        later |= {f"{part}.places.gazetteer": None for part in ("live", "refinement")}
        found: Law = from_entries(
            kind, (later if version == _FIRST_WITH_A_LEARNER else {}) | entries
        )
        if found.meter is None or found.live is None:
            return found
        learners = {k: old_meter.with_fixed_odds(x) for k, x in found.live.learners.items()}
        return replace(found, live=replace(found.live, learners=learners))
    later |= to_entries(WEEKEND, "weekend", static=True)
    later |= {name: None for name in ("eta", "detour", "meter") if not _under(entries, f"{name}.")}
    law: Law = from_entries(kind, later | entries | {"live": None, "refinement": None})
    law = law if version >= _FIRST_WITH_A_SCHEMA else _with_schema(law, entries)
    has_live, has_network = "live.time" in entries, "refinement.networks" in entries
    if not (has_live or has_network):
        return law
    has_eta = getattr(law, "eta", None) or "live.companions.eta.time" in entries
    places, kinds = _places(entries), [PLAIN, *[WITH_ETA] * bool(has_eta)]
    if has_live:
        law = replace(law, live=jax.tree.map(np.asarray, _live(entries, law, places, kinds)))
    if has_network:
        networks = from_entries(dict[str, Perceptron], entries, "refinement.networks")
        cells = np.zeros((places.lasting.cells, 1, 1))
        correctors = {
            k: Corrector(networks.get(_KINDS[k], networks["duration"]), cells, ("duration_level",))
            for k in kinds
        }
        law = replace(law, refinement=Refinement(places, correctors))
    return law
