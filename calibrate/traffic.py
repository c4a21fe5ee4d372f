"""Fit the traffic layer to forecasts that did not see their own trips.

The city's factors are fitted on the likelihood of each next observation. The layer then runs
through the training trips, and its response is fitted to forecasts from what was known at the time.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from calibrate.estimation import Estimator, padded
from calibrate.followed import SUFFIXES, LayerTrips
from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, run
from jaxprice.kernel import PerTrip, Scalar, Tensor, mean_deviation, namespace
from jaxprice.laws import (
    COVARIATES,
    DURATION,
    FAST_FACTORS,
    HOUR_MS,
    MEMORIES,
    NO_PLACES,
    REMEMBERED,
    TICK_MS,
    WITH_ETA,
    Dynamics,
    Effect,
    Evidence,
    Feed,
    Finished,
    Law,
    Learner,
    Observations,
    Pickups,
    Places,
    Replay,
    Response,
    Traffic,
    adjust,
    covariates,
    end_times,
    expected,
    feed_time,
    forecast_loss,
    initial_state,
    kalman_filter,
    milliseconds,
    observe,
    stationary,
    traffic_effect,
    under_traffic,
    warn_if_ahead,
    with_snapshots,
)
from jaxprice.tables import DAY_MS, Trips

PRIOR = Dynamics(np.array([1.5, 8, 72, 8760.0]), np.array([0.02, 0.02, 0.015, 0.1]), np.ones(()))
"""Weeks of trips say little about the slowest factor, which mostly keeps these values."""

_PRIOR_LOG_SD = Dynamics(np.array([0.7, 0.7, 0.7, 0.2]), np.array([1, 1, 0.7, 0.15]), np.array(0.5))
_OBSERVATIONS, _LATEST_DAYS = 4096, 120
_QUOTES, _SCORED = 1 << 17, 1 << 14  # to balance the response on, and to fit it on
_TRIPS_FED_AT_ONCE = 1 << 16  # as the feed makes several copies of them
_BALANCE_TRIPS = 100  # the weight of "already fair"
_FEWEST_TRIPS, _FEWEST_DAYS = 200, 3  # with less than either, the priors stand
_EXPOSURE_DAYS = 10  # the weight of the slope over single trips


class Quotes(NamedTuple):
    """Training trips, with what was known when each was quoted."""

    forecast: Mixture  # without traffic
    pickups: Pickups
    lead: PerTrip
    evidence: Evidence
    duration: PerTrip


def _start_rounding(start: np.ndarray) -> float:
    """The step to which start times are rounded, in milliseconds, if it is a minute or more."""
    times = np.unique(milliseconds(start[:100_000]))
    steps = (60_000 * x for x in (60, 30, 15, 10, 5, 1))
    return next((x for x in steps if len(times) > 20 and (times % x == 0).mean() > 0.9), 0.0)


def _city_losses(moves: Dynamics, data: tuple[Observations, Array]) -> Array:
    seen, count = data
    dynamics = _dynamics(moves)
    return kalman_filter(dynamics, stationary(dynamics), seen)[1] + _penalty(moves) / count


def _dynamics(moves: Dynamics) -> Dynamics:
    xp = namespace(*moves)
    return Dynamics(
        *(x * xp.exp(sd * z) for x, sd, z in zip(PRIOR, _PRIOR_LOG_SD, moves, strict=True))
    )


def _penalty(moves: PyTree) -> Scalar:
    return 0.5 * sum(jnp.sum(x**2) for x in jax.tree.leaves(moves))


def _fit_dynamics(trips: Finished, until: float, estimator: Estimator, suffix: str) -> Dynamics:
    """Fit the city's factors by likelihood.

    The model is in continuous time, so it can be fitted on longer ticks than it runs on.
    """
    recent = (trips.end <= until) & (trips.end > until - _LATEST_DAYS * DAY_MS)
    end = trips.end[recent]
    step = max((until - np.quantile(end, 0.001)) / (_OBSERVATIONS - 100), 3 * TICK_MS)
    tick, weight = np.ceil(end / step), 1 / trips.variance[recent]
    seen = observe(tick, trips.ratio[recent], weight, tick.min(), step / HOUR_MS)[2]
    seen = Observations(*(x[-_OBSERVATIONS:] for x in seen))
    count, start = len(seen.wait), jax.tree.map(np.zeros_like, PRIOR)
    data = (padded(seen), float(count))
    with HOST.scope():  # The filter's steps are tiny, and each needs the one before.
        found = estimator.descend(
            f"city's traffic{suffix}", _city_losses, start, data, count, 0.3 / count
        )
    return jax.tree.map(np.asarray, _dynamics(found.parameters))


def _prior_response(crosses: int) -> tuple[Response, Response]:
    """Its mean and SD."""
    shape = (crosses, len(MEMORIES), 2)
    mean = Response(
        weight=np.broadcast_to([0.7, 0.2], shape) / crosses,
        log_shrinkage=np.log(np.broadcast_to(np.outer([100, 400, 1500], [1, 3]), shape)),
        log_hours=np.log(MEMORIES),
        city_weight=np.full(FAST_FACTORS, 0.85),
        loadings=np.zeros((COVARIATES, 2)),
        bias=np.zeros(2),
        jam_spread=np.zeros(()),
    )
    sd = ([0.12, 0.06], 1.0, 0.5, 0.3, 0.3, [0.01, 0.05], 0.5)
    return mean, Response(*map(np.array, sd))


def _response(moves: Response) -> Response:
    prior = _prior_response(len(moves.weight))
    return Response(*(x + sd * z for x, sd, z in zip(*prior, moves, strict=True)))


def _response_losses(moves: Response, data: tuple[Quotes, Traffic, Array, Array]) -> Tensor:
    quotes, traffic, error, count = data
    live = adjust(replace(traffic, response=_response(moves)), *quotes[:-1]).duration
    return forecast_loss(live, quotes.duration, error) + _penalty(moves) / count


def _quotes(replay: Replay, trips: Finished, forecasts: Mixture) -> Quotes:
    """Training trips in random order, most quoted at pickup and the rest up to two days ahead."""
    random, start = np.random.default_rng(0), trips.pickups.start.milliseconds
    after_warm_up = np.flatnonzero(start >= np.quantile(start, 0.05))
    chosen = np.sort(random.choice(after_warm_up, min(len(after_warm_up), _QUOTES), replace=False))
    lead = 2 * 86_400 * random.random(len(chosen)) ** 2 * (random.random(len(chosen)) < 0.3)
    by_day = replay.in_order(start[chosen] - 1000 * lead)
    order = by_day[random.permutation(len(chosen))]
    chosen, lead = chosen[order], lead[order]
    forecasts, pickups, ratio = jax.tree.map(
        lambda x: x[chosen], (forecasts, trips.pickups, trips.ratio)
    )
    pickups = pickups._replace(features=None)
    return Quotes(forecasts, pickups, lead, replay.evidence(pickups, lead), ratio * forecasts.mean)


def _effect(quotes: Quotes, traffic: Traffic) -> Effect:
    return traffic_effect(traffic, *quotes[:-1])[0]


def _mean_and_deviation(
    forecast: Mixture, effect: Effect, added_bias: Tensor
) -> tuple[PerTrip, PerTrip]:
    live = under_traffic(forecast, effect.with_bias(added_bias))
    return live.mean, mean_deviation(live)


def _balanced(traffic: Traffic, quotes: Quotes) -> Response:
    """The response with biases at which the mean, and the premium at the money, are fair.

    The best score is not quite at those biases, and 1% on the mean is 4% on the loss ratio.
    """
    response, moved = traffic.response, np.zeros(2)
    traffic = replace(traffic.for_quotes(replayed=True), places=NO_PLACES)
    given = quotes.forecast, run(_effect, (quotes,), (traffic,))
    for _ in range(3):
        mean, deviation = run(_mean_and_deviation, given, (moved,))
        seen = quotes.duration.sum(), np.abs(quotes.duration - mean).sum()
        moved += np.log(np.add(seen, 1) / np.add((mean.sum(), deviation.sum()), 1)).clip(-0.5, 0.5)
    trust = len(quotes.duration) / (len(quotes.duration) + _BALANCE_TRIPS)
    return response._replace(bias=response.bias + trust * moved)


def _fit_response(traffic: Traffic, quotes: Quotes, estimator: Estimator, suffix: str) -> Response:
    some = jax.tree.map(lambda x: x[:_SCORED], quotes)
    count, error = len(some.duration), 0.5 * np.sqrt(some.forecast.variance).mean() + 1e-3
    traffic = replace(traffic.for_quotes(), places=NO_PLACES)  # as quotes come with their evidence
    data = (padded(some), traffic, error, float(count))
    start = jax.tree.map(np.zeros_like, traffic.response)
    found = estimator.descend(
        f"response to traffic{suffix}", _response_losses, start, data, count, 1 / count
    )
    response = jax.tree.map(np.asarray, _response(found.parameters))
    return _balanced(replace(traffic, response=response), quotes)


def _are_enough(trips: Finished, until: float) -> bool:
    days = np.ptp(np.quantile(trips.end.clip(max=until), [0.01, 0.99])) / DAY_MS
    return bool(len(trips.end) >= _FEWEST_TRIPS and days >= _FEWEST_DAYS)


def _with_dynamics(
    blank: Traffic, finished: Finished, followed: LayerTrips, estimator: Estimator, suffix: str
) -> Traffic:
    """A layer before any trip, with all but its response fitted. `suffix` names it in the stages.

    No training trip teaches the network again, so a blank one stands in for it.
    """
    until, every = float(blank.fitted_until), 1 + len(finished.end) // _QUOTES
    enough = _are_enough(finished, until)
    dynamics = _fit_dynamics(finished, until, estimator, suffix) if enough else PRIOR
    few = jax.tree.map(lambda x: x[::every], (finished.pickups, followed.forecasts))
    return replace(
        blank,
        dynamics=dynamics,
        centre=np.mean(run(covariates, few), 1),
        state=initial_state(
            blank.places, dynamics, Learner.blank(blank.places) if followed.learner else None
        ),
        pending=finished.take(slice(0)).pack(),
    )


def _exposure(around_eta: Finished, plain_ratio: np.ndarray) -> np.ndarray:
    """The share of a change in the city's level that an ETA misses.

    It is the slope between the two forecasts' errors by day, shrunk toward that by trip.
    """
    errors = np.log(np.stack([plain_ratio, around_eta.ratio]).clip(0.25, 4))
    errors -= errors.mean(1, keepdims=True)
    day = np.unique(around_eta.end // DAY_MS, return_inverse=True)[1]
    daily = np.stack([np.bincount(day, x) / np.bincount(day) ** 0.5 for x in errors])
    by_trip, by_day = (x[0] @ x[1] / (x[0] @ x[0] + 1e-12) for x in (errors, daily))
    trust = daily.shape[1] / (daily.shape[1] + _EXPOSURE_DAYS)
    return np.array(np.clip(by_trip + trust * (by_day - by_trip), 0, 1))


def _finished(followed: LayerTrips, end: np.ndarray) -> Finished:
    predicted = run(expected, (followed.forecasts,))
    found = Finished.of(followed.pickups, end[followed.used], followed.outcome, predicted)
    if followed.learner is None:
        return found
    zeros = jax.tree.map(lambda x: np.broadcast_to(0.0, x.shape), followed.forecasts)
    return found._replace(alone=zeros)


def _with_network(layer: Traffic, followed: LayerTrips) -> Traffic:
    """The layer with its fitted network in place of the blank one."""
    if followed.learner is None:
        return layer
    state = layer.state._replace(learner=followed.learner.result().with_routes())
    return with_snapshots(replace(layer, state=state))


def _fit_layers(
    trips: Trips, law: Law, places: Places, followed: dict[str, LayerTrips], estimator: Estimator
) -> dict[str, Traffic]:
    """Each layer by name, with a blank network in place of any that is still being trained."""
    rounding = _start_rounding(trips["start_time"])
    end = end_times(trips, rounding, law.timezone)
    observed = {name: _finished(own, end) for name, own in followed.items()}
    latest = np.sort(end)[-REMEMBERED:]
    blank = Traffic(
        places,
        PRIOR,
        response=_prior_response(len(places.grid.recent))[0],
        centre=np.zeros(COVARIATES),
        start_rounding=np.array(rounding, float),
        fitted_until=np.array(feed_time(np.unique(end)[-REMEMBERED:], latest, len(end))),
        time=np.zeros(()),
        state=initial_state(places, PRIOR, None),
        pending=np.zeros((0, 0)),
    )
    layers = {
        name: _with_dynamics(blank, observed[name], followed[name], estimator, SUFFIXES[name])
        for name in sorted(observed)
    }
    if WITH_ETA in layers:
        exposure = _exposure(observed[WITH_ETA], observed[DURATION].ratio[followed[WITH_ETA].used])
        layers[WITH_ETA] = replace(layers[WITH_ETA], exposure=exposure)
    feed = Feed(replace(layers.pop(DURATION), companions=layers))
    for first in range(0, len(trips), _TRIPS_FED_AT_ONCE):
        some = slice(first, first + _TRIPS_FED_AT_ONCE)
        feed.add({name: finished.take(some) for name, finished in observed.items()})
    # The state does not depend on the response, so one replay serves to fit that and to catch up.
    responses = dict.fromkeys(observed, blank.response)
    for name, replay in sorted(feed.replays.items()):
        if _are_enough(observed[name], float(blank.fitted_until)):
            quotes = _quotes(replay, observed[name], followed[name].forecasts)
            responses[name] = _fit_response(replay.traffic, quotes, estimator, SUFFIXES[name])
    found = feed.caught_up()
    warn_if_ahead(found)
    return {name: replace(x, response=responses[name]) for name, x in found.traffic.layers.items()}


def fit_traffic(
    trips: Trips, law: Law, places: Places, followed: dict[str, LayerTrips], estimator: Estimator
) -> Traffic:
    """The layers over a law, with their state at the end of these trips."""
    layers = _fit_layers(trips, law, places, followed, estimator)
    layers = {name: _with_network(layer, followed[name]) for name, layer in layers.items()}
    return replace(layers.pop(DURATION), companions=layers)
