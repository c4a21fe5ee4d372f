"""From a table of trips to a fitted law."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import jax
import numpy as np
import optax

from calibrate.estimation import Convergence, Estimate, Estimator
from calibrate.fares import FareFit, fit_fares
from calibrate.features import features_from
from calibrate.learner import Timing, finished_trips, with_learner
from calibrate.network import FEWEST_FOR_A_NETWORK
from calibrate.places import places_for
from calibrate.recipes import RECIPES, Training, recipe_for
from calibrate.traffic import start_rounding
from calibrate.training import training_trips
from jaxprice.compute import LBFGS
from jaxprice.errors import either, keyword, require, warn
from jaxprice.files import Source, in_zone, with_fare, with_features
from jaxprice.laws import Law, PickupLaw, coded
from jaxprice.learning import REMEMBERED, end_times, feed_time, places_of
from jaxprice.pricing import terms_in
from jaxprice.tables import (
    COORDINATES,
    RUSH_HOURS,
    Area,
    OnReject,
    ReadOptions,
    Schema,
    TimeBins,
    Trips,
    driven,
    goes_by_distance,
    has_coordinates,
    named_features,
    planned,
    rush_hours,
    warn_of_clock,
)

LAWS = tuple(RECIPES)
FEWEST_TRIPS = 2


@dataclass(frozen=True)
class Fit:
    """A fitted model, and what is known about its fit.

    Attributes:
        law: the model, which prices trips and can be saved.
        estimates: the `value` and `standard_error` of each parameter, by name, or as "name[bin]"
            when fitted by time bin. The paper's μ, σ, ξ and η are "edge_mean", "edge_sd",
            "correlation" and "variance_scale".
        convergence: how each of the optimiser's stages ended: `converged`, `steps`, `loss` and the
            largest entry of the `gradient`.
        trips: how many trips were used.
        set_aside: how many impossible records fell to each rule.
        usable: how many trips were left after that. Of over a million, an even sample is used.
        fares: if it was given fares: the counts `used` and `set_aside`, the `nearest_tariff` to the
            first meter, the date of any `new_tariff_on`, and the `rates` as rows of a table.
    """

    law: Law
    estimates: dict[str, Estimate]
    convergence: dict[str, Convergence]
    trips: int
    set_aside: dict[str, int]
    usable: int | None = None
    fares: FareFit | None = None

    @property
    def converged(self) -> bool:
        """Whether every stage converged."""
        return all(stage.converged for stage in self.convergence.values())


def default_law(trips: Trips) -> str:
    """The best law that this kind of table allows."""
    if trips.kind == "edge":
        return "mixture"
    return "distance" if goes_by_distance(trips.columns) else "pickup"


def _schema(trips: Trips, law: Law) -> Schema:
    """How these trips were read, and which of their optional columns the law learned from."""
    places, some = places_of(law), trips.part(slice(0, 1))
    by_zone = law.finest_group == "origin" or (places is not None and places.corridor is None)
    by_zone &= not trips.schema.cells_for_zones
    ends = (x for x in ("origin", "destination") if by_zone and x in trips.columns)
    learned: list[str] = [end for end in ends if trips[end].null_count < len(trips)]
    area = None
    if trips.schema.cells_for_zones or isinstance(law, PickupLaw):
        area = Area.of(trips.columns) if has_coordinates(trips.columns) else None
        learned += COORDINATES * bool(area)
    is_recorded = "driven_m" in trips.columns and trips.schema.implied_tariff is None
    if is_recorded and law.forecast_distance(coded(law, some)) is not None:
        learned.append("driven_m")
    learned += terms_in(trips) if law.meter else []
    longest = float(np.quantile((planned if trips.schema.needs_distance else driven)(trips), 0.999))
    return replace(trips.schema, learned=tuple(learned), area=area).reaching(longest)


def _timing(trips: Trips, law: Law) -> Timing:
    rounding = start_rounding(trips["start_time"])
    end = end_times(trips, rounding, law.timezone)
    until = feed_time(np.unique(end)[-REMEMBERED:], np.sort(end)[-REMEMBERED:], len(end))
    return Timing(rounding, end, until)


def fit(
    trips: Source,
    law: str | Law | None = None,
    *,
    bins: TimeBins = RUSH_HOURS,
    by_bin: bool = False,
    optimizer: optax.GradientTransformation = LBFGS,
    steps: int = 2000,
    traffic: bool = True,
    fare: str | None = None,
    features: Iterable[str] | str = (),
    holidays: str | None = None,
    refine: bool | None = None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    on_stage: Callable[[str], None] = lambda stage: None,
) -> Fit:
    """Fit a travel-time model to finished trips, in float64.

    Impossible records are set aside and counted, and a table that is mostly so is refused. The
    model remembers how the table was read. If a stage stops short of its optimum, there is a
    `ConvergenceWarning`.

    Args:
        trips: an edge or trip table with durations, as `jaxprice.read_trips` takes it.
        law: "population", "route", "mixture" (the default for edges), "distance" (for trips with a
            planned distance) or "pickup" (for those with only places). Or a `jaxprice.Law` of your
            own. Its floating-point leaves are then trained on
            `forecast_loss`, from the values that they have.
        bins: time bins for the route law, the samplers and `by_bin`.
        by_bin: fit the paper's μ, σ, ξ and η for each bin of pickup time, not pooled.
        optimizer: any optax optimiser, for the law. Parameters are scaled to be of order 1. The
            learner over it keeps to its own.
        steps: the most steps that it may take in each stage.
        traffic: let the model learn as trips finish, in `jaxprice.update` and `history`.
        fare: the header of the fares really charged. The model then learns the meter from them, and
            needs no tariff.
        features: the headers of anything else that is known at the quote. Each is read as numbers
            or as categories, by what it holds; "HEADER:category" or "HEADER:number" says which.
        holidays: a country and any region, such as "US-NY". It also decides which days are the
            weekend. It needs the `holidays` extra.
        refine: also fit the neural network that corrects the law, in which features and holidays
            act. By default it is fitted for those, and for the "mixture" and "distance" laws.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        on_stage: called with a description of each stage as it begins.

    Returns:
        A `Fit`, whose `law` is the model.

    Examples:
        >>> import jaxprice
        >>> fitted = fit(jaxprice.synthetic_trips(300), "population")
        >>> fitted.converged, sorted(fitted.estimates)
        (True, ['correlation', 'edge_mean', 'edge_sd'])
    """
    recipe = None if law is None else recipe_for(law)
    if isinstance(law, Law):
        options, bins = in_zone(options, law.timezone), law.bins if bins is RUSH_HOURS else bins
    options = with_features(with_fare(options, fare), named_features(features))
    described = bool(options.features) or holidays is not None
    require(
        refine is not False or not described,
        "features and holidays act in the network, so they cannot go with "
        + either("refine=False", "--no-refine"),
    )
    table, odd, set_aside, usable, pairs = training_trips(
        trips,
        options,
        on_reject,
        lambda rows: on_stage(f"{rows:,} trips read"),
        by_places=recipe and recipe.by_places,
    )
    recipe = recipe or recipe_for(default_law(table) if pairs is None else "pickup")
    require(table.kind == "edge" or not recipe.needs_edges, f"the {law} law needs an edge table")
    require(recipe.by_bin or not by_bin, "only the population and route laws are fitted by bin")
    aside = f" Set aside: {set_aside}. Are the units right?" if set_aside else ""
    require(len(table) >= FEWEST_TRIPS, f"only {len(table)} usable trips; too few to fit.{aside}")

    warn_of_clock(table)
    known = features_from(table, options.features, holidays)
    for feature in known.columns:
        require(feature.known, f"the feature {feature.name!r} is blank for every usable trip")
    if refine and len(table) < FEWEST_FOR_A_NETWORK:
        warn(
            f"{keyword('refine')} needs {FEWEST_FOR_A_NETWORK} trips to train its network, and "
            f"there are {len(table)}. The network will learn from updates alone"
        )
    bins = rush_hours(known.weekend) if bins is RUSH_HOURS else bins
    refine = described or recipe.refined if refine is None else refine
    estimator, meter = Estimator(optimizer, steps, on_stage), None
    with jax.enable_x64(True):
        found = recipe.fit(
            Training.of(table, bins, known.weekend, by_bin, estimator)._replace(pairs=pairs)
        )
        fitted, timing = found.law, _timing(table, found.law)
        column = options.columns.get("fare")
        require(
            not column or "fare" in table.columns,
            f"these trips were read without their fares in {column!r}",
        )
        if column or refine or traffic:
            places = places_for(table, fitted, known, has_meter=bool(column))
            odd = odd if column else odd.part(slice(0, 0))
            finished = finished_trips(table, odd, found, places, timing, has_fares=bool(column))
            if column:
                on_stage("meter")
                meter = fit_fares(fitted, table, finished, places, column, timing.until)
            given = (
                table,
                finished,
                fitted,
                places,
                timing,
                meter,
                replace(estimator, optimizer=LBFGS),
            )
            fitted = with_learner(*given, refine=refine, traffic=traffic)
    fitted = replace(fitted, meter=meter and meter.learned)
    fitted, fares = replace(fitted, schema=_schema(table, fitted)), meter and meter.facts
    return Fit(
        fitted, estimator.estimates, estimator.convergence, len(table), set_aside, usable, fares
    )
