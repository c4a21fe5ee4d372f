"""Fit the `pickup` law. Its network learns from atlases that did not see the trip in hand."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from calibrate.atlas import Survey
from calibrate.density_network import PARTS, Examples, Index, fit_layers
from calibrate.edges import CommonFields
from calibrate.estimation import Estimator
from calibrate.pair_sums import PairSums, Sums
from jaxprice.compute import HOST, concatenate, run
from jaxprice.errors import warn
from jaxprice.laws import (
    ESTIMATES,
    CodedPickups,
    Layers,
    PickupLaw,
    Sketch,
    coded_pickups,
    embedding_rows,
    joint_forecast,
    sketch,
    standardised,
)
from jaxprice.learning import DISTANCE, DURATION, Joint, Outcomes, reshaped
from jaxprice.pricing import check_familiar
from jaxprice.tables import POINTS, Area, Trips, driven, has_coordinates, planned
from jaxprice.threads import in_order

_FOLDS = 6
_HIDDEN_SHARE = 0.015  # of the trips, for each way to hide their ends
_MOST_AS_NEW, _RARITY = 300, 1.75
"""So many trips are also shown as if an end had never been seen. A new zone is most like a rare
one, so their odds fall as this power of their zone's trips."""

_FEWEST_ESTIMATES = 30


class View(NamedTuple):
    """The training trips with some things hidden, and which of them are shown so."""

    trips: CodedPickups
    chosen: Index


def _usable_estimates(trips: Trips, coded: CodedPickups) -> tuple[str, ...]:
    found = []
    for name, own in zip(ESTIMATES, (coded.plan, coded.eta), strict=True):
        if own is not None and np.count_nonzero(own) >= _FEWEST_ESTIMATES:
            found.append(name)
        elif name in trips.columns:
            warn(f"too few trips have a usable {name} to learn from, so it is not used")
    return tuple(found)


def _plan_sd(trips: Trips) -> Float[np.ndarray, ""]:
    """From the mean absolute log error of the plans, which for a normal is 0.8 SDs."""
    errors = np.abs(np.log(driven(trips) / planned(trips)))
    errors = errors[np.isfinite(errors)]
    return np.array(max(errors.sum() / max(len(errors), 1) / 0.8, 0.002))


def _views(
    trips: Trips, coded: CodedPickups, estimates: tuple[str, ...], survey: Survey
) -> list[View]:
    """Every trip as it came, and then without any estimates. Some lose just one, or their ends."""
    random, everyone = np.random.default_rng(0), np.arange(len(trips))
    blind = coded._replace(plan=None, eta=None, implausible_eta=None)
    whole = [coded, blind] if estimates else [coded]
    found = [View(x, everyone) for x in whole]
    if len(estimates) > 1:
        first, second = np.array_split(random.permutation(everyone), 2)
        found += [View(coded._replace(plan=None), first), View(coded._replace(eta=None), second)]
    for way in survey.hidden:
        lost = [end for end, is_hidden in zip(POINTS, way, strict=True) if is_hidden]
        hidden = survey.gazetteer.encode(
            trips.without(*lost, *(x for end in lost for x in POINTS[end]))
        )
        for view in whole:
            chosen = everyone[random.random(len(trips)) < _HIDDEN_SHARE]
            found.append(View(view._replace(ends=hidden), chosen))
    unseen, unseen_pair = survey.gazetteer.unseen, len(survey.gazetteer.pairs)
    for end in POINTS:
        zone = getattr(coded.ends, end)
        ends = {end: np.full_like(zone, unseen), "pair": np.full_like(zone, unseen_pair)}
        odds = np.bincount(zone)[zone] ** -_RARITY
        count = min(_MOST_AS_NEW, int(_HIDDEN_SHARE * len(trips)))
        for view in whole:
            chosen = random.choice(everyone, count, p=odds / odds.sum())
            found.append(View(view._replace(ends=view.ends._replace(**ends)), chosen))
    return found


