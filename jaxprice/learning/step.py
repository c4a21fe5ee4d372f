"""One day of learning, as a pure function. A fit, an update and a history all repeat it.

    corrections = network(trip) + Σ lasting cells + Σ recent cells + loading · city factors
    forecast    = reshaped(law(trip), corrections)

The recent cells and the city are the traffic, which follows trips tick by tick. At midnight, the
day's trips are settled against the quotes made at their pickups. The network and the lasting cells
then learn from the same errors, so neither has cause to undo the other.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxprice.compute import compiled
from jaxprice.kernel import PerTrip, Tariff, Tensor, in_tiles, total
from jaxprice.learning import cells
from jaxprice.learning.cells import CellFilter, Cells
from jaxprice.learning.city import FAST_FACTORS, News
from jaxprice.learning.conditions import Conditions, conditions_after, conditions_during
from jaxprice.learning.corrections import DURATION, Corrections, Joint, added, aspect_of, reshaped
from jaxprice.learning.feedback import (
    ByChannel,
    Settled,
    credence,
    daily_sds,
    feedback,
    odds_errors,
    settled,
    stacked,
)
from jaxprice.learning.inputs import Covariates, Described, length_terms
from jaxprice.learning.outcomes import Outcomes, Residuals
from jaxprice.learning.perceptron import UNITS, Perceptron, as_corrections
from jaxprice.learning.places import Places
from jaxprice.learning.response import Response
from jaxprice.learning.traffic import Timeline, Traffic, TrafficModel, follow
from jaxprice.learning.training import Examples, Rates, TrainState, train
from jaxprice.learning.volatility import next_volatility
from jaxprice.meters import Chances, Charged

RATES = Rates(standard=0.05, centring=1.0)
_TAUGHT_TO_NETWORK = ("level", "spread")  # by updates. The contrast is left to its one cell
_TILE_ROWS = 512


class Parameters(NamedTuple):
    """What a fit decides, and no later trip changes."""

    lasting: CellFilter  # with one memory, and a channel for each correction that it makes
    traffic: dict[str, TrafficModel]  # by outcome
    responses: dict[str, Response]
    rates: Tariff | None  # see `fare_of`; None unless the distance is followed

    def initial(self, places: Places, network: TrainState | None) -> "State":
        """The state before any trip."""
        traffic = {name: x.initial(places.recent.cells) for name, x in self.traffic.items()}
        return State(network, self.lasting.initial(places.lasting.cells), traffic)


class State(NamedTuple):
    """All that has been learned by some midnight."""

    network: TrainState | None
    lasting: Cells
    traffic: dict[str, Traffic]  # by outcome


class Day(NamedTuple):
    """The trips that ended on one day, in order, and then some padding."""

    size: Int[Tensor, ""]  # without the padding
    tick: Int[Tensor, " trips"]  # at which each was known to have ended
    trips: Described
    seen: Outcomes
    is_new: PerTrip  # 0 if the fit has learned from it, and otherwise 1
    chances: Chances | None = None
    charged: Charged | None = None  # if quotes are to be settled on those; see `settled`

    @property
    def used(self) -> PerTrip:
        """1 for a trip, and 0 for padding or for a record that is kept only for its fare."""
        is_sound = (jnp.arange(len(self.tick)) < self.size) & (self.seen.duration > 0)
        return is_sound.astype(self.is_new.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Corrector:
    """What quotes read of the network and the lasting cells."""

    network: Perceptron | None
    lasting: Float[Tensor, "*stacked cells 1 channels"]
    channels: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, parameters: Parameters, state: State) -> "Corrector":
        """From a state, or from some that are stacked."""
        network = state.network.network if state.network else None
        return cls(network, state.lasting.mean, parameters.lasting.channels)

    @property
    def names(self) -> list[str]:
        """Of the corrections that it makes."""
        outputs = self.network.dense.last.shape[-1] if self.network else 0
        return [*dict.fromkeys([*list(UNITS)[:outputs], *self.channels])]

    def by_cells(self, trips: Described) -> Corrections:
        """The lasting cells' corrections."""
        sums = cells.summed(self.lasting[:, 0], trips.lasting_rows)
        return {name: sums[:, k] for k, name in enumerate(self.channels)}

    def __call__(self, trips: Described) -> Corrections:
        """Each trip's corrections in usual traffic."""
        if self.network is None:
            return self.by_cells(trips)
        given = self.network.numbers(trips), trips.rows
        outputs = in_tiles(lambda own, x: x.outputs(*own), given, self.network, _TILE_ROWS)
        return added(as_corrections(outputs), self.by_cells(trips))


@compiled
def usual(trips: Described, corrector: Corrector) -> Corrections:
    """Each trip's corrections in usual traffic."""
    return corrector(trips)


@compiled
def residuals(
    forecast: Joint, corrections: Corrections, seen: Outcomes, *, outcomes: tuple[str, ...]
) -> dict[str, Residuals]:
    """Some outcomes against their corrected forecasts."""
    found = reshaped(forecast, corrections)
    return {name: Residuals.of(found.marginal(name), seen.of(name)) for name in outcomes}


