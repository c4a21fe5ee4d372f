"""Fit the network, on forecasts that did not see their own trips.

Two networks each train on half of the trips, and are judged on the other half. They decide how long
to train, and how far to trust the result. The network that is kept then trains on all the trips.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.compute import HOST, compiled, pad, run, single_threaded
from jaxprice.kernel import Gaussians, PerTrip, Tariff, Tensor
from jaxprice.laws import forecast_loss
from jaxprice.learning import (
    DAY_TICKS,
    DURATION_OUTPUTS,
    UNITS,
    Described,
    Examples,
    Joint,
    Outcomes,
    Perceptron,
    Pickups,
    Places,
    Rates,
    Rows,
    TrainState,
    as_corrections,
    fare_of,
    length_terms,
    numbers_of,
    reshaped,
    table_sizes,
    train,
)
from jaxprice.threads import Task

FEWEST_FOR_A_NETWORK = 200  # with fewer, the network is left to learn from updates
_VISITS = (60_000, 150_000, 400_000, 1_000_000)
"""The numbers of training examples seen, rounded to whole epochs, after which to validate."""

_TRUSTS = np.linspace(0, 1, 5)
"""Factors on the network's outputs, among whose losses the best is found."""

_MOST_EPOCHS = 40
_MANY_TRIPS = 100_000
_MOST_LOSS = 5.0  # that one trip may add or save
_FEWEST_DAYS = 14  # to hold out by

Outputs = Float[np.ndarray, "trips outputs"]


class FittedNetwork(NamedTuple):
    """A network, and the outputs for some of its training trips by one that did not see them."""

    state: TrainState
    held_out: Outputs


class Targets(NamedTuple):
    """What the network's outputs are scored on."""

    forecast: Joint  # by the law alone
    seen: Outcomes
    rates: Tariff | None  # for each trip; see `fare_of`


def _scale(forecast: Gaussians) -> PerTrip:
    """A typical CRPS. An uncertain trip then weighs more, as it does in a premium."""
    sd = jnp.sqrt(forecast.variance)
    return 0.35 * jnp.sqrt(sd * sd.mean())


def _losses(outputs: Tensor, targets: Targets) -> PerTrip:
    """The `forecast_loss` of the duration, and of the fare if that depends on the distance too."""
    (duration, distance), seen, rates = targets
    alone = Joint(duration._replace(variances=duration.variances + 1.0), distance)
    forecast = reshaped(alone, as_corrections(outputs))
    found = forecast_loss(forecast.duration, seen.duration, _scale(alone.duration))
    if rates is None:
        return found
    scale = _scale(fare_of(alone, seen, rates)[0])
    return 0.5 * (found + forecast_loss(*fare_of(forecast, seen, rates), scale))


def _take(examples: Examples, index: Tensor) -> Examples:
    found: Examples = jax.tree.map(lambda x: np.take(x, index, 0), examples)
    return found


def _examples(
    network: Perceptron, trips: Described, seen: Outcomes, rates: Tariff | None
) -> tuple[Perceptron, Examples]:
    """A network that knows these trips' inputs, and its examples. None counts in its own pair."""
    own, ones = length_terms(trips.pickups), np.ones(len(seen.duration))
    np.add.at(np.asarray(network.lengths), trips.rows.pair, own)
    numbers = run(numbers_of, (trips, network.lengths[trips.rows.pair] - own), (), HOST)
    centre, sd = np.transpose([(x.mean(), x.std()) for x in numbers])
    network = network._replace(centre=centre, scale=1 / (sd + 0.05))
    targets = Targets(trips.forecast, seen, jax.tree.map(lambda x: x * ones, rates))
    return network, Examples(trips.rows, network.standardised(numbers), targets, ones)


def _second_half(trips: Pickups) -> Bool[np.ndarray, " trips"]:
    """Split trips in two for cross-validation: by alternate days, or else at random.

    Whole days are held out where possible, so that a feature gets no credit for one day's luck.
    """
    day = np.asarray(trips.start.tick) // DAY_TICKS
    if len(np.unique(day)) >= _FEWEST_DAYS and 0.4 < np.mean(day % 2) < 0.6:
        return day % 2 == 1
    return np.random.default_rng(0).permutation(len(day)) % 2 == 1


