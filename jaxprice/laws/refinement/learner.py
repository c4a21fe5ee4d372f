"""A network that goes on learning as trips finish, with its feedback, a day at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, run
from jaxprice.kernel import PerTrip, Tensor, take_rows
from jaxprice.laws.refinement.effects import MainEffects
from jaxprice.laws.refinement.feedback import Feedback, as_corrections
from jaxprice.laws.refinement.inputs import (
    TableRows,
    length_terms,
    numbers_of,
    rows_of,
    table_sizes,
)
from jaxprice.laws.refinement.perceptron import ROUTE_WIDTH, Perceptron
from jaxprice.laws.refinement.reshaping import CORRECTIONS, LEVEL, UNITS, Corrections
from jaxprice.laws.refinement.training import Examples, Rates, TrainState, losses, train
from jaxprice.laws.traffic.places import Pickups, Places

TRUSTS = np.linspace(0, 1, 5)
"""Factors on the network's corrections, whose losses are kept so that the best can be found."""

_MEMORY_TRIPS = 50_000  # over which those losses fade
_RATE = 1.2e-3  # Adam's
_MOST_LOSS = 5.0
_MOST_TRIPS = 1 << 14  # that the network is trained on in a day
_TAKEOVER_DAYS = 90  # in which a lasting change in the city's level passes to the network
_ROW_MEMORY_DAYS = 365  # so that a row's steps do not shrink for ever


def losses_by_trust(examples: Examples, corrections: Corrections) -> Float[np.ndarray, " trusts"]:
    """The total loss on some examples, for each of the `TRUSTS`.

    A trust scales how far each trip's corrections lie from their mean. Each trip's loss is taken
    relative to its loss with no corrections, and is clipped so that no one trip decides.
    """
    usual, (_, _, forecast, *seen) = np.mean(corrections, 0), examples
    each = run(_losses_by_trust, (forecast, corrections, *seen), (usual,), HOST)
    return np.nansum((each[:, 1:] - each[:, :1]).clip(-_MOST_LOSS, _MOST_LOSS), 0)


def _losses_by_trust(
    forecast: Mixture, corrections: Corrections, duration: PerTrip, scale: PerTrip, usual: Tensor
) -> Float[Tensor, "trips tries"]:
    """With no corrections, and then with each trust."""
    tried = [
        0 * corrections,
        *(usual[None] + x * (corrections - usual[None]) for x in TRUSTS.tolist()),
    ]
    return jax.lax.map(lambda own: losses(forecast, own, duration, scale), jnp.stack(tried)).T


def best_trust(losses: Float[Tensor, " trusts"]) -> tuple[float, float]:
    """The trust with the least loss, and that loss, by a parabola through the nearest three."""
    best = int(np.argmin(losses))
    near = slice(first := min(max(best - 1, 0), len(TRUSTS) - 3), first + 3)
    curvature, slope, _ = parabola = np.polyfit(TRUSTS[near], losses[near], 2)
    trust = np.clip(-slope / (2 * curvature), 0, 1) if curvature > 0 else TRUSTS[best]
    return float(trust), float(np.polyval(parabola, trust))


