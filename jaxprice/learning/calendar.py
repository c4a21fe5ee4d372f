"""Public holidays. A model holds their dates, so only its fit needs the `holidays` package."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxprice.errors import InputError, keyword, require
from jaxprice.tables import Weekend

HOLIDAY = "holiday"
"""The name under which trips are grouped by a calendar."""

KINDS_OF_DAY = (
    "ordinary",
    "national holiday",
    "regional holiday",
    "day before",
    "day after",
    "holiday at a weekend",
)
"""The days before and after are a national holiday's. A new holiday has its kind's effect."""

_YEARS_BEFORE, _YEARS_AFTER = 10, 40


@dataclass(frozen=True)
class Calendar:
    """A place's weekend, and its holidays for decades around the trips of a model's fit."""

    code: str  # a country, with any region: "US-NY"
    names: tuple[str, ...] = field(repr=False)
    entries: str = field(repr=False)  # "day,kind,name" for each holiday, by their numbers
    weekend: Weekend

    @classmethod
    def of(cls, code: str, around: date) -> "Calendar":
        """From the `holidays` package, for trips of about this date."""
        try:
            import holidays
        except ImportError:
            raise InputError(
                f"{keyword('holidays')} needs: pip install 'jaxprice[holidays]'"
            ) from None
        country, _, region = code.upper().partition("-")
        supported = holidays.list_supported_countries()
        require(
            country in supported,
            f"{keyword('holidays')} takes a country's code, as in US-NY, not {code!r}",
        )
        regions = {x.upper(): x for x in supported[country]}
        require(
            not region or region in regions,
            f"{keyword('holidays')} is {code!r}, but the regions of {country} are "
            + (", ".join(regions) or "not known"),
        )
        years = range(around.year - _YEARS_BEFORE, around.year + _YEARS_AFTER + 1)
        # The language is fixed, as the user's locale would otherwise choose it.
        national, local = (
            holidays.country_holidays(country, x, years, language="en_US")
            for x in (None, regions.get(region))
        )
        named = {day: local.get_list(day)[0].split(" (")[0] for day in sorted(local)}
        names = sorted(set(named.values()))

        def kind(day: date) -> int:
            whose = "national holiday" if day in national else "regional holiday"
            return KINDS_OF_DAY.index("holiday at a weekend" if local.is_weekend(day) else whose)

        entries = (
            f"{np.datetime64(day).view(np.int64)},{kind(day)},{names.index(name)}"
            for day, name in named.items()
        )
        week = (around + timedelta(k) for k in range(7))
        weekend = tuple(sorted(day.weekday() for day in week if local.is_weekend(day)))
        return cls(code.upper(), tuple(names), " ".join(entries), weekend)

    @cached_property
    def _by_day(self) -> tuple[int, Int[np.ndarray, "2 days"]]:
        """The first day, since 1970, of a table of kinds and names. Its ends are ordinary days."""
        day, kind, name = np.array([x.split(",") for x in self.entries.split()], int).T
        first = day[0] - 2
        table = np.tile([[0], [len(self.names)]], day[-1] + 3 - first)
        table[0, day[kind == 1] - 1 - first] = KINDS_OF_DAY.index("day before")
        table[0, day[kind == 1] + 1 - first] = KINDS_OF_DAY.index("day after")
        table[:, day - first] = kind, name
        return first, table

    def codes(self, times: np.ndarray) -> list[Int[np.ndarray, " trips"]]:
        """Each time's number among the `KINDS_OF_DAY`, and among the `names` or one past them."""
        first, table = self._by_day
        return list(table.take(times.astype("M8[D]").view(np.int64) - first, 1, mode="clip"))

    def groups(self, times: np.ndarray) -> pa.Array:
        """The name of each time's holiday, or else its kind of day."""
        kind, name = self.codes(times)
        labels = pa.array([*self.names, *KINDS_OF_DAY])
        return labels.take(np.where(name < len(self.names), name, name + kind))
