"""How far a feed of finished trips has come, which a few wrong dates must not decide.

The trips' ends are divided into runs wherever the feed falls unusually silent. The feed has come to
the end of its last run that is credible. Trips beyond that wait, and count once it reaches them.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxprice.learning.clock import HOUR_MS
from jaxprice.tables import DAY_MS, WEEK_MS

GRACE_MS = WEEK_MS
"""Trips may arrive this late."""

REMEMBERED = 5000
"""How many of the latest ends these rules are given."""

_FEW, _SOME = 25, 200  # trips that are never credible alone, and that an update can contradict
_SHORTEST_SILENCE, _LONGEST_NIGHT = 3 * HOUR_MS, 18 * HOUR_MS

Ends = Float[np.ndarray, " ends"]


def _run_starts(ends: Ends) -> list[int]:
    """The index at which each run of trips begins.

    A run begins after a pause of twice the longest one so far, which is usually a night. That
    threshold is at least three hours and at most a week.
    """
    gaps = np.diff(ends, prepend=-np.inf)
    usual = np.maximum.accumulate(np.append(0, np.where(gaps > WEEK_MS, 0, gaps)))[:-1]
    return np.flatnonzero(gaps > np.clip(2 * usual, _SHORTEST_SILENCE, WEEK_MS)).tolist()


def feed_time(ends: Ends, fresh: Float[np.ndarray, " fresh"], fed: int) -> float:
    """The end of the last credible run of trips.

    A run of a few trips is not credible. Nor is a small one, long after the last, that most of the
    trips just fed come before.

    Args:
        ends: the latest distinct ends of all trips, ascending. There is at least one.
        fresh: the latest ends of those that were just fed, ascending.
        fed: how many were just fed.
    """
    runs = list(pairwise([*_run_starts(ends), len(ends)]))
    for first, stop in reversed(runs):
        silence = ends[first] - ends[first - 1] if first else 0
        since = len(fresh) - fresh.searchsorted(ends[first])
        small = (silence > _LONGEST_NIGHT and stop - first <= _SOME) or (
            silence > WEEK_MS and since <= max(_SOME, fed / 100)
        )
        if stop - first > _FEW and not (small and 2 * since < fed):
            return float(ends[stop - 1])
    return float(ends[max(runs, key=lambda run: (run[1] - run[0], run[1]))[1] - 1])


def first_open_day(ends: Ends, time: float) -> int:
    """The day, since 1970, from which trips are still held so that late ones can join them.

    It is well behind the latest trips, however the feed was divided into updates. A closed day
    cannot be opened again, so none is closed after a leap of a week that may yet prove wrong.
    """
    sure = ends[ends <= time]
    leaps = np.flatnonzero(np.diff(sure) > WEEK_MS)
    sure = sure[: leaps[-1] + 1] if len(leaps) else sure
    return int((sure[-_SOME] - GRACE_MS) // DAY_MS) if len(sure) >= _SOME else 0
