"""Which rides a backtest settles: every one that was sold, and whose outcome is on record."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from calibrate.meter import fit_meter
from calibrate.training import unfit
from jaxprice.errors import require
from jaxprice.laws import Law
from jaxprice.meters import Charges
from jaxprice.tables import (
    Rules,
    Trips,
    driven,
    fingerprints,
    first_broken,
    planned,
    planned_or_zero,
)

ORDINARY = "ordinary"


class Sales(NamedTuple):
    """What became of some rides that were all quoted."""

    settled: Bool[np.ndarray, " trips"]
    unsettled: dict[str, int]  # how many were not, by the reason
    outcomes: pa.DictionaryArray  # of those settled: `ORDINARY`, or what was odd about them


def _refunded(trips: Trips) -> Bool[np.ndarray, " trips"]:
    """The rides that a refund reverses. It has the opposite fare, and the same id or request."""
    import pandas as pd

    fare, found = trips["fare"], np.zeros(len(trips), bool)
    left = np.isin(np.abs(fare), -fare[fare < 0])
    trips = trips.with_columns(distance_m=planned_or_zero(trips))
    request = [
        x for x in ("start_time", "distance_m", "origin", "destination") if x in trips.columns
    ]
    for names in (["trip_id"], request):
        rows = np.flatnonzero(left)
        keys = [np.abs(fare[rows]), *(trips[name].take(rows) for name in names)]
        keys = [fingerprints(x) if isinstance(x, pa.Array) else x for x in keys]
        is_refund = pd.Series(fare[rows] < 0)
        turn = is_refund.groupby([*keys, is_refund]).cumcount()  # so that each reverses just one
        paired = rows[is_refund.groupby([*keys, turn]).transform("size") == 2]
        found[paired], left[paired] = fare[paired] > 0, False
    return found


def _unrecorded(trips: Trips, laws: Collection[Law]) -> Rules:
    """The rules by which a ride has no outcome to settle on."""
    if "fare" in trips.columns:
        return {
            "no fare": ~np.isfinite(trips["fare"]),
            "a refund": trips["fare"] < 0,
            "reversed by a refund": _refunded(trips),
        }
    found = {"no duration": ~(np.isfinite(trips["duration_s"]) & (trips["duration_s"] >= 0))}
    metres = trips.columns.get("driven_m", np.full(len(trips), np.nan))
    if not (any("driven_m" in law.schema.learned for law in laws) or np.isfinite(metres).any()):
        metres = planned(trips)
    return found | {"no distance driven": ~(np.isfinite(metres) & (metres >= 0))}


def _oddities(trips: Trips, laws: Collection[Law], column: str | None) -> Rules:
    """The rules by which a model would not learn from a ride. They only label it here."""
    if column is None:
        return unfit(trips)
    learned = next((law.meter for law in laws if law.meter), None)
    learned = (
        learned or fit_meter(Charges.of(trips.take(first_broken(unfit(trips))[0])), column).learned
    )
    with np.errstate(invalid="ignore"):  # for rides with no duration
        return unfit(trips) | learned.unmetered(Charges.of(trips))


def sales(trips: Trips, laws: Collection[Law], column: str | None) -> Sales:
    """Sort quoted rides by their outcomes, which are the fares from any `column`."""
    settled, unsettled = first_broken(_unrecorded(trips, laws))
    require(settled.any(), f"{trips.name} has no outcome to settle on: {unsettled}")
    rules = _oddities(trips, laws, column)
    first = np.select([*rules.values()], np.arange(1, len(rules) + 1), 0)[settled]
    return Sales(settled, unsettled, pa.DictionaryArray.from_arrays(first, [ORDINARY, *rules]))


def for_settling(trips: Trips) -> Trips:
    """With 0 for a duration or a distance that is not on record, as where only the fare is."""
    seconds, metres = trips["duration_s"], driven(trips)
    trips = (
        trips
        if np.isfinite(metres).all()
        else trips.with_columns(driven_m=np.where(np.isfinite(metres), metres, 0))
    )
    return trips.with_columns(duration_s=np.where(np.isfinite(seconds), seconds, 0).clip(0))
