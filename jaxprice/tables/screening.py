"""Records that no real trip could have made, which fitting and backtests set aside."""

import numpy as np

from jaxprice.errors import read_option, warn
from jaxprice.tables.trips import AMBIGUOUS, Trips

SHORTEST_S, LONGEST_S = 60.0, 3 * 3600.0
SHORTEST_M = 100.0
SLOWEST, FASTEST = 0.3, 45.0  # metres a second


def driven(trips: Trips) -> np.ndarray:
    """The metres really driven where the table gives them, and otherwise those planned."""
    real = trips.columns.get("driven_m")
    return (
        trips["distance_m"] if real is None else np.where(np.isnan(real), trips["distance_m"], real)
    )


def screen(trips: Trips) -> tuple[np.ndarray, dict[str, int]]:
    """Which trips are possible, and how many fell to each rule. The first rule broken counts.

    A map-matched trip is real by construction, and only needs to have taken some time.
    """
    duration, distance = trips["duration_s"], trips["distance_m"]
    rules = {"ambiguous across a change of the clocks": duration == AMBIGUOUS}
    rules |= {"no duration": ~(np.isfinite(duration) & (duration > 0))}
    if trips.kind == "trip":
        planned, distance = distance, driven(trips)
        rules |= {
            "no distance": ~(np.isfinite(planned + distance) & (planned > 0) & (distance > 0)),
            f"under {SHORTEST_S:.0f} s": duration < SHORTEST_S,
            f"over {LONGEST_S / 3600:.0f} h": duration > LONGEST_S,
            f"{SHORTEST_M:.0f} m or less": distance <= SHORTEST_M,
            f"slower than {SLOWEST} m/s": distance < SLOWEST * duration,
            f"faster than {FASTEST:.0f} m/s": distance / FASTEST > duration,
        }
    return first_broken(rules)


def first_broken(rules: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    """From the trips that break each rule: those that break none, and the counts of the others."""
    kept, counts = np.ones_like(next(iter(rules.values()))), {}
    for rule, broken in rules.items():
        counts[rule] = int((kept & broken).sum())
        kept &= ~broken
    return kept, {rule: count for rule, count in counts.items() if count}


def warn_of_units(trips: Trips, name: str) -> None:
    """Warn if a table's typical speed is not a road's, or with no times, its typical distance."""
    if len(trips) < 5:
        return
    distance, seconds = (
        trips["distance_m"][:10_000],
        trips.columns.get("duration_s", trips.columns.get("mean_s")),
    )
    with np.errstate(all="ignore"):
        sizes = distance if seconds is None else 3.6 * distance / seconds[:10_000]
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    low, high, what, unit = (
        (50, 5e5, "distance", "m") if seconds is None else (2, 160, "speed", "km/h")
    )
    if len(sizes) and not low <= (usual := np.median(sizes)) <= high:
        warn(
            f"{name}: the typical {what} is {usual:.3g} {unit}, which is not a road trip's. Check "
            f"the units, and state them with {read_option('units')}"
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
