"""The paper's baseline: the two-state hidden Markov model of Woodard et al. (2017).

An edge's log speed is the trip's own effect, plus a normal term whose mean and SD depend on a
hidden state, congested or free. The state is a Markov chain along the route. Parameters belong to
an (edge, bin) seen often enough; the others share their bin's. It is fitted by expectation and
conditional maximisation, with trip effects at their posterior modes.
"""

from typing import NamedTuple

import numpy as np

from calibrate.edges import TrainingRoutes
from jaxprice.laws import SHORTEST_EDGE, Network
from jaxprice.tables import WEEK_MS, TimeBins, Trips, bin_at

ENOUGH = 30
ROUNDS = 25


class HiddenMarkov(NamedTuple):
    """A fitted model. State 0 is congested."""

    network: Network
    bins: TimeBins
    unit: np.ndarray  # [edges + 1, bins] which row of the parameters applies
    mean: np.ndarray  # [units, 2] of log speed
    sd: np.ndarray  # [units, 2]
    initial: np.ndarray  # [units, 2]
    transition: np.ndarray  # [units, 2, 2] from the last edge's state
    trip_sd: float

    def sample(self, trips: Trips, draws: int, seed: int) -> np.ndarray:
        """Durations `[trips, draws]`, each draw on its own clock."""
        routes, random = self.network.encode(trips), np.random.default_rng(seed)
        effect = random.normal(0, self.trip_sd, (len(trips), draws))
        elapsed, state = np.zeros_like(effect), np.zeros(effect.shape, int)
        for step in range(int(routes.count.max())):
            on = np.flatnonzero(routes.count > step)
            row = (routes.first[on] + step)[:, None]
            clock = (routes.start[on, None] + 1000 * elapsed[on]) % WEEK_MS
            unit = self.unit[routes.edge[row], bin_at(self.bins, clock.astype(int))]
            free = self.transition[unit, state[on], 1] if step else self.initial[unit, 1]
            now = state[on] = (random.random(unit.shape) < free).astype(int)
            log_speed = effect[on] + random.normal(self.mean[unit, now], self.sd[unit, now])
            elapsed[on] += routes.length[row] * np.exp(-log_speed)
        return elapsed


def _posterior(
    model: HiddenMarkov, unit: np.ndarray, speed: np.ndarray, steps: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each row's state, and of each pair with the row before, by forward–backward."""
    sd, move = model.sd[unit], model.transition[unit]
    likely = np.exp(-0.5 * ((speed[:, None] - model.mean[unit]) / sd) ** 2) / sd + 1e-100
    forward, backward = model.initial[unit] * likely, np.ones_like(likely)
    pairs = np.zeros_like(move)
    for rows in steps:
        before = forward[rows - 1] / forward[rows - 1].sum(1, keepdims=True)
        pairs[rows] = before[:, :, None] * move[rows] * likely[rows, None]
        forward[rows] = pairs[rows].sum(1)
    for rows in reversed(steps):
        ahead = (move[rows] * (likely[rows] * backward[rows])[:, None]).sum(2)
        backward[rows - 1] = ahead / ahead.sum(1, keepdims=True)
    states, pairs = forward * backward, pairs * backward[:, None]
    pairs /= pairs.sum((1, 2), keepdims=True).clip(1e-300)
    return states / states.sum(1, keepdims=True), pairs


def fit_hidden_markov(trips: Trips, bins: TimeBins) -> HiddenMarkov:
    """Fit the baseline to an edge table."""
    seen = TrainingRoutes.of(trips, bins)
    trip, first, count = trips.trip_of_edge, trips.first, trips["edge_count"]
    visits = np.zeros((len(seen.network.edges) + 1, len(bins)), int)
    np.add.at(visits, (seen.routes.edge, seen.bin), 1)
    often = visits >= ENOUGH
    own_unit = len(bins) - 1 + often.cumsum().reshape(often.shape)
    table = np.where(often, own_unit, np.arange(len(bins)))
    unit, units = table[seen.routes.edge, seen.bin], len(bins) + often.sum()
    speed = np.log(np.maximum(seen.routes.length, SHORTEST_EDGE) / seen.seconds.clip(0.01))
    steps = [first[count > step] + step for step in range(1, count.max())]

    def by_unit(per_row: np.ndarray) -> np.ndarray:
        sums = [np.bincount(unit, x, units) for x in per_row.reshape(len(unit), -1).T]
        return np.stack(sums, 1).reshape(units, *per_row.shape[1:])

    def shares(counts: np.ndarray) -> np.ndarray:
        return (counts + 0.5) / (counts + 0.5).sum(-1, keepdims=True)

    usual = (by_unit(speed) + 1e-3 * speed.mean()) / (np.bincount(unit, minlength=units) + 1e-3)
    start = usual[:, None] + speed.std() * np.array([-0.7, 0.3])
    sticky = np.tile([[0.7, 0.3], [0.2, 0.8]], (units, 1, 1))
    sd = np.full((units, 2), speed.std() / 2 + 1e-3)
    model = HiddenMarkov(seen.network, bins, table, start, sd, sticky[:, 1], sticky, trip_sd=0.1)
    effect, opening = np.zeros(len(trips)), np.isin(np.arange(len(unit)), first)[:, None]
    for _ in range(ROUNDS):
        own = speed - effect[trip]
        states, pairs = _posterior(model, unit, own, steps)
        weight = by_unit(states) + 0.1  # a tenth of a visit keeps an empty state in place
        mean = (by_unit(states * own[:, None]) + 0.1 * start) / weight
        squares = by_unit(states * (own[:, None] - mean[unit]) ** 2)
        variance = (squares + 0.1 * speed.var()) / weight + 1e-6
        sure = states / variance[unit]
        precision = np.bincount(trip, sure.sum(1)) + model.trip_sd**-2
        effect = np.bincount(trip, (sure * (speed[:, None] - mean[unit])).sum(1)) / precision
        model = model._replace(
            mean=mean,
            sd=np.sqrt(variance),
            initial=shares(by_unit(states * opening)),
            transition=shares(by_unit(pairs)),
            trip_sd=float(np.sqrt((effect**2 + 1 / precision).mean())),
        )
    return model
