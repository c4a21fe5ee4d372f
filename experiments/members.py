"""The paper's counterfactual commuters, for studies 6 and 7.

A commuter is a pair of first and last edges with at least h + 1 trips. One is held out, from the
fit too, and the month is 30 rides like it. The fee comes from h of the others.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pyarrow as pa

import calibrate
import jaxprice
from experiments.setting import LAWS, Setting
from jaxprice import Law, products
from jaxprice.kernel import QUEBEC
from jaxprice.sampling import EdgeSampler, Matcher, draw_durations, similar_trips
from jaxprice.tables import Trips

RIDES, COPIES = 30, 10
HISTORIES = (2, 4, 6, 8)
FEWEST_PAIRS = 10


class Members(NamedTuple):
    """One commuter for each pair, under one law and cap."""

    labels: dict[str, Any]
    premium: np.ndarray
    months: products.Months


@cache
def pairs(city: Setting) -> list[np.ndarray]:
    """The trips of each pair that has three or more, in random order. The first is held out."""
    trips, edge = city.trips, city.trips.edges["edge_id"]
    ends = pd.DataFrame(
        {"first": edge.take(trips.first), "last": edge.take(trips.first + trips["edge_count"] - 1)}
    )
    random = np.random.default_rng(city.seed)
    return [
        random.permutation(own)
        for own in ends.groupby(["first", "last"]).indices.values()
        if len(own) > 2
    ]


@cache
def _laws(city: Setting) -> dict[str, Law]:
    training = city.trips.take(
        np.setdiff1d(np.arange(len(city.trips)), [own[0] for own in pairs(city)])
    )
    return {name: calibrate.fit(training, name, traffic=False).law for name in LAWS}


def count(city: Setting, history: int) -> int:
    """How many pairs can supply a commuter."""
    return sum(len(own) > history for own in pairs(city))


@cache
def members(city: Setting, history: int, routes: str) -> list[Members]:
    """Under each law and cap. `routes` is "similar", as in the paper, or the commuters' "own"."""
    return list(_members(city, history, routes)) if count(city, history) >= FEWEST_PAIRS else []


def _members(city: Setting, history: int, routes: str) -> Iterator[Members]:
    chosen = np.stack([own[: history + 1] for own in pairs(city) if len(own) > history])
    laws, departure = _laws(city), city.trips["start_time"][chosen[:, 1]]
    matcher = Matcher.of(laws["route"], critical="normal", match_length=False)

    def shifted(index: np.ndarray, copies: int, label: int) -> Trips:
        own = city.trips.take(index.ravel()).with_columns(
            start_time=departure.repeat(index.shape[1])
        )
        if routes == "similar":
            return similar_trips(city.key(history, label), laws["route"], own, copies, matcher)
        own = own.take(np.arange(len(own)).repeat(copies))
        return own.with_columns(trip_id=pa.array(np.arange(len(own))))

    past, month = shifted(chosen[:, 1:], COPIES, 0), shifted(chosen[:, :1], RIDES, 1)
    duration = draw_durations(month, laws["route"], EdgeSampler.of(laws["route"]), 1, city.seed)
    fare: Any = QUEBEC.fare(duration[:, 0], month["distance_m"]).reshape(-1, RIDES)
    for name, law in laws.items():
        flat = (
            jaxprice.forecast(past, law),
            past["distance_m"],
            np.full(len(past), 1 / (history * COPIES)),
        )
        rides = products.Rides(
            *jax.tree.map(lambda x: x.reshape(len(chosen), -1, *x.shape[1:]), flat)
        )
        for discount in (0.0, 0.1):
            quote = products.commuter_membership(rides, discount, count=RIDES, tariff=QUEBEC)
            payout = (fare - np.asarray(quote.strike)[:, None]).clip(0)
            labels = {
                "data": city.name,
                "routes": routes,
                "history": history,
                "pairs": len(chosen),
                "law": name,
                "cap": 1 - discount,
            }
            yield Members(labels, np.asarray(quote.premium), products.Months(fare, payout))
