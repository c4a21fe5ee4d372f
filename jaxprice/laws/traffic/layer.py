"""The fitted traffic layer, and the pure function that applies it to a law's forecasts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Tensor,
    clip,
    exp,
    fuse_outputs,
    log,
    materialised,
    slowed,
    take_rows,
    total,
    unfused,
)
from jaxprice.laws.meter.following import FollowedMeter, MeterChanges
from jaxprice.laws.meter.odds import log_odds_of, odds_rows
from jaxprice.laws.traffic.city import Dynamics, decay, expected_level
from jaxprice.laws.traffic.evidence import Evidence, Snapshots, moment_known
from jaxprice.laws.traffic.lasting import lasting_errors
from jaxprice.laws.traffic.places import Pickups, Places
from jaxprice.laws.traffic.response import (
    Conditions,
    Effect,
    Response,
    covariates,
    recent_effect,
    respond,
    under_traffic,
)
from jaxprice.laws.traffic.state import TrafficState

DURATION, WITH_ETA, DISTANCE = "duration", "eta", "distance"
"""What a layer can follow: the errors of the forecast that uses no ETA; those of the forecast
around an ETA; and those of the distance driven."""

_ETA_FORGOTTEN_HOURS = 24.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traffic:
    """A fitted traffic layer with its state, as a pytree. All but its `places` are leaves.

    Times are milliseconds since 1970, on the wall clock. The latest trips wait in `pending`, where
    those that arrive out of order can still join them. That table is padded to a few sizes, so an
    updated model seldom compiles again.

    A model's own layer follows the duration. Its `companions` follow anything else that the law
    forecasts, by the same method, on the same places and up to the same time.
    """

    places: Places = field(metadata={"static": True})
    dynamics: Dynamics
    response: Response
    centre: Float[Tensor, " covariates"]  # their means in training
    start_rounding: Float[np.ndarray, ""]  # the step to which the city rounds its start times
    fitted_until: Float[np.ndarray, ""]  # the end of the law's training trips
    time: Float[np.ndarray, ""]  # how far the feed has come; see `feed_time`
    state: TrafficState = field(repr=False)
    pending: Float[np.ndarray, "trips columns"] = field(repr=False)  # see `Finished.pack`
    snapshots: Snapshots | None = field(default=None, repr=False)  # see `Replay.snapshots`
    companions: dict[str, "Traffic"] = field(default_factory=dict, repr=False)
    exposure: Float[Tensor, ""] | None = None  # only in the ETA's layer; see `_around_eta`
    meter: FollowedMeter | None = field(default=None, repr=False)  # if the law has learned one

    @property
    def layers(self) -> dict[str, "Traffic"]:
        """This layer and its companions, by what each follows."""
        return {DURATION: self, **self.companions}

    def for_quotes(self, *, replayed: bool = False) -> "Traffic":
        """Without the tables that only updates read, nor the snapshots if quotes are `replayed`."""
        return replace(
            self,
            state=None,  # type: ignore[arg-type]
            pending=None,  # type: ignore[arg-type]
            snapshots=None if replayed else self.snapshots,
            companions={k: x.for_quotes(replayed=replayed) for k, x in self.companions.items()},
            meter=self.meter and self.meter.for_quotes(),
        )


class Adjusted(NamedTuple):
    """Forecasts under traffic. A trip that gets none has a level of 1 and a NaN SD."""

    duration: Mixture
    shared_sd: PerTrip  # of the city's part in a duration one SD too long, relative to the mean
    level: PerTrip  # the factor on the law's mean
    age: PerTrip  # hours from the last finished trip to the pickup


RecentEffects = dict[int, Float[Tensor, "snapshots cells 2 memories"]]
"""By the position of a cross. Each includes those of the coarser crosses that it determines."""


def recent_effects(traffic: Traffic) -> dict[str, RecentEffects]:
    """The `recent_effect` of every cell in each layer's snapshots, cross by cross."""
    return {name: _recent_effects(layer) for name, layer in traffic.layers.items()}


