"""A traffic layer as the named arrays of a model file.

The file's names and layouts are fixed by its format, and a few differ from the fields': "doubt" is
the posterior variance, "unrest" the volatility, "room" the most cells, and "grain" the rounding of
start times.

Snapshots are made again on loading. If that would mean training a network, or if a gradient step
has moved them, they are stored instead, as their differences from the state.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxprice.compute import aligned
from jaxprice.laws.features import Features
from jaxprice.laws.meter.following import FollowedMeter
from jaxprice.laws.refinement.learner import Learner
from jaxprice.laws.traffic.city import FACTORS, FAST_FACTORS, Belief, Dynamics
from jaxprice.laws.traffic.evidence import SNAPSHOTS, News, Snapshots
from jaxprice.laws.traffic.finished import OWN_COLUMNS
from jaxprice.laws.traffic.lasting import Lasting
from jaxprice.laws.traffic.layer import Traffic
from jaxprice.laws.traffic.log import unpadded
from jaxprice.laws.traffic.places import Places
from jaxprice.laws.traffic.recent import MEMORIES, join, split
from jaxprice.laws.traffic.replay import with_snapshots
from jaxprice.laws.traffic.response import COVARIATES, Response
from jaxprice.laws.traffic.state import TrafficState
from jaxprice.tables import Vocabulary

COMPANIONS, FEATURES = "companions", "places.features"
_LEARNER = "state.learner"


def _named(prefix: str, record: Dynamics | Response | Belief) -> dict[str, Any]:
    return {f"{prefix}.{name}": x for name, x in record._asdict().items()}


def _leaves(prefix: str, tree: object) -> dict[str, Any]:
    return {prefix + jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}


def _repeated(table: np.ndarray) -> np.ndarray:
    """A copy for each snapshot. Zeros are not written, as untouched memory costs no time."""
    found = aligned((SNAPSHOTS, *table.shape), table.dtype, np.zeros)
    at = np.flatnonzero(table != 0)
    found.reshape(SNAPSHOTS, -1)[:, at] = table.take(at)
    return found


def _unchanged(state: TrafficState) -> Snapshots:
    """Writable snapshots that repeat a state."""
    news = News(state.tick, state.city, state.volatility)
    network = state.learner and state.learner.trainee.network
    tables = state.tick, news, state.lasting.mean, state.recent, network
    ticks, *rest = jax.tree.map(_repeated, tables)
    return Snapshots(ticks, np.zeros(()), *rest)


def _stored_snapshots(traffic: Traffic) -> dict[str, Any]:
    found: dict[str, Any] = {}
    usual = _leaves("snapshots", _unchanged(traffic.state))
    for name, table in _leaves("snapshots", traffic.snapshots).items():
        changed = np.flatnonzero(table != usual[name])
        found |= {f"{name}.index": changed, f"{name}.values": table.take(changed)}
    return found


def _restored_snapshots(state: TrafficState, arrays: dict[str, Any]) -> Snapshots:
    found = _unchanged(state)
    for name, table in _leaves("snapshots", found).items():
        table.reshape(-1, copy=False)[arrays[f"{name}.index"]] = arrays[f"{name}.values"]
    return found


def _restored_learner(places: Places, arrays: dict[str, Any]) -> Learner | None:
    blank = Learner.blank(places) if any(x.startswith(_LEARNER) for x in arrays) else None
    names = _leaves(_LEARNER, blank)
    _check_shapes(arrays, {name: x.shape for name, x in names.items()})
    found: Learner | None = jax.tree.unflatten(jax.tree.structure(blank), map(arrays.get, names))
    return found


def _check_shapes(arrays: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"live.{name} has shape {arrays[name].shape}")


def stored(traffic: Traffic) -> dict[str, Any]:
    """The layer's parts by name: its ids, arrays, and any meter."""
    traffic = jax.tree.map(lambda x: np.asarray(x, float), traffic)
    places, state = traffic.places, traffic.state
    tick, sums = split(state.recent)
    arrays = {
        "places.corridor": places.corridor,
        "places.room": np.array(places.most_cells, np.int64),
        **_named("dynamics", traffic.dynamics),
        **_named("response", traffic.response),
        "centre": traffic.centre,
        "grain": traffic.start_rounding,
        "fitted_until": traffic.fitted_until,
        "time": traffic.time,
        "state.day": state.day,
        "state.tick": state.tick,
        **_named("state.city", state.city),
        "state.unrest": state.volatility,
        "state.lasting.mean": state.lasting.mean.T.copy(),
        "state.lasting.doubt": state.lasting.posterior_variance.T.copy(),
        "state.recent.tick": tick.copy(),
        "state.recent.sums": sums.transpose(1, 2, 0).copy(),
        "pending": unpadded(traffic.pending),
    }
    if state.learner or not _snapshots_follow(traffic):
        arrays |= _leaves(_LEARNER, state.learner) | _stored_snapshots(traffic)
    if places.features.sizes:
        arrays[FEATURES] = places.features
    if traffic.exposure is not None:
        arrays["exposure"] = traffic.exposure
    if traffic.meter is not None:
        arrays["meter"] = replace(
            traffic.meter, pending=unpadded(traffic.meter.pending), changes=None, ended_on=None
        )
    for name, layer in traffic.companions.items():
        own = {k: x for k, x in stored(layer).items() if not k.startswith("places.")}
        arrays |= {f"{COMPANIONS}.{name}.{k}": x for k, x in own.items()}
    return {"places.ids": places.ids} | arrays


