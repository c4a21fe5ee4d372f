"""How a book's premium moves with slower trips, longer routes and the fare's rates, by group."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, compiled
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import (
    Contract,
    Distance,
    Distances,
    Meter,
    PerTrip,
    Tariff,
    Tensor,
    Term,
    mixture,
    slowed,
)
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


SLOPES = ("d_slower", "d_longer", "d_base", "d_per_minute", "d_per_km")


class Changes(NamedTuple):
    """Small changes to each trip, or the derivatives of its premium in them."""

    slower: PerTrip  # its log duration
    farther: PerTrip  # its log distance
    base: PerTrip  # the charges of its tariff or its meter, before any surge
    per_minute: PerTrip
    per_km: PerTrip


def _changed(contract: Contract, by: Changes, surge: Term) -> Contract:
    distance, meter, longer = contract.distance, contract.tariff, 1 + by.farther
    if isinstance(distance, Distances):
        means, variances = (
            distance.means * longer[:, None],
            distance.variances * longer[:, None] ** 2,
        )
        distance = distance._replace(means=means, variances=variances)
    else:
        distance = distance * longer
    line = meter.tariff if isinstance(meter, Meter) else meter
    line = Tariff(*(charge + surge * more for charge, more in zip(line, by[2:], strict=True)))
    tariff = replace(meter, tariff=line) if isinstance(meter, Meter) else line
    return contract._replace(distance=distance, tariff=tariff)


@compiled
def slopes(duration: Mixture, distance: Distance, terms: Terms) -> Changes:
    """Each premium's derivatives at its own strike, from one reverse pass."""
    duration, contract = terms.on(duration, distance)
    surge = 1.0 if terms.surge is None else terms.surge

    def total(by: Changes) -> Tensor:
        return mixture.premium(slowed(duration, 1 + by.slower), _changed(contract, by, surge)).sum()

    found: Changes = jax.grad(total)(Changes(*[jnp.zeros_like(duration.mean)] * 5))
    return found


def _slopes_stage(forecast: Forecast, terms: Terms) -> Changes:
    return slopes(forecast.duration, forecast.distance, terms)


def _by_edge(each: Changes, trips: Trips, forecaster: Forecaster) -> Changes:
    """A trip's slopes shared among its edges, by their part in its duration or in its distance."""
    trip, parts = trips.trip_of_edge, (forecaster.edge_seconds(trips), trips.edges["length_m"])
    time, length = ((x + 1e-12) / np.bincount(trip, x + 1e-12)[trip] for x in parts)
    shares = Changes(slower=time, farther=length, base=time, per_minute=time, per_km=length)
    return Changes(*(x[trip] * share for x, share in zip(each, shares, strict=True)))


def slopes_by_group(
    parts: Iterable[tuple[Trips, Changes]], forecaster: Forecaster, by: Group | str
) -> "pd.DataFrame":
    """See `sensitivity`. `parts` are checked trips, each with their `slopes`."""
    labels, sums = Labels(), np.zeros((1 + len(SLOPES), 0))
    features, standard = features_of(forecaster.law), get_args(Group)
    choices = (*standard, *features.names)
    require(by in choices, f"groups are by {', '.join(choices)}, not {by!r}")
    for trips, by_trip in parts:
        each = by_trip
        if by == "edge":
            require(trips.kind == "edge", "groups by edge need an edge table")
            group, each = labels.codes(trips.edges["edge_id"]), _by_edge(by_trip, trips, forecaster)
            visits = np.sort(group * len(trips) + trips.trip_of_edge)
            counted = visits[np.diff(visits, prepend=-1) > 0] // len(trips)
        elif by in standard:
            counted = group = labels.codes(groups(trips, cast(Segment, by)))
        else:
            counted = group = labels.codes(flat(features.groups(trips, by)))
        sums = np.pad(sums, [(0, 0), (0, len(labels) - sums.shape[1])])
        columns = each.slower, each.slower + each.farther, *each[2:]
        sums += [
            np.bincount(counted, minlength=len(labels)),
            *(np.bincount(group, x, len(labels)) for x in columns),
        ]
    name = "edge_id" if by == "edge" else by
    table = pa.table([labels.ids, sums[0].astype(np.int64), *sums[1:]], [name, "trips", *SLOPES])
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
    parts = read_parts(source, law, reading)
    sloped = ((x, forecaster.run(_slopes_stage, x, terms.for_trips(x))) for x in parts)
    found = slopes_by_group(sloped, forecaster, by)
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
    """How a book's premium moves with the traffic, the routes and the rates, at fixed strikes.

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
        A row for each group, with its `trips` and the derivatives of their premiums. `d_slower` is
        in their log durations, and orders the rows. `d_longer` is in their log distances, at the
        same speeds. `d_base`, `d_per_minute` and `d_per_km` are in those charges of the tariff or
        of the learned meter. Each column adds up to the whole book's derivative.
    """
    contract_terms = Terms.checked(**terms)
    past = History.of(history, options, on_reject, fares=not contract_terms.has_tariff)
    forecaster = forecaster_for(law, Hardware(device), past, contract_terms.lead)
    return book_sensitivity(trips, forecaster, contract_terms, ReadSettings(options, on_reject), by)
