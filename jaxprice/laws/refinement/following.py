"""The neural network's two steps in a day of a traffic replay.

First it corrects the forecasts of the day's trips, and the traffic layer follows the errors that
remain. At midnight it is trained on those trips, and its feedback is updated from their payouts.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, run
from jaxprice.kernel import PerTrip
from jaxprice.laws.refinement.feedback import Feedback, Settled, settled
from jaxprice.laws.refinement.learner import Learner
from jaxprice.laws.refinement.reshaping import Corrections, reshaped
from jaxprice.laws.refinement.training import Examples
from jaxprice.laws.traffic.evidence import Evidence
from jaxprice.laws.traffic.finished import Expected, Finished, expected
from jaxprice.laws.traffic.layer import Traffic, adjust
from jaxprice.laws.traffic.places import NO_PLACES, Pickups, Places
from jaxprice.laws.traffic.state import Day, TrafficState, usual_level


class NewTrips(NamedTuple):
    """Those of a day's finished trips that the network has not been trained on."""

    is_new: Bool[np.ndarray, " day"]
    trips: Finished
    examples: Examples
    outputs: Corrections  # of the network, before it learns from them


def _expected(forecast: Mixture, corrections: Corrections) -> Expected:
    return expected(reshaped(forecast, corrections))


def refined(
    places: Places, learner: Learner | None, trips: Finished
) -> tuple[Finished, NewTrips | None]:
    """A day's trips with the errors that the network leaves, which the traffic then follows."""
    if learner is None or trips.alone is None or not trips.alone.weights.any():
        return trips, None
    is_new = np.asarray(trips.alone.weights.sum(1) > 0)
    new = trips.take(is_new)
    assert new.alone is not None
    duration = new.ratio * np.maximum(new.alone.mean, 1.0)
    examples = learner.examples(places, new.pickups, new.alone, duration)
    outputs = examples.corrections(learner.trainee.network)
    predicted = run(
        _expected, (new.alone, learner.without_feedback(outputs, examples.rows)), (), HOST
    )
    errors = np.stack([trips.ratio, trips.variance, trips.deviation])
    errors[:, is_new] = duration / predicted.mean, predicted.variance, predicted.deviation
    found = trips._replace(ratio=errors[0], variance=errors[1], deviation=errors[2])
    return found, NewTrips(is_new, new, examples, outputs)


def _settled(
    forecast: Mixture, trips: Pickups, known: Evidence, duration: PerTrip, layer: Traffic
) -> Settled:
    assert known.corrections is not None
    forecast, lead = reshaped(forecast, known.corrections), jnp.zeros_like(duration)
    return settled(adjust(layer, forecast, trips, lead, known).duration, duration)


def trained(places: Places, state: TrafficState, day: Day, new_trips: NewTrips) -> Learner:
    """The state's learner after a day, but for its feedback."""
    assert state.learner is not None
    (is_new, trips, examples, outputs), old = new_trips, state.learner
    rows, usual = examples.rows, max(usual_level(state), 0.1)
    city = np.maximum(1 + day.city.mean.sum(1), 0.1)[day.ticks.searchsorted(trips.tick)]
    examples = examples._replace(duration=examples.duration / (city * old.effects.factors(rows)))
    ratio, weight = day.ratio[is_new] / usual, day.weight[is_new]
    return old.trained(examples, outputs, trips.pickups, day.number, usual)._replace(
        effects=old.effects.after(places, rows, ratio, weight, day.number)
    )


def fed_back(
    layer: Traffic, learner: Learner, day: Day, new_trips: NewTrips, known: Evidence
) -> Feedback:
    """The learner's feedback after a day. `known` is what a quote knew at each trip's pickup."""
    examples, pickups = new_trips.examples, new_trips.trips.pickups._replace(features=None)
    known = known._replace(corrections=examples.corrections(learner.quoting))
    paid = run(
        _settled,
        (examples.forecast, pickups, known, examples.duration),
        (replace(layer.for_quotes(replayed=True), places=NO_PLACES),),
        HOST,
    )
    return learner.feedback.after(paid, examples.rows, day.number)
