"""Trip tables with known truth."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

MONDAY = pd.Timestamp("2024-04-01")


def taxis(count, days, *, seed=0, shocks=0.0, first=MONDAY):
    """Log-normal trips between six zones. All share a shock that reverts in 6 hours."""
    random = np.random.default_rng(seed)
    minute = np.sort(random.uniform(0, days * 1440, count))
    kept = np.exp(-1 / 360)
    path = lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(days * 1440))
    origin, destination = random.integers(0, 6, (2, count))
    distance, traffic = random.lognormal(8.3, 0.4, count), 1 + shocks * path[minute.astype(int)]
    usual = 0.7 * distance**0.85 * (1 + 0.05 * origin)
    return pd.DataFrame(
        {
            "trip_id": np.arange(count),
            "start_time": first + pd.to_timedelta(np.round(60 * minute), "s"),
            "distance_m": distance.round(1),
            "origin": origin,
            "destination": destination,
            "duration_s": (usual * traffic * random.lognormal(0, 0.15, count)).round(),
            "true_mean": usual * traffic * np.exp(0.15**2 / 2),
        }
    )


def time_or_distance(duration, distance, random=None):
    """A meter that charges by distance when fast and by time when slow.

    With `random`, it does so on each tenth of the way, and the tenths differ in speed.
    """
    minutes, km = np.asarray(duration) / 60, np.asarray(distance) / 1000
    if random is None:
        return 3 + np.maximum(2 * km, 0.6 * minutes)
    shares = random.dirichlet(np.full(10, 3.0), minutes.shape)
    return 3 + np.maximum(0.2 * km[..., None], 0.6 * minutes[..., None] * shares).sum(-1)


def metered(first_day, days, *, seed, rise=1.0):
    """Taxis with all that a fleet's export may hold: features, detours, surges and fares."""
    trips = taxis(int(300 * days), days, seed=seed, first=MONDAY + pd.Timedelta(days=first_day))
    random, count = np.random.default_rng([seed, 1]), len(trips)
    detour, is_van = random.lognormal(0.05, 0.08, count), random.random(count) < 0.3
    snow, surge = random.choice([0.0, 1, 4], count), random.choice([1, 1, 1.4, 2], count)
    slower = detour * np.exp(0.4 * is_van + 0.04 * snow + 0.25 * (trips.origin % 2))
    seconds, driven = (trips.duration_s * slower).round(), (trips.distance_m * detour).round()
    return trips.drop(columns=["trip_id", "true_mean"]).assign(
        duration_s=seconds,
        driven_m=driven,
        vehicle=np.where(is_van, "van", "car"),
        snow_cm=snow,
        surge=surge,
        charged=(rise * surge * (2.5 + driven / 1000 + seconds / 120)).round(2),
    )


CENTRE = np.array([-33.45, -70.65])
TARIFF = (3.0, 0.4, 1.2)


def unplanned(count, days, *, seed=0, first=MONDAY, side=7, bridge=1.0):
    """Rides in a city of square blocks, whose zones are 1.5 km squares, with no planned distance.

    Riders seldom go far, so far pairs of zones are rare. Those who cross between the city's two
    western corners drive `bridge` times as far.
    """
    random = np.random.default_rng(seed)
    start = random.uniform(0, side, (count, 2))
    end = np.abs(start + random.laplace(0, 1.1, (count, 2))) % side
    origin, destination = (x.astype(int) @ [side, 1] for x in (start, end))
    metres = (1500 * np.abs(end - start).sum(1) + 400) * random.lognormal(0, 0.08, count)
    corners = [0, side * (side - 1)] == np.sort([origin, destination], 0).T
    metres *= np.where(corners.all(1), bridge, 1)
    second = np.sort(random.integers(0, days * 86_400, count))
    rush = 1 + 0.4 * np.exp(-(((first.hour + second / 3600) % 24 - 17) ** 2) / 4)
    expected = (60 + metres / 8) * rush
    seconds = (expected * random.lognormal(0, 0.15, count)).round()
    degrees = 1500 * (np.hstack([start, end]) - side / 2) / 111_200
    degrees = degrees / np.tile([1, np.cos(np.radians(CENTRE[0]))], 2) + np.tile(CENTRE, 2)
    names = ["pickup_latitude", "pickup_longitude", "dropoff_latitude", "dropoff_longitude"]
    return pd.DataFrame(degrees, columns=names).assign(
        start_time=first + pd.to_timedelta(second, "s"),
        origin=origin,
        destination=destination,
        driven_m=metres.round(),
        duration_s=seconds,
        charged=(TARIFF[0] + TARIFF[1] * seconds / 60 + TARIFF[2] * metres.round() / 1000).round(2),
        true_eta=expected,
    )
