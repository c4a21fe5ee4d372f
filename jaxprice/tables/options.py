"""What a reader may need to be told about a file."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from jaxprice.errors import InputError, keyword, require
from jaxprice.tables.features import FEATURE_ROLES, FeatureKind
from jaxprice.tables.schema import Schema


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a reader must be told where a file is ambiguous. Most fields have like-named flags.

    Attributes:
        columns: the file's header for a standard column, as in `{"duration_s": "Elapsed"}`. An
            empty header says that the table has no such column, whose cells then count as blank.
        units: the unit of a standard column in the file, as in `{"distance_m": "mi"}`.
        timezone: the city's IANA zone. Times with an offset, and epoch times, convert to it.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: the decimal mark, "." or ",".
        encoding: the code page of text that has no byte-order mark, such as "cp1251".
        sheet: a workbook's sheet, or the name of a data frame in an R file.
        wall_clock: times are the city's own, whatever zone or offset they are labelled with.
            False says that the labels are true.
        features: further columns to read, each as a "number", a "category", or None for whichever
            it holds. A fit and a model fill this in from their own features.
        schema: how a model's own trips were read, which settles what the other fields leave open.
            A model fills this in.
        by_time_alone: the fare has no charge for distance, so a forecast's need not suit its
            duration. A tariff fills this in.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    wall_clock: bool | None = None
    features: Mapping[str, FeatureKind | None] = field(default_factory=dict)
    schema: Schema | None = field(default=None, repr=False)
    by_time_alone: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        require(
            self.date_order in (None, "dmy", "mdy"), f"{keyword('date_order')} must be dmy or mdy"
        )
        require(self.decimal in (None, ".", ","), f"{keyword('decimal')} must be '.' or ','")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"{keyword('encoding')}: {self.encoding!r} is not an encoding"
            ) from None
        check_timezone(self.timezone)
        most = len(FEATURE_ROLES)
        require(len(self.features) <= most, f"a model takes at most {most} features")
        for name, kind in self.features.items():
            require(
                kind in (None, "number", "category"),
                f"the feature {name!r} must be a number or a category, not {kind!r}",
            )


def check_timezone(name: str | None) -> None:
    """Refuse a name that is not an IANA time zone."""
    try:
        if name is not None:
            ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{keyword('timezone')}: {name!r} is not a zone such as America/Toronto"
        ) from None
