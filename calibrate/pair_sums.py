"""Sums over the trips between each pair of zones. They stream, so they can count every trip."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jaxprice.laws import LEAST_DETOUR_M
from jaxprice.tables import (
    POINTS,
    Trips,
    driven,
    has_coordinates,
    join_ids,
    north_and_east,
    points_of,
    values,
)

Column = Float[np.ndarray, " rows"]


_METRES_A_SECOND = 3.5
"""What a second costs under a typical tariff. A trip's cost is its metres, and so many for each."""


class Sums(NamedTuple):
    """What each trip adds to its pair's row."""

    trips: Column
    log_metres: Column
    log_seconds: Column
    log_seconds_squared: Column
    cost: Column
    cost_squared: Column
    located: Column  # trips that have coordinates
    detour: Column  # the log ratio of the distance to the straight line; zero with no coordinates
    rest: Column  # the log distance, less the log of that straight line if the trip has one
    rest_squared: Column

    @classmethod
    def of(cls, trips: Trips) -> "Sums":
        """For each trip by itself."""
        metres, seconds = driven(trips), trips["duration_s"]
        length, detour = np.log(metres), np.full(len(trips), np.nan)
        if has_coordinates(trips.columns):
            way = north_and_east(*(points_of(trips.columns, end) for end in POINTS))
            detour = length - np.log(np.hypot(*way) + LEAST_DETOUR_M)
        located, cost = np.isfinite(detour), metres + _METRES_A_SECOND * seconds
        rest = np.where(located, detour, length)
        return cls(
            trips=np.ones(len(trips)),
            log_metres=length,
            log_seconds=np.log(seconds),
            log_seconds_squared=np.log(seconds) ** 2,
            cost=cost,
            cost_squared=cost**2,
            located=1.0 * located,
            detour=np.nan_to_num(detour),
            rest=rest,
            rest_squared=rest**2,
        )


class PairSums(NamedTuple):
    """A row for each pair of zones. A blank zone is a null."""

    origin: pa.Array
    destination: pa.Array
    sums: Float[np.ndarray, "rows sums"]  # each column is one of the `Sums`

    @classmethod
    def of(cls, trips: Trips) -> "PairSums":
        """Over some trips."""
        first, last = (trips.columns.get(end, pa.nulls(len(trips), "int64")) for end in POINTS)
        return cls.joined([cls(first, last, np.stack(Sums.of(trips), 1))])

    @classmethod
    def joined(cls, parts: Sequence["PairSums"]) -> "PairSums":
        """Over all the trips of some others."""
        origins, destinations, sums = zip(*parts, strict=True)
        ends = [join_ids(x) for x in (origins, destinations)]
        first, last = (values(x.dictionary_encode().indices, -1) + np.int64(1) for x in ends)
        _, one, pair = np.unique(first << 32 | last, return_index=True, return_inverse=True)
        return cls(
            ends[0].take(one), ends[1].take(one), summed(pair, np.concatenate(sums), len(one))
        )

    def as_trips(self) -> Trips:
        """A trip between each pair, of which only the zones are known."""
        ends = dict(zip(POINTS, self[:2], strict=True))
        return Trips("trip", {"trip_id": self.origin} | ends)


def summed(
    group: np.ndarray, rows: Float[np.ndarray, "rows columns"], groups: int
) -> Float[np.ndarray, "groups columns"]:
    """The sum of each group's rows."""
    return np.stack([np.bincount(group, x, groups) for x in rows.T], 1)
