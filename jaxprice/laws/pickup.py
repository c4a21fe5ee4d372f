"""The `pickup` law, for trips of which a seller knows two places and a time.

An atlas gives each trip a typical distance, and says how much past trips back it. A mixture density
network turns that into a joint forecast of the duration and the distance.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxprice.arrays import Mixture
from jaxprice.files import Source
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Tensor,
    clip,
    exp,
    fuse_outputs,
    in_tiles,
    inverse_sqrt,
    log,
    on_circle,
    product,
    take_rows,
    total,
    unfused,
)
from jaxprice.laws.atlas import DIMENSIONS, Atlas, Ends, Gazetteer, PairRow, ZoneRow
from jaxprice.laws.base import STATIC, Group, Law, Shapes, trips_for
from jaxprice.laws.etas import plausible_etas, tally_of_etas
from jaxprice.tables import DAY_MS, Trips, Weekend, is_weekend, planned, week_clock

COMPONENTS = 4
ESTIMATES = ("distance_m", "eta_s")
"""The platform's own, which narrow the forecast of any trip that has them."""

_LEAK = 0.1
_FARTHEST = 6.0  # SDs from the training mean, beyond which a number has no further effect
_DURATION_SD = 0.3  # a typical one, relative to the mean
_DURATION_POWER = 0.7  # by which a detour lengthens a trip, before the network's own correction
_WIDEST = 0.7  # a component's SD relative to its mean, so that little of it is negative
_TILE_ROWS = 512


class CodedPickups(NamedTuple):
    """A trip table as arrays. An estimate is zero for a trip that has none."""

    start: UInt32[Tensor, " trips"]  # the week's clock, in milliseconds
    ends: Ends
    plan: PerTrip | None = None  # metres
    eta: PerTrip | None = None  # seconds
    implausible_eta: Bool[Tensor, " trips"] | None = None  # it gave one, which was set aside


class Sketch(NamedTuple):
    """A first guess at each trip, and the network's inputs."""

    log_distance: PerTrip
    log_duration: PerTrip
    distance_sd: PerTrip  # relative to the mean
    numbers: list[PerTrip]
    rows: list[Int[Tensor, " trips"]]  # in the embeddings


class Layers(NamedTuple):
    """The network's parameters. Its outputs are six for each component; see `joint_forecast`."""

    embeddings: Float[Tensor, "rows hidden"]  # of the hour, the weekday and each end's zone
    first: Float[Tensor, "numbers hidden"]
    second: Float[Tensor, "hidden top"]
    second_bias: Float[Tensor, " top"]
    last: Float[Tensor, "top outputs"]
    last_bias: Float[Tensor, " outputs"]


def embedding_rows(gazetteer: Gazetteer) -> int:
    """How many the `Sketch.rows` range over."""
    return 48 + 7 + 2 * (gazetteer.blank + 1)


def _by_coordinates(ends: Ends) -> list[PerTrip]:
    """Where a trip's middle is, and its heading. Streets on a grid repeat every right angle."""
    assert ends.metres is not None
    assert ends.located is not None
    north, east, up, across = jnp.unstack(ends.metres, axis=1)
    each = 1 / (up**2 + across**2 + 1)
    cosine, sine = (up**2 - across**2) * each, 2 * up * across * each
    heading = [cosine, sine, cosine**2 - sine**2, 2 * cosine * sine]
    from_centre = jnp.sqrt(north**2 + east**2 + 1)
    return [north, east, up, across, from_centre, *heading, ends.located.astype(up.dtype)]


