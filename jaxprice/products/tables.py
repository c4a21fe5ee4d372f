"""Quotes tables at solved strikes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa

from jaxprice.arrays import Mixture
from jaxprice.compute import compiled
from jaxprice.errors import either, require, warn
from jaxprice.files import Source
from jaxprice.kernel import Distance, Distances, PerTrip, Tensor
from jaxprice.laws import Law
from jaxprice.pricing import (
    Forecast,
    History,
    Outputs,
    Pricing,
    ReadSettings,
    Terms,
    quotes,
    stream,
    warn_of_quotes,
)
from jaxprice.products.solving import Solution, Status, solve_strike, solve_variance
from jaxprice.tables import Trips

Goal = Literal["premium", "share", "variance"]
_NAMES = [status.name.lower() for status in Status]
_ALWAYS_KNOWN = ("trip_id", "mean_s", "variance_s2", "distance_m", "expected_fare")


@compiled
def _solve(
    duration: Mixture, distance: Distance, terms: Terms, target: PerTrip, goal: Goal
) -> Solution:
    contract = terms.on(duration, distance)[1]
    if goal != "variance":
        return solve_strike(duration, contract, target, share=goal == "share")
    certain = not isinstance(contract.distance, Distances)
    require(certain, "a variance is implied only for a certain distance")
    return solve_variance(duration.mean, contract, target)


def _solved(
    forecast: Forecast, terms: Terms, target: PerTrip, *, goal: Goal, outputs: Outputs
) -> tuple[dict[str, PerTrip], Solution]:
    """The pass, with a solver before its last stage."""
    solution = _solve(forecast.duration, forecast.distance, terms, target, goal=goal)
    if goal != "variance":
        terms = replace(terms, strike=solution.value, strike_ratio=None)
    return quotes(forecast, terms, outputs=outputs), solution


def _blanked(table: pa.Table, unsolved: Tensor) -> pa.Table:
    def column(name: str) -> pa.Array:
        known = name in _ALWAYS_KNOWN
        return table[name] if known else pa.array(table[name].to_numpy(), mask=unsolved)

    return pa.table({name: column(name) for name in table.column_names})


def solved_quotes(
    source: Source,
    law: Law | None,
    reading: ReadSettings,
    pricing: Pricing,
    goal: Goal,
    target: float | None,
    history: History | None = None,
) -> Iterator[pa.Table]:
    """Quotes at the strike that meets the target, or with the variance that it implies.

    A `target_premium` column sets the target per trip. Rows with no solution are left blank.
    """
    forecaster = pricing.forecaster(law, history)

    def table(trips: Trips) -> pa.Table:
        wanted = target if goal == "share" else trips.columns.get("target_premium", target)
        require(
            wanted is not None,
            f"give a target: {either('a number', '--premium-share, --premium, --fee, --budget')} "
            "or a target_premium column",
        )
        if "target_premium" in trips.columns and target is not None:
            used = (
                "not used with a share"
                if goal == "share"
                else "used, not the target given for all trips"
            )
            warn(f"the table's target_premium column is {used}")
        if "strike" in trips.columns and goal != "variance":
            warn("the table's strike column is not used, as the strike is solved for")
        terms = pricing.terms.for_trips(trips)
        numbers, (value, status) = forecaster.run(
            _solved, trips, terms, wanted, goal=goal, outputs=pricing.outputs
        )
        found, unsolved = pricing.as_table(trips, numbers), status != 0
        if goal == "variance":
            found = found.append_column("implied_variance_s2", pa.array(value, mask=unsolved))
        else:
            found = _blanked(found, unsolved)
        return found.append_column("status", pa.array(_NAMES).take(np.asarray(status)))

    yield from stream(source, law, reading, table)
    warn_of_quotes(forecaster.tally)
