"""Fit the learner over a law, to forecasts of the training trips that did not see them.

The network and the lasting cells are fitted with no regard to time. The learner then steps through
the training days as an update would, and its response to traffic is fitted to what it knew.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from calibrate.balancing import Sample, balanced, feature_priors, shape_priors
from calibrate.estimation import Estimator
from calibrate.fares import FittedMeter
from calibrate.network import fit_network
from calibrate.odds import fitted_odds
from calibrate.recipes import Fitted
from calibrate.traffic import (
    even_response,
    fit_dynamics,
    fit_exposure,
    fit_recent_variance,
    fit_response,
)
from calibrate.unknowns import fair_to_unknowns
from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, Hardware, concatenate, run
from jaxprice.kernel import QUEBEC, Tariff, Tensor
from jaxprice.laws import Law, without_estimates
from jaxprice.learning import (
    DISTANCE,
    DURATION,
    NEW_PAIR,
    PLAIN,
    WITH_ETA,
    CellFilter,
    Conditions,
    Corrections,
    Corrector,
    Described,
    Finished,
    Grid,
    Joint,
    Learner,
    Live,
    Outcomes,
    Parameters,
    Places,
    Refinement,
    Replay,
    Residuals,
    State,
    TrafficModel,
    TrainState,
    added,
    as_corrections,
    cells,
    described,
    priors,
    rate_codes,
    residuals,
    response_to,
    usual,
)
from jaxprice.meters import ODDS, Chances, Charges, Kinds
from jaxprice.pricing import Forecaster, joint, observe_fares, only_for, warn_if_ahead, with_eta
from jaxprice.tables import Trips

_SAMPLE = 1 << 16  # trips that judge the network, and that prices are made fair on
_TRIPS_FED_AT_ONCE = 1 << 16  # as the replay makes several copies of them
_USUAL_SD = 0.25  # of an outcome relative to its mean, for which the priors are meant
_PRIOR_SCALE_BOUNDS = {DURATION: (1, 2), DISTANCE: (0.1, 1)}
"""A duration's priors are never narrowed, as traffic moves even one that is forecast precisely."""

_STAGES = {
    PLAIN: "",
    WITH_ETA: " around the ETA",
    DURATION: "",
    DISTANCE: " in the distance driven",
}


class Timing(NamedTuple):
    """When the training trips ended, in milliseconds."""

    rounding: float  # see `start_rounding`
    end: Float[np.ndarray, " trips"]
    until: float  # see `feed_time`


class Kind(NamedTuple):
    """What is fitted for one kind of forecast, with no regard to time."""

    used: Int[np.ndarray, " trips"]  # the training trips that have such a forecast
    trips: Finished  # just those
    parameters: Parameters
    network: TrainState | None
    corrector: Corrector
    sample: Sample
    held_out: Corrections  # for the sample, by the lasting cells and a network that did not see it


def _forecasts(trips: Trips, fitted: Fitted) -> dict[str, Joint]:
    """Each kind of forecast that this law and these trips call for."""
    law, alone = fitted.law, Forecaster(fitted.law, Hardware())
    has_distance = alone.run(joint, trips.part(slice(0, 1))).distance is not None

    def completed(unseen: Mixture | Joint | None, trips: Trips) -> Joint:
        """With the law's own forecast for whatever was not cross-fitted."""
        if isinstance(unseen, Joint):
            return unseen
        if unseen is not None and not has_distance:
            return Joint(unseen)
        own: Joint = alone.run(joint, trips)
        return own._replace(duration=unseen or own.duration)

    found, estimated = completed(fitted.forecasts(), trips), with_eta(law, trips)
    if not estimated.any():
        return {PLAIN: found}
    plain = completed(fitted.without_eta, without_estimates(law, trips))
    return {PLAIN: plain, WITH_ETA: only_for(estimated, found)}