def sketch(
    trips: CodedPickups,
    atlas: Atlas,
    plan_sd: Float[Tensor, ""],
    *,
    estimates: tuple[str, ...],
    weekend: Weekend,
) -> Sketch:
    """Describe trips by an atlas, and by those of the `ESTIMATES` that the law has learned from."""
    ends, city, blank = trips.ends, atlas.city, len(atlas.zones) - 1
    length, log_sd, origin, destination, pair = atlas.reckon(ends)
    flags = [ends.origin == ends.destination, ends.origin == blank, ends.destination == blank]
    of_day = (trips.start % DAY_MS).astype(length.dtype) * (2 * math.pi / DAY_MS)
    numbers = [length, log_sd, *pair[2:], pair.length, *on_circle(of_day)]
    numbers += [origin.doubt, origin.pace, origin.leaving, log(origin.radius_squared)]
    numbers += [destination.doubt, destination.pace, destination.arriving]
    numbers += [log(destination.radius_squared), *(x.astype(length.dtype) for x in flags)]
    numbers += [] if ends.metres is None else _by_coordinates(ends)

    def given(estimate: PerTrip | None, usual: PerTrip) -> tuple[PerTrip, list[PerTrip]]:
        """An estimate's logarithm or else the usual one, and what the network is told of it."""
        own = jnp.zeros_like(usual) if estimate is None else estimate
        off = jnp.where(own > 0, log(clip(own, 1)) - usual, 0)
        return usual + off, [off, jnp.sign(own)]

    sd = exp(log_sd)
    if "distance_m" in estimates:
        length, told = given(trips.plan, length)
        sd, numbers = jnp.where(told[1] > 0, plan_sd, sd), numbers + told
    log_duration = (
        city.log_duration + city.distance_power * (length - city.log_distance) + pair.pace
    )
    if "eta_s" in estimates:
        log_duration, told = given(trips.eta, log_duration)
        numbers += told

    day, hour = jnp.divmod((trips.start // (DAY_MS // 24)).astype(np.int32), 24)
    hour += 24 * is_weekend(day, weekend).astype(np.int32)
    rows = [hour, 48 + day, 55 + ends.origin, 56 + blank + ends.destination]
    length, log_duration, sd, numbers = fuse_outputs((length, log_duration, sd, numbers))
    return Sketch(length, log_duration, sd, numbers, rows)


def _rectified(x: Tensor) -> Tensor:
    return jnp.where(x > 0, x, _LEAK * x)


def _outputs(
    trips: tuple[Float[Tensor, "trips numbers"], list[Tensor]], layers: Layers
) -> Float[Tensor, "trips outputs"]:
    def first(numbers: Tensor, rows: list[Tensor], layers: Layers) -> Tensor:
        embedded = total(take_rows(layers.embeddings, row) for row in rows)
        return _rectified(unfused(product, numbers, layers.first) + embedded)

    def second(hidden: Tensor, layers: Layers) -> Tensor:
        return _rectified(product(hidden, layers.second) + layers.second_bias[None])

    top = unfused(second, unfused(first, *trips, layers), layers)
    return product(top, layers.last) + layers.last_bias[None]


def _tiled_outputs(trips: tuple[Tensor, list[Tensor]], layers: Layers) -> Tensor:
    return in_tiles(_outputs, trips, layers, _TILE_ROWS)


def standardised(trips: Sketch, centre: Tensor, scale: Tensor) -> Sketch:
    """With its numbers centred, scaled and clipped."""
    each = zip(trips.numbers, centre, scale, strict=True)
    return trips._replace(numbers=[clip((x - m) * s, -_FARTHEST, _FARTHEST) for x, m, s in each])


def _bounded(x: Tensor, most: float) -> Tensor:
    """About x while that is small, and never beyond ±`most`."""
    return x * inverse_sqrt(1 + x * x * (1 / most**2))


def _component(trips: Sketch, *outputs: PerTrip) -> list[PerTrip]:
    """Its odds, its duration's mean and variance, its distance's, and their correlation."""
    log_odds, farther, distance_width, longer, duration_width, correlation = outputs
    farther = _bounded(trips.distance_sd * farther, 3)
    longer = _DURATION_POWER * farther + _bounded(_DURATION_SD * longer, 3)
    seconds, metres = exp(trips.log_duration + longer), exp(trips.log_distance + farther)
    seconds_sd = seconds * _bounded(_DURATION_SD * exp(_bounded(duration_width, 3)), _WIDEST)
    metres_sd = metres * _bounded(trips.distance_sd * exp(_bounded(distance_width, 4)), _WIDEST)
    odds = exp(_bounded(log_odds, 12))
    return [odds, seconds, seconds_sd**2, metres, metres_sd**2, _bounded(correlation, 0.98)]


def joint_forecast(trips: Sketch, layers: Layers) -> tuple[Mixture, Distances]:
    """The forecast for a `standardised` sketch.

    A component's outputs are its log odds, the shift and the log SD of its distance and of its
    duration, and their correlation. Each is relative to the sketch, so all are of order 1.
    """
    given = jnp.stack(trips.numbers, 1), trips.rows
    outputs = jnp.unstack(unfused(_tiled_outputs, given, layers), axis=1)
    parts = [_component(trips, *outputs[k : k + 6]) for k in range(0, len(outputs), 6)]
    odds, *rest = map(list, zip(*parts, strict=True))
    weights = [x * (1 / total(odds)) for x in odds]
    found = [jnp.stack(x, 1) for x in fuse_outputs([weights, *rest])]
    return Mixture(*found[:3]), Distances(*found[3:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class PickupLaw(Law):
    """The law for trips with no planned distance: it forecasts that too, from their two places.

    Those are zones, coordinates or both. A planned distance or an ETA narrows the forecast of any
    trip that has one, if the fit saw some. Fit one with `calibrate.fit(trips, "pickup")`. It has
    the fields and methods of `Law` too.

    Attributes:
        gazetteer: the numbering of the zones, and of the pairs of them, that it has seen.
        estimates: those of "distance_m" and "eta_s" that it has learned from.
        atlas: what past trips say of each zone and pair.
        plan_sd: the SD of the distance driven, relative to one that was planned.
        centre: the means of the network's inputs in training.
        scale: the inverses of their SDs.
        layers: the network, which gives a mixture of four bivariate normals.
    """

    name = "pickup"
    gazetteer: Gazetteer = field(metadata=STATIC, repr=False)
    estimates: tuple[str, ...] = field(default=(), metadata=STATIC)
    atlas: Atlas = field(repr=False)
    plan_sd: Float[Tensor, ""] = field(repr=False)
    centre: Float[Tensor, " numbers"] = field(repr=False)
    scale: Float[Tensor, " numbers"] = field(repr=False)
    layers: Layers = field(repr=False)

    def encode(self, trips: Source) -> CodedPickups:
        """See `Law.encode`. It also takes a file or a frame."""
        return coded_pickups(trips_for(self, trips), self.gazetteer, self.atlas)

    @jax.jit
    def forecast_both(self, trips: CodedPickups) -> tuple[Mixture, Distances]:
        """See `Law.forecast_both`."""
        found = sketch(
            trips, self.atlas, self.plan_sd, estimates=self.estimates, weekend=self.weekend
        )
        return joint_forecast(standardised(found, self.centre, self.scale), self.layers)

    def forecast(self, trips: CodedPickups) -> Mixture:
        """See `Law.forecast`."""
        found: Mixture = self.forecast_both(trips)[0]
        return found

    def forecast_distance(self, trips: CodedPickups) -> Distances:
        """See `Law.forecast_distance`."""
        found: Distances = self.forecast_both(trips)[1]
        return found

    def has_eta(self, trips: CodedPickups) -> Bool[Tensor, " trips"] | None:
        """See `Law.has_eta`. Here a planned distance counts as such an estimate too."""
        each = zip(ESTIMATES, (trips.plan, trips.eta), strict=True)
        given = [x for name, x in each if name in self.estimates and x is not None]
        return total(given) > 0 if given else None

    def tally(self, trips: CodedPickups) -> dict[str, int]:
        """See `Law.tally`."""
        ends, gazetteer = np.stack(trips.ends[:2]), self.gazetteer
        found = {"zones": ends != gazetteer.blank, "unknown zones": ends == gazetteer.unseen}
        if trips.plan is not None and "distance_m" not in self.estimates:
            found["unused distances"] = trips.plan > 0
        etas = tally_of_etas(*trips[3:], len(trips.start), used="eta_s" in self.estimates)
        return {name: int(np.count_nonzero(x)) for name, x in found.items()} | etas

    def shapes(self) -> Shapes:
        """See `Law.shapes`."""
        gazetteer, hidden = self.gazetteer, len(self.layers.second)
        return super().shapes() | {
            "atlas.zones": [(gazetteer.blank + 1, DIMENSIONS + len(ZoneRow._fields))],
            "atlas.pairs": [(len(gazetteer.pairs) + 1, len(PairRow._fields))],
            "layers.embeddings": [(embedding_rows(gazetteer), hidden)],
            "layers.first": [(len(self.centre), hidden)],
            "layers.last": [(len(self.layers.second_bias), 6 * COMPONENTS)],
        }

    @property
    def finest_group(self) -> Group:
        """See `Law.finest_group`."""
        return "origin"


def coded_pickups(trips: Trips, gazetteer: Gazetteer, atlas: Atlas) -> CodedPickups:
    """Trips as the law takes them. An ETA is judged by the plan, or else by the usual distance."""
    found = CodedPickups(week_clock(trips["start_time"]), gazetteer.encode(trips))
    if "distance_m" in trips.columns:
        found = found._replace(plan=np.nan_to_num(trips["distance_m"]))
    if "eta_s" not in trips.columns:
        return found
    usual = np.exp(jax.tree.map(np.asarray, atlas).reckon(found.ends).log_distance)
    plan = planned(trips)
    eta, implausible = plausible_etas(trips["eta_s"], np.where(np.isnan(plan), usual, plan))
    return found._replace(eta=np.nan_to_num(eta), implausible_eta=implausible)


def without_estimates(law: Law, trips: Trips) -> Trips:
    """Trips without the columns that `Law.has_eta` tells of."""
    return trips.without(*ESTIMATES) if isinstance(law, PickupLaw) else trips.without("eta_s")
