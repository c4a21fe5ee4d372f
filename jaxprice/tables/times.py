"""Dates and times in their usual spellings, as the city's wall clock."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, read_option, require
from jaxprice.tables.arrow import (
    NOT_AVAILABLE,
    cast,
    is_text,
    matches,
    null_unless,
    trimmed,
    values,
)
from jaxprice.tables.numbers import parse_numbers
from jaxprice.tables.sheet import Sheet
from jaxprice.tables.units import EPOCH
from jaxprice.tables.zones import to_instants, to_local

Moment = str | datetime | np.datetime64
NAT = np.datetime64("NaT", "us")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPELLING = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})(?:,? |[-/.] ?)"
    r"(?P<c>\d{1,4})(?:(?:t|,? +|_)(?:at )?(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]?)(?:\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minute>\d\d)?"
    r"(?: [a-z]{3,5}|\[[\w/]+\])?)?)?$"
)
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[t ]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(z|[-+][\d:]+)?$"
_AS_PUBLISHED = r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d [ap]m"  # by New York and Chicago, month first
_TIME_OF_DAY = r"\d\d?[:h]\d\d([:.]\d\d([.,]\d+)?)? ?([aApP]\.?[mM]\.?)? ?(Z|UTC|[-+][\d:]+)?"
_SERIAL_DAYS, _SERIAL_ZERO = (25_569, 73_000), np.datetime64("1899-12-30", "us")  # 1970 to 2099
_FEWEST_FOR_A_CLOCK = 30  # rows, to tell that their hours lack AM and PM
_EPOCH_SECONDS = (1e8, 1e10)  # 1973 to 2286, so that the size of a number tells its unit


class Times(NamedTuple):
    """A column of times. Blank and unreadable cells are NaT."""

    local: np.ndarray
    instant: np.ndarray | None = None  # UTC, where the file gave it
    unreadable: np.ndarray | None = None


def _numpy(stamps: pa.Array) -> np.ndarray:
    micros = cast(stamps, pa.timestamp("us", stamps.type.tz), safe=False).view(pa.int64())
    return values(micros, NAT.view(np.int64)).view("M8[us]")


@dataclass
class TimeParser:
    """Reads one file's times, and remembers what they have shown about its conventions."""

    zone: str | None
    order: str | None
    decimal: str | None = None
    needs_zone: bool = True
    wall_clock: bool = False
    published: bool = False  # a layout whose own spelling has the month first
    usual_order: str | None = None  # for dates that show none
    takes_zone: bool = True  # whether a column's own named zone may be the city's

    def parse(self, sheet: Sheet, header: str, column: pa.Array, unit: float | None) -> Times:
        """A column of timestamps, epoch numbers or text."""

        def refuse(index: int, cause: str) -> InputError:
            cell = str(column[index].as_py())
            return InputError(
                f"{sheet.name}, row {sheet.rows[index]}, column {header!r}: {cell!r} {cause}"
            )

        if pa.types.is_date(column.type) or pa.types.is_time(column.type):
            column = column.cast("string")
        if is_text(column):
            column = trimmed(column, NOT_AVAILABLE)
            column = column if self.wall_clock else _iso(column)
        if is_time_of_day(column):
            cause = "has no date. Name the column of dates with " + read_option(
                "columns", {"start_date": "HEADER"}
            )
            raise refuse(int(values(column.is_valid(), False).argmax()), cause)
        unreadable = None
        if pa.types.is_timestamp(column.type):
            stamps, named = _numpy(column), column.type.tz
            if named is None:
                return Times(stamps)
            offset = _fixed_offset(named)
            if self.wall_clock:
                return Times(to_local(stamps, named) if offset is None else stamps + offset)
            if self.takes_zone and offset is None and not named.startswith(("Etc/", "GMT")):
                self.zone = self.zone or named
            absolute = ~np.isnat(stamps)
        else:
            stamps, epoch = self._epochs(column, unit)
            absolute = np.zeros(len(column), bool)
            if not epoch.any() and (serial := self.serial_dates(column)) is not None:
                if (serial != serial.astype("M8[D]"))[~np.isnat(serial)].any():
                    return Times(serial, None, np.isnat(serial) & values(column.is_valid(), False))
                raise refuse(
                    int(np.isnat(serial).argmin()),
                    "has no time of day, if it is a spreadsheet's date",
                )
            if is_text(column) and not epoch.all():
                spelled, absolute = self._spelled(null_unless(column, ~epoch), refuse)
                stamps = np.where(epoch, stamps, spelled)
            elif pa.types.is_integer(column.type) and not epoch.all():
                stamps = np.where(epoch, stamps, self._spelled(column.cast("string"), refuse)[0])
            unreadable = np.isnat(stamps) & ~values(column.is_null(nan_is_null=True), True)
            absolute = absolute | epoch
        if self.wall_clock or not absolute.any():
            return Times(stamps, None, unreadable)
        if self.zone is None and self.needs_zone:
            cause = (
                "is in UTC or another zone, but the city's time zone is not known. Give it with "
                f"{read_option('timezone')}, or pass {read_option('wall_clock', True)} if these "
                "are the city's own times"
            )
            raise refuse(int(absolute.argmax()), cause)
        zone = self.zone or "UTC"
        if (~absolute & ~np.isnat(stamps)).any():
            if self.zone is None:
                raise refuse(
                    int(absolute.argmax()),
                    f"has an offset and others none; pass {read_option('timezone')}",
                )
            stamps = np.where(absolute, stamps, to_instants(stamps, zone))
        return Times(to_local(stamps, zone), stamps, unreadable)

    def serial_dates(self, column: pa.Array) -> np.ndarray | None:
        """A spreadsheet's day numbers as times, if that is what the column's numbers are."""
        days = parse_numbers(column, self.decimal)[0]
        known = days[~np.isnan(days)]
        low, high = _SERIAL_DAYS
        # Seconds since midnight reach the same size, but spread over many more "days".
        if not len(known) or known.min() < low or known.max() > high or np.ptp(known) > 7500:
            return None
        times = _SERIAL_ZERO + np.round(np.nan_to_num(days) * 86_400_000).astype("m8[ms]")
        return np.where(np.isnan(days), NAT, times)

    def with_date(self, date: pa.Array, time: pa.Array) -> pa.Array:
        """Two columns as one of text."""
        if (serial := self.serial_dates(date)) is not None:
            date = pa.array(serial, mask=np.isnat(serial))
        day = trimmed(date.cast("string"), NOT_AVAILABLE)
        day = pc.replace_substring_regex(
            day, r"[ T]0?0:00(:00(\.0+)?)?(Z|[-+]\d+)?$|^(\d{4})(\d\d)(\d\d)$", r"\4-\5-\6"
        )
        day = pc.utf8_rtrim(day, "-")
        return pc.binary_join_element_wise(day, trimmed(time.cast("string"), NOT_AVAILABLE), " ")

    def _epochs(self, column: pa.Array, unit: float | None) -> tuple[np.ndarray, np.ndarray]:
        numbers = parse_numbers(column, self.decimal)[0]
        seconds = np.full(len(column), np.nan)
        low, high = _EPOCH_SECONDS
        for size in [unit] if unit else EPOCH.values():
            fits = (numbers * size >= (0 if unit else low)) & (numbers * size < high)
            seconds[fits] = numbers[fits] * size
        epoch = ~np.isnan(seconds)
        micros = np.round(np.where(epoch, seconds, 0) * 1e6).astype(np.int64)
        return np.where(epoch, micros.view("M8[us]"), NAT), epoch

    def _spelled(
        self, text: pa.Array, refuse: Callable[[int, str], InputError]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times as written, moved to UTC where they have an offset; and which have."""
        text = pc.replace_substring_regex(pc.utf8_lower(text), r"[\s\x{a0}\x{202f}]+", " ")
        text = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3 \4:\5:\6\7\8")
        parts = pc.extract_regex(text, _SPELLING)
        good = values(parts.is_valid(), False)

        def part(name: str, pattern: str) -> np.ndarray:
            return matches(parts.field(name), pattern) & good

        def number(name: str, prefix: str = "") -> np.ndarray:
            cells = parts.field(name)
            digits = pc.binary_join_element_wise(prefix, null_unless(cells, part(name, r"\d+")), "")
            found = values(digits.cast("float64"), 0.0)
            if name in ("a", "b"):
                month = pc.index_in(pc.utf8_slice_codeunits(cells, 0, 3), pa.array(_MONTHS))
                found = found + values(month, -1) + 1
            return found if prefix else found.astype(np.int64)

        a, b, c = number("a"), number("b"), number("c")
        year_first, month_named = part("a", r"\d{4}"), part("a", "[a-z]+")
        day_first = ~year_first & part("b", "[a-z]+")
        ambiguous = good & ~(year_first | month_named | day_first)
        if ambiguous.any() and self.order is None:
            days, months = ambiguous & (a > 12) & (b <= 12), ambiguous & (b > 12) & (a <= 12)
            dotted = not months.any() and (part("mark", r"\.") | ~ambiguous).all()
            if days.any() != months.any():
                self.order = "mdy" if months.any() else "dmy"
            elif self.usual_order or dotted:
                self.order = self.usual_order or "dmy"
            elif (
                self.published and not days.any() and matches(text, _AS_PUBLISHED)[ambiguous].all()
            ):
                self.order = "mdy"
            elif (ambiguous & (a != b)).any():
                choices = (read_option("date_order", order) for order in ("dmy", "mdy"))
                cause = f"could have the day or the month first. Pass {' or '.join(choices)}"
                raise refuse(int((ambiguous & (a != b)).argmax()), cause)
        day_first |= ambiguous & (self.order == "dmy")
        year = np.where(year_first, a, np.where(c < 69, c + 2000, np.where(c < 100, c + 1900, c)))
        month = np.where(year_first | day_first, b, a)
        day = np.where(year_first, c, np.where(day_first, a, b))

        if good.any() and not part("hour", ".+").any():
            raise refuse(int(good.argmax()), "has no time of day")
        hour, minute, second = number("hour"), number("minute"), number("second")
        twelve_hour = part("half", ".")
        first = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        date = first.astype("M8[D]") + (day - 1).astype("m8[D]")
        good = good & (month >= 1) & (month <= 12) & (date.astype("M8[M]") == first) & (year > 999)
        good &= (hour < np.where(twelve_hour, 13, 24)) & (minute < 60) & (second <= 60)
        hour = np.where(twelve_hour, hour % 12 + 12 * part("half", "p"), hour)
        east = np.where(part("sign", "-"), -60, 60) * (60 * number("east") + number("east_minute"))
        seconds = (
            3600 * hour
            + 60 * minute
            + second
            - east * (not self.wall_clock)
            + number("fraction", "0.")
        )
        stamps = date + np.round(seconds * 1e6).astype("m8[us]")
        return np.where(good, stamps, NAT), part("utc", ".+") | part("sign", ".")


def lacks_am_or_pm(text: pa.Array, times: np.ndarray) -> int | None:
    """A row that shows the times to be on a twelve-hour clock, though its text does not say so.

    All their hours are then from 1 to 12, and 1 o'clock comes after 12 o'clock.
    """
    rows = np.flatnonzero(~np.isnat(times))
    if len(rows) < _FEWEST_FOR_A_CLOCK or not is_text(text):
        return None
    hours = times[rows].astype("M8[h]").view(np.int64)
    of_day = hours % 24
    if of_day.min() < 1 or of_day.max() != 12 or not (early := of_day <= 3).any():
        return None
    one_morning = np.ptp(hours) < 12 and (np.diff(hours) >= 0).all()
    is_marked = matches(text.take(rows[:1]), r"(?i).*\d\W*[ap]\.?m.*").any()
    return None if one_morning or is_marked else int(rows[early.argmax()])


def is_time_of_day(column: pa.Array) -> bool:
    """Whether a column's first cells are times with no date."""
    if not is_text(column):
        return bool(pa.types.is_time(column.type))
    first = trimmed(column[:100]).drop_null()
    return bool(len(first) and matches(first, _TIME_OF_DAY).mean() > 0.5)


def _fixed_offset(zone: str) -> np.timedelta64 | None:
    """That of UTC under any of its names, or of a label such as +05:30; None for any other zone."""
    if zone.upper() in ("UTC", "UCT", "Z", "ZULU", "UNIVERSAL", "GREENWICH"):
        return np.timedelta64(0, "m")
    if found := re.fullmatch(r"([-+])(\d\d):?(\d\d)?", zone):
        return np.timedelta64(int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0)), "m")
    return None


def _iso(text: pa.Array) -> pa.Array:
    """Timestamps if every cell is ISO 8601 of one kind, as most files are; or else the text."""
    if (pc.max(pc.binary_length(text)).as_py() or 0) > len("2024-01-19") or not len(text):
        for zone in (None, "UTC"):
            try:
                text[:100].cast(pa.timestamp("us", zone))  # failing is slow, so fail on a few
                return text.cast(pa.timestamp("us", zone))
            except pa.ArrowInvalid:
                pass
    return text


def parse_moment(moment: Moment, zone: str | None) -> np.datetime64:
    """One date and time, given as text or as an object, on the wall clock of `zone`."""
    cells = pa.array([str(moment)])
    sheet = Sheet("the pickup", pa.table({"time": cells}), range(1, 2))
    local = TimeParser(zone, None).parse(sheet, "time", cells, None).local[0]
    require(not np.isnat(local), f"{moment!r} is not a date and time such as 2024-01-19T08:30")
    return local
