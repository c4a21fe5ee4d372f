"""Which rides a backtest settles: every one that was sold, and whose outcome is on record."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from calibrate.meter import fit_meter
from calibrate.training import unfit
from calibrate.wording import Rates
from jaxprice.compute import Hardware
from jaxprice.errors import require
from jaxprice.laws import Law, law_alone
from jaxprice.learning import places_of, rate_codes
from jaxprice.meters import FLAT, Charges, Fares, RateCard
from jaxprice.pricing import Forecaster, History, joint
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
    rates: Rates | None  # of the first model that has a meter, beside those settled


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


def unrecorded(trips: Trips, laws: Collection[Law]) -> Rules:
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


def _beside_rates(
    trips: Trips, laws: Collection[Law], column: str, history: History | None
) -> tuple[Rules, Rates | None]:
    """The rules by which a fare is not by the first model's meter, and its rates at the end."""
    law = next((law for law in laws if law.meter), None)
    fares = Fares(Charges.of(trips), {}, trips["duration_s"], planned_or_zero(trips))
    is_sound, places = first_broken(unfit(trips))[0], law and places_of(law)
    if not (law and law.meter):
        meter = fit_meter(fares.charges.take(is_sound), column).posterior.meter
        return RateCard.of(meter).unmetered(fares), None
    if not places:
        return law.meter.card.unmetered(fares), None
    alone = Forecaster(law_alone(law), Hardware()).run(joint, trips)
    fares = fares._replace(codes=rate_codes(places.expecting(places.encode(trips), alone)))
    card = law.live.meter.tables.card(-1) if law.live and law.live.meter else law.meter.card
    last = history.replay(law, Hardware()).rates_before(np.inf).card() if history else card
    rates = Rates.of(last, places, fares._replace(charges=fares.charges.only(is_sound)))
    return card.unmetered(fares) | {FLAT: rates.row >= len(last.meters)}, rates


def sales(
    trips: Trips, laws: Collection[Law], column: str | None, history: History | None
) -> Sales:
    """Sort quoted rides by their outcomes, which are the fares from any `column`."""
    settled, unsettled = first_broken(unrecorded(trips, laws))
    require(settled.any(), f"{trips.name} has no outcome to settle on: {unsettled}")
    with np.errstate(invalid="ignore"):  # for rides with no duration
        by_fare, rates = _beside_rates(trips, laws, column, history) if column else ({}, None)
    rules = unfit(trips) | by_fare  # which only label a ride here
    first = np.select([*rules.values()], np.arange(1, len(rules) + 1), 0)[settled]
    outcomes = pa.DictionaryArray.from_arrays(first, [ORDINARY, *rules])
    return Sales(settled, unsettled, outcomes, rates and rates._replace(row=rates.row[settled]))


def for_settling(trips: Trips) -> Trips:
    """With 0 for a duration or a distance that is not on record, as where only the fare is."""
    seconds, metres = trips["duration_s"], driven(trips)
    trips = (
        trips
        if np.isfinite(metres).all()
        else trips.with_columns(driven_m=np.where(np.isfinite(metres), metres, 0))
    )
    return trips.with_columns(duration_s=np.where(np.isfinite(seconds), seconds, 0).clip(0))
