"""Dates and times in their usual spellings, as the city's wall clock."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import InputError, require, warn
from jaxprice.tables.arrow import NOT_AVAILABLE, is_text, matches, only, trimmed, values
from jaxprice.tables.columns import EPOCH
from jaxprice.tables.numbers import parse_numbers
from jaxprice.tables.sheet import Sheet

Moment = str | datetime | np.datetime64
NAT = np.datetime64("NaT", "us")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPELLING = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})(?:,? |[-/.] ?)"
    r"(?P<c>\d{1,4})(?:(?:t|,? +|_)(?:at )?(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]?)(?:\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minute>\d\d)?)?)?$"
)
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[t ]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(z|[-+][\d:]+)?$"
_EPOCH_SECONDS = (1e8, 1e10)  # 1973 to 2286, so that the size of a number tells its unit


class Times(NamedTuple):
    """A column of times. Blank and unreadable cells are NaT."""

    local: np.ndarray
    instant: np.ndarray | None = None  # UTC, where the file gave it
    unreadable: np.ndarray | None = None


def _numpy(stamps: pa.Array) -> np.ndarray:
    micros = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).view("int64")
    return values(micros, np.iinfo(np.int64).min).view("M8[us]")


def to_local(instants: np.ndarray, zone: str) -> np.ndarray:
    """UTC times on the wall clock of `zone`."""
    stamps = pa.array(instants, mask=np.isnat(instants)).view(pa.timestamp("us", zone))
    return _numpy(pc.local_timestamp(stamps))


def to_instants(local: np.ndarray, zone: str, repeated_hour: str = "earliest") -> np.ndarray:
    """Wall-clock times of `zone` in UTC."""
    stamps = pa.array(local, mask=np.isnat(local))
    return _numpy(pc.assume_timezone(stamps, zone, ambiguous=repeated_hour, nonexistent="latest"))


@dataclass
class Calendar:
    """Reads one file's times, and remembers what they have shown about its conventions."""

    zone: str | None
    order: str | None
    decimal: str | None = None
    needs_zone: bool = True

    def parse(self, sheet: Sheet, header: str, column: pa.Array, unit: float | None) -> Times:
        """A column of timestamps, epoch numbers or text."""

        def refuse(index: int, cause: str) -> InputError:
            cell = str(column[index].as_py())
            return InputError(
                f"{sheet.name}, row {sheet.rows[index]}, column {header!r}: {cell!r} {cause}"
            )

        if pa.types.is_date(column.type):
            column = column.cast("string")
        if is_text(column):
            column = _iso(column)
        unreadable = None
        if pa.types.is_timestamp(column.type):
            stamps, named = _numpy(column), column.type.tz
            if named is None:
                return Times(stamps)
            if self.zone is None and "/" in named and not named.startswith("Etc/"):
                self.zone = named
            absolute = ~np.isnat(stamps)
        else:
            stamps, epoch = self._epochs(column, unit)
            absolute = np.zeros(len(column), bool)
            if is_text(column) and not epoch.all():
                spelled, absolute = self._spelled(only(column, ~epoch), refuse)
                stamps = np.where(epoch, stamps, spelled)
            elif pa.types.is_integer(column.type) and not epoch.all():
                stamps = np.where(epoch, stamps, self._spelled(column.cast("string"), refuse)[0])
            unreadable = np.isnat(stamps) & ~values(column.is_null(nan_is_null=True), True)
            if self.zone is None and epoch.any():
                warn(
                    f"{sheet.name}, column {header!r}: with no time zone, epoch times are taken as "
                    "the city's wall clock. If they count from 1970 UTC, pass --timezone."
                )
            absolute = absolute | epoch if self.zone else absolute
        if not absolute.any():
            return Times(stamps, None, unreadable)
        if self.zone is None and self.needs_zone:
            cause = "has an offset, but the city's time zone is not known. Give it with --timezone"
            raise refuse(int(absolute.argmax()), cause)
        zone = self.zone or "UTC"
        if (~absolute & ~np.isnat(stamps)).any():
            if self.zone is None:
                raise refuse(
                    int(absolute.argmax()), "has an offset and others none; pass --timezone"
                )
            stamps = np.where(absolute, stamps, to_instants(stamps, zone))
        return Times(to_local(stamps, zone), stamps, unreadable)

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
            digits = pc.binary_join_element_wise(prefix, only(cells, part(name, r"\d+")), "")
            found = values(digits.cast("float64"), 0.0)
            if name in ("a", "b"):
                month = pc.index_in(pc.utf8_slice_codeunits(cells, 0, 3), pa.array(_MONTHS))
                found = found + values(month, -1) + 1
            return found if prefix else found.astype(np.int64)

        a, b, c = number("a"), number("b"), number("c")
        year_first, month_named = part("a", r"\d{4}"), part("a", "[a-z]+")
        day_first = ~year_first & part("b", "[a-z]+")
        in_doubt = good & ~(year_first | month_named | day_first)
        if in_doubt.any() and self.order is None:
            days, months = in_doubt & (a > 12) & (b <= 12), in_doubt & (b > 12) & (a <= 12)
            dotted = not months.any() and (part("mark", r"\.") | ~in_doubt).all()
            if days.any() != months.any() or dotted:
                self.order = "mdy" if months.any() else "dmy"
            elif (in_doubt & (a != b)).any():
                cause = "could have the day or the month first. Pass --date-order dmy or mdy"
                raise refuse(int((in_doubt & (a != b)).argmax()), cause)
        day_first |= in_doubt & (self.order == "dmy")
        year = np.where(year_first, a, np.where(c < 69, c + 2000, np.where(c < 100, c + 1900, c)))
        month = np.where(year_first | day_first, b, a)
        day = np.where(year_first, c, np.where(day_first, a, b))

        if good.any() and not part("hour", ".+").any():
            raise refuse(int(good.argmax()), "has no time of day")
        hour, minute, second = number("hour"), number("minute"), number("second")
        twelve_hour = part("half", ".")
        first = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        date = first.astype("M8[D]") + (day - 1)
        good = good & (month >= 1) & (month <= 12) & (date.astype("M8[M]") == first) & (year > 999)
        good &= (hour < np.where(twelve_hour, 13, 24)) & (minute < 60) & (second <= 60)
        hour = np.where(twelve_hour, hour % 12 + 12 * part("half", "p"), hour)
        east = np.where(part("sign", "-"), -60, 60) * (60 * number("east") + number("east_minute"))
        seconds = 3600 * hour + 60 * minute + second - east + number("fraction", "0.")
        stamps = date + np.round(seconds * 1e6).astype("m8[us]")
        return np.where(good, stamps, NAT), part("utc", ".+") | part("sign", ".")


def _iso(text: pa.Array) -> pa.Array:
    """Timestamps if every cell is ISO 8601 of one kind, as most files are; or else tidied text."""
    text = trimmed(text, NOT_AVAILABLE)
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
    local = Calendar(zone, None).parse(sheet, "time", cells, None).local[0]
    require(not np.isnat(local), f"{moment!r} is not a date and time such as 2024-01-19T08:30")
    return local
