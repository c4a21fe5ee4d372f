"""Trips' ends as latitudes and longitudes: their names, their city, and the cells they lie in."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxprice.tables.arrow import values

POINTS = {
    "origin": ("pickup_latitude", "pickup_longitude"),
    "destination": ("dropoff_latitude", "dropoff_longitude"),
}
"""The standard columns of each end, in degrees."""

COORDINATES = (*POINTS["origin"], *POINTS["destination"])
METRES_A_DEGREE = 111_200.0

_END_WORDS = (
    "pickup pick pu start origin orig from source src pickupcentroid",
    "dropoff drop do end destination dest to dropoffcentroid",
)
_AXIS_WORDS = ("latitude lat", "longitude lng lon long")
NAMES = {
    column: " ".join(f"{a}{b} {b}{a}" for a, b in product(end.split(), axis.split()))
    for column, (end, axis) in zip(COORDINATES, product(_END_WORDS, _AXIS_WORDS), strict=True)
}
"""What people call each of them, in lower case and without punctuation."""

_RESOLUTION = 7  # of H3, whose cells are then about 5 km²
_STEPS_A_DEGREE = 400  # to which points are rounded, as H3 looks up one at a time
_FEWEST_POINTS = 20  # to tell where a city is


def metres_apart(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> np.ndarray:
    """The straight line between points that are each a latitude and a longitude."""
    return np.hypot(*north_and_east(first, second))


def north_and_east(
    first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The metres from some points to others, as if the land between them were flat."""
    north, east = second[0] - first[0], second[1] - first[1]
    east -= 360 * np.rint(east * (1 / 360))
    narrowing = np.cos(np.radians(first[0] + 0.5 * north, dtype=np.float32))
    return METRES_A_DEGREE * north, METRES_A_DEGREE * narrowing * east


def points_of(columns: Mapping[str, np.ndarray], end: str) -> tuple[np.ndarray, ...]:
    """The latitudes and longitudes of one end."""
    return tuple(columns[name] for name in POINTS[end])


def is_nowhere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Which points are off the globe, or at the (0, 0) that a device gives when it has no fix."""
    off = (np.abs(latitude) > 90) | (np.abs(longitude) > 180)
    return np.asarray(off | ((latitude == 0) & (longitude == 0)))


class Area(NamedTuple):
    """A circle that holds all but a hundredth of a city's pickups and drop-offs."""

    latitude: float
    longitude: float
    radius_m: float

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray]) -> "Area | None":
        """From a table's coordinates; None if it has too few."""
        points = np.concatenate([np.stack(points_of(columns, end)) for end in POINTS], 1)
        points = points[:, np.isfinite(points).all(0) & ~is_nowhere(*points)]
        if points.shape[1] < _FEWEST_POINTS:
            return None
        centre = np.quantile(points, 0.5, 1, method="lower")
        away = metres_apart(tuple(centre), tuple(points))
        # The second bound holds even if many points are misplaced.
        radius = min(np.quantile(away, 0.99), 10 * np.median(away))
        return cls(float(centre[0]), float(centre[1]), max(float(radius), 1000.0))

    @property
    def centre(self) -> tuple[np.ndarray, ...]:
        """Its latitude and longitude."""
        return tuple(np.array(self[:2]))

    def metres_to(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """From its centre."""
        return metres_apart(self.centre, (latitude, longitude))


class Misplaced(NamedTuple):
    """The points that no ride could have begun or ended at, by the first reason that fits."""

    swapped: np.ndarray
    nowhere: np.ndarray
    far: np.ndarray

    @classmethod
    def of(cls, points: tuple[np.ndarray, ...], area: Area | None, longest_m: float) -> "Misplaced":
        """For a city in some `area`, whose rides are no longer than `longest_m`."""
        nowhere = is_nowhere(*points)
        swapped, far = np.zeros((2, len(nowhere)), bool)
        if area is not None:
            with np.errstate(all="ignore"):
                away = area.metres_to(*points)
                outside = np.flatnonzero(away > area.radius_m)
                other_way = area.metres_to(*(x[outside] for x in points[::-1]))
            swapped[outside] = other_way < np.minimum(0.5 * away[outside], 3 * area.radius_m)
            far = away > area.radius_m + longest_m
        return cls(swapped, nowhere, far)


def cells_of(latitude: np.ndarray, longitude: np.ndarray) -> pa.Array:
    """Each point's cell in the H3 grid, as an id. A point that is not on the globe has none."""
    from h3.api.basic_int import latlng_to_cell

    known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 180)
    steps = np.rint(np.where(known, [latitude, longitude], 0) * _STEPS_A_DEGREE).astype(np.int32)
    distinct = pa.array(np.ascontiguousarray(steps.T).view(np.int64).ravel()).dictionary_encode()
    points = values(distinct.dictionary, 0).view(np.int32).reshape(-1, 2) / _STEPS_A_DEGREE
    cells = np.array([latlng_to_cell(*x, _RESOLUTION) for x in points.tolist()], np.int64)
    return pa.array(cells[values(distinct.indices, 0)], mask=~known)
