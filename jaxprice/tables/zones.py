"""Between instants and a city's wall clock.

Offsets come from `zoneinfo`, as pandas' do, which falls back on the tzdata package. Arrow's own
conversions would need a database on the machine.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from jaxprice.tables.trips import AMBIGUOUS

_QUARTER = 900_000_000  # microseconds; clocks change on a quarter of an hour
_EPOCH = datetime(1970, 1, 1)
_QUARTERS = (-60_000_000, 280_000_000)  # within the years that `datetime` has


def _offsets(times: np.ndarray, offset: Callable[[datetime], timedelta | None]) -> np.ndarray:
    quarters = pa.array((times.view(np.int64) // _QUARTER).clip(*_QUARTERS)).dictionary_encode()
    found = [offset(_EPOCH + timedelta(minutes=15 * x)) for x in quarters.dictionary.to_pylist()]
    return np.array(found, "m8[us]")[quarters.indices.to_numpy()]


def to_local(instants: np.ndarray, zone: str) -> np.ndarray:
    """UTC times on the wall clock of `zone`."""
    city = ZoneInfo(zone)
    return instants + _offsets(
        instants, lambda x: x.replace(tzinfo=UTC).astimezone(city).utcoffset()
    )


def to_instants(local: np.ndarray, zone: str, fold: int = 0) -> np.ndarray:
    """Wall-clock times of `zone` in UTC. A `fold` of 1 takes the second of a repeated hour."""
    city = ZoneInfo(zone)
    return local - _offsets(local, lambda x: x.replace(tzinfo=city, fold=fold).utcoffset())


def elapsed(start: np.ndarray, end: np.ndarray, zone: str) -> np.ndarray:
    """Seconds between wall-clock times; `AMBIGUOUS` where a repeated hour allows two answers."""
    starts, ends = ([to_instants(x, zone, fold) for fold in (0, 1)] for x in (start, end))
    seconds = (ends[0] - starts[0]) / np.timedelta64(1, "s")
    near = np.flatnonzero((starts[1] > starts[0]) | (ends[1] > ends[0]))
    readings = np.array(
        [(b[near] - a[near]) / np.timedelta64(1, "s") for a in starts for b in ends]
    )
    longest = readings.max(0)
    seconds[near] = np.where(((readings < 0) | (readings == longest)).all(0), longest, AMBIGUOUS)
    return seconds


def clocks_may_change(first: np.ndarray, last: np.ndarray, zone: str) -> np.ndarray:
    """Whether the offset of `zone` differs between the days around two wall-clock times."""
    before, after = (
        (x.astype("M8[D]") + np.timedelta64(hours, "h")).astype("M8[us]")
        for x, hours in ((first, -12), (last, 36))
    )
    return before - to_instants(before, zone) != after - to_instants(after, zone)


def to_steady_clock(instants: np.ndarray, zone: str) -> np.ndarray:
    """`to_local`, on a clock that never goes back: it takes two hours over one that repeats."""
    local = to_local(instants, zone)
    first, second = (to_instants(local, zone, fold) for fold in (0, 1))
    hour = local.astype("M8[h]")
    return np.where(second > first, hour + (local - hour + (instants - first)) // 2, local)
