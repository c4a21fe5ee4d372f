"""Models that releases saved, and made-up trips for them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxprice

RELEASED = Path(__file__).parents[2] / "tests" / "released"
BY_TARIFF, BY_METER = "v9/zones", "v9/meter"
FULL_BLOCKS = 1_000_000
"""Trips enough to run the programs of any larger job, so that the checks compile those once."""


def saved(name: str) -> "jaxprice.Law":
    """One of the released models."""
    return jaxprice.load_model(RELEASED / f"{name}.model")


def requests(name: str, count: int, seed: int = 0) -> pd.DataFrame:
    """Trips like a saved model's own, in order through the three days after its time."""
    like, random = pd.read_csv(RELEASED / f"{name}.trips.csv"), np.random.default_rng(seed)
    traffic = saved(name).live
    assert traffic is not None
    later = np.sort(random.integers(0, 3 * 86_400_000, count))
    zones = {x: random.choice(like[x], count) for x in ("origin", "destination")}
    metres = random.choice(like.distance_m, count) * random.uniform(0.8, 1.25, count)
    start = (int(traffic.time) + later).astype("M8[ms]")
    return pd.DataFrame({"start_time": start, "distance_m": metres, **zones})


def on_the_device(name: str, small: bool) -> Callable[[], dict[str, jax.Array]]:
    """A call of the whole pass with Greeks, in a caller's `jit`, on `requests` already there."""
    law, trips = saved(name), requests(name, 200 if small else 1 << 22)
    given = jax.device_put((law, jaxprice.encode(trips, law)))
    return partial(jax.jit(partial(jaxprice.price_arrays, greeks=True)), *given)


def routes(count: int, edges: int, *, ragged: bool = True) -> pd.DataFrame:
    """Routes of so many edges on average, all through a week, on the roads of `v1/route`."""
    roads, random = pd.read_csv(RELEASED / "v1" / "edges.csv"), np.random.default_rng(0)
    lengths = np.ceil(random.gamma(2.5, edges / 2.5, count)).astype(int)
    lengths = lengths if ragged else np.full(count, edges)
    start = np.datetime64("2024-04-01") + random.integers(0, 7 * 86_400, count).astype("m8[s]")
    trip, road = np.arange(count).repeat(lengths), random.integers(0, len(roads), lengths.sum())
    entered = start[trip] + (np.arange(len(trip)) - trip.searchsorted(trip)).astype("m8[s]")
    table = roads[["edge_id", "length_m"]].iloc[road].reset_index(drop=True)
    return table.assign(trip_id=trip, entry_time=entered)