def _rates(tariff: Tariff, seen: Outcomes) -> Tariff:
    """A tariff's rates, scaled so that the fare is in seconds, and about the duration."""
    driven = Outcomes(*(x[seen.distance > 0].mean() for x in seen))
    rates = Tariff(0.0, tariff.per_minute + 1e-9, tariff.per_km)
    return Tariff(*(np.array(x * driven.duration / rates.fare(*driven)) for x in rates))


def _described(trips: Finished, kind: str, places: Places) -> Described:
    given = trips.pickups(places), trips.forecasts[kind]
    found: Described = run(described, given, (), HOST, staged=True, places=places)
    return found


def _prior_scale(forecast: Joint, outcome: str) -> float:
    """A factor on an outcome's priors. Noisy trips leave a law more to learn."""
    own = forecast.marginal(outcome)
    relative_sd = np.mean(own.variance**0.5 / own.mean)
    return float(np.clip(relative_sd / _USUAL_SD, *_PRIOR_SCALE_BOUNDS[outcome]))


def _prior(
    trips: Described, seen: Outcomes, places: Places, meter: FittedMeter | None
) -> Parameters:
    """The parameters before the traffic's are fitted."""
    outcomes, rates = [DURATION], None
    if trips.forecast.distance is not None and seen.distance.any():
        outcomes.append(DISTANCE)
        rates = _rates(meter.facts.nearest_tariff if meter else QUEBEC, seen)
    scales = {name: _prior_scale(trips.forecast, name) for name in outcomes}
    crosses = priors.lasting_crosses(places, has_meter=meter is not None)
    traffic = {
        name: TrafficModel(
            priors.CITY._replace(sd=scale * priors.CITY.sd),
            priors.recent_filter(len(places.recent_crosses), scale),
        )
        for name, scale in scales.items()
    }
    response = even_response(trips.covariates)
    lasting = priors.lasting_filter(crosses, scales, has_meter=meter is not None)
    return Parameters(lasting, traffic, dict.fromkeys(scales, response), rates)


def _odds(model: CellFilter, places: Places, meter: FittedMeter | None) -> Tensor:
    """The lasting cells' means, with only the log odds of the unusual fares fitted."""
    if meter is None:
        return model.initial(places.lasting.cells).mean
    trips, rows = meter.trips, _described(meter.trips, PLAIN, places).lasting_rows
    chances = Chances.of(meter.learned.card, trips.fares(places), np.ones(len(trips.end), bool))
    return fitted_odds(model, places.lasting, rows, chances)


def _fit_kind(
    kind: str,
    table: Trips,
    finished: Finished,
    law: Law,
    places: Places,
    meter: FittedMeter | None,
    *,
    refine: bool,
) -> Kind:
    used = np.flatnonzero(finished.forecasts[kind].duration.weights.any(1))
    own = finished if kind == PLAIN else finished.take(used)
    trips = _described(own, kind, places)
    chosen = np.sort(np.random.default_rng(0).permutation(len(used))[:_SAMPLE])
    sample: Sample = jax.tree.map(itemgetter(chosen), Sample(trips, own.seen, None))
    if meter and places.forecasts_distance:
        card, fares = meter.learned.card, own.take(chosen).fares(places)
        sample = sample._replace(charged=card.charged(fares, Kinds.of(card, fares).is_metered))
    parameters, network, held_out = _prior(*sample[:2], places, meter), None, Corrections()
    balance = partial(balanced, parameters)
    if refine:
        network, outputs = fit_network(places, trips, own.seen, parameters.rates, chosen)
        held_out = run(as_corrections, (outputs,), (), HOST)
    model, grid = parameters.lasting, places.lasting
    # With no network, a law's bias by distance or hour would be taken for the city's level.
    levels = [()] if refine else priors.PLACELESS
    odds = _odds(model, places, meter)
    others = added(held_out, Corrector(None, odds, model.channels).by_cells(sample.trips))
    lasting = odds + balance(shape_priors(model, grid, levels), grid, sample, others)
    corrector = Corrector(network and network.network, lasting, parameters.lasting.channels)
    held_out = added(held_out, corrector.by_cells(sample.trips))
    if places.features.sizes:
        own_fit = run(usual, (sample.trips,), (corrector,), HOST, staged=True)
        change = balance(feature_priors(model, grid), grid, sample, own_fit)
        held_out = added(held_out, Corrector(None, change, model.channels).by_cells(sample.trips))
        corrector = replace(corrector, lasting=lasting + change)
    if network is not None:
        network = network._replace(network=network.network.with_routes())
    examples = table.take(used) if kind == WITH_ETA else without_estimates(law, table)
    corrector = fair_to_unknowns(corrector, examples, law, places)
    return Kind(used, own, parameters, network, corrector, sample, held_out)


