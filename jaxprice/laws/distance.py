"""The `distance` law, for trips with no route: distance, time of week and zones."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Real, UInt32

from jaxprice.arrays import Mixture
from jaxprice.files import Source
from jaxprice.kernel import (
    Distances,
    PerTrip,
    Tensor,
    clip,
    inverse_sqrt,
    log,
    lookup,
    materialised,
    namespace,
    take_rows,
    total_of_rows,
    unfused,
)
from jaxprice.laws.base import STATIC, Group, Law, Shapes, trips_for
from jaxprice.laws.detours import Detour
from jaxprice.laws.etas import plausible_etas, tally_of_etas
from jaxprice.laws.network import zone_codes, zones_of
from jaxprice.laws.tail import Tail, TailInputs, tail_shapes
from jaxprice.tables import (
    DAY_MS,
    WEEK_MS,
    Trips,
    Vocabulary,
    Weekend,
    is_weekend,
    values,
    week_clock,
)

SHORTEST_TRIP = 50.0  # metres; anything shorter is timed as this
FEATURES = 7
Parts = TypeVar("Parts", Mixture, Distances)


class CodedTrips(NamedTuple):
    """A trip table as arrays, with zones and pairs of them numbered by a `Zones`."""

    start: UInt32[Tensor, " trips"]  # the week's clock, in milliseconds
    distance: PerTrip
    origin: Int[Tensor, " trips"]
    destination: Int[Tensor, " trips"]
    pair: Int[Tensor, " trips"]
    named: Int[Tensor, " trips"]  # how many of its two zones the table gave
    eta: PerTrip | None = None  # the platform's estimate in seconds; NaN where there is none
    implausible_eta: Bool[Tensor, " trips"] | None = None  # it gave one, which was set aside


@dataclass(frozen=True)
class Zones:
    """Numbers for zones and for pairs of them. The last number of each is for unseen ones."""

    zones: Vocabulary
    pairs: Vocabulary

    @classmethod
    def of(cls, trips: Trips) -> "Zones":
        """The zones and pairs that these trips drove between."""
        zones = cls(zones_of(trips), Vocabulary(pa.array([], pa.int64())))
        keys = zones.pair_keys(*zone_codes(zones.zones, trips))
        return cls(zones.zones, Vocabulary.of(pa.array(keys[keys >= 0])))

    def encode(self, trips: Trips) -> CodedTrips:
        """Trips in these numbers."""
        origin, destination = zone_codes(self.zones, trips)
        pair = self.pairs.integer_codes(self.pair_keys(origin, destination))
        named = np.zeros(len(trips), np.int8)
        for end in trips.columns.keys() & {"origin", "destination"}:
            named += values(trips[end].is_valid(), False) if trips[end].null_count else True
        start = week_clock(trips["start_time"])
        metres = trips["distance_m"]
        etas = plausible_etas(trips["eta_s"], metres) if "eta_s" in trips.columns else ()
        return CodedTrips(start, metres, origin, destination, pair, named, *etas)

    def pair_keys(self, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
        """One id for each pair; −1 if either end is unknown."""
        keys = origin.astype(np.int64) * len(self.zones) + destination
        keys[np.maximum(origin, destination) == len(self.zones)] = -1
        return keys


@dataclass(frozen=True)
class Basis:
    """A sparse block of a design matrix with `size` columns. Each trip has a few entries."""

    size: int
    parts: list[tuple[Int[Tensor, " trips"], PerTrip]]  # (column, weight)

    def __mul__(self, other: "Basis") -> "Basis":
        parts = [(i * other.size + j, a * b) for i, a in self.parts for j, b in other.parts]
        return Basis(self.size * other.size, parts)


def _hats(position: PerTrip, size: int, *, periodic: bool = False) -> Basis:
    """A linear spline basis with `size` evenly spaced knots, for positions from 0 to 1."""
    scaled = position * size if periodic else clip(position, 0, 1 - 1e-6) * (size - 1)
    below = scaled.astype(np.int32)
    beyond = scaled - below.astype(scaled.dtype)
    below, above, beyond = materialised((below % size, (below + 1) % size, beyond))
    return Basis(size, [(below, 1 - beyond), (above, beyond)])


def design(
    trips: CodedTrips, zones: Zones, reach: Real[Tensor, " 2"], weekend: Weekend
) -> dict[str, Basis]:
    """The additive terms, in NumPy or JAX. `reach` is the range of log distance that they span."""
    dtype = trips.distance.dtype
    one = namespace(*trips[:2]).ones_like(trips.distance)
    far = materialised((log_distance(trips) - reach[0]) / (reach[1] - reach[0]))
    week = trips.start.astype(dtype) / WEEK_MS
    hour = (trips.start % DAY_MS).astype(dtype) / DAY_MS
    # The weekend's traffic begins and ends in the small hours, when it matters least.
    weekday = (trips.start + (WEEK_MS - DAY_MS // 6)) % WEEK_MS // DAY_MS
    day = Basis(2, [(materialised(is_weekend(weekday, weekend).astype(np.int32)), one)])
    origin, destination = (Basis(len(zones.zones) + 1, [(end, one)]) for end in trips[2:4])
    pair = Basis(len(zones.pairs) + 1, [(trips.pair, one)])
    hours = day * _hats(hour, 8, periodic=True)
    lengths = _hats(far, 8)
    return {
        "distance": _hats(far, 16),
        "hour": day * _hats(hour, 24, periodic=True),
        "week": _hats(week, 56, periodic=True),
        "hour × distance": hours * _hats(far, 6),
        "origin": origin,
        "destination": destination,
        "pair": pair,
        "origin × distance": origin * lengths,
        "destination × distance": destination * lengths,
        "pair × distance": pair * lengths,
        "origin × hour": origin * hours,
        "destination × hour": destination * hours,
    }


def log_distance(trips: CodedTrips) -> PerTrip:
    """The logarithm of each trip's metres, in NumPy or JAX."""
    return log(clip(trips.distance, SHORTEST_TRIP))