def _recent_effects(traffic: Traffic) -> RecentEffects:
    assert traffic.snapshots is not None
    places, tables, found = traffic.places, traffic.snapshots, RecentEffects()
    for number, (cross, finest) in enumerate(places.finest_recent.items()):
        first = places.grid.offsets[cross]
        rows = tables.recent[:, first : first + places.grid.sizes[cross]]
        own = recent_effect(traffic.response, number, rows, tables.news.tick[:, None])
        own = own if cross == finest else own[:, places.coarser_cells(finest, cross)]
        found[finest] = found.get(finest, 0) + own
    return found


def is_cheaper_by_cell(traffic: Traffic, trips: int) -> bool:
    """Whether computing `recent_effects` for all cells is less work than for these trips."""
    assert traffic.snapshots is not None
    rows = math.prod(traffic.snapshots.recent.shape[:2])
    return not jax.export.is_symbolic_dim(trips) and trips * len(traffic.places.grid.recent) > rows


def _summed_effects(response: Response, rows: list[Tensor], news_tick: PerTrip) -> Tensor:
    """Compute `Conditions.recent` trip by trip, from its row in each feature cross."""

    def each(response: Response, rows: list[Tensor], news_tick: PerTrip) -> list[Tensor]:
        return [recent_effect(response, *own, news_tick) for own in enumerate(rows)]

    return total(unfused(each, response, rows, news_tick))


def _look_up(
    traffic: Traffic,
    effects: RecentEffects | None,
    cells: list[Int[Tensor, " trips"]],
    snapshot: Int[Tensor, " trips"],
    news_tick: PerTrip,
) -> tuple[Tensor, Tensor]:
    """Each trip's lasting and recent errors, from its snapshot."""
    assert traffic.snapshots is not None
    grid, tables = traffic.places.grid, traffic.snapshots

    def merged(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[2:])

    def fetch(table: Tensor, cell: Tensor) -> Tensor:
        return take_rows(merged(table), snapshot * table.shape[1] + cell)

    lasting = lasting_errors(merged(tables.lasting), [snapshot * grid.cells + x for x in cells])
    if effects is None:
        rows = [fetch(tables.recent, cells[k]) for k in grid.recent]
        return lasting, _summed_effects(traffic.response, rows, news_tick)
    return lasting, total(fetch(table, cells[k] - grid.offsets[k]) for k, table in effects.items())


def traffic_effect(
    traffic: Traffic,
    forecast: Mixture,
    pickups: Pickups,
    lead: PerTrip,
    evidence: Evidence | None = None,
    effects: RecentEffects | None = None,
) -> tuple[Effect, PerTrip]:
    """What `adjust` applies to each forecast, and the hours from the last news to its pickup."""
    if evidence is None:
        assert traffic.snapshots is not None
        tick, applies = moment_known(traffic.snapshots.time, pickups.start, lead)
        tick, applies = materialised((tick, applies))
        snapshot, news = traffic.snapshots.at(tick)
        cells, snapshot = materialised((traffic.places.cells(pickups), snapshot))
        errors = unfused(_look_up, traffic, effects, cells, snapshot, news.tick)
    else:
        applies, news, lasting, recent, _ = evidence
        rows = [recent[:, k] for k in range(recent.shape[1])]
        errors = materialised((lasting, _summed_effects(traffic.response, rows, news.tick)))

    age = clip(pickups.start.hours_since(news.tick), 0)
    left = fuse_outputs(decay(traffic.dynamics, age))
    factors, variance = expected_level(traffic.dynamics, news.city, left)
    factors, variance = materialised((factors, variance))
    known = Conditions(applies, age, factors, variance, news.volatility, *errors)
    own = fuse_outputs(covariates(pickups, forecast))
    centred = [x - usual for x, usual in zip(own, traffic.centre, strict=True)]
    effect = respond(traffic.response, known, centred)
    # A slowdown also stretches a trip's law, so a slow trip, which is one that pays, moves further.
    stretch = (1 + traffic.response.jam_spread).clip(0) * clip(exp(own[0]), high=1)
    return effect._replace(shared_sd=effect.shared_sd * (1 + stretch)), age


