"""Records that no real trip could have made, which a model does not learn from."""

from collections.abc import Mapping

import numpy as np

from jaxprice.errors import read_option, require, warn
from jaxprice.tables.coordinates import POINTS, Area, Misplaced, points_of
from jaxprice.tables.distances import driven, has_coordinates, planned
from jaxprice.tables.schema import Schema
from jaxprice.tables.trips import AMBIGUOUS, Columns, Trips

SHORTEST_S, LONGEST_S = 60.0, 3 * 3600.0
SHORTEST_M = 100.0
SLOWEST, FASTEST = 0.3, 45.0  # metres a second
SLOWEST_FORECAST, FASTEST_FORECAST = 0.1, 100.0  # likewise, in a user's own forecasts
_FEWEST_JUDGED = 20
"""A table or a day of fewer records is never judged as a whole."""
_LARGEST_DETOUR = 10.0
NO_DISTANCE = "no distance"
_MISPLACED = ("swapped coordinates", "at (0, 0) or off the globe", "far outside the city")
Rules = dict[str, np.ndarray]
"""The trips that break each rule, by its wording. The first rule that a trip breaks counts."""
Screened = tuple[np.ndarray, dict[str, int]]
"""Which trips broke no rule, and how many fell to each."""


def misplaced(columns: Columns, schema: Schema) -> dict[str, Misplaced]:
    """For each end. With no model to say where the city is, it is where most of the points lie."""
    area = schema.area or Area.of(columns)
    return {end: Misplaced.of(points_of(columns, end), area, schema.longest_m) for end in POINTS}


def impossible(trips: Trips) -> Rules:
    """The rules for a finished trip. A map-matched one may be short, as it was surely driven."""
    duration, plan, distance = trips["duration_s"], planned(trips), driven(trips)
    shortest, longest = np.fmin(plan, distance), np.fmax(plan, distance)
    unplanned = np.isnan(plan) & bool(trips.schema.needs_distance)
    rules = {
        "ambiguous across a change of the clocks": duration == AMBIGUOUS,
        "no duration": ~(np.isfinite(duration) & (duration > 0)),
        NO_DISTANCE: unplanned | np.isinf(longest) | (shortest <= 0),
        f"under {SHORTEST_S:.0f} s": (duration < SHORTEST_S) & (trips.kind == "trip"),
        f"over {LONGEST_S / 3600:.0f} h": duration > LONGEST_S,
        f"{SHORTEST_M:.0f} m or less": (shortest <= SHORTEST_M) & (trips.kind == "trip"),
        f"slower than {SLOWEST} m/s": distance < SLOWEST * duration,
        f"faster than {FASTEST:.0f} m/s": distance / FASTEST > duration,
        "too long to quote": plan > trips.schema.longest_m,
        f"driven and planned {_LARGEST_DETOUR:.0f} times apart": longest / _LARGEST_DETOUR
        > shortest,
    }
    if has_coordinates(trips.columns):
        either_end = np.any([*misplaced(trips.columns, trips.schema).values()], 0)
        rules |= dict(zip(_MISPLACED, either_end, strict=True))
    return rules


def only_charged(trips: Trips, rules: Rules) -> np.ndarray:
    """The rides that would have been quoted, and have a fare, but that break these `rules`."""
    if trips.kind != "trip" or "fare" not in trips.columns:
        return np.zeros(len(trips), bool)
    plan, schema = planned(trips), trips.schema
    is_quoted = (plan > SHORTEST_M) & (plan <= schema.longest_m)
    is_quoted |= np.isnan(plan) & (not schema.needs_distance)
    is_quoted &= ~np.any([rules[x] for x in _MISPLACED if x in rules], 0)
    return is_quoted & np.any([*rules.values()], 0) & (trips["fare"] > 0) & (trips["fare"] < np.inf)


def screen(trips: Trips) -> Screened:
    """Which trips are possible, and how many fell to each rule."""
    return first_broken(impossible(trips))


def is_mostly_lost(lost: int, total: int) -> bool:
    """Whether so many records were set aside that the rest cannot be trusted either."""
    return total >= _FEWEST_JUDGED and 2 * lost > total


def refuse_if_mostly_lost(name: str, what: str, total: int, lost: Mapping[str, int]) -> None:
    """Refuse a source in which most of the trips or fares fell to these rules."""
    rules = "; ".join(f"{rule}: {count:,}" for rule, count in lost.items() if count)
    require(
        not is_mostly_lost(sum(lost.values()), total),
        f"{name}: most of its {total:,} {what} cannot be right ({rules}), so none is used. Check "
        "the columns and their units",
    )


def first_broken(rules: Rules) -> Screened:
    """From the trips that break each rule: those that break none, and the counts of the others."""
    kept, counts = np.ones_like(next(iter(rules.values()))), {}
    for rule, broken in rules.items():
        counts[rule] = int((kept & broken).sum())
        kept &= ~broken
    return kept, {rule: count for rule, count in counts.items() if count}


def warn_of_units(trips: Trips) -> None:
    """Warn if a table's typical speed is not a road's, or with no times, its typical distance."""
    if len(trips) < 5:
        return
    distance = (planned if "distance_m" in trips.columns else driven)(trips)[:10_000]
    seconds = trips.columns.get("duration_s", trips.columns.get("mean_s"))
    with np.errstate(all="ignore"):
        sizes = distance if seconds is None else 3.6 * distance / seconds[:10_000]
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    low, high, what, unit = (
        (50, 5e5, "distance", "m") if seconds is None else (2, 160, "speed", "km/h")
    )
    if len(sizes) and not low <= (usual := np.median(sizes)) <= high:
        warn(
            f"{trips.name}: the typical {what} is {usual:.3g} {unit}, which is not a road trip's. "
            f"Check the units, and state them with {read_option('units')}"
        )


def warn_of_clock(trips: Trips) -> None:
    """Warn if a city is much quieter at some other time than in the small hours."""
    hours = np.bincount(trips["start_time"].astype("M8[h]").view(np.int64) % 24, minlength=24)
    spells = sum(np.roll(hours, -k) for k in range(4))
    quietest, night = int(np.argmin(spells)), np.min(np.take(spells, range(4)))
    if night >= 30 and np.min(spells) < 0.5 * night and np.count_nonzero(hours) > 12:
        warn(
            f"the quietest hours are {quietest}:00 to {(quietest + 4) % 24}:00, and not at night. "
            f"If the times are UTC, pass {read_option('timezone')}. If they are the wall clock "
            f"under a UTC label, pass {read_option('wall_clock', True)}"
        )