def tail_inputs_of_trips(
    trips: CodedTrips,
    line: Float[Tensor, " terms"],
    effects: Float[Tensor, "trips 2"],
    visits: Float[Tensor, "trips 3"],
) -> TailInputs:
    """Describe trips to the tail.

    `effects` is each trip's log duration off the `line`, and its expected absolute error.
    `visits` counts the training trips from its origin, to its destination, and between them.
    """
    log_typical = line[0] + line[1] * log_distance(trips) + effects[:, 0]
    if len(line) > 3:  # see `AroundEta`
        assert trips.eta is not None
        log_typical += line[3] * log(jnp.nan_to_num(trips.eta, nan=1))
    pace = log_typical - log_distance(trips)
    features = [
        log_typical,
        pace,
        effects[:, 1],
        (log_typical - line[2]) ** 2,
        *inverse_sqrt(1 + visits.T),
    ]
    no_shifts = jnp.zeros((*pace.shape, 0), pace.dtype)
    return TailInputs(jnp.exp(log_typical), jnp.stack(features, 1), no_shifts)


class AroundEta(NamedTuple):
    """The parts of a `DistanceLaw` again, for trips that come with the platform's estimate."""

    line: Float[Tensor, "4"]  # with the slope in log ETA last
    coefficients: Float[Tensor, "columns 2"]
    tail: Tail
    detour: Detour | None


