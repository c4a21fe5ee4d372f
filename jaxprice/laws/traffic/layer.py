"""The fitted traffic layer, and the pure function that applies it to a law's forecasts."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import Mixture, apart, materialised, take_rows, together, total
from jaxprice.kernel import PerTrip, Tensor
from jaxprice.laws.traffic.city import Dynamics, decay, expected_level
from jaxprice.laws.traffic.evidence import Evidence, News, Snapshots, moment_known
from jaxprice.laws.traffic.lasting import lasting_errors
from jaxprice.laws.traffic.places import Pickups, Places
from jaxprice.laws.traffic.response import (
    Conditions,
    Response,
    covariates,
    recent_effect,
    respond,
    under_traffic,
)
from jaxprice.laws.traffic.state import TrafficState


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traffic:
    """A fitted traffic layer with its state, as a pytree. All but its `places` are leaves.

    Times are milliseconds since 1970, on the wall clock. The latest trips wait in `pending`, where
    those that arrive out of order can still join them. That table is padded to a few sizes, so an
    updated model seldom compiles again.
    """

    places: Places = field(metadata={"static": True})
    dynamics: Dynamics
    response: Response
    centre: Float[Tensor, " covariates"]  # their means in training
    start_rounding: Float[np.ndarray, ""]  # the step to which the city rounds its start times
    fitted_until: Float[np.ndarray, ""]  # the end of the law's training trips
    time: Float[np.ndarray, ""]  # when the latest trip ended
    state: TrafficState = field(repr=False)
    pending: Float[np.ndarray, "trips columns"] = field(repr=False)  # see `Finished.pack`
    snapshots: Snapshots | None = field(default=None, repr=False)  # see `Replay.snapshots`

    def for_quotes(self) -> "Traffic":
        """Without the tables that only an update reads, which a device has no use for."""
        return replace(self, state=None, pending=None)  # type: ignore[arg-type]


class Adjusted(NamedTuple):
    """Forecasts under traffic. The other fields are NaN for a trip that has the law alone."""

    duration: Mixture
    shared_sd: PerTrip  # of the city's part in the duration, relative to that
    hours_without_news: PerTrip  # from the last finished trip to the quote


RecentEffects = list[Float[Tensor, "snapshots cells 2 memories"]]


def recent_effects(traffic: Traffic) -> RecentEffects:
    """The `recent_effect` of every cell in the snapshots, cross by cross."""
    assert traffic.snapshots is not None
    (sizes, offsets, recent, *_), tables = traffic.places.grid, traffic.snapshots
    cells = (tables.recent[:, offsets[k] : offsets[k] + sizes[k]] for k in recent)
    return [
        recent_effect(traffic.response, cross, rows, tables.news.tick[:, None])
        for cross, rows in enumerate(cells)
    ]


def is_cheaper_by_cell(traffic: Traffic, trips: int) -> bool:
    """Whether so many trips would read more rows than `recent_effects` weighs."""
    assert traffic.snapshots is not None
    rows = math.prod(traffic.snapshots.recent.shape[:2])
    return not jax.export.is_symbolic_dim(trips) and trips * len(traffic.places.grid.recent) > rows


def _summed_effects(given: tuple[Response, list[Tensor], PerTrip]) -> Tensor:
    """`Conditions.recent`, from each trip's own row in each cross."""
    response, rows, news_tick = given
    each = apart(lambda x: [recent_effect(response, *own, news_tick) for own in enumerate(x)], rows)
    return total(each)


def _look_up(
    traffic: Traffic,
    effects: RecentEffects | None,
    pickups: Pickups,
    snapshot: Int[Tensor, " trips"],
    news: News,
) -> tuple[Tensor, Tensor]:
    """Each trip's lasting and recent errors, from its snapshot."""
    assert traffic.snapshots is not None
    grid, tables = traffic.places.grid, traffic.snapshots
    cells, snapshot = materialised((traffic.places.cells(pickups), snapshot))

    def merged(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[2:])

    def fetch(table: Tensor, cell: Tensor) -> Tensor:
        return take_rows(merged(table), snapshot * table.shape[1] + cell)

    lasting = lasting_errors(merged(tables.lasting), [snapshot * grid.cells + x for x in cells])
    if effects is None:
        rows = [fetch(tables.recent, cells[k]) for k in grid.recent]
        return lasting, _summed_effects((traffic.response, rows, news.tick))
    own = (cells[k] - grid.offsets[k] for k in grid.recent)
    return lasting, total(map(fetch, effects, own))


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
        effects: the layer's `recent_effects`, where that `is_cheaper_by_cell`.
    """
    if evidence is None:
        assert traffic.snapshots is not None
        tick, applies = moment_known(traffic.snapshots.time, pickups.start, lead)
        tick, applies = materialised((tick, applies))
        snapshot, news = traffic.snapshots.at(tick)
        errors = _look_up(traffic, effects, pickups, snapshot, news)
    else:
        applies, news, lasting, recent = evidence
        rows = [recent[:, k] for k in range(recent.shape[1])]
        errors = lasting, _summed_effects((traffic.response, rows, news.tick))
    errors = materialised(errors)

    age = jnp.maximum(pickups.start.hours_since(news.tick), 0)
    left = together(decay(traffic.dynamics, age))
    factors, variance = expected_level(traffic.dynamics, news.city, left)
    factors, variance = materialised((factors, variance))
    known = Conditions(age, factors, variance, news.volatility, *errors)
    own = together(covariates(pickups, forecast))
    centred = [x - usual for x, usual in zip(own, traffic.centre, strict=True)]
    effect = together(respond(traffic.response, known, centred))
    _, means, variances = under_traffic(forecast, effect)
    return Adjusted(
        forecast._replace(
            means=jnp.where(applies[:, None], means, forecast.means),
            variances=jnp.where(applies[:, None], variances, forecast.variances),
        ),
        jnp.where(applies, effect.shared_sd, jnp.nan),
        jnp.where(applies, age - lead * (1 / 3600), jnp.nan),
    )
