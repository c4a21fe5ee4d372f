"""The cells that a trip falls in, by its distance, its hour, its places and its features."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Real

from jaxprice.kernel import PerTrip, Tensor, clip, log
from jaxprice.laws import Gazetteer, zone_codes
from jaxprice.learning.clock import DAY_TICKS, HOUR_TICKS, Time
from jaxprice.learning.corrections import DISTANCE, Joint
from jaxprice.learning.features import NO_FEATURES, Features
from jaxprice.tables import (
    Trips,
    Vocabulary,
    Weekend,
    is_weekend,
    planned_or_zero,
    values,
    whole_milliseconds,
)

STOPS = 4
"""A route is placed by the corridors of this many of its edges, evenly spaced."""

ENDS = ("origin", "destination")
EITHER_WAY = ("lower end", "higher end")
"""The two zones in the order of their numbers, so that a pair shares a cell with its reverse."""

SIZES = {
    "distance": 16,  # bins of log distance, from 400 m to 23 km
    "band": 8,  # pairs of those bins
    "hour": 48,  # of a weekday, then of a day of the weekend
    "period": 16,  # three such hours
    "day": 7,
    "blanks": 4,  # see `Pickups.blanks`
    "new pair": 2,
    "same zone": 2,
    "log_spread": 40,  # see `FORECAST_BINS`
    "log_duration": 32,
    "log_pace": 32,
}
FORECAST_BINS = {
    "log_spread": (0.02, 0.125),
    "log_duration": (20.0, 0.25),
    "log_pace": (0.02, 0.125),
}
"""The law's own forecast, in bins of its logarithm: the least value, and the width of a bin."""

Cross: TypeAlias = tuple[str, ...]
"""A way to divide trips, with a cell for each combination of some codes.

The codes are those of `SIZES`, `ENDS` and `EITHER_WAY`; "corridor 0" and so on for a route's
stops; and "feature 0" and so on for the user's features.
"""


def half_bins(distance: PerTrip) -> Int[Tensor, " trips"]:
    """Of the log distance, in NumPy or JAX."""
    bins = log(clip(distance, 400, 40_000) / 400) / 0.135
    return bins.astype(np.int32).clip(max=2 * SIZES["distance"] - 1)


def bin_edge(number: int) -> float:
    """The metres at which a bin of the "distance" begins. The outer two have no end."""
    return {0: 0, SIZES["distance"]: np.inf}.get(number, 400 * np.exp(2 * 0.135 * number))


NEW_PAIR = 4
"""The bit of `Pickups.blanks` for two zones that the fit never saw together."""


class Pickups(NamedTuple):
    """What the learner knows of trips before they start."""

    start: Time
    distance: PerTrip  # metres, as planned; zero if none were
    distance_bin: Int[Tensor, " trips"]  # in half bins, from the host so that float32 agrees
    places: Int[Tensor, "trips ends"]  # two zones, or a corridor for each stop
    # Bits: 1 if its origin is blank, 2 if its destination is, and `NEW_PAIR`.
    blanks: Int[Tensor, " trips"]
    at_weekend: Bool[Tensor, " trips"]
    features: Float[Tensor, "trips features"] | None = None  # see `Features.positions`

    @classmethod
    def of(
        cls,
        start: Real[np.ndarray, " trips"],
        distance: Float[np.ndarray, " trips"],
        places: Real[np.ndarray, "trips ends"],
        blanks: Real[np.ndarray, " trips"],
        features: Float[np.ndarray, "trips features"] | None,
        weekend: Weekend,
    ) -> "Pickups":
        """From start times in milliseconds since 1970."""
        bins, time = half_bins(distance), Time.of(start)
        codes = places.astype(np.int32, copy=False), blanks.astype(np.int8, copy=False)
        return cls(time, distance, bins, *codes, is_weekend(time.weekday, weekend), features)


def codes_of(trips: Pickups) -> dict[str, Int[Tensor, " trips"]]:
    """Each trip's codes, but for the `FORECAST_BINS`. A number counts as at its nearest knot."""
    hour = trips.start.tick // HOUR_TICKS % 24 + 24 * trips.at_weekend.astype(np.int32)
    features = [] if trips.features is None else [*(trips.features.T + 0.5).astype(np.int32)]
    return {
        "distance": trips.distance_bin >> 1,
        "band": trips.distance_bin >> 2,
        "hour": hour,
        "period": hour // 3,
        "day": trips.start.tick // DAY_TICKS % 7,
        "blanks": trips.blanks.astype(np.int32) & 3,
        "new pair": trips.blanks.astype(np.int32) >> 2,
        "same zone": (trips.places[:, 0] == trips.places[:, -1]).astype(np.int32),
        **dict(zip(ENDS, trips.places.T, strict=False)),
        **dict(zip(EITHER_WAY, (trips.places.min(1), trips.places.max(1)), strict=True)),
        **{f"corridor {k}": code for k, code in enumerate(trips.places.T)},
        **{f"feature {k}": code for k, code in enumerate(features)},
    }


def rate_codes(trips: Pickups) -> dict[str, Int[Tensor, " trips"]]:
    """The codes that a rate's scope may go by. A route's ends are its first and last corridors."""
    codes = codes_of(trips)
    return {
        "half hour": trips.start.tick // (HOUR_TICKS // 2) % 48,
        "day": trips.start.weekday,
        **dict(zip(ENDS, (trips.places[:, 0], trips.places[:, -1]), strict=True)),
        **{name: x for name, x in codes.items() if name.startswith(("feature", "distance"))},
    }