def _by_eta(eta: PerTrip, without: Parts, with_eta: Parts) -> Parts:
    """For each trip, one of two forecasts, by whether it has an ETA."""
    chosen: Parts = jax.tree.map(partial(jnp.where, jnp.isnan(eta)[:, None]), without, with_eta)
    return chosen


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class DistanceLaw(Law):
    """The default law for trip tables: a ridge regression of log duration, under a skewed mixture.

    Log duration is a line in log distance, plus smooth terms in distance and time of week, and
    effects of zones. Fit one with `calibrate.fit(trips, "distance")`. It has the fields and methods
    of `Law` too.

    Attributes:
        zones: the numbering of the zones, and of the pairs of them, that it has seen.
        line: the line's intercept and slope, and the mean log duration.
        reach: the least and greatest log distance that the smooth terms span.
        coefficients: `[columns, 2]`: for log duration, and for the size of its error.
        zone_visits: the training trips from each zone and to it, `[2, zones + 1]`.
        pair_visits: the training trips between each pair of zones, `[pairs + 1]`.
        tail: turns the regression's forecast into a mixture of three normals.
        detour: how the distance driven differs from the plan, if it was fitted to `driven_m`.
        eta: the same parts for trips with the platform's estimate, if it was fitted to `eta_s`.
    """

    name = "distance"
    zones: Zones = field(metadata=STATIC, repr=False)
    line: Float[Tensor, " 3"]
    reach: Float[Tensor, " 2"] = field(repr=False)
    coefficients: Float[Tensor, "columns 2"] = field(repr=False)
    zone_visits: Float[Tensor, "2 zones+1"] = field(repr=False)
    pair_visits: Float[Tensor, " pairs+1"] = field(repr=False)
    tail: Tail = field(repr=False)
    detour: Detour | None = field(default=None, repr=False)
    eta: AroundEta | None = field(default=None, repr=False)

    def encode(self, trips: Source) -> CodedTrips:
        """See `Law.encode`. It also takes a file or a frame."""
        return self.zones.encode(trips_for(self, trips))

    @jax.jit
    def forecast(self, trips: CodedTrips) -> Mixture:
        """See `Law.forecast`."""
        plain = self._forecast(trips, self.line, self.coefficients, self.tail)
        if self.eta is None or trips.eta is None:
            return plain
        return _by_eta(trips.eta, plain, self._forecast(trips, *self.eta[:3]))

    def _forecast(
        self, trips: CodedTrips, line: Tensor, coefficients: Tensor, tail: Tail
    ) -> Mixture:
        def looked_up(law: DistanceLaw, trips: CodedTrips, table: Tensor) -> tuple[Tensor, Tensor]:
            offset, parts = 0, []
            for term in design(trips, law.zones, law.reach, law.weekend).values():
                for column, weight in term.parts:
                    parts.append(weight[:, None] * take_rows(table, offset + column))
                offset += term.size
            ends = (
                lookup(law.zone_visits[0], trips.origin),
                lookup(law.zone_visits[1], trips.destination),
            )
            return total_of_rows(parts), jnp.stack([*ends, lookup(law.pair_visits, trips.pair)], 1)

        effects, visits = unfused(looked_up, self, trips, coefficients)
        return tail.around(tail_inputs_of_trips(trips, line, effects, visits))

    def forecast_distance(self, trips: CodedTrips) -> Distances | None:
        """See `Law.forecast_distance`. It is None unless the law was fitted to `driven_m`."""
        if self.detour is None:
            return None
        plain = self.detour.around(trips.distance)
        if self.eta is None or self.eta.detour is None or trips.eta is None:
            return plain
        return _by_eta(trips.eta, plain, self.eta.detour.around(trips.distance))

    def has_eta(self, trips: CodedTrips) -> Bool[Tensor, " trips"] | None:
        """See `Law.has_eta`."""
        if self.eta is None or trips.eta is None:
            return None
        return ~namespace(trips.eta).isnan(trips.eta)

    def tally(self, trips: CodedTrips) -> dict[str, int]:
        """See `Law.tally`."""
        seen = sum(np.count_nonzero(end < len(self.zones.zones)) for end in trips[2:4])
        named = int(trips.named.sum()) if len(self.zones.zones) else 0
        found = {"zones": named, "unknown zones": named - int(seen)}
        used = self.eta is not None
        return found | tally_of_etas(trips.eta, trips.implausible_eta, len(trips.start), used=used)

    def shapes(self) -> Shapes:
        """See `Law.shapes`."""
        none = np.zeros(0, int)
        nothing = CodedTrips(none, np.zeros(0), none, none, none, none)
        columns = sum(term.size for term in design(nothing, self.zones, np.arange(2), ()).values())
        own: Shapes = {
            "line": [(3,)],
            "reach": [(2,)],
            "coefficients": [(columns, 2)],
            "zone_visits": [(2, len(self.zones.zones) + 1)],
            "pair_visits": [(len(self.zones.pairs) + 1,)],
        }
        own |= tail_shapes(FEATURES, 0)
        if self.eta:
            shared = {
                f"eta.{k}": x for k, x in own.items() if k.startswith(("tail", "coefficients"))
            }
            own |= shared | {"eta.line": [(4,)]}
        return super().shapes() | own

    @property
    def finest_group(self) -> Group:
        """See `Law.finest_group`."""
        return "origin" if len(self.zones.zones) else "hour"