def _out_of_fold(
    trips: Trips, fold: Index, views: list[View], survey: Survey, plan_sd: np.ndarray, **static: Any
) -> list[tuple[Index, Sketch]]:
    """Each view's trips in some order, sketched by an atlas of the other folds."""
    ends, each = np.stack(views[0].trips.ends[:2]), np.stack(Sums.of(trips), 1)

    def in_fold(number: int) -> list[tuple[Index, Sketch]]:
        held = fold == number
        own = survey.table(ends[0, held], ends[1, held], each[held])
        atlas, found = survey.atlas(survey.sums - own * (len(trips) > _FOLDS)), []
        for view, chosen in views:
            index = chosen[held[chosen]]
            given = jax.tree.map(itemgetter(index), view)
            found.append((index, run(sketch, (given,), (atlas, plan_sd), HOST, **static)))
        return found

    return [concatenate(x) for x in zip(*in_order(in_fold, range(_FOLDS), 2), strict=True)]


def _held_out(trips: Sketch, unseen: Layers, final: Layers) -> Joint:
    """Forecasts by a network that did not see these trips, at the final one's overall levels."""
    own, kept = (Joint(*run(joint_forecast, (trips,), (x,))) for x in (unseen, final))
    levels = {
        f"{name}_level": np.log(kept.marginal(name).mean.sum() / own.marginal(name).mean.sum())
        for name in (DURATION, DISTANCE)
    }
    found: Joint = run(
        reshaped, (own, {k: np.full(len(trips.log_distance), x) for k, x in levels.items()})
    )
    return found


def fit_pickup(
    trips: Trips, pairs: PairSums, estimator: Estimator, common: CommonFields
) -> tuple[PickupLaw, Joint, Joint]:
    """The law, and each trip's forecast by a law of other trips, with and without its estimates.

    Args:
        pairs: the sums over these trips, and over any others that they are a sample of.
    """
    estimator.on_stage("fitting the atlas")
    survey = Survey(pairs, Area.of(trips.columns) if has_coordinates(trips.columns) else None)
    gazetteer, atlas = survey.gazetteer, survey.atlas(survey.sums)
    coded, plan_sd = coded_pickups(trips, gazetteer, atlas), _plan_sd(trips)
    estimates = _usable_estimates(trips, coded)
    views = _views(trips, coded, estimates, survey)
    fold = np.random.default_rng(1).permutation(len(trips)) % _FOLDS
    by_view = _out_of_fold(
        trips, fold, views, survey, plan_sd, estimates=estimates, weekend=common["weekend"]
    )

    estimator.on_stage("fitting the law's network")
    index, sketches = concatenate(by_view)
    centre, sd = np.transpose([(x.mean(), x.std()) for x in sketches.numbers])
    scale, seen = 1 / (sd + 0.05), Outcomes(trips["duration_s"][index], driven(trips)[index])
    examples = Examples(standardised(sketches, centre, scale), seen)
    layers, others = fit_layers(examples, fold[index] % PARTS, embedding_rows(gazetteer))
    law = PickupLaw(
        **common,
        gazetteer=gazetteer,
        estimates=estimates,
        atlas=atlas,
        plan_sd=plan_sd,
        centre=centre,
        scale=scale,
        layers=layers,
    )
    check_familiar({"implausible ETAs": law.tally(coded).get("implausible ETAs", 0)})

    def forecasts(index: Index, own: Sketch) -> Joint:
        own = standardised(own, centre, scale)
        parts = [np.flatnonzero(fold[index] % PARTS == k) for k in range(PARTS)]
        found = [
            _held_out(jax.tree.map(itemgetter(rows), own), unseen, layers)
            for rows, unseen in zip(parts, others, strict=True)
        ]
        order = np.argsort(index[np.concatenate(parts)])
        return Joint(*jax.tree.map(itemgetter(order), concatenate(found)))

    as_given = forecasts(*by_view[0])
    return law, as_given, forecasts(*by_view[1]) if estimates else as_given