def _snapshots_follow(traffic: Traffic) -> bool:
    held, made = (jax.tree.leaves(x.snapshots) for x in (traffic, with_snapshots(traffic)))
    return all(np.allclose(x, y, 1e-9, 1e-12) for x, y in zip(held, made, strict=False))


def _shapes(places: Places, pending: int, components: int) -> dict[str, tuple[int, ...]]:
    """The shape that each stored array must have."""
    grid, memories = places.grid, len(MEMORIES)
    by_cross = (len(grid.recent), memories, 2)
    response = [by_cross, by_cross, (memories,), (FAST_FACTORS,), (COVARIATES, 2), (2,), ()]
    scalars = ("grain", "fitted_until", "time", "state.day", "state.tick", "state.unrest")
    return {
        **dict.fromkeys((*scalars, "dynamics.noise"), ()),
        **dict.fromkeys(("dynamics.hours", "dynamics.sd", "state.city.mean"), (FACTORS,)),
        **_named("response", Response._make(response)),
        "centre": (COVARIATES,),
        "state.city.covariance": (FACTORS, FACTORS),
        **dict.fromkeys(("state.lasting.mean", "state.lasting.doubt"), (2, grid.cells)),
        "state.recent.tick": (grid.recent_cells,),
        "state.recent.sums": (3, memories, grid.recent_cells),
        "pending": (
            pending,
            OWN_COLUMNS + places.ends + len(places.features.sizes) + 3 * components,
        ),
    } | ({} if places.corridor is None else {"places.corridor": (len(places.ids) + 1,)})


def restored(
    ids: Vocabulary, features: Features, arrays: dict[str, Any], meter: FollowedMeter | None
) -> Traffic:
    """The inverse of `stored`. Raises `ValueError` or `KeyError` if the arrays do not fit."""
    places = Places(ids, arrays["places.corridor"], int(arrays["places.room"]), features)
    if meter is not None and meter.state.odds is not None:
        meter.state.odds.check(places)
    companions: dict[str, dict[str, Any]] = {}
    for key in (key for key in arrays if key.startswith(f"{COMPANIONS}.")):
        _, name, part = key.split(".", 2)
        companions.setdefault(name, {})[part] = arrays[key]
    layers = {name: _restored_layer(places, own) for name, own in sorted(companions.items())}
    return replace(_restored_layer(places, arrays, meter), companions=layers)


def _restored_layer(
    places: Places, arrays: dict[str, Any], meter: FollowedMeter | None = None
) -> Traffic:
    learner, (pending, columns) = _restored_learner(places, arrays), arrays["pending"].shape
    spare = columns - _shapes(places, 0, 0)["pending"][1]
    _check_shapes(arrays, _shapes(places, pending, max(spare // 3, 1) if learner else 0))

    def record(prefix: str, kind: Any) -> Any:
        return kind._make(arrays[f"{prefix}.{name}"] for name in kind._fields)

    state = TrafficState(
        day=arrays["state.day"],
        tick=arrays["state.tick"],
        city=record("state.city", Belief),
        volatility=arrays["state.unrest"],
        lasting=Lasting(*(arrays[f"state.lasting.{x}"].T.copy() for x in ("mean", "doubt"))),
        recent=join(arrays["state.recent.tick"], arrays["state.recent.sums"]),
        learner=learner,
    )
    traffic = Traffic(
        places,
        dynamics=record("dynamics", Dynamics),
        response=record("response", Response),
        centre=arrays["centre"],
        start_rounding=arrays["grain"],
        fitted_until=arrays["fitted_until"],
        time=arrays["time"],
        state=state,
        pending=arrays["pending"],
        exposure=arrays["exposure"].reshape(()) if "exposure" in arrays else None,
        meter=meter,
    )
    has_snapshots = any(name.startswith("snapshots") for name in arrays)
    return with_snapshots(traffic, _restored_snapshots(state, arrays) if has_snapshots else None)
