"""Time bins: named parts of the week."""

import operator
import re
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

from jaxprice.errors import InputError, require

Clock = TypeVar("Clock", bound=Any)
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MINUTE_MS, DAY_MS = 60_000, 86_400_000
WEEK_MS = 7 * DAY_MS
Weekend = tuple[int, ...]
"""Days of the week, from 0 for Monday."""
WEEKEND: Weekend = (5, 6)
_DAY_MINUTES = 24 * 60
_DAY = "|".join(DAYS)
_SPAN = re.compile(
    rf"(?:(?P<first>{_DAY})(?:-(?P<last>{_DAY}))? +)?"
    r"(?P<start>\d\d?)(?::(?P<start_minute>[0-5]\d))?-(?P<end>\d\d?)(?::(?P<end_minute>[0-5]\d))?"
)


def whole_milliseconds(times: np.ndarray) -> np.ndarray:
    """Times as integers since 1970. Dividing is ten times as quick as NumPy's change of unit."""
    return times.astype("M8[us]", copy=False).view(np.int64) // 1000


def week_clock(times: np.ndarray) -> np.ndarray:
    """Milliseconds since Monday 00:00 for wall-clock times. Laws tell the time this way."""
    since_monday = whole_milliseconds(times) + 3 * DAY_MS  # 1970 began on a Thursday
    return (since_monday - since_monday // WEEK_MS * WEEK_MS).astype(np.uint32)  # `%` is slower


def _minutes(span: str) -> np.ndarray:
    found = _SPAN.fullmatch(str(span).strip().lower().replace("\u2013", "-"))
    if not found:
        raise InputError(f"time bin span {span!r} should look like 'Mon-Fri 07:00-09:00'")
    start, end = (60 * int(found[x]) + int(found[f"{x}_minute"] or 0) for x in ("start", "end"))
    require(start < _DAY_MINUTES >= end != start, f"time bin span {span!r} has impossible hours")
    first = DAYS.index(found["first"] or "mon")
    last = DAYS.index(found["last"] or found["first"] or "sun")
    days = first + np.arange((last - first) % 7 + 1)
    within = np.arange(start, end if end > start else end + _DAY_MINUTES)
    return (days[:, None] * _DAY_MINUTES + within).ravel() % (7 * _DAY_MINUTES)


class TimeBins:
    """Named spans of the week, and one more bin for the rest of it.

    A span includes its start and not its end, and may run past midnight. With no days it is daily.

    Args:
        spans: the span or spans of each bin, by its name, as in "Mon-Fri 07:00-09:00".
        rest: the name of the bin for all other times.

    Examples:
        >>> bins = TimeBins({"rush": ["Mon-Fri 07:00-09:00"], "night": ["22-6"]}, rest="day")
        >>> times = np.array(["2024-01-19T08:30", "2024-01-20T08:30"], "datetime64[s]")
        >>> [bins.names[index] for index in bins.of(times)]
        ['rush', 'day']
    """

    def __init__(self, spans: Mapping[str, str | Sequence[str]], rest: str = "other") -> None:
        self.spans = {k: (v,) if isinstance(v, str) else tuple(v) for k, v in spans.items()}
        self.rest = rest
        require(rest not in spans, f"time bin {rest!r} is the name for the rest of the week")
        table = np.full(7 * _DAY_MINUTES, len(spans), np.int32)
        for index, (name, own) in enumerate(self.spans.items()):
            for span in own:
                minutes = _minutes(span)
                clash = np.setdiff1d(table[minutes], [index, len(spans)])
                require(not len(clash), f"time bin {name!r}: {span!r} overlaps an earlier bin")
                table[minutes] = index
        table.flags.writeable = False
        self.by_minute = table
        self.names = (*spans, rest)

    def of(self, times: npt.ArrayLike) -> np.ndarray:
        """The bin of each time.

        Args:
            times: an array of times on the city's wall clock.

        Returns:
            Indices into the bins' `names`, in the shape of `times`.
        """
        return bin_at(self, week_clock(np.asarray(times, "M8[us]")))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def identity(self) -> str:
        """Text that equal bins share."""
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeBins) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __repr__(self) -> str:
        return f"TimeBins({self.spans!r}, rest={self.rest!r})"


def bin_at(bins: TimeBins, clock: Clock) -> Clock:
    """The bin at each `week_clock` reading, in the clock's own array library."""
    return clock.__array_namespace__().asarray(bins.by_minute)[clock // MINUTE_MS]


def is_weekend(day: Clock, weekend: Weekend) -> Clock:
    """Whether each day of the week, from 0 for Monday, is of the weekend. In NumPy or JAX."""
    found: Clock = reduce(operator.or_, (day == own for own in weekend), day < 0)
    return found


RUSH_HOURS = TimeBins({"morning_rush": "Mon-Fri 7-9", "evening_rush": "Mon-Fri 15-18"})


def rush_hours(weekend: Weekend) -> TimeBins:
    """The `RUSH_HOURS`, on the working days of a city with this weekend."""
    days = [name.title() for number, name in enumerate(DAYS) if number not in weekend]
    spans = {
        name: [span.replace("Mon-Fri", day) for day in days]
        for name, (span,) in RUSH_HOURS.spans.items()
    }
    return RUSH_HOURS if weekend == WEEKEND else TimeBins(spans)


FIVE_BINS = TimeBins(
    {
        **RUSH_HOURS.spans,
        "night": ["Mon-Thu 19-6", "Fri 20-9", "Sat 21-9", "Sun 19-6"],
        "weekend_day": ["Sat 9-21", "Sun 9-19"],
    },
    rest="weekday",
)
"""The bins of the authors' R package."""


def period_of(times: np.ndarray, period: str) -> np.ndarray:
    """The first day of each time's "day", "week" (from Monday) or "month"."""
    day = times.astype("M8[D]")
    if period == "week":
        return day - (day.view(np.int64) + 3) % 7
    return times.astype("M8[M]").astype("M8[D]") if period == "month" else day
