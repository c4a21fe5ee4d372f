"""Fit the network that refines a law, on forecasts that did not see their own trips.

Two networks each train on half of the trips, and are judged on the other half. They decide how long
to train, how far to trust the result, and the shift at which it is fair. The network that is kept
then trains on all the trips.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, run
from jaxprice.kernel import PerTrip, slowed
from jaxprice.laws import (
    CORRECTIONS,
    DAY_TICKS,
    Corrections,
    Examples,
    Learner,
    MainEffects,
    Perceptron,
    Pickups,
    Places,
    Rates,
    Settled,
    TrainState,
    best_trust,
    expected,
    fair_shift,
    length_terms,
    losses_by_trust,
    numbers_of,
    reshaped,
    rows_of,
    settled,
    table_sizes,
    train,
)
from jaxprice.threads import Task

_RATE = 3e-3  # Adam's
_TRUST_TRIPS = 5000
"""The weight of the fit's losses beside those of updates. They understate the network, as a law's
errors in one half of its training trips are opposed to those in the other."""

_VISITS = (60_000, 150_000, 400_000, 1_000_000)
"""The numbers of training examples seen, rounded to whole epochs, after which to validate."""

_MOST_EPOCHS = 40
_MANY_TRIPS = 100_000
_SCORED = 1 << 16  # trips that judge and balance
FEWEST_FOR_A_NETWORK = 200  # with fewer, the network is left to learn from updates
_FEWEST_DAYS = 14  # to hold out by


class Refined(NamedTuple):
    """A fitted network, and forecasts of its training trips by one that did not see them."""

    learner: Task[Learner]  # whose last training goes on beside the fit of the traffic
    forecasts: Mixture


def _examples(
    places: Places, trips: Pickups, forecasts: Mixture, duration: PerTrip
) -> tuple[Perceptron, Examples]:
    """An untrained network and its examples. No trip counts among the others of its own pair."""
    network, rows = Perceptron.random(*table_sizes(places)), rows_of(places, trips)
    own = length_terms(trips)
    np.add.at(np.asarray(network.lengths), rows.pair, own)
    numbers = run(numbers_of, (trips, forecasts, network.lengths[rows.pair] - own), (), HOST)
    centre, sd = np.transpose([(x.mean(), x.std()) for x in numbers])
    network = network._replace(centre=centre, scale=1 / (sd + 0.05))
    numbers = network.standardised(numbers)
    return network, Examples.of(rows, numbers, forecasts, duration)


def _main_effects(places: Places, trips: Pickups, examples: Examples) -> MainEffects:
    """The features' own effects, learned day by day as updates will go on learning them."""
    effects, day = (
        MainEffects.none(places, examples.rows),
        np.asarray(trips.start.tick) // DAY_TICKS,
    )
    if not places.features.sizes:
        return effects
    order, moments = (
        np.argsort(day, kind="stable"),
        run(expected, (examples.forecast,), (), HOST),
    )
    days, first = np.unique(day[order], return_index=True)
    for _ in range(2):  # The second pass frees a large effect from the prior's shrinkage.
        effects = effects._replace(posterior_variance=np.ones_like(effects.mean))
        for number, own in zip(days.tolist(), np.split(order, first[1:]), strict=True):
            rows = examples.take(own).rows
            ratio = np.divide(examples.duration[own], moments.mean[own] * effects.factors(rows))
            effects = effects.after(
                places, rows, ratio, 1 / np.asarray(moments.variance[own]), number
            )
        predicted = moments.mean * effects.factors(examples.rows)
        np.asarray(effects.mean)[-1] += np.log(examples.duration.sum() / predicted.sum())
    return effects


def _second_half(trips: Pickups) -> Bool[np.ndarray, " trips"]:
    """Split trips in two for cross-validation: by alternate days, or else at random.

    Whole days are held out where possible, so that a feature gets no credit for one day's luck.
    """
    day = np.asarray(trips.start.tick) // DAY_TICKS
    if len(np.unique(day)) >= _FEWEST_DAYS and 0.4 < np.mean(day % 2) < 0.6:
        return day % 2 == 1
    return np.random.default_rng(0).permutation(len(day)) % 2 == 1


def _data_sufficiency(examples: Examples) -> float:
    """From 0 to 1, by the number of trips: a factor on how fast standard embeddings learn.

    The law has already fitted hours and places, so with few trips there is little left to learn.
    """
    return min(len(examples.duration) / _MANY_TRIPS, 1.0)


