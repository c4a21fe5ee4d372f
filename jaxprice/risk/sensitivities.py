"""Where a book's premium comes from: its derivative in a slowdown of each place or hour."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast, get_args

import numpy as np
import pyarrow as pa

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, compiled
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import Distance, PerTrip, slowing_slope
from jaxprice.laws import Group, Law
from jaxprice.learning import features_of
from jaxprice.pricing import (
    Forecast,
    Forecaster,
    History,
    ReadSettings,
    Terms,
    forecaster_for,
    read_parts,
    warn_of_quotes,
)
from jaxprice.risk.periods import Labels, Segment, groups
from jaxprice.tables import OnReject, ReadOptions, Trips, flat, to_frame

if TYPE_CHECKING:
    import pandas as pd


@compiled
def _slopes(duration: Mixture, distance: Distance, terms: Terms) -> PerTrip:
    return slowing_slope(*terms.on(duration, distance))


def _slopes_stage(forecast: Forecast, terms: Terms) -> PerTrip:
    return _slopes(forecast.duration, forecast.distance, terms)


def slopes_by_group(
    parts: Iterable[Trips], forecaster: Forecaster, terms: Terms, by: Group | str
) -> "pd.DataFrame":
    """See `sensitivity`. `parts` are checked trips."""
    labels, sums = Labels(), np.zeros((2, 0))
    features, standard = features_of(forecaster.law), get_args(Group)
    choices = (*standard, *features.names)
    require(by in choices, f"groups are by {', '.join(choices)}, not {by!r}")
    for trips in parts:
        slope = np.asarray(forecaster.run(_slopes_stage, trips, terms.for_trips(trips)), float)
        if by == "edge":
            require(trips.kind == "edge", "groups by edge need an edge table")
            # A trip's duration moves with an edge's by that edge's share of it.
            trip, seconds = trips.trip_of_edge, forecaster.edge_seconds(trips) + 1e-12
            group = labels.codes(trips.edges["edge_id"])
            slope = (slope / np.bincount(trip, seconds))[trip] * seconds
            visits = np.sort(group * len(trips) + trip)
            counted = visits[np.diff(visits, prepend=-1) > 0] // len(trips)
        elif by in standard:
            counted = group = labels.codes(groups(trips, cast(Segment, by)))
        else:
            counted = group = labels.codes(flat(features.groups(trips, by)))
        sums = np.pad(sums, [(0, 0), (0, len(labels) - sums.shape[1])])
        sums += [
            np.bincount(counted, minlength=len(labels)),
            np.bincount(group, slope, len(labels)),
        ]
    name = "edge_id" if by == "edge" else by
    table = pa.table({name: labels.ids, "trips": sums[0].astype(np.int64), "d_slower": sums[1]})
    return to_frame(table.sort_by([("d_slower", "descending")]))


def book_sensitivity(
    source: Source,
    forecaster: Forecaster,
    terms: Terms,
    reading: ReadSettings,
    by: Group | str | None,
) -> "pd.DataFrame":
    """See `sensitivity`."""
    law = forecaster.law
    by = by or (law.finest_group if law else "edge")
    found = slopes_by_group(read_parts(source, law, reading), forecaster, terms, by)
    warn_of_quotes(forecaster.tally)
    return found


def sensitivity(
    trips: Source,
    law: Law,
    *,
    by: Group | str | None = None,
    history: Source | None = None,
    device: str | None = None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **terms: Any,
) -> "pd.DataFrame":
    """How a book's premium moves as each place, hour or other group slows down, at fixed strikes.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model.
        by: "edge", "origin", "destination" or "hour" of pickup; one of the model's features; or
            "holiday", if it has a calendar. The default is the finest place that it knows.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one. The default is JAX's.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **terms: `tariff`, `strike` and the other terms of `price`.

    Returns:
        A row for each group, largest first, with its `trips` and `d_slower`: the change in the
        book's premium per unit of log duration in that group. The column adds up to the derivative
        in `slower`.
    """
    contract_terms = Terms.checked(**terms)
    past = History.of(history, options, on_reject, fares=not contract_terms.has_tariff)
    forecaster = forecaster_for(law, Hardware(device), past, contract_terms.lead)
    return book_sensitivity(trips, forecaster, contract_terms, ReadSettings(options, on_reject), by)
