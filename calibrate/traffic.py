"""Fit the traffic layer to forecasts that did not see their own trips.

The city's factors are fitted on the likelihood of each next reading. The layer then runs through
the training trips, and its response is fitted on forecasts made with what was known at the time.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from calibrate.estimation import Estimator, padded
from calibrate.tail import forecast_loss
from jaxprice.compute import Hardware, Mixture, concatenate, map_rows
from jaxprice.kernel import PerTrip, Scalar, Tensor, mean_deviation, namespace
from jaxprice.laws import (
    FAST_FACTORS,
    HOUR_MS,
    MEMORIES,
    TICK_MS,
    TRAITS,
    Conditions,
    Day,
    DistanceLaw,
    Dynamics,
    Finished,
    Law,
    Pickups,
    Places,
    Readings,
    Replay,
    Response,
    Traffic,
    TrafficState,
    finished_trips,
    follow,
    ignorance,
    initial_state,
    last_sure_end,
    milliseconds,
    read_ticks,
    respond,
    streets,
    traits,
    under_traffic,
)
from jaxprice.tables import DAY_MS, Trips, Vocabulary

PRIOR = Dynamics(np.array([1.5, 8, 72, 8760.0]), np.array([0.02, 0.02, 0.015, 0.1]), np.ones(()))
"""Weeks of trips say little about the slowest factor, which mostly keeps these values."""

_PRIOR_LOG_SD = Dynamics(np.array([0.7, 0.7, 0.7, 0.2]), np.array([1, 1, 0.7, 0.15]), np.array(0.5))
_READINGS, _LATEST_DAYS = 4096, 120
_QUOTES, _SCORED = 1 << 17, 1 << 14  # to balance the response on, and to fit it on
_BALANCE_TRIPS = 100  # the weight of "already fair"
_FEWEST_TRIPS, _FEWEST_DAYS = 200, 3  # with less than either, the priors stand
_CORRIDORS = 24


class Quotes(NamedTuple):
    """Training trips, with what was known when each was quoted."""

    conditions: Conditions
    traits: Float[Tensor, "trips traits"]
    law: Mixture
    duration: PerTrip


def _corridors(trips: Trips, ids: Vocabulary) -> Int[np.ndarray, " ids+1"]:
    """Groups of edges that the same trips drive, by clustering the leading singular vectors."""
    from scipy import sparse

    edge, trip = ids.codes(trips.edges["edge_id"]), trips.trip_of_edge
    visits, random = np.bincount(edge), np.random.default_rng(0)
    weight = (visits[edge] * trips["edge_count"][trip]) ** -0.5 * (1 + 20 / visits[edge]) ** -0.5
    matrix = sparse.csr_array((weight, (edge, trip)))
    where = random.standard_normal((len(ids), _CORRIDORS))
    for _ in range(6):
        where = np.linalg.qr(matrix @ (matrix.T @ where))[0]
    where /= np.linalg.norm(where, axis=1, keepdims=True) + 1e-12
    size = min(_CORRIDORS, len(ids))
    centres = where[random.choice(len(ids), size, replace=False, p=visits / visits.sum())]
    for _ in range(10):
        nearest = (where @ centres.T).argmax(1)
        centres = (
            sparse.csr_array((visits, (nearest, np.arange(len(ids)))), (size, len(ids))) @ where
        )
        centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-12
    return np.append(nearest, size)


def _places(trips: Trips, law: Law) -> Places:
    if isinstance(law, DistanceLaw):
        room = np.clip(12 * len(law.zones.pairs), 1000, 250_000) | 1
        return Places(law.zones.zones, None, np.array(room))
    edges = streets(law)[0].edges
    return Places(edges, _corridors(trips, edges), np.array(1000))


def _grain(start: np.ndarray) -> float:
    """The step to which start times are rounded, in milliseconds, if it is a minute or more."""
    times = np.unique(milliseconds(start[:100_000]))
    steps = (60_000 * x for x in (60, 30, 15, 10, 5, 1))
    return next((x for x in steps if len(times) > 20 and (times % x == 0).mean() > 0.9), 0.0)


def _city_losses(moves: Dynamics, data: tuple[Readings, Array]) -> Array:
    readings, count = data
    dynamics = _dynamics(moves)
    return follow(dynamics, ignorance(dynamics), readings)[1] + _penalty(moves) / count


def _dynamics(moves: Dynamics) -> Dynamics:
    xp = namespace(*moves)
    return Dynamics(
        *(x * xp.exp(sd * z) for x, sd, z in zip(PRIOR, _PRIOR_LOG_SD, moves, strict=True))
    )


def _penalty(moves: PyTree) -> Scalar:
    return 0.5 * sum(jnp.sum(x**2) for x in jax.tree.leaves(moves))


def _fit_dynamics(trips: Finished, until: float, estimator: Estimator) -> Dynamics:
    """The model is in continuous time, so it can be fitted on longer ticks than it runs on."""
    recent = (trips.end <= until) & (trips.end > until - _LATEST_DAYS * DAY_MS)
    end = trips.end[recent]
    step = max((until - np.quantile(end, 0.001)) / (_READINGS - 100), 3 * TICK_MS)
    tick, weight = np.ceil(end / step), 1 / trips.variance[recent]
    readings = read_ticks(tick, trips.ratio[recent], weight, tick.min(), step / HOUR_MS)[2]
    readings = Readings(*(x[-_READINGS:] for x in readings))
    count, start = len(readings.wait), jax.tree.map(np.zeros_like, PRIOR)
    data = (padded(readings), float(count))
    found = estimator.descend("city's traffic", _city_losses, start, data, count, 0.3 / count)
    return jax.tree.map(np.asarray, _dynamics(found.parameters))


def _prior_response(fast: int) -> tuple[Response, Response]:
    """Its mean and SD."""
    shape = (fast, len(MEMORIES), 2)
    mean = Response(
        weight=np.broadcast_to([0.7, 0.2], shape) / fast,
        log_shrinkage=np.log(np.broadcast_to(np.outer([100, 400, 1500], [1, 3]), shape)),
        log_hours=np.log(MEMORIES),
        city_weight=np.full(FAST_FACTORS, 0.85),
        loadings=np.zeros((TRAITS, 2)),
        bias=np.zeros(2),
        jam_spread=np.zeros(()),
    )
    sd = ([0.12, 0.06], 1.0, 0.5, 0.3, 0.3, [0.01, 0.05], 0.5)
    return mean, Response(*map(np.array, sd))


def _response(moves: Response) -> Response:
    prior = _prior_response(len(moves.weight))
    return Response(*(x + sd * z for x, sd, z in zip(*prior, moves, strict=True)))


def _response_losses(moves: Response, data: tuple[Quotes, Array, Array]) -> Tensor:
    (conditions, centred, law, duration), error, count = data
    live = under_traffic(law, respond(_response(moves), conditions, centred))
    return forecast_loss(live, duration, error) + _penalty(moves) / count


def _quotes(replay: Replay, trips: Finished, law: Mixture) -> Quotes:
    """Training trips in random order, most quoted at pickup and the rest up to two days ahead."""
    traffic, random = replay.traffic, np.random.default_rng(0)
    start = trips.pickups.start
    settled = np.flatnonzero(start >= np.quantile(start, 0.05))
    chosen = np.sort(random.choice(settled, min(len(settled), _QUOTES), replace=False))
    lead = 2 * DAY_MS * random.random(len(chosen)) ** 2 * (random.random(len(chosen)) < 0.3)

    def ask(rows: np.ndarray, state: TrafficState, day: Day | None, tick: np.ndarray) -> Conditions:
        return traffic.conditions(
            state, day, Pickups(*(x[chosen[rows]] for x in trips.pickups)), tick
        )

    rows, parts = replay.visit(start[chosen] - lead, ask)
    pickups, law, ratio = jax.tree.map(lambda x: x[chosen[rows]], (trips.pickups, law, trips.ratio))
    found = Quotes(concatenate(parts), traits(pickups, law) - traffic.centre, law, ratio * law.mean)
    order = random.permutation(len(rows))
    return jax.tree.map(lambda x: x[order], found)


def _balanced(response: Response, quotes: Quotes) -> Response:
    """The response with biases at which the mean, and the premium at the money, are fair.

    The best score is not quite at those biases, and 1% on the mean is 4% on the loss ratio.
    """
    outlook = respond(response, quotes.conditions, quotes.traits)
    moved, trust = np.zeros(2), len(quotes.duration) / (len(quotes.duration) + _BALANCE_TRIPS)
    for _ in range(3):
        level, stretch = np.exp(moved)[:, None] * outlook[:2]
        law = under_traffic(quotes.law, outlook._replace(level=level, stretch=stretch))
        foretold = law.mean.sum(), map_rows(mean_deviation, (law,), Hardware()).sum()
        seen = quotes.duration.sum(), np.abs(quotes.duration - law.mean).sum()
        moved += np.log(np.add(seen, 1) / np.add(foretold, 1)).clip(-0.5, 0.5)
    return response._replace(bias=response.bias + trust * moved)


def _fit_response(quotes: Quotes, fast: int, estimator: Estimator) -> Response:
    some = jax.tree.map(lambda x: x[:_SCORED], quotes)
    count, error = len(some.duration), 0.5 * np.sqrt(some.law.variance).mean() + 1e-3
    data, start = (
        (padded(some), error, float(count)),
        jax.tree.map(np.zeros_like, _prior_response(fast)[0]),
    )
    found = estimator.descend(
        "response to traffic", _response_losses, start, data, count, 1 / count
    )
    return _balanced(jax.tree.map(np.asarray, _response(found.parameters)), quotes)


def fit_traffic(trips: Trips, law: Law, forecasts: Mixture, estimator: Estimator) -> Traffic:
    """The layer over `law`, with its state at the end of these trips."""
    places, grain = _places(trips, law), _grain(trips["start_time"])
    finished = finished_trips(places, grain, trips, forecasts)
    until = last_sure_end(np.sort(finished.end))
    days = np.ptp(np.quantile(finished.end, [0.01, 0.99])) / DAY_MS
    enough = len(trips) >= _FEWEST_TRIPS and days >= _FEWEST_DAYS
    dynamics = _fit_dynamics(finished, until, estimator) if enough else PRIOR
    few = slice(None, None, 1 + len(trips) // _QUOTES)
    traffic = Traffic(
        places,
        dynamics,
        response=_prior_response(len(places.grid.fast))[0],
        centre=traits(*jax.tree.map(lambda x: x[few], (finished.pickups, forecasts))).mean(0),
        grain=np.array(grain, float),
        fitted_until=np.array(until),
        time=np.zeros(()),
        state=initial_state(places, dynamics),
        pending=jax.tree.map(lambda x: x[:0], finished).pack(),
    )
    replay = Replay(traffic)
    replay.add(finished)
    response = traffic.response
    if enough:
        response = _fit_response(
            _quotes(replay, finished, forecasts), len(places.grid.fast), estimator
        )
    return replace(replay.caught_up()[0], response=response)
