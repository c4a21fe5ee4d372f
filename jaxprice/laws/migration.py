"""What a model file from before format version 8 lacks, filled in from what it holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxprice.laws.base import Law
from jaxprice.laws.distance import DistanceLaw
from jaxprice.laws.entries import to_entries
from jaxprice.tables import NO_SCHEMA, WEEKEND

FIRST_WITH_A_SCHEMA = 8
_CALENDARS = ("live.places.features.calendar", "refinement.places.features.calendar")


def with_new_entries(entries: dict[str, Any]) -> dict[str, Any]:
    """An older file's entries, with the values that its release took for granted."""
    weekends = ["weekend", *(f"{x}.weekend" for x in _CALENDARS if f"{x}.code" in entries)]
    found = entries | to_entries(NO_SCHEMA, "schema", static=True)
    for name in weekends:
        found |= to_entries(WEEKEND, name, static=True)
    if "live.meter.state.changed_on" in entries:
        found["live.meter.state.first_changed_on"] = entries["live.meter.state.changed_on"]
    return found


def with_schema(law: Law) -> Law:
    """An older model, with the columns that it can be seen to have learned from."""
    learned, schema = dict[str, object](), NO_SCHEMA
    if isinstance(law, DistanceLaw):
        origins, destinations = np.asarray(law.zone_visits).sum(1)
        learned |= {"origin": origins, "destination": destinations, "driven_m": law.detour}
        schema = schema.reaching(float(np.exp(law.reach[1])))
    if law.live and law.live.meter:
        fares = law.live.meter.latest_charges
        learned |= {"surge": (fares.surge != 1).any(), "minimum_fare": fares.minimum.any()}
    names = tuple(name for name, seen in learned.items() if seen)
    return replace(law, schema=replace(schema, learned=names))
