"""Fair prices for a blank cell or an unseen category, which the training trips could not teach.

Such a trip is like any other whose value is hidden. So each column is hidden in turn, and the cell
for "unknown" is moved until its quotes cover what the quotes that saw the column expect to pay.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, Hardware, compiled, run
from jaxprice.laws import Law
from jaxprice.learning import (
    DISTANCE,
    DURATION,
    ENDS,
    Corrector,
    Joint,
    Pickups,
    Places,
    described,
    premium_at,
    reshaped,
    usual,
)
from jaxprice.pricing import Forecaster, joint
from jaxprice.tables import POINTS, Trips

_SAMPLE, _STEPS = 4096, 3
_ENOUGH_TO_LEARN = 0.02
"""The share of training trips that were unknown themselves, from which they have taught the fit."""


class Hidden(NamedTuple):
    """Some trips with a column unknown."""

    pickups: Pickups
    forecast: Joint  # by the law alone
    rows: range  # of the lasting cells that stand for that


def _hidden(trips: Trips, alone: Forecaster, places: Places, forecast: Joint) -> Iterator[Hidden]:
    pickups, grid = places.encode(trips), places.lasting
    if ("blanks",) in grid.crosses:
        for ends in (ENDS[:1], ENDS[1:], ENDS):
            blind = trips.without(*ends, *(x for end in ends for x in POINTS[end]))
            blanks = places.encode(blind).blanks
            if np.mean(pickups.blanks == blanks.min()) < _ENOUGH_TO_LEARN:
                row = grid.span(("blanks",)).start + int(blanks.min())
                yield Hidden(places.encode(blind), alone.run(joint, blind), range(row, row + 1))
    for k, feature in enumerate(places.features.columns):
        positions, first = np.array(pickups.features), grid.span((f"feature {k}",)).start
        for unknown in filter(None, feature.unknown_rows):
            if np.isin(positions[:, k], unknown).mean() < _ENOUGH_TO_LEARN:
                changed = np.where(np.arange(positions.shape[1]) == k, unknown.start, positions)
                rows = range(first + unknown.start, first + unknown.stop)
                yield Hidden(pickups._replace(features=changed), forecast, rows)


def _quoted(pickups: Pickups, forecast: Joint, corrector: Corrector, *, places: Places) -> Joint:
    corrections = usual(described(pickups, forecast, places=places), corrector)
    return compiled(reshaped)(forecast, corrections)


def _shortfall(informed: Mixture, blind: Mixture) -> np.ndarray:
    """The logarithms of the factors that `blind` quotes need, on their level and their spread."""
    level = informed.mean.sum() / blind.mean.sum()
    paid = run(premium_at, (informed, level * blind.mean), (), HOST).sum()
    premium = level * run(premium_at, (blind, blind.mean), (), HOST).sum()
    return np.log([level, (paid + 1) / (premium + 1)])


def fair_to_unknowns(corrector: Corrector, trips: Trips, law: Law, places: Places) -> Corrector:
    """With the cells that make the mean and the premium at the money right, for each column."""

    def quoted(pickups: Pickups, forecast: Joint) -> Joint:
        found: Joint = run(
            _quoted, (pickups, forecast), (corrector,), HOST, staged=True, places=places
        )
        return found

    trips = trips.take(np.sort(np.random.default_rng(0).permutation(len(trips))[:_SAMPLE]))
    alone, table = Forecaster(law, Hardware()), np.array(corrector.lasting)
    corrector, forecast = replace(corrector, lasting=table), alone.run(joint, trips)
    outcomes = [DURATION, DISTANCE] if places.forecasts_distance else [DURATION]
    informed = quoted(places.encode(trips), forecast)
    for pickups, own, rows in _hidden(trips, alone, places, forecast):
        for _ in range(_STEPS):
            blind = quoted(pickups, own)
            for name in outcomes:
                channels = [corrector.channels.index(f"{name}_{x}") for x in ("level", "spread")]
                change = _shortfall(informed.marginal(name), blind.marginal(name))
                table[rows.start : rows.stop, 0, channels] += change
    return corrector