def _errors(
    trips: Described, seen: Outcomes, corrector: Corrector, *, outcomes: tuple[str, ...]
) -> dict[str, Residuals]:
    return residuals(trips.forecast, usual(trips, corrector), seen, outcomes=outcomes)


def _starting(
    kind: str, fitted: Kind, places: Places, until: float, estimator: Estimator
) -> tuple[Learner, Residuals]:
    """A learner before any trip, with the city's dynamics; and its trips' errors in duration."""
    trips, traffic = fitted.trips, dict(fitted.parameters.traffic)
    corrector = replace(fitted.corrector, network=fitted.network and fitted.network.network)
    given = _described(trips, kind, places), trips.seen
    errors = run(_errors, given, (corrector,), HOST, staged=True, outcomes=tuple(traffic))
    for name, model in traffic.items():
        stage = f"city's traffic{_STAGES[name]}{_STAGES[kind]}"
        city = fit_dynamics(model.city, trips.end, errors[name], until, estimator, stage)
        traffic[name] = model._replace(city=city)
    parameters = fitted.parameters._replace(traffic=traffic)
    state = _with_means(parameters.initial(places, fitted.network), corrector.lasting)
    return Learner.at(parameters, state), errors[DURATION]


def _with_means(state: State, means: Tensor) -> State:
    return state._replace(lasting=state.lasting._replace(mean=means))


def _with_recent_variance(learner: Learner, outcome: str, factor: float) -> Learner:
    """With the prior variance of its recent cells' level times a factor."""
    models, states = dict(learner.parameters.traffic), dict(learner.closed.traffic)
    recent, belief = cells.rescaled(models[outcome].recent, states[outcome].recent, "level", factor)
    models[outcome] = models[outcome]._replace(recent=recent)
    states[outcome] = states[outcome]._replace(recent=belief)
    parameters = learner.parameters._replace(traffic=models)
    return Learner.at(parameters, learner.closed._replace(traffic=states))


def _responding(
    fitted: Kind, known: dict[str, Conditions], learner: Learner, grid: Grid
) -> Learner:
    """With its response to traffic, and with lasting cells that are fair under that traffic."""
    (trips, seen, _), means = fitted.sample, learner.closed.lasting.mean
    given = trips.forecast, fitted.held_out, seen
    errors = run(residuals, given, (), HOST, staged=True, outcomes=tuple(known))
    for name, own in known.items():
        factor = fit_recent_variance(own, errors[name])
        learner = _with_recent_variance(learner, name, factor)
        known[name] = own._replace(recent=own.recent | {"level": factor * own.recent["level"]})
    responses = {name: fit_response(known[name], trips.covariates, errors[name]) for name in known}
    parameters = learner.parameters._replace(responses=responses)
    by_traffic = run(response_to, (known, trips.covariates), (parameters,), HOST)
    others = added(fitted.held_out, by_traffic)
    model = shape_priors(parameters.lasting, grid)
    change = balanced(parameters, model, grid, fitted.sample, others)
    return Learner.at(parameters, _with_means(learner.closed, means + change))