def adjust(
    traffic: Traffic,
    forecast: Mixture,
    pickups: Pickups,
    lead: PerTrip,
    evidence: Evidence | None = None,
    effects: RecentEffects | None = None,
) -> Adjusted:
    """A law's forecasts under the traffic that was known at each quote. It is pure.

    Args:
        lead: seconds from each quote to its pickup.
        evidence: what a replay knew at each quote. Without it, the layer's own tables are read.
        effects: the layer's `recent_effects`, which spare each trip the weighing of its own cells.
    """
    effect, age = traffic_effect(traffic, forecast, pickups, lead, evidence, effects)
    return Adjusted(
        under_traffic(forecast, effect),
        jnp.where(effect.applies, effect.shared_sd, jnp.nan),
        jnp.where(effect.applies, effect.level, 1),
        age,
    )


def _around_eta(own: Adjusted, plain: Adjusted, exposure: Float[Tensor, ""]) -> Adjusted:
    """Forecasts that use an ETA, allowing for finished trips that come without one.

    The ETA's layer learns only from trips that have an ETA. As its last such trip grows old, its
    level moves toward the plain layer's level to the power `exposure`: the share of a city-wide
    slowdown that an ETA misses.
    """
    behind = jnp.maximum(own.age - plain.age, 0)
    share = 1 - jnp.exp(behind * (-1 / _ETA_FORGOTTEN_HOURS))
    factor = jnp.exp(share * (exposure * log(plain.level) - log(own.level)))
    return own._replace(duration=slowed(own.duration, factor), level=own.level * factor)


def adjust_all(
    traffic: Traffic,
    forecast: Mixture,
    driven: Distances | None,
    has_eta: Bool[Tensor, " trips"] | None,
    pickups: Pickups,
    lead: PerTrip,
    evidence: Mapping[str, Evidence] | None,
    effects: Mapping[str, RecentEffects] | None,
) -> tuple[Mixture, Distances | None, PerTrip]:
    """Each trip's duration, distance and shared SD, each under the layer that follows it."""

    def under(name: str, mixture: Mixture) -> Adjusted:
        known = (None if x is None else x[name] for x in (evidence, effects))
        return adjust(traffic.layers[name], mixture, pickups, lead, *known)  # type: ignore[arg-type]

    found = under(DURATION, forecast)
    if has_eta is not None and WITH_ETA in traffic.companions:
        exposure = traffic.companions[WITH_ETA].exposure
        assert exposure is not None
        around = _around_eta(under(WITH_ETA, forecast), found, exposure)
        found = jax.tree.map(
            lambda x, y: jnp.where(jnp.expand_dims(has_eta, range(1, x.ndim)), x, y), around, found
        )
    if driven is not None and DISTANCE in traffic.companions:
        metres = under(DISTANCE, Mixture(forecast.weights, driven.means, driven.variances)).duration
        driven = driven._replace(means=metres.means, variances=metres.variances)
    return found.duration, driven, found.shared_sd


def meter_changes(traffic: Traffic, pickups: Pickups, lead: PerTrip) -> MeterChanges:
    """How each trip's meter was known to differ from the fitted one, at its quote. It is pure."""
    assert traffic.snapshots is not None
    assert traffic.meter is not None
    assert traffic.meter.changes is not None
    tick, applies = moment_known(traffic.snapshots.time, pickups.start, lead)
    applies |= traffic.meter.has_moved_on(pickups.start, traffic.fitted_until)
    numbers, log_odds = traffic.meter.changes
    if log_odds is not None:
        rows = odds_rows(traffic.places, pickups)
        log_odds = log_odds_of(log_odds, traffic.snapshots.at(tick)[0], rows)
    return MeterChanges(traffic.snapshots.chosen(tick, numbers), log_odds).only_where(applies)
