"""The learner's clock: the city's wall clock, in ticks of five minutes since 1970.

Where the city's zone is known, it keeps events in their real order when the clocks change.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxprice.kernel import PerTrip, Tensor, namespace
from jaxprice.tables import (
    UTC_OFFSET,
    Trips,
    clocks_may_change,
    to_instants,
    to_steady_clock,
    whole_milliseconds,
)

HOUR_MS, TICK_MS = 3_600_000, 300_000
HOUR_TICKS, DAY_TICKS = 12, 288
TICK_HOURS = TICK_MS / HOUR_MS
RECENT_HOURS = 4
_MOST_TICKS = 2**30  # ten thousand years, so that a difference of two fits 32 bits


def milliseconds(times: np.ndarray) -> Float[np.ndarray, "*times"]:
    """Wall-clock times, since 1970."""
    return whole_milliseconds(times).astype(float)


def tick_after(times: Float[np.ndarray, "*times"]) -> Int[np.ndarray, "*times"]:
    """The first tick at which what happened at these times, in milliseconds, is known."""
    return np.ceil(times / TICK_MS).astype(np.int64)


def iso_time(time: Float[Tensor, ""] | float) -> str:
    """A time in milliseconds since 1970, in ISO 8601 to the second."""
    return str(np.datetime64(int(time) // 1000, "s"))


def after_start(
    trips: Trips, later: Float[np.ndarray, "#trips"], zone: str | None, *, latest: bool
) -> Float[np.ndarray, " trips"]:
    """The time on this clock once `later` real milliseconds have passed since each trip's start.

    A start in an hour that repeats, with no offset to tell which pass it is in, is taken at its
    `latest` reading, or else at its earliest.
    """
    start, found = trips["start_time"], milliseconds(trips["start_time"]) + later
    if zone is None:
        return found
    span = np.broadcast_to(later, len(start)).clip(-1e12, 1e12).astype("m8[ms]")
    near = clocks_may_change(np.minimum(start, start + span), np.maximum(start, start + span), zone)
    first, second = (to_instants(start[near], zone, fold) for fold in (0, 1))
    offset = np.broadcast_to(trips.columns.get(UTC_OFFSET, np.nan), len(start))[near]
    stated = offset == (start[near] - second) / np.timedelta64(1, "s")
    in_second = (second > first) & np.where(np.isnan(offset), latest, stated)
    found[near] = milliseconds(
        to_steady_clock(np.where(in_second, second, first) + span[near], zone)
    )
    return found


class Time(NamedTuple):
    """Times as two 32-bit integers. Milliseconds since 1970 would not survive float32."""

    tick: Int[Tensor, "*times"]  # whole ticks since 1970
    offset: Int[Tensor, "*times"]  # milliseconds into that tick

    @classmethod
    def of(cls, since_1970: Real[np.ndarray, "*times"]) -> "Time":
        """From milliseconds, on the host."""
        whole = since_1970.astype(np.int64, copy=False)
        tick = whole // TICK_MS
        offset = (whole - tick * TICK_MS).astype(np.int32)
        return cls(np.minimum(np.maximum(tick, -_MOST_TICKS), _MOST_TICKS).astype(np.int32), offset)

    @property
    def milliseconds(self) -> Float[np.ndarray, "*times"]:
        """The inverse of `of`."""
        return np.asarray(self.tick, float) * TICK_MS + np.asarray(self.offset)

    @property
    def weekday(self) -> Int[Tensor, "*times"]:
        """From 0 for Monday. 1970 began on a Thursday."""
        return (self.tick // DAY_TICKS + 3) % 7

    def before(self, seconds: PerTrip) -> "Time":
        """These times less some seconds, to the nearest millisecond."""
        xp, tick_seconds = namespace(*self, seconds), TICK_MS // 1000
        seconds = seconds * (1 - 2 * np.finfo(seconds.dtype).eps)  # lest rounding cross a tick
        ticks = xp.floor(xp.clip(seconds / tick_seconds, -DAY_TICKS, _MOST_TICKS - 64))
        rest = xp.clip(1000 * (seconds - tick_seconds * ticks), -TICK_MS, TICK_MS)
        offset = self.offset - xp.round(rest).astype(np.int32)
        # The offset is at most one tick out of range, and comparing is quicker than dividing.
        carry = (offset >= TICK_MS).astype(np.int32) - (offset < 0).astype(np.int32)
        return Time(self.tick - ticks.astype(np.int32) + carry, offset - carry * TICK_MS)

    def hours_since(self, tick: Float[Tensor, "*#times"]) -> Float[Tensor, "*times"]:
        """The hours from the start of a tick to these times."""
        ticks = self.tick.astype(tick.dtype) - tick
        return ticks * TICK_HOURS + self.offset.astype(tick.dtype) * (1 / HOUR_MS)


def moment_known(
    model_time: Time, start: Time, lead: PerTrip
) -> tuple[Int[Tensor, " trips"], Bool[Tensor, " trips"]]:
    """The tick whose traffic each quote knows, and whether it knows any, in NumPy or JAX.

    A quote is made `lead` seconds before its trip starts, and knows the traffic of that moment. A
    model cannot go back, so an earlier moment than its own time gets its latest state. That stands
    for trips that began up to `RECENT_HOURS` before. An older one gets no traffic.
    """
    tick = namespace(*model_time, *start, lead).maximum(start.before(lead).tick, model_time.tick)
    oldest = model_time.tick - RECENT_HOURS * HOUR_TICKS
    just_recent = (start.tick == oldest) & (start.offset >= model_time.offset)
    return tick, (start.tick > oldest) | just_recent
