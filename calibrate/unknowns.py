"""Fair prices for a blank cell or an unseen value, which the training trips could not teach.

Such a trip is like any other whose value is hidden. So each column is hidden in turn, and the row
for "unknown" is moved until its quotes cover what the quotes that saw the column expect to pay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, Hardware, run
from jaxprice.kernel import PerTrip, expect, tail_mean
from jaxprice.laws import LEVEL, SPREAD, Law, Learner, Pickups, Places, reshaped, rows_of
from jaxprice.pricing import Forecaster
from jaxprice.tables import Trips

_SAMPLE, _STEPS = 4096, 3
_ENOUGH_TO_LEARN = 0.02
"""The share of training trips that were unknown themselves, from which they have taught the row."""


class Hidden(NamedTuple):
    """Some trips with one column unknown."""

    pickups: Pickups
    forecast: Mixture  # by the law alone
    rows: Int[np.ndarray, " rows"]  # of the embeddings, which stand for that


def _forecast(trips: Trips, law: Law) -> Mixture:
    """With none of the warnings about what these trips lack."""
    return Forecaster(law, Hardware())(trips).duration


def _hidden(trips: Trips, law: Law, places: Places, forecasts: Mixture) -> Iterator[Hidden]:
    pickups = places.encode(trips)
    own_rows = np.stack(rows_of(places, pickups).embedding, 1)

    def hidden(changed: Pickups, forecasts: Mixture, count: int = 1) -> Iterator[Hidden]:
        new_rows = np.stack(rows_of(places, changed).embedding, 1)
        for block in np.flatnonzero((new_rows != own_rows).any(0)):
            rows = new_rows[0, block] + np.arange(count)
            if np.isin(own_rows[:, block], rows).mean() < _ENOUGH_TO_LEARN:
                yield Hidden(changed, forecasts, rows)

    for end in ("origin", "destination"):
        if end in trips.columns:
            yield from hidden(places.encode(trips.without(end)), _forecast(trips.without(end), law))
    for k, feature in enumerate(places.features.columns):
        for unknown in filter(None, feature.unknown_rows):
            positions = np.array(pickups.features)
            positions[:, k] = unknown.start
            yield from hidden(pickups._replace(features=positions), forecasts, len(unknown))


def _excess(duration: Mixture, strike: PerTrip) -> PerTrip:
    return expect(duration, lambda mean, variance: tail_mean(mean - strike, variance, 0 * strike))


def fair_to_unknowns(learner: Learner, trips: Trips, law: Law, places: Places) -> Learner:
    """With the feedback that makes the mean and the premium at the money right, for each column."""

    def quoted(pickups: Pickups, alone: Mixture) -> Mixture:
        return run(reshaped, (alone, learner.corrections(places, pickups, alone)), (), HOST)

    trips = trips.take(np.sort(np.random.default_rng(0).permutation(len(trips))[:_SAMPLE]))
    forecasts, feedback = _forecast(trips, law), np.array(learner.feedback.mean)
    learner = learner._replace(feedback=learner.feedback._replace(mean=feedback))
    informed = quoted(places.encode(trips), forecasts)
    for pickups, alone, rows in _hidden(trips, law, places, forecasts):
        for _ in range(_STEPS):
            blind = quoted(pickups, alone)
            level = informed.mean.sum() / blind.mean.sum()
            paid = run(_excess, (informed, level * blind.mean), (), HOST).sum()
            premium = level * run(_excess, (blind, blind.mean), (), HOST).sum()
            feedback[rows, LEVEL] += np.log(level)
            feedback[rows, SPREAD] += np.sinh(np.log((paid + 1) / (premium + 1)))
    return learner
