"""The one reader: any source in, checked trips out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from jaxprice.errors import keyword, read_option, require
from jaxprice.files.sources import Source, sheets
from jaxprice.tables import (
    Cleaning,
    FeatureKind,
    Kind,
    OnReject,
    Prepared,
    Purpose,
    ReadOptions,
    Rows,
    Schema,
    Trips,
    checked_chunks,
    header_score,
    parse_sheets,
    points_to_trips,
    recognise,
    to_frame,
)

if TYPE_CHECKING:
    import pandas as pd

ANY_KIND: tuple[Kind, ...] = ("edge", "forecast", "trip")
MODELLED: tuple[Kind, ...] = ("edge", "trip")


def in_zone(options: ReadOptions | None, timezone: str | None) -> ReadOptions:
    """`options` for reading trips that go to a model of this time zone."""
    options = options or ReadOptions()
    require(
        None in (timezone, options.timezone) or timezone == options.timezone,
        f"{keyword('timezone')} is {options.timezone}, but the model was fitted in {timezone}",
    )
    return replace(options, timezone=timezone or options.timezone)


def for_model(options: ReadOptions | None, timezone: str | None, schema: Schema) -> ReadOptions:
    """`options` for reading trips as a model's own were read."""
    if options is None:
        return ReadOptions(timezone=timezone, schema=schema)
    return replace(in_zone(options, timezone), schema=schema)


def with_fare(options: ReadOptions | None, header: str | None) -> ReadOptions:
    """`options` that read the fares from `header`, if there is one."""
    options = options or ReadOptions()
    if header is None:
        return options
    named = options.columns.get("fare", header)
    require(
        named == header,
        f"{keyword('fare')} is {header!r}, but {read_option('columns', {'fare': named})} names "
        "another column; give one",
    )
    return replace(options, columns={**options.columns, "fare": header})


def with_usual_fare(options: ReadOptions | None, header: str | None) -> ReadOptions:
    """`with_fare`, unless `options` name another column for the fares."""
    return with_fare(options, None if options and "fare" in options.columns else header)


def with_features(
    options: ReadOptions | None, features: Mapping[str, FeatureKind | None]
) -> ReadOptions:
    """`options` that also read these features."""
    options = options or ReadOptions()
    found = dict(options.features)
    for name, kind in features.items():
        other = found.get(name)
        require(
            None in (kind, other) or kind == other,
            f"the feature {name!r} cannot be read both as a {kind} and as a {other}",
        )
        found[name] = kind or other
    return replace(options, features=found)


def read_rows(
    source: Source,
    kinds: Sequence[Kind],
    purpose: Purpose,
    options: ReadOptions,
    all_columns: bool = False,
    position: int = 0,
) -> Iterator[Rows]:
    """A source's rows, a sheet at a time. Rows without ids are numbered from `position`."""
    if options.timezone is None and (zone := getattr(source, "attrs", {}).get("timezone")):
        options = replace(options, timezone=zone)

    def select(name: str, header: Sequence[str]) -> list[str] | None:
        return None if all_columns else recognise(name, header, kinds, purpose, options).headers

    raw = sheets(source, options, partial(header_score, options=options), select)
    return parse_sheets(raw, kinds, purpose, options, position)


def load(
    source: Source,
    purpose: Purpose,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    kinds: Sequence[Kind] = MODELLED,
) -> Trips:
    """All of a source's trips, checked. Trips that are already loaded pass through."""
    if isinstance(source, Trips):
        return source
    stream = read_rows(
        source, kinds, purpose, options or ReadOptions(), all_columns=bool(on_reject)
    )
    return next(checked_chunks(stream, purpose, on_reject)).trips


def read_trips(
    source: Source, *, options: ReadOptions | None = None, on_reject: OnReject | None = None
) -> "pd.DataFrame":
    """Read and check an edge table, a trip table or a forecast table.

    Every function of a table reads its input in this way, so call it only to look at the result or
    to read a file once.

    Args:
        source: a file, folder or glob, or a list of them; "-" for standard input; a pandas, Arrow
            or Polars frame; or a dict of columns.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.

    Returns:
        The sound rows, with the standard column names, in seconds and metres.

    Examples:
        >>> raw = {"Pickup Time": ["2024-04-01 08:00"], "Distance (km)": [2.5]}
        >>> read_trips(raw)
           trip_id          start_time  distance_m
        0        0 2024-04-01 08:00:00      2500.0
    """
    stream = read_rows(
        source, ANY_KIND, "read", options or ReadOptions(), all_columns=bool(on_reject)
    )
    rows = Rows.join(list(stream))
    time = "entry_time" if rows.layout.kind == "edge" else "start_time"
    if zoned := "instant" in rows.columns:  # stay absolute, for a model in any zone to convert
        rows.columns[time] = rows.columns["instant"]
    table = next(checked_chunks([rows], "read", on_reject)).trips.to_table()
    if zoned:
        instants = table[time].cast(pa.timestamp("us", rows.timezone or "UTC"))
        table = table.set_column(table.column_names.index(time), time, instants)
    frame = to_frame(table, exact_from=2**53)  # which a float could not hold
    if rows.timezone and not zoned:
        frame.attrs["timezone"] = rows.timezone
    return frame


def prepare(
    points: Source,
    rules: Cleaning | None = None,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Prepared:
    """Turn map-matched GPS points into an edge table.

    The pieces of a recording that is split are named "id#1", "id#2" and so on.

    Args:
        points: a table of `trip_id, time, edge_id, offset_m, length_m`. A row with neither time nor
            offset is an edge crossed between two points.
        rules: the thresholds for splitting and dropping recordings. The default is the paper's.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.

    Returns:
        Two frames: `trips`, the edge table; and `report`, with the steps and seconds that each rule
        removed.
    """
    stream = read_rows(
        points, ["points"], "price", options or ReadOptions(), all_columns=bool(on_reject)
    )
    return points_to_trips(Rows.join(list(stream)), rules or Cleaning(), on_reject)
