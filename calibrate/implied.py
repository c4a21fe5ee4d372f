"""A linear tariff for trips that have fares but no distances, so that each fare implies one.

Whatever its charges, the fare is then exactly that of the trip's duration and implied distance.
They decide only how much of a fare is put down to time, and so how it moves in a slowdown.
"""

import numpy as np

from jaxprice.errors import require
from jaxprice.tables import POINTS, Trips, fingerprints, has_coordinates, north_and_east, points_of

_TIME_SHARE, _TIME_SHARE_SD = 0.35, 0.1  # of a typical fare, before any evidence
_USUAL_DETOUR, _USUAL_SPEED = 1.3, 6.0  # over the straight line; metres a second
_FEWEST_FARES = 20


def _off_their_groups(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.asarray(x - (np.bincount(group, x) / np.bincount(group))[group])


def _time_share(trips: Trips, fare: np.ndarray) -> float:
    """The elasticity of the fare in the duration, as the traffic changes from hour to hour.

    A trip's own duration also tells of its route. That of other trips in its hour does not, so it
    is the instrument.
    """
    ends = [fingerprints(trips[end]) for end in POINTS if end in trips.columns]
    pair = np.unique(np.stack(ends, 1), axis=0, return_inverse=True)[1].ravel()
    hour = np.unique(trips["start_time"].astype("M8[h]"), return_inverse=True)[1]
    slower, dearer = (_off_their_groups(np.log(x), pair) for x in (trips["duration_s"], fare))
    others = (np.bincount(hour, slower)[hour] - slower) / (np.bincount(hour)[hour] + 5)
    strength = max(others @ slower, 0)
    noise = ((others * (dearer - _TIME_SHARE * slower)) ** 2).sum() + 1e-30
    gain = _TIME_SHARE_SD**2 * strength / (_TIME_SHARE_SD**2 * strength**2 + noise)
    return float(np.clip(_TIME_SHARE + gain * (others @ (dearer - _TIME_SHARE * slower)), 0, 1))


def implied_tariff(trips: Trips) -> tuple[float, float, float]:
    """A base, and charges for a minute and a kilometre, that make nearly all distances possible."""
    fare = trips["fare"] / trips.columns.get("surge", 1.0)
    usable = (fare > 0) & np.isfinite(fare)
    require(
        usable.sum() >= _FEWEST_FARES,
        f"{trips.name} has no distances, and only {usable.sum()} usable fares to stand for them",
    )
    trips, fare = trips.take(usable), fare[usable]
    minutes = trips["duration_s"] / 60
    per_minute = _time_share(trips, fare) * np.median(fare / minutes)
    per_minute = min(per_minute, 0.9 * np.quantile(fare / minutes, 0.01))
    rest = fare - per_minute * minutes
    km = _USUAL_SPEED * np.median(trips["duration_s"]) / 1000
    if has_coordinates(trips.columns):
        way = north_and_east(*(points_of(trips.columns, end) for end in POINTS))
        km = np.fmax(_USUAL_DETOUR * np.nanmedian(np.hypot(*way)) / 1000, 0.1 * km)
    # The cheapest rides are taken to have driven a tenth as far as a typical one.
    least, typical = np.quantile(rest, [0.005, 0.5])
    per_km = max(typical - least, 0.1 * typical) / (0.9 * km)
    return float(typical - per_km * km), float(per_minute), float(per_km)