def _rates(places: Places, examples: Examples) -> Rates:
    features, blocks = len(places.features.sizes), len(examples.rows.embedding)
    return Rates(_RATE, [_data_sufficiency(examples)] * (blocks - features) + [1.0] * features)


def _trained(
    examples: Examples, epochs: range, rates: Rates, state: TrainState, used: np.ndarray
) -> TrainState:
    order = [np.random.default_rng(k).permutation(np.flatnonzero(used)) for k in epochs]
    return train(state, examples, np.concatenate(order), rates)


def _held_out(halves: list[TrainState], examples: Examples, second: np.ndarray) -> Corrections:
    """Each example's corrections, by the network that was trained on the other half."""
    found = np.empty((len(second), CORRECTIONS))
    for state, unseen in zip(halves, (second, ~second), strict=True):
        for some in np.array_split(np.flatnonzero(unseen), 1 + len(second) // _SCORED):
            found[some] = examples.take(some).corrections(state.network)
    usual = found.mean(0)
    for unseen in (second, ~second):  # what all trips of a half share is left to the balancing
        shift = usual - found.mean(0, where=unseen[:, None])
        np.add(found, shift, out=found, where=unseen[:, None])
    return found


def _cross_validated(
    start: TrainState, examples: Examples, second: np.ndarray, scored: np.ndarray, rates: Rates
) -> tuple[int, list[TrainState], np.ndarray]:
    """The best number of epochs, the two halves' networks after it, and their `losses_by_trust`."""
    validation, halves, done = examples.take(scored), [start, start], 0
    tried: list[tuple[float, int, list[TrainState], np.ndarray]] = []
    for epochs in np.unique(np.clip(np.array(_VISITS) // len(second), 1, _MOST_EPOCHS)).tolist():
        train_half = partial(_trained, examples, range(done, epochs), rates)
        other = Task(train_half, halves[1], second)
        halves = [train_half(halves[0], ~second), other.result()]
        losses = losses_by_trust(validation, _held_out(halves, validation, second[scored]))
        tried.append((best_trust(losses)[1], epochs, halves, losses))
        done = epochs
    return min(tried, key=lambda own: own[0])[1:]


def _settled(forecast: Mixture, corrections: Corrections, duration: PerTrip) -> Settled:
    return settled(reshaped(forecast, corrections), duration)


def fit_network(places: Places, trips: Pickups, forecasts: Mixture, duration: PerTrip) -> Refined:
    """The network over a law's cross-fitted `forecasts`."""
    forecasts = jax.tree.map(lambda x: np.asarray(x, float), forecasts)
    network, examples = _examples(places, trips, forecasts, duration)
    day = float(np.quantile(trips.start.tick, 0.99)) // DAY_TICKS
    learner = Learner.starting(network, _main_effects(places, trips, examples), day)
    level = learner.effects.factors(examples.rows)
    if len(duration) < FEWEST_FOR_A_NETWORK:
        return Refined(Task(lambda: learner), slowed(forecasts, level))

    examples = examples._replace(duration=duration / level)
    second, rates = _second_half(trips), _rates(places, examples)
    scored = np.sort(np.random.default_rng(0).permutation(len(duration))[:_SCORED])
    epochs, halves, losses = _cross_validated(learner.trainee, examples, second, scored, rates)
    validation, trust = examples.take(scored), best_trust(losses)[0]
    everyone, sufficiency = np.ones(len(duration), bool), _data_sufficiency(examples)
    trainee = Task(_trained, examples, range(epochs), rates, learner.trainee, everyone)
    held_out = _held_out(halves, examples, second)
    held_out *= trust

    def settle(shift: np.ndarray | float) -> Settled:
        return run(
            _settled, (validation.forecast, held_out[scored] + shift, validation.duration), (), HOST
        )

    held_out += fair_shift(settle)
    paid, usual = settle(0), held_out[scored].mean(0)

    def finished() -> Learner:
        fitted = trainee.result()
        return learner._replace(
            trainee=fitted,
            feedback=learner.feedback.fitted(paid, validation.rows, sufficiency),
            losses=losses * min(1, _TRUST_TRIPS / len(scored)),
            offset=usual - trust * validation.corrections(fitted.network).mean(0),
        )

    forecasts = slowed(run(reshaped, (forecasts, held_out), (), HOST), level)
    return Refined(Task(finished), forecasts)
