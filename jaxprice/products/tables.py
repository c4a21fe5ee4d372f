"""Quotes tables at solved strikes."""

from collections.abc import Iterator
from typing import Literal

import jax
import numpy as np
import pyarrow as pa

from jaxprice.compute import map_rows
from jaxprice.errors import require, warn
from jaxprice.files import Source
from jaxprice.kernel import Distances, Tensor
from jaxprice.laws import Law
from jaxprice.pricing import Forecaster, History, Pricing, Reading, stream, warn_of_quotes
from jaxprice.products.solving import Status, solve_strike, solve_variance
from jaxprice.tables import Trips

_NAMES = [status.name.lower() for status in Status]
_ALWAYS_KNOWN = ("trip_id", "mean_s", "variance_s2", "distance_m", "expected_fare")


def _blanked(quotes: pa.Table, unsolved: Tensor) -> pa.Table:
    def column(name: str) -> pa.Array:
        known = name in _ALWAYS_KNOWN
        return quotes[name] if known else pa.array(quotes[name].to_numpy(), mask=unsolved)

    return pa.table({name: column(name) for name in quotes.column_names})


def solved_quotes(
    source: Source,
    law: Law | None,
    reading: Reading,
    pricing: Pricing,
    goal: Literal["premium", "share", "variance"],
    target: float | None,
    history: History | None = None,
) -> Iterator[pa.Table]:
    """Quotes at the strike that meets the target, or with the variance that it implies.

    A `target_premium` column sets the target per trip. Rows with no solution are left blank.
    """
    hardware = pricing.hardware
    forecaster = Forecaster(law, hardware, history, pricing.terms.lead)

    def table(trips: Trips) -> pa.Table:
        wanted = target if goal == "share" else trips.columns.get("target_premium", target)
        require(
            wanted is not None,
            "give a target: --premium-share, --premium, --fee, --budget or a target_premium column",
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
        forecast, distance = forecaster(trips), forecaster.distance(trips)
        with jax.enable_x64(True):
            contract = pricing.terms.offer(trips, distance).on(forecast)[1]
        if goal == "variance":
            require(
                not isinstance(distance, Distances),
                "a variance is implied only for a certain distance",
            )
            value, status = map_rows(solve_variance, (forecast.mean, contract, wanted), hardware)
            implied = pa.array(value, mask=status != 0)
            quotes = pricing.table(trips, forecast, distance).append_column(
                "implied_variance_s2", implied
            )
        else:
            given = (forecast, contract, wanted)
            value, status = map_rows(solve_strike, given, hardware, share=goal == "share")
            quotes = pricing.table(trips.with_columns(strike=value), forecast, distance)
            quotes = _blanked(quotes, status != 0)
        return quotes.append_column("status", pa.array(_NAMES).take(np.asarray(status)))

    yield from stream(source, law, reading, table)
    warn_of_quotes(forecaster.tally)
