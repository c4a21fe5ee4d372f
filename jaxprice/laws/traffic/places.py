"""The cells that a trip falls in: its distance, hour, zones or corridors, and their crossings."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.laws.network import zone_codes
from jaxprice.tables import Trips, Vocabulary

HOUR_MS = 3_600_000
STOPS = 4
"""A route is placed by the corridors of this many of its edges, evenly spaced."""


class Crossing(NamedTuple):
    """One way to divide trips into cells."""

    by: tuple[str, ...]
    level_sd: float  # of lasting errors in the level, between its cells
    spread_sd: float  # and in the spread
    fast: bool = False  # whether recent errors are kept too


# Coarse before fine, since each learns from what those before it leave.
_ANYWHERE = (
    Crossing((), 0, 0.2, fast=True),
    Crossing(("day",), 0.04, 0),
    Crossing(("band",), 0.06, 0.1, fast=True),
    Crossing(("hour",), 0.05, 0.1),
    Crossing(("band", "period"), 0.04, 0),
)
_ZONES = (
    Crossing(("origin",), 0.05, 0.1, fast=True),
    Crossing(("destination",), 0.05, 0.1, fast=True),
    Crossing(("origin", "band"), 0.05, 0),
    Crossing(("destination", "band"), 0.05, 0, fast=True),
    Crossing(("origin", "period"), 0.04, 0),
    Crossing(("destination", "period"), 0.04, 0),
    Crossing(("origin", "destination"), 0.05, 0.1, fast=True),
    Crossing(("origin", "destination", "distance"), 0.05, 0),
    Crossing(("origin", "destination", "period"), 0.035, 0),
)
_CORRIDORS = (Crossing(("corridor",), 0.02, 0.03, fast=True),) * STOPS
_SIZES = {"distance": 16, "band": 8, "hour": 48, "period": 16, "day": 7}


class Pickups(NamedTuple):
    """What the traffic layer knows of trips before they start."""

    start: Float[np.ndarray, " trips"]  # milliseconds since 1970, on the wall clock
    distance: Float[np.ndarray, " trips"]
    places: Int[np.ndarray, "trips ends"]  # two zones, or a corridor for each stop


class Grid(NamedTuple):
    """How to number cells. Those of `fast` crossings come first."""

    strides: Float[np.ndarray, "attributes crossings"]
    sizes: Int[np.ndarray, " crossings"]
    offsets: Int[np.ndarray, " crossings"]
    fast: Int[np.ndarray, " fast"]  # which crossings are
    fast_cells: int
    cells: int


@dataclass(frozen=True, eq=False)
class Places:
    """A city's zones, or its edges with the corridor that each belongs to."""

    ids: Vocabulary
    corridor: Int[np.ndarray, " ids+1"] | None  # the last is for unseen edges
    room: Int[np.ndarray, ""]  # the most cells in a crossing; beyond that, cells are shared

    @property
    def crossings(self) -> tuple[Crossing, ...]:
        """Those that this city's trips allow."""
        return _ANYWHERE + (_ZONES * bool(len(self.ids)) if self.corridor is None else _CORRIDORS)

    @cached_property
    def grid(self) -> Grid:
        """The numbering of cells. All stops share one set of corridors."""
        count = len(self.ids) + 1 if self.corridor is None else int(self.corridor.max()) + 1
        row = {name: row for row, name in enumerate([*_SIZES, "origin", "destination"])}
        crossings, stop = self.crossings, iter(range(len(_SIZES), len(_SIZES) + STOPS))
        strides = np.zeros((len(_SIZES) + self.ends, len(crossings)))
        sizes = np.ones(len(crossings), np.int64)
        for column, crossing in enumerate(crossings):
            for name in crossing.by:
                strides[next(stop) if name == "corridor" else row[name], column] = sizes[column]
                sizes[column] *= _SIZES.get(name, count)
        sizes = np.minimum(sizes, self.room)
        own = dict(sorted(zip(crossings, sizes, strict=True), key=lambda x: not x[0].fast))
        first = dict(zip(own, np.cumsum([0, *own.values()]), strict=False))
        return Grid(
            strides,
            sizes,
            offsets=np.array([first[x] for x in crossings]),
            fast=np.flatnonzero([x.fast for x in crossings]),
            fast_cells=sum(size for x, size in own.items() if x.fast),
            cells=sum(own.values()),
        )

    @property
    def ends(self) -> int:
        """How many places describe a trip."""
        return 2 if self.corridor is None else STOPS

    def encode(self, trips: Trips) -> Pickups:
        """Trips in these numbers."""
        if self.corridor is None:
            places = np.stack(zone_codes(self.ids, trips), 1)
        else:
            along = trips["edge_count"][:, None] * (2 * np.arange(STOPS) + 1) // (2 * STOPS)
            edges = trips.edges["edge_id"].take((trips.first[:, None] + along).ravel())
            places = self.corridor[self.ids.codes(edges)].reshape(-1, STOPS)
        return Pickups(milliseconds(trips["start_time"]), trips["distance_m"], places)

    def cells(self, trips: Pickups) -> Int[np.ndarray, "crossings trips"]:
        """Each trip's cell in each crossing."""
        distance = (np.log(np.maximum(trips.distance, 400) / 400) / 0.27).astype(int).clip(max=15)
        hour = (trips.start / HOUR_MS).astype(int)
        day, hour = hour // 24 % 7, hour % 24 + 24 * is_weekend(hour)
        attributes = np.vstack(
            [distance, distance // 2, hour, hour // 3, day, trips.places.T], dtype=float
        )
        strides, sizes, offsets, *_ = self.grid
        cells = np.einsum("ac,at->ct", strides, attributes).astype(np.int64)
        shared = sizes == self.room
        cells[shared] %= self.room
        return cells + offsets[:, None]


def milliseconds(times: np.ndarray) -> Float[np.ndarray, "*times"]:
    """Wall-clock times, since 1970."""
    return times.astype("M8[ms]").view(np.int64).astype(float)


def is_weekend(hour: Int[np.ndarray, " trips"]) -> Bool[np.ndarray, " trips"]:
    """For hours since 1970, which began on a Thursday."""
    return (hour // 24 + 3) % 7 >= 5
