"""Hold trips out of a fit, and forecast them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import numpy as np

from calibrate.fitting import Fit
from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, concatenate
from jaxprice.errors import InputError, either, keyword, require, warn
from jaxprice.kernel import (
    Distance,
    Metered,
    unmetered,
)
from jaxprice.laws import Law
from jaxprice.learning import milliseconds
from jaxprice.meters import of_one_form
from jaxprice.pricing import (
    STALE,
    Forecast,
    Forecaster,
    History,
    check_familiar,
    forecast_trips,
    forecaster_for,
    known_at_quote,
)
from jaxprice.tables import (
    Moment,
    Trips,
    fingerprints,
)

FROZEN = ", frozen"
"""Ends the label of a law without its traffic, in a live backtest."""

ForecastsByLaw = dict[str, tuple[Mixture, Distance]]
"""Each law's forecasts of duration and distance, by its label."""


def splits(trips: Trips, folds: int, split_at: Moment | None) -> tuple[list[np.ndarray], str]:
    """Masks of the trips to hold out, and the design in words."""
    if split_at is None:
        require(
            2 <= folds <= len(trips),
            f"{keyword('folds')} must be at least 2, and at most the number of trips",
        )
        fold = fingerprints(trips["trip_id"]) % folds
        require(
            len(np.unique(fold)) > 1,
            f"every trip id falls in one of the {folds} folds; choose another number",
        )
        return [fold == k for k in np.unique(fold)], f"{folds} folds by trip id"
    try:
        later = trips["start_time"] >= np.datetime64(split_at)
    except ValueError:
        raise InputError(
            f"{keyword('split_at')} should look like 2024-01-19, not {split_at}"
        ) from None
    require(0 < later.sum() < len(trips), f"all trips lie on one side of {split_at}")
    return [later], f"fitted before {split_at} and tested from then on"


def forecast_each(
    trips: Trips, laws: Mapping[str, Law], history: History | None, lead: float, *, shuffled: bool
) -> ForecastsByLaw:
    """Each fitted law's forecasts. With a `history`, they are followed by those without traffic."""
    predicted = {}
    for label, law in laws.items():
        found, no_traffic = _held_out(trips, law, history, lead, shuffled=shuffled)
        predicted[label] = found[:2]
        if history:
            predicted[label + FROZEN] = no_traffic[:2]
    return predicted


def _held_out(
    trips: Trips, law: Law, history: History | None, lead: float, *, shuffled: bool
) -> tuple[Forecast, Forecast]:
    """Forecasts by a fitted law, with its traffic and without.

    A trip that began before the model's time gets none, as the traffic has seen what came
    after it. If the trips may have been `shuffled` among the training ones, that is reported.
    """
    frozen = Forecaster(replace(law, live=None), Hardware())
    no_traffic = frozen(trips)
    check_familiar(frozen.tally)
    if law.live is None and history is None:
        return no_traffic, no_traffic
    forecaster = forecaster_for(law, Hardware(), history, lead)
    assert law.live is not None
    found, early = forecaster(trips), milliseconds(trips["start_time"]) < law.live.time
    if shuffled and early.any():
        warn(f"{early.sum():,} trips began before the model's own time, and get no traffic")
    if stale := forecaster.tally[STALE]:
        advice = "" if history else f". Pass {either('live=True', '--live')} to follow the traffic"
        warn(f"the model is stale for {stale:,} trips: it knows of none in the week before{advice}")
    both = ((x.duration, unmetered(x.distance)) for x in (found, no_traffic))
    for live, plain in zip(*map(jax.tree.leaves, both), strict=True):
        live[early] = plain[early]
    return found, no_traffic


def cross_validate(
    trips: Trips,
    names: Mapping[str, str | Law],
    held_out: list[np.ndarray],
    fit_one: Callable[..., Fit],
    on_fit: Callable[[int, int], None],
) -> tuple[ForecastsByLaw, list[str]]:
    """Each law's forecasts from the other folds, with no traffic; and what its quotes knew."""
    knew = []
    parts: dict[str, list[tuple[Mixture, Distance]]] = {name: [] for name in names}
    for held in held_out:
        training, test = trips.take(~held), trips.take(held)
        for name, unfitted in names.items():
            on_fit(sum(map(len, parts.values())), len(names) * len(held_out))
            law = fit_one(training, unfitted, traffic=False).law
            parts[name].append(forecast_trips(test, law)[:2])
            knew.append(known_at_quote(law))
    order = np.argsort(np.concatenate([np.flatnonzero(held) for held in held_out]))
    require(
        all(len({type(unmetered(x)) for _, x in own}) == 1 for own in parts.values()),
        "some folds have too few trips with driven_m; leave that column out",
    )
    joined = {name: concatenate(_alike(x)) for name, x in parts.items()}
    return {name: jax.tree.map(lambda x: x[order], own) for name, own in joined.items()}, knew


def _alike(parts: list[tuple[Mixture, Distance]]) -> list[tuple[Mixture, Distance]]:
    """Forecasts whose meters, if they have them, are of one form and can be joined."""
    meters = [x.meter for _, x in parts if isinstance(x, Metered)]
    if not meters:
        return parts
    pairs = zip(parts, of_one_form(meters), strict=True)
    return [(forecast, Metered(unmetered(x), meter)) for (forecast, x), meter in pairs]
