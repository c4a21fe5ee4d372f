"""Records that no real trip could have made, which fitting and backtests set aside."""

import numpy as np

from jaxprice.tables.trips import Trips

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
    rules = {"no duration": ~(np.isfinite(duration) & (duration > 0))}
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
    kept, counts = np.ones(len(trips), bool), {}
    for rule, broken in rules.items():
        counts[rule] = int((kept & broken).sum())
        kept &= ~broken
    return kept, {rule: count for rule, count in counts.items() if count}