class Learner(NamedTuple):
    """The state of a traffic layer's network at a midnight."""

    trainee: TrainState
    losses: Float[Tensor, " trusts"]  # see `losses_by_trust`, on trips before it learned from them
    offset: Float[Tensor, " corrections"]  # for all trips
    effects: MainEffects
    feedback: Feedback

    @classmethod
    def starting(cls, network: Perceptron, effects: MainEffects, day: float) -> "Learner":
        """A learner on the last day of the training trips, with no losses on record yet."""
        zeros = np.zeros(len(TRUSTS)), np.zeros(CORRECTIONS)
        return cls(
            TrainState.starting(network), *zeros, effects, Feedback.none(len(effects.mean), day)
        )

    @classmethod
    def blank(cls, places: Places) -> "Learner":
        """An untrained learner, with the array shapes that these places call for."""
        return cls.starting(
            Perceptron.random(*table_sizes(places)), MainEffects.none(places, None), 0
        ).with_routes()

    def with_routes(self) -> "Learner":
        """With a table of route embeddings at zero, which updates then learn.

        A fit learns none, because the law has already fitted each route.
        """
        routes = np.zeros((len(self.trainee.route_squares), ROUTE_WIDTH))
        network = self.trainee.network._replace(routes=routes)
        return self._replace(trainee=self.trainee._replace(network=network))

    @property
    def trust(self) -> float:
        """The factor on the network's outputs that has lately had the least loss."""
        return best_trust(self.losses)[0]

    def without_feedback(self, outputs: Corrections, rows: TableRows) -> Corrections:
        """The corrections whose errors the traffic follows, from the network's own outputs."""
        found = self.trust * np.asarray(outputs) + self.offset
        found[:, LEVEL] += np.log(self.effects.factors(rows)) / UNITS[LEVEL]
        return found

    @property
    def quoting(self) -> Perceptron:
        """The network that quotes use. Its weights hold the trust, the effects and the feedback."""
        by_row = as_corrections(self.feedback.mean)
        by_row[:, LEVEL] += self.effects.mean / UNITS[LEVEL]
        return self.trainee.network.scaled(self.trust, by_row).shifted(self.offset + by_row[-1])

    def examples(
        self, places: Places, trips: Pickups, forecast: Mixture, duration: PerTrip
    ) -> Examples:
        """Finished trips as training examples, with the network's inputs for each."""
        network, rows = self.trainee.network, rows_of(places, trips)
        numbers = run(
            numbers_of, (trips, forecast, take_rows(network.lengths, rows.pair)), (), HOST
        )
        return Examples.of(rows, network.standardised(numbers), forecast, duration)

    def corrections(self, places: Places, trips: Pickups, forecast: Mixture) -> Corrections:
        """The `quoting` network's corrections to a law's forecasts, computed on the host."""
        return self.examples(places, trips, forecast, forecast.mean).corrections(self.quoting)

    def trained(
        self, examples: Examples, outputs: Corrections, trips: Pickups, day: int, city: float
    ) -> "Learner":
        """After one more day's trips, with the city's level and the `effects` divided out.

        `outputs` are the network's for those examples, before it has learned from them.

        The level that all trips share is the city filter's to follow, so training leaves it as it
        was. It only takes over a little of `city`, that filter's slow factor on durations. Without
        this the two could drift apart for ever, each cancelling the other.
        """
        old, lengths = self.trainee, np.array(self.trainee.network.lengths)
        np.add.at(lengths, examples.rows.pair, length_terms(trips))
        order = np.random.default_rng(day).permutation(len(examples.duration))[:_MOST_TRIPS]
        examples, outputs = examples.take(order), outputs[order]

        before = self.trust * outputs.mean(0)
        scores = losses_by_trust(examples, outputs - outputs.mean(0) + before + self.offset)
        scores += np.exp(-len(order) / _MEMORY_TRIPS) * self.losses

        kept = np.exp(-1 / _ROW_MEMORY_DAYS)
        trainee = old._replace(
            network=old.network._replace(lengths=lengths),
            embedding_squares=kept * old.embedding_squares,
            route_squares=kept * old.route_squares,
        )
        rates = Rates(_RATE, [1.0] * len(examples.rows.embedding), centring=1.0)
        trainee = train(trainee, examples, np.arange(len(order)), rates)
        found = self._replace(trainee=trainee, losses=scores)
        moved = found.trust * examples.corrections(trainee.network).mean(0) - before
        step = np.log(city) / (UNITS[LEVEL] * _TAKEOVER_DAYS) - moved[LEVEL]
        return found._replace(offset=self.offset + step * (np.arange(CORRECTIONS) == LEVEL))