def _fit_live(
    kinds: dict[str, Kind],
    places: Places,
    timing: Timing,
    meter: FittedMeter | None,
    estimator: Estimator,
) -> Live:
    learners, errors, exposure = {}, {}, None
    for kind, own in kinds.items():
        learners[kind], errors[kind] = _starting(kind, own, places, timing.until, estimator)
    if around := kinds.get(WITH_ETA):
        plain = errors[PLAIN].ratio[around.used]
        exposure = fit_exposure(around.trips.end, errors[WITH_ETA].ratio, plain)

    estimator.on_stage("following the traffic")
    followed = meter.followed if meter else None
    replay = Replay(Live.starting(places, learners, timing.rounding, exposure, followed))
    trips = meter.trips if meter else kinds[PLAIN].trips
    for first in range(0, len(trips.end), _TRIPS_FED_AT_ONCE):
        replay.add(trips.take(slice(first, first + _TRIPS_FED_AT_ONCE)))
    known = {}
    for kind, own in kinds.items():
        asked, no_lead = own.sample.trips, np.zeros_like(own.sample.seen.duration)
        known[kind] = replay.known(asked.pickups, asked.forecast, no_lead).conditions[kind]
    found = replay.caught_up()
    warn_if_ahead(found)
    # The days that are still open are then learned again, under the fitted response.
    for kind, learner in found.live.learners.items():
        learners[kind] = _responding(kinds[kind], known[kind], learner, places.lasting)
    return Replay(replace(found.live, learners=learners)).caught_up().live


def _as_familiar(odd: Finished, sound: Finished, places: Places) -> Finished:
    """With no pair, zone or category that is new to the model.

    The model was made from the sound trips. So only odd ones could be new to it, and whatever was
    new later would be taken for a sure sign of a fare off the meter.
    """
    own, seen = (rate_codes(x.pickups(places)) for x in (odd, sound))
    is_known = np.all([np.isin(own[name], x) for name, x in seen.items()], 0)
    return odd._replace(blanks=odd.blanks % NEW_PAIR).take(is_known)


def finished_trips(
    table: Trips, odd: Trips, fitted: Fitted, places: Places, timing: Timing, *, has_fares: bool
) -> Finished:
    """The trips of a table beside their forecasts, and then any that are kept for their fares."""
    charges = Charges.of(table) if has_fares else None
    found = Finished.of(table, places.encode(table), timing.end, _forecasts(table, fitted), charges)
    if len(odd):
        alone = Forecaster(fitted.law, Hardware())
        more = observe_fares(odd, alone, places, found.forecasts)
        found = concatenate([found, _as_familiar(more, found, places)])
    return found._replace(is_new=0 * found.is_new)


def with_learner(
    table: Trips,
    trips: Finished,
    law: Law,
    places: Places,
    timing: Timing,
    meter: FittedMeter | None,
    estimator: Estimator,
    *,
    refine: bool,
    traffic: bool,
) -> Law:
    """A fitted law under its network and its traffic, as far as those are wanted."""
    sound, kinds = (meter.trips if meter else trips).take(slice(len(table))), {}
    for kind in sound.forecasts if refine or traffic else ():
        estimator.on_stage(f"fitting the {'network' if refine else 'cells'}{_STAGES[kind]}")
        kinds[kind] = _fit_kind(kind, table, sound, law, places, meter, refine=refine)
    if traffic:
        law = replace(law, live=_fit_live(kinds, places, timing, meter, estimator))
    if refine:
        correctors = {kind: x.corrector for kind, x in kinds.items()}
    elif meter:  # whose odds differ from trip to trip even with no traffic
        model = priors.lasting_filter(
            priors.lasting_crosses(places, has_meter=True), {}, has_meter=True
        )
        model = model._replace(sd={name: model.sd[name] for name in ODDS})
        correctors = dict.fromkeys(
            sound.forecasts, Corrector(None, _odds(model, places, meter), model.channels)
        )
    else:
        return law
    return replace(law, refinement=Refinement(places, correctors))