@single_threaded
def _trained(examples: Examples, epochs: range, state: TrainState, used: np.ndarray) -> TrainState:
    # The law has already fitted hours and places, so with few trips there is little left to learn.
    rates = Rates(standard=Rates().standard * min(len(used) / _MANY_TRIPS, 1.0))
    chosen, size = np.flatnonzero(used), HOST.policy.most_rows
    order = np.concatenate([np.random.default_rng(k).permutation(chosen) for k in epochs])
    lengths = state.network.lengths
    state = _with_lengths(state, lengths[:0])  # No step reads those, so none need copy them.
    with HOST.scope():
        for some in np.split(order, range(size, len(order), size)):
            batch, weight = _take(examples, pad(some, size)), 1.0 * (np.arange(size) < len(some))
            state = compiled(train)(state, batch._replace(weight=weight), rates, loss=_losses)
    return _with_lengths(jax.tree.map(np.asarray, state), lengths)


def _with_lengths(state: TrainState, lengths: Tensor) -> TrainState:
    network = state.network._replace(lengths=lengths)
    return state._replace(network=network, route_squares=np.zeros(len(lengths)))


def _outputs(numbers: list[PerTrip], rows: Rows, network: Perceptron) -> Tensor:
    return network.outputs(numbers, rows)


def outputs_of(network: Perceptron, examples: Examples) -> Outputs:
    """A network's outputs for some examples."""
    network = network._replace(lengths=network.lengths[:0])
    found: Outputs = run(_outputs, (examples.numbers, examples.rows), (network,), HOST)
    return found


def _held_out(halves: list[TrainState], examples: Examples, second: np.ndarray) -> Outputs:
    """Each example's outputs, by the network that was trained on the other half.

    What a half's examples have in common is set to the mean of both, as it is the other's luck.
    """
    found = np.empty((len(second), halves[0].latest.last.shape[1]))
    for state, unseen in zip(halves, (second, ~second), strict=True):
        found[unseen] = outputs_of(state.network, _take(examples, np.flatnonzero(unseen)))
    usual = found.mean(0)
    for unseen in (second, ~second):
        found[unseen] += usual - found[unseen].mean(0)
    return found


def _losses_by_trust(outputs: Tensor, targets: Targets) -> Float[Tensor, "trips trusts"]:
    """Each trip's loss, with its outputs scaled by each of the `_TRUSTS`."""
    return jax.lax.map(lambda x: _losses(x * outputs, targets), _TRUSTS).T


def best_trust(by_trust: Float[np.ndarray, " trusts"]) -> tuple[float, float]:
    """The least loss and its trust, by a parabola through the nearest three."""
    best = int(np.argmin(by_trust))
    near = slice(first := min(max(best - 1, 0), len(_TRUSTS) - 3), first + 3)
    curvature, slope, _ = parabola = np.polyfit(_TRUSTS[near], by_trust[near], 2)
    trust = np.clip(-slope / (2 * curvature), 0, 1) if curvature > 0 else _TRUSTS[best]
    return float(np.polyval(parabola, trust)), float(trust)


def fit_network(
    places: Places,
    trips: Described,
    seen: Outcomes,
    rates: Tariff | None,
    scored: Int[np.ndarray, " scored"],
) -> FittedNetwork:
    """The network over a law's cross-fitted forecasts. It is judged on the `scored` trips."""
    outputs, count = DURATION_OUTPUTS if rates is None else len(UNITS), len(seen.duration)
    untrained = Perceptron.random(*table_sizes(places), outputs)
    network, examples = _examples(untrained, trips, seen, rates)
    start = TrainState.starting(network)
    if count < FEWEST_FOR_A_NETWORK:
        return FittedNetwork(start, np.zeros((len(scored), outputs)))

    second, validation = _second_half(trips.pickups), _take(examples, scored)
    halves, done, tried = [start, start], 0, []
    for epochs in np.unique(np.clip(np.array(_VISITS) // count, 1, _MOST_EPOCHS)).tolist():
        train_half = partial(_trained, examples, range(done, epochs))
        other = Task(train_half, halves[1], second)
        halves, done = [train_half(halves[0], ~second), other.result()], epochs
        held_out = _held_out(halves, validation, second[scored])
        each = run(_losses_by_trust, (held_out, validation.targets), (), HOST)
        by_trust = np.nansum((each - each[:, :1]).clip(-_MOST_LOSS, _MOST_LOSS), 0)
        tried.append((*best_trust(by_trust), epochs, held_out))
    _, trust, epochs, held_out = min(tried, key=itemgetter(0))
    state = _trained(examples, range(epochs), start, np.ones(count, bool))
    network = state.network.scaled(trust)
    held_out = trust * (held_out - held_out.mean(0)) + outputs_of(network, validation).mean(0)
    return FittedNetwork(state._replace(network=network, latest=network.dense), held_out)