class Grid(NamedTuple):
    """Where the cells of each of some crosses lie, in a table of them all."""

    crosses: tuple[Cross, ...]
    sizes: tuple[int, ...]
    offsets: tuple[int, ...]
    cells: int  # rounded up to one of a few sizes, so that cities share their programs

    def span(self, cross: Cross) -> slice:
        """The rows of one cross."""
        k = self.crosses.index(cross)
        return slice(self.offsets[k], self.offsets[k] + self.sizes[k])


@dataclass(frozen=True, eq=False)
class Places:
    """A city's zones, or its edges with the corridor of each; and the crosses that it is cut by."""

    ids: Vocabulary
    corridor: Int[np.ndarray, " ids+1"] | None  # the last is for unseen edges
    most_cells: int  # in one cross. Beyond that its cells are hashed, and so shared
    features: Features = NO_FEATURES  # the user's, which are coded along with the places
    lasting_crosses: tuple[Cross, ...] = ()
    recent_crosses: tuple[Cross, ...] = ()
    gazetteer: Gazetteer | None = None  # the law's, if it has one

    @property
    def forecasts_distance(self) -> bool:
        """Whether the law does, so that its expected distance stands for a planned one."""
        return self.gazetteer is not None

    @cached_property
    def _key(self) -> tuple[object, ...]:
        corridors = None if self.corridor is None else self.corridor.astype(np.int32).tobytes()
        crosses = self.lasting_crosses, self.recent_crosses
        return self.ids, corridors, self.most_cells, self.features, crosses, self.gazetteer

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        """By value, so that a model that is loaded again does not compile again."""
        return isinstance(other, Places) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @property
    def ends(self) -> int:
        """How many places describe a trip."""
        return len(ENDS) if self.corridor is None else STOPS

    def size_of(self, code: str) -> int:
        """How many values one of the `codes_of` a trip takes."""
        if code.startswith("feature"):
            return self.features.sizes[int(code.split()[1])]
        places = len(self.ids) if self.corridor is None else int(self.corridor.max())
        return SIZES.get(code, places + 1)

    def grid(self, crosses: tuple[Cross, ...]) -> Grid:
        """The numbering of some crosses' cells."""
        sizes = tuple(min(prod(map(self.size_of, x)), self.most_cells) for x in crosses)
        *offsets, cells = accumulate(sizes, initial=0)
        step = max(4096, 2 ** cells.bit_length() // 8)
        return Grid(crosses, sizes, tuple(offsets), -(-cells // step) * step)

    @cached_property
    def lasting(self) -> Grid:
        """The cells that learn a day at a time."""
        return self.grid(self.lasting_crosses)

    @cached_property
    def recent(self) -> Grid:
        """The cells that follow the traffic."""
        return self.grid(self.recent_crosses)

    def rows(
        self, grid: Grid, codes: Mapping[str, Int[Tensor, " trips"]]
    ) -> list[Int[Tensor, " trips"]]:
        """Each trip's cell in each cross of a grid, as a row of its table."""
        found = []
        for cross, size, offset in zip(*grid[:3], strict=True):
            cell, stride = 0 * codes["day"], 1
            for name in cross:
                cell = cell + _times_modulo(codes[name], self.size_of(name), stride, size)
                stride *= self.size_of(name)
            found.append(offset + (cell % size if stride > size else cell))
        return found

    def expecting(self, trips: Pickups, forecast: Joint) -> Pickups:
        """With the distances that the law expects in place of any plans, if it forecasts them."""
        if not self.forecasts_distance:
            return trips
        metres = forecast.marginal(DISTANCE).mean
        return trips._replace(distance=metres, distance_bin=half_bins(metres))

    def encode(self, trips: Trips) -> Pickups:
        """What is known of trips before they start, with their places numbered."""
        blanks = np.zeros(len(trips), np.int8)
        if self.corridor is None:
            places = np.stack(zone_codes(self.ids, trips), 1)
            for bit, end in enumerate(ENDS, 1):
                if end not in trips.columns or trips[end].null_count:
                    named = end in trips.columns and values(trips[end].is_valid(), False)
                    blanks += np.where(named, 0, bit).astype(np.int8)
            if known := self.gazetteer:
                is_new = known.pair_numbers(*places.T) == len(known.pairs)
                blanks += np.int8(NEW_PAIR) * (is_new & (blanks == 0))
        else:
            along = trips["edge_count"][:, None] * (2 * np.arange(STOPS) + 1) // (2 * STOPS)
            edges = trips.edges["edge_id"].take((trips.first[:, None] + along).ravel())
            places = self.corridor[self.ids.codes(edges)].reshape(-1, STOPS)
        start, features = whole_milliseconds(trips["start_time"]), self.features.positions(trips)
        return Pickups.of(
            start, planned_or_zero(trips), places, blanks, features, self.features.weekend
        )


NO_PLACES = Places(Vocabulary(pa.array([], pa.int64())), None, 1)
"""A placeholder for code that looks up no place, so that all cities share its compiled program."""


def _times_modulo(
    code: Int[Tensor, " trips"], codes: int, stride: int, modulus: int
) -> Int[Tensor, " trips"]:
    """`code` × `stride`, up to a multiple of `modulus`. A sum of a few such fits 32 bits."""
    stride %= modulus
    if codes * stride < 2**29:
        return code * stride
    return jnp.asarray(np.arange(codes) * stride % modulus, np.int32)[code]
