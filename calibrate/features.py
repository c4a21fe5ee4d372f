"""A user's features and holidays, as the training trips show them. An outcome is refused."""

from collections.abc import Iterable

import numpy as np

from jaxprice.errors import require
from jaxprice.learning import Calendar, Feature, Features
from jaxprice.tables import FEATURE, Trips, driven, planned

_FEWEST_TRIPS, _MOST_TRIPS = 100, 20_000  # to judge a correlation on
_LEAK = 0.05
"""A feature that leaves under this share of what the distance leaves unexplained is an outcome."""

_LEFT_BY_A_PLAN = 0.05  # as a planned distance would, where the trips have none


def _unexplained(x: np.ndarray, y: np.ndarray) -> float:
    """1 − |Spearman's correlation|, over the trips that have both."""
    from scipy.stats import spearmanr

    both = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    both = both[:: 1 + len(both) // _MOST_TRIPS]
    if len(both) < _FEWEST_TRIPS or not (np.ptp(x[both]) and np.ptp(y[both])):
        return 1.0
    return 1 - abs(float(spearmanr(x[both], y[both]).statistic))


def _refuse_leak(name: str, column: np.ndarray, trips: Trips) -> None:
    """Refuse a number that is an outcome under another name, in other units or rounded."""
    distance, duration = planned(trips), trips["duration_s"]
    outcomes = {
        "duration": duration,
        "speed": np.where(distance > 0, distance, driven(trips)) / duration,
    }
    outcomes |= {x: trips[x] for x in ("fare", "driven_m") if x in trips.columns}
    for outcome, values in outcomes.items():
        left = _unexplained(distance, values) if np.isfinite(distance).any() else _LEFT_BY_A_PLAN
        require(
            _unexplained(column, values) + 1e-9 >= _LEAK * left,
            f"the feature {name!r} ranks the trips as their {outcome} does, so it is an outcome, "
            "which no quote could know",
        )


def features_from(trips: Trips, names: Iterable[str], holidays: str | None) -> Features:
    """The named columns with their knots or values, and the calendar of a place."""
    found = []
    for name in names:
        column = trips.columns.get(FEATURE + name)
        require(column is not None, f"these trips were read without the feature {name!r}")
        found.append(Feature.of(name, column))
        if isinstance(column, np.ndarray):
            _refuse_leak(name, column, trips)
    middle = np.sort(trips["start_time"].astype("M8[D]"))[len(trips) // 2].item()
    return Features(tuple(found), None if holidays is None else Calendar.of(holidays, middle))
