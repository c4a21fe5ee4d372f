"""A made-up city, for demos and tests that need no download.

Two-way streets form a grid, and every fourth is a fast arterial. Drivers take side streets to an
arterial, follow arterials across town, and finish on side streets. Commuters repeat one journey.
"""

from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jaxprice.errors import require
from jaxprice.tables.trips import Trips, spans

if TYPE_CHECKING:
    import pandas as pd

_FIRST_MONDAY = np.datetime64("2024-04-01", "us")
_DAY, _HOUR, _STEP = 86_400, 3600, 300
_ARTERIAL_EVERY = 4
_COMMUTING, _TRIPS_PER_COMMUTER = 0.4, 12


def _rush(seconds: np.ndarray) -> np.ndarray:
    """Congestion from 0 to 1, at times since the first Monday."""
    hour = seconds % _DAY / _HOUR
    peaks = np.exp(-0.5 * ((hour - 8) / 0.7) ** 2) + np.exp(-0.5 * ((hour - 16.5) / 1.0) ** 2)
    return peaks * (seconds // _DAY % 7 < 5)


def _journeys(
    random: np.random.Generator, trips: int, size: int, days: int
) -> tuple[np.ndarray, ...]:
    """Origins, destinations and start times."""
    origin = random.integers(0, size, (trips, 2))
    destination = np.rint(random.triangular(0, (size - 1) / 2, size - 1, (trips, 2))).astype(int)
    same = (origin == destination).all(1)
    destination[same, 0] = (origin[same, 0] + 1) % size
    peak = random.choice(3, trips, p=[0.3, 0.3, 0.4])
    hour = random.normal(np.take([8, 16.5, 14], peak), np.take([0.8, 1.1, 4.5], peak))
    day = random.integers(0, days, trips)

    commutes = int(_COMMUTING * trips)
    commuter = random.integers(0, 1 + commutes // _TRIPS_PER_COMMUTER, commutes)
    origin[:commutes], destination[:commutes] = origin[commuter], destination[commuter]
    hour[:commutes] = hour[commuter] + random.normal(0, 0.15, commutes)
    day[:commutes] = day[:commutes] // 7 * 7 + random.integers(0, 5, commutes)
    start = np.round(day * _DAY + hour % 24 * _HOUR)
    order = np.argsort(start, kind="stable")
    return origin[order], destination[order], start[order]


def _routes(
    random: np.random.Generator, origin: np.ndarray, destination: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Edges, numbered by crossing and heading, and how many each trip has."""
    trips = np.arange(len(origin))
    along = (random.random(len(trips)) < 0.3).astype(int)  # the axis to set out on
    corners = [origin]
    for axis, near, arterial in [
        (along, origin, 1),
        (1 - along, destination, 1),
        (along, destination, 0),
        (1 - along, destination, 0),
    ]:
        goal = near[trips, axis]
        if arterial:  # the nearest one, or the nearest street to it that is no detour
            ends = np.sort([origin[trips, axis], destination[trips, axis]], 0)
            goal = np.clip(np.rint(goal / _ARTERIAL_EVERY).astype(int) * _ARTERIAL_EVERY, *ends)
        corners.append(corners[-1].copy())
        corners[-1][trips, axis] = goal
    path = np.stack(corners, 1)
    move = np.diff(path, axis=1).reshape(-1, 2)
    blocks = np.abs(move).sum(1)
    leg = np.repeat(np.arange(len(blocks)), blocks)
    step = np.sign(move)[leg]
    at = path[:, :-1].reshape(-1, 2)[leg] + step * spans(np.zeros_like(blocks), blocks)[:, None]
    heading = 2 * (step[:, 1] != 0) + (step.sum(1) < 0)
    return (at[:, 0] * size + at[:, 1]) * 4 + heading, blocks.reshape(-1, 4).sum(1)


def _traffic(seed: int, days: int, shocks: float, hours: float, drift: float) -> np.ndarray:
    """The factor on every edge's time in each `_STEP`, with a week to spare for the last trips."""
    noise = np.random.default_rng([seed, 1]).standard_normal((days + 7) * _DAY // _STEP)
    kept = np.exp(-_STEP / _HOUR / hours)
    path = accumulate(noise, lambda last, new: kept * last + np.sqrt(1 - kept**2) * new)
    weeks = np.arange(len(noise)) * _STEP / (7 * _DAY)
    return np.exp(shocks * np.fromiter(path, float) + drift * weeks)


def synthetic_city(
    trips: int,
    size: int,
    seed: int,
    correlation: float = 0.3,
    *,
    days: int = 21,
    shocks: float = 0.0,
    shock_hours: float = 6.0,
    drift: float = 0.0,
) -> Trips:
    """See `synthetic_trips`."""
    require(trips > 0 and size > 1, "the synthetic city needs a trip, and a size of 2 or more")
    require(
        days > 0 and shock_hours > 0 and shocks >= 0,
        "days, shocks and their hours must be positive",
    )
    traffic = _traffic(seed, days, shocks, shock_hours, drift)
    streets, random = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
    intersection, heading = np.divmod(np.arange(4 * size**2), 4)
    x, y = np.divmod(intersection, size)
    arterial = np.where(heading < 2, y, x) % _ARTERIAL_EVERY == 0
    length = np.round(streets.lognormal(np.log(220), 0.45, len(x)), 1)
    free_flow = length / (np.where(arterial, 17.0, 9.0) * streets.lognormal(0, 0.2, len(x)))
    sensitivity = np.where(arterial, 0.6, 0.15) * streets.gamma(2, 0.5, len(x))
    noise = streets.uniform(0.2, 0.6, len(x))

    origin, destination, clock = _journeys(random, trips, size, days)
    edge, count = _routes(random, origin, destination, size)
    first, entry, seconds = np.cumsum(count) - count, np.zeros(len(edge)), np.zeros(len(edge))
    driver = 0.04 * (random.gamma(3, 1, trips) - 3)  # a few are much slower
    z = random.standard_normal(trips)
    for step in range(count.max()):
        on = np.flatnonzero(count > step)
        rows = first[on] + step
        own = edge[rows]
        z[on] = correlation * z[on] + np.sqrt(1 - correlation**2) * random.standard_normal(len(on))
        usual = free_flow[own] * (1 + sensitivity[own] * _rush(clock[on]))
        usual *= traffic.take((clock[on] // _STEP).astype(int), mode="clip")
        entry[rows] = clock[on]
        seconds[rows] = np.round(usual * np.exp(driver[on] + noise[own] * z[on]), 2)
        clock[on] += seconds[rows]
    times = _FIRST_MONDAY + np.round(entry * 1e3).astype("m8[ms]")
    edges = {
        "edge_id": pa.array(edge),
        "entry_time": times,
        "length_m": length[edge],
        "duration_s": seconds,
    }
    if shocks or drift:
        edges["traffic"] = traffic.take((entry // _STEP).astype(int), mode="clip")
    return Trips.of_edges(
        {"trip_id": pa.array(np.arange(trips)), "start_time": times[first]}, count, edges, None
    )


def synthetic_trips(
    trips: int = 3000,
    *,
    size: int = 32,
    seed: int = 0,
    days: int = 21,
    shocks: float = 0.0,
    shock_hours: float = 6.0,
    drift: float = 0.0,
) -> "pd.DataFrame":
    """Make up trips in a grid city, for demos and tests.

    The city has arterials and side streets, rush hours, skewed and correlated edge times, and
    repeat commuters. Its first day is Monday 1 April 2024. The seed and the size alone decide the
    streets.

    Args:
        trips: how many trips to make.
        size: how many intersections lie along each side of the city.
        seed: for the random draws.
        days: how many days the trips are spread over.
        shocks: the SD of the random part of the city's log slowdown.
        shock_hours: the hours in which that part reverts by a factor of e.
        drift: how much the log slowdown grows each week.

    Returns:
        An edge table. With `shocks` or `drift`, every edge's time is multiplied by one city-wide
        factor, which is added as the column `traffic`.

    Examples:
        >>> list(synthetic_trips(10).columns)
        ['trip_id', 'edge_id', 'entry_time', 'length_m', 'duration_s']
    """
    city = synthetic_city(
        trips, size, seed, days=days, shocks=shocks, shock_hours=shock_hours, drift=drift
    )
    return city.to_table().to_pandas()