def conditions_for(
    parameters: Parameters,
    traffic: dict[str, Timeline] | dict[str, Traffic],
    trips: Described,
    tick: Int[Tensor, " trips"],
) -> dict[str, Conditions]:
    """The conditions for trips that are quoted at some ticks of a day, or after all its trips."""
    pickups = trips.recent_rows, trips.pickups.start
    return {
        name: conditions_during(parameters.traffic[name], own, *pickups, tick)
        if isinstance(own, Timeline)
        else conditions_after(parameters.traffic[name], own, *pickups)
        for name, own in traffic.items()
    }


def response_to(
    known: dict[str, Conditions], covariates: Covariates, parameters: Parameters
) -> Corrections:
    """The traffic's corrections."""
    return added(*(parameters.responses[name](name, x, covariates) for name, x in known.items()))


@compiled
def _quoted(
    parameters: Parameters, usual: Corrections, known: dict[str, Conditions], covariates: Covariates
) -> Corrections:
    return added(usual, response_to(known, covariates, parameters))


@compiled
def _errors(
    parameters: Parameters,
    slow: dict[str, Tensor],
    day: Day,
    usual: Corrections,
    quoted: Corrections,
    residuals: dict[str, Residuals],
    paid: Settled,
) -> ByChannel:
    """The feedback from a day's trips. `slow` has the city's factors at the midnight before."""
    levels, shared = {}, {}
    for name, own in residuals.items():
        traffic = quoted[f"{name}_level"] - usual[f"{name}_level"]
        weight = day.used * own.weight / parameters.traffic[name].city.noise
        levels[name] = own._replace(ratio=own.ratio * jnp.exp(-traffic), weight=weight)
        shared[name] = (weight * traffic).sum() / (weight.sum() + 1e-30)
        shared[name] -= slow[name][FAST_FACTORS:].sum()
    errors = feedback(levels, paid, day.seen, day.used)
    # The city's filter would otherwise hide what a whole day shares, such as a holiday.
    for name, by_all in shared.items():
        value, weight = errors[f"{name}_level"]
        errors[f"{name}_level"] = value + by_all, weight
    # The fit has learned from its own trips, which now only make the cells more certain.
    share = day.is_new * credence(levels.values())
    errors = {name: (share * value, weight) for name, (value, weight) in errors.items()}
    if day.chances is not None:
        errors |= odds_errors(day.chances, quoted)
    return errors


@compiled
def _lasting_after(model: CellFilter, before: Cells, day: Day, errors: ByChannel) -> Cells:
    before = cells.drift(model, before, day.tick[0].astype(before.tick.dtype))
    given = jnp.stack(day.trips.lasting_rows), stacked(errors, model.channels)
    return cells.condition_in_turn(before, model.variance, *given, *daily_sds(model.channels))


def _squared_error(outputs: Tensor, targets: ByChannel) -> PerTrip:
    found = as_corrections(outputs)
    return total(0.5 * weight * (found[k] - target) ** 2 for k, (target, weight) in targets.items())


@compiled
def _network_after(state: TrainState, day: Day, errors: ByChannel, rates: Rates) -> TrainState:
    trips, network, weight = day.trips, state.network, day.is_new * day.used
    numbers = network.numbers(trips)
    before = as_corrections(network.outputs(numbers, trips.rows))
    taught = [name for name in errors if name in before and aspect_of(name) in _TAUGHT_TO_NETWORK]
    targets = {name: (before[name] + errors[name][0], errors[name][1]) for name in taught}
    added_lengths = weight[:, None] * length_terms(trips.pickups)
    lengths = jnp.asarray(network.lengths).at[trips.rows.pair].add(added_lengths)
    state = state._replace(network=network._replace(lengths=lengths))
    return train(state, Examples(trips.rows, numbers, targets, weight), rates, loss=_squared_error)


@compiled
def _volatility(parameters: Parameters, news: News, day: Day, trips: Residuals) -> Tensor:
    exposure = parameters.responses[DURATION].payout_exposure(day.trips.covariates)
    dynamics = parameters.traffic[DURATION].city
    return next_volatility(dynamics, news, day.tick, trips, exposure, day.size)


def step(parameters: Parameters, state: State, day: Day) -> tuple[State, dict[str, Timeline]]:
    """The state after one more day's trips, and what was known of the traffic during that day."""
    trips, traffic, timelines = day.trips, dict[str, Traffic](), dict[str, Timeline]()
    corrections = usual(trips, Corrector.of(parameters, state))
    left = residuals(trips.forecast, corrections, day.seen, outcomes=tuple(sorted(state.traffic)))
    for name, model in parameters.traffic.items():
        given = day.tick, trips.recent_rows, left[name], day.size
        traffic[name], timelines[name] = follow(model, state.traffic[name], *given)
    volatility = _volatility(parameters, state.traffic[DURATION].news, day, left[DURATION])
    news, recent = traffic[DURATION]
    traffic[DURATION] = Traffic(news._replace(volatility=volatility), recent)

    at_pickup = compiled(conditions_for)(parameters, timelines, trips, trips.pickups.start.tick)
    quoted = _quoted(parameters, corrections, at_pickup, trips.covariates)
    paid = compiled(settled)(trips.forecast, quoted, day.seen, day.charged, parameters.rates)
    slow = {name: x.news.city.mean for name, x in state.traffic.items()}
    errors = _errors(parameters, slow, day, corrections, quoted, left, paid)

    lasting = _lasting_after(parameters.lasting, state.lasting, day, errors)
    network = _network_after(state.network, day, errors, RATES) if state.network else None
    return State(network, lasting, traffic), timelines
