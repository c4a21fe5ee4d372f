"""The cells that a trip falls in, by its distance, its hour, and its zones or corridors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Real

from jaxprice.kernel import PerTrip, Tensor, namespace
from jaxprice.laws.features import NO_FEATURES, Features
from jaxprice.laws.network import zone_codes
from jaxprice.laws.traffic.clock import DAY_TICKS, HOUR_TICKS, Time
from jaxprice.tables import Trips, Vocabulary, Weekend, is_weekend, whole_milliseconds

STOPS = 4
"""A route is placed by the corridors of this many of its edges, evenly spaced."""


class FeatureCross(NamedTuple):
    """One way to divide trips into cells: a cell for each combination of some features."""

    features: tuple[str, ...]
    level_sd: float  # the prior SD of a cell's lasting error in the level
    spread_sd: float  # and in the spread; zero if that is not learned
    has_recent: bool = False  # whether its cells also keep their recent errors

    def under_a_network(self) -> "FeatureCross":
        """With the narrower priors that suit what a network has left of each zone's errors."""
        if self.features in ((), ("day",), ("corridor",)):
            return self
        return self._replace(level_sd=0.8 * self.level_sd, spread_sd=0.4 * self.spread_sd)


# Coarse before fine, since each learns from the errors that those before it leave.
_ANYWHERE = (
    FeatureCross((), 0, 0.2, has_recent=True),
    FeatureCross(("day",), 0.04, 0),
    FeatureCross(("band",), 0.06, 0.1, has_recent=True),
    FeatureCross(("hour",), 0.05, 0.1),
    FeatureCross(("band", "period"), 0.04, 0),
)
_ZONES = (
    FeatureCross(("origin",), 0.05, 0.1, has_recent=True),
    FeatureCross(("destination",), 0.05, 0.1, has_recent=True),
    FeatureCross(("origin", "band"), 0.05, 0),
    FeatureCross(("destination", "band"), 0.05, 0, has_recent=True),
    FeatureCross(("origin", "period"), 0.04, 0),
    FeatureCross(("destination", "period"), 0.04, 0),
    FeatureCross(("origin", "destination"), 0.05, 0.1, has_recent=True),
    FeatureCross(("origin", "destination", "distance"), 0.05, 0),
    FeatureCross(("origin", "destination", "period"), 0.035, 0),
)
_CORRIDORS = (FeatureCross(("corridor",), 0.02, 0.03, has_recent=True),) * STOPS
SIZES = {
    "distance": 16,  # bins of log distance, from 400 m to 23 km
    "band": 8,  # pairs of those bins
    "hour": 48,  # of a weekday, then of a day of the weekend
    "period": 16,  # three such hours
    "day": 7,
}


class Pickups(NamedTuple):
    """What the network and the traffic layer know of trips before they start."""

    start: Time
    distance: PerTrip  # metres
    distance_bin: Int[Tensor, " trips"]  # in half bins, from the host so that float32 agrees
    places: Int[Tensor, "trips ends"]  # two zones, or a corridor for each stop
    at_weekend: Bool[Tensor, " trips"]
    features: Float[Tensor, "trips features"] | None = None  # see `Features.positions`

    @classmethod
    def of(
        cls,
        start: Real[np.ndarray, " trips"],
        distance: Float[np.ndarray, " trips"],
        places: Int[np.ndarray, "trips ends"],
        features: Float[np.ndarray, "trips features"] | None,
        weekend: Weekend,
    ) -> "Pickups":
        """From start times in milliseconds since 1970."""
        bins = (np.log(np.minimum(np.maximum(distance, 400), 40_000) / 400) / 0.135).astype(
            np.int32
        )
        bins, time = np.minimum(bins, 2 * SIZES["distance"] - 1), Time.of(start)
        return cls(time, distance, bins, places, is_weekend(time.weekday, weekend), features)


def day_codes(start: Time) -> Int[Tensor, " trips"]:
    """The day of the week."""
    return start.tick // DAY_TICKS % 7


def hour_codes(trips: Pickups) -> Int[Tensor, " trips"]:
    """The hour of the day, plus 24 at the weekend."""
    return trips.start.tick // HOUR_TICKS % 24 + 24 * trips.at_weekend.astype(np.int32)


class Grid(NamedTuple):
    """Where each cross's cells lie in a table of them all. Those with recent errors come first."""

    sizes: tuple[int, ...]
    offsets: tuple[int, ...]
    recent: tuple[int, ...]  # the positions of the crosses that keep recent errors
    recent_cells: int
    cells: int


@dataclass(frozen=True, eq=False)
class Places:
    """A city's zones, or its edges with the corridor that each belongs to."""

    ids: Vocabulary
    corridor: Int[np.ndarray, " ids+1"] | None  # the last is for unseen edges
    most_cells: int  # in one cross. Beyond that its cells are hashed, and so shared
    features: Features = NO_FEATURES  # the user's, which are coded along with the places

    @cached_property
    def _key(self) -> tuple[object, ...]:
        corridors = None if self.corridor is None else self.corridor.astype(np.int32).tobytes()
        return self.ids, corridors, self.most_cells, self.features

    def __eq__(self, other: object) -> bool:
        """By value, so that a model that is loaded again does not compile again."""
        return isinstance(other, Places) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def crosses(self) -> tuple[FeatureCross, ...]:
        """Those that this city's trips allow."""
        return _ANYWHERE + (_ZONES * bool(len(self.ids)) if self.corridor is None else _CORRIDORS)

    @property
    def ends(self) -> int:
        """How many places describe a trip."""
        return 2 if self.corridor is None else STOPS

    def size_of(self, feature: str) -> int:
        """How many values a feature takes."""
        places = len(self.ids) if self.corridor is None else int(self.corridor.max())
        return SIZES.get(feature, places + 1)

    @cached_property
    def grid(self) -> Grid:
        """The numbering of cells. All stops share one set of corridors."""
        crosses = self.crosses
        size = {x: min(prod(map(self.size_of, x.features)), self.most_cells) for x in crosses}
        offset, total = {}, 0
        for cross in sorted(size, key=lambda cross: not cross.has_recent):
            offset[cross], total = total, total + size[cross]
        return Grid(
            sizes=tuple(size[cross] for cross in crosses),
            offsets=tuple(offset[cross] for cross in crosses),
            recent=tuple(k for k, cross in enumerate(crosses) if cross.has_recent),
            recent_cells=sum(own for cross, own in size.items() if cross.has_recent),
            cells=total,
        )

    @cached_property
    def finest_recent(self) -> dict[int, int]:
        """Map each cross with recent errors to the finest such cross that determines it.

        For example, a trip's (origin, destination) cell determines its origin cell.
        """

        def determines(fine: int, coarse: int) -> bool:
            features = self.crosses[fine].features
            hashed = self.grid.sizes[fine] < prod(map(self.size_of, features))
            return fine == coarse or (not hashed and {*self.crosses[coarse].features} < {*features})

        recent = self.grid.recent
        return {k: max(fine for fine in recent if determines(fine, k)) for k in recent}

    def coarser_cells(self, fine: int, coarse: int) -> Int[Tensor, " cells"]:
        """For each cell of the cross `fine`, the cell of `coarse` that contains it."""
        cell, codes = jnp.arange(self.grid.sizes[fine], dtype=np.int32), {}
        for feature in self.crosses[fine].features:
            cell, codes[feature] = divmod(cell, self.size_of(feature))
        return self._cell(coarse, codes, cell)

    def _cell(
        self, cross: int, codes: Mapping[str, Int[Tensor, " trips"]], like: Int[Tensor, " trips"]
    ) -> Int[Tensor, " trips"]:
        cell, stride, size = 0 * like, 1, self.grid.sizes[cross]
        for feature in self.crosses[cross].features:
            cell = cell + _times_modulo(codes[feature], self.size_of(feature), stride, size)
            stride *= self.size_of(feature)
        return cell % size if stride > size else cell

    def encode(self, trips: Trips) -> Pickups:
        """What is known of trips before they start, with their places numbered."""
        if self.corridor is None:
            places = np.stack(zone_codes(self.ids, trips), 1)
        else:
            along = trips["edge_count"][:, None] * (2 * np.arange(STOPS) + 1) // (2 * STOPS)
            edges = trips.edges["edge_id"].take((trips.first[:, None] + along).ravel())
            places = self.corridor[self.ids.codes(edges)].reshape(-1, STOPS)
        start = whole_milliseconds(trips["start_time"])
        places, features = places.astype(np.int32, copy=False), self.features.positions(trips)
        return Pickups.of(start, trips["distance_m"], places, features, self.features.weekend)

    def cells(self, trips: Pickups) -> list[Int[Tensor, " trips"]]:
        """Each trip's cell in each cross, as a row of the whole table, in NumPy or JAX."""
        tick, hour = trips.start.tick, hour_codes(trips)
        codes = {
            "distance": trips.distance_bin >> 1,
            "band": trips.distance_bin >> 2,
            "hour": hour,
            "period": hour // 3,
            "day": day_codes(trips.start),
            "origin": trips.places[:, 0],
            "destination": trips.places[:, 1],
        }
        stops, found = iter(range(STOPS)), []
        for k, (cross, offset) in enumerate(zip(self.crosses, self.grid.offsets, strict=True)):
            if "corridor" in cross.features:
                codes["corridor"] = trips.places[:, next(stops)]
            found.append(offset + self._cell(k, codes, tick))
        return found


NO_PLACES = Places(Vocabulary(pa.array([], pa.int64())), None, 1)
"""A placeholder for code that looks up no place, so that all cities share its compiled program."""


def _times_modulo(
    code: Int[Tensor, " trips"], codes: int, stride: int, modulus: int
) -> Int[Tensor, " trips"]:
    """`code` × `stride`, up to a multiple of `modulus`. A sum of a few such fits 32 bits."""
    stride %= modulus
    if codes * stride < 2**29:
        return code * stride
    return namespace(code).asarray(np.arange(codes) * stride % modulus, np.int32)[code]
