"""Which of a file's columns is which, and in what unit."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Any, Literal, NamedTuple

from jaxprice.errors import InputError, either, keyword, read_option, require
from jaxprice.tables import coordinates
from jaxprice.tables.coordinates import COORDINATES
from jaxprice.tables.features import FEATURE_ROLES, refuse_outcome
from jaxprice.tables.options import ReadOptions
from jaxprice.tables.schema import Heading, Schema
from jaxprice.tables.units import (
    EPOCH,
    METRES,
    SECONDS,
    SQUARE_SECONDS,
    UNSTATED,
    ask_unit,
    units_named,
)
from jaxprice.terms import DECLARED, columns_of

Kind = Literal["edge", "trip", "forecast", "points", "price test"]
Purpose = Literal["price", "sell", "log", "settle", "fit", "follow", "read"]
"""Pricing never looks at durations, and reading takes any that are there. Selling is pricing with
any `OFFER_COLUMNS`. A log must have some of those, and may have outcomes. Settling needs durations
for the rides that pricing accepts. Fitting and following screen records by their own rules."""
WITH_OUTCOMES = ("settle", "fit", "follow")
QUOTED = ("price", "sell", "log", "settle")
OFFER_COLUMNS = ("fee", "bought", "take_up", "expected_payout", "fee_jitter")
"""What was offered on a ride besides its strike, and who buys. A blank fee is no offer."""

_BEFORE_THE_RIDE, _WITH_OFFERS = ("price", "sell"), ("sell", "log", "settle", "read")
_OUTCOME_ROLES = ("duration_s", "end_time", "end_date", "driven_m", "fare", "bought")


class Role(NamedTuple):
    """A standard column: what it holds, and what people call it."""

    holds: Literal["id", "time", "date", "number", "feature"]
    stems: str  # names, lower-cased and stripped of punctuation; a unit may follow
    units: dict[str, float] = {}  # noqa: RUF012
    bare: bool = True  # whether a name with no unit means this column


ROLES = {
    "trip_id": Role("id", "tripid trip"),
    "edge_id": Role("id", "edgeid linkid"),
    "origin": Role("id", "origin pulocationid pickupcommunityarea"),
    "destination": Role("id", "destination dolocationid dropoffcommunityarea"),
    "entry_time": Role("time", "entrytime time", EPOCH),
    "time": Role("time", "time timestamp", EPOCH),
    "start_time": Role(
        "time",
        "starttime pickuptime pickupdatetime tpeppickupdatetime lpeppickupdatetime "
        "tripstarttimestamp trippickupdatetime startdatetime",
        EPOCH,
    ),
    "end_time": Role(
        "time",
        "endtime dropofftime dropoffdatetime tpepdropoffdatetime lpepdropoffdatetime "
        "tripdropoffdatetime enddatetime",
        EPOCH,
    ),
    "start_date": Role("date", "startdate pickupdate entrydate tripdate date"),
    "end_date": Role("date", "enddate dropoffdate"),
    "length_m": Role("number", "length distance", METRES),
    "offset_m": Role("number", "offset", METRES),
    "distance_m": Role("number", "distance tripdistance trip", METRES),
    "duration_s": Role("number", "duration tt traveltime triptime tripduration trip", SECONDS),
    "eta_s": Role("number", "eta", SECONDS, bare=False),
    "driven_m": Role("number", "driven", METRES, bare=False),
    "fare": Role("number", ""),  # files have many kinds of fare, so this one is always named
    "mean_s": Role("number", "mean", SECONDS),
    "variance_s2": Role("number", "variance", SQUARE_SECONDS),
    "sd_s": Role("number", "sd", SECONDS),
    "route_weight": Role("number", "routeweight"),
    "target_premium": Role("number", "targetpremium"),
}
ROLES |= {  # a term's column is in seconds if its standard name says so
    name: Role(
        "number", name.removesuffix("_s").replace("_", ""), SECONDS if name.endswith("_s") else {}
    )
    for name in columns_of().values()
}
ROLES |= {name: Role("number", name.replace("_", "")) for name in OFFER_COLUMNS}
ROLES |= {name: Role("number", stems) for name, stems in coordinates.NAMES.items()}
ROLES |= dict.fromkeys(FEATURE_ROLES, Role("feature", ""))
MOST_COMPONENTS = 8
COMPONENT_COLUMNS = (
    "weight_{}",
    "mean_{}_s",
    "variance_{}_s2",
    "distance_{}_m",
    "distance_variance_{}_m2",
    "correlation_{}",
)
"""A forecast table's mixture, and any `Distances` to go with it."""

_NUMBERED = [[name.format(k + 1) for k in range(MOST_COMPONENTS)] for name in COMPONENT_COLUMNS]
ROLES |= {name: Role("number", name.replace("_", "")) for names in _NUMBERED for name in names}
TERMS = (
    *columns_of("cap", "option").values(),
    "route_weight",
    "target_premium",
    *columns_of("meter", "payout").values(),
)
"""Optional columns with one number for each trip."""

_REQUIRED: dict[Kind, tuple[str, ...]] = {
    "edge": ("trip_id", "edge_id", "entry_time", "length_m"),
    "forecast": ("mean_s", "variance_s2", "distance_m"),
    "trip": ("start_time",),
    "points": ("trip_id", "time", "edge_id", "offset_m", "length_m"),
    "price test": (),
}
_AUTHORS_UNITS = {"length": 1.0, "tt": 1.0, "traveltime": 1.0}
_NEW_YORK_UNITS = {"tripdistance": METRES["mi"], "triptime": 1.0}
_ODOMETERS = {"tripdistance", "tripmiles"}
"""The published layouts' distances, which are read off the taximeter when a ride has ended."""

_NEW_YORK = {
    "tpeppickupdatetime",
    "lpeppickupdatetime",
    "trippickupdatetime",
    "hvfhslicensenum",
    "pulocationid",
}
_OLDER_NEW_YORK = {"vendorid", "vendorname", "medallion", "ratecode", "storeandfwdflag"}


class Column(NamedTuple):
    """A file's column in some role."""

    header: str
    unit: float | None  # its size in seconds or metres; None for a time whose epoch is unstated


@dataclass(frozen=True)
class Layout:
    """What a file's header means."""

    kind: Kind
    columns: dict[str, Column]
    publisher: Literal["New York", "Chicago"] | None
    possible_terms: dict[str, str] = field(default_factory=dict)  # see `_possible_terms`
    features: dict[str, str] = field(default_factory=dict)  # each one's name, by its role

    @property
    def headings(self) -> tuple[Heading, ...]:
        """For a `Schema`. The meter remembers the fares' header itself."""
        return tuple(
            Heading(self.features.get(role, role), header, unit)
            for role, (header, unit) in self.columns.items()
            if role != "fare" and unit != UNSTATED
        )

    @property
    def headers(self) -> list[str]:
        """The file's columns that have a role, or look as if they might."""
        used = [column.header for column in self.columns.values()]
        return list(dict.fromkeys([*used, *self.possible_terms]))


@lru_cache(maxsize=4096)
def _plain(header: str) -> str:
    return re.sub(r"[\W_]", "", header.replace("²", "2").casefold())


@lru_cache(maxsize=1 << 16)
def _suffix(role: str, header: str) -> str | None:
    """The unit that follows one of the role's names ("" for none), or None if it is not named."""
    plain, (holds, stems, units, bare) = _plain(header), ROLES[role]
    if plain == "trip" and holds != "id":
        return None
    endings = (plain.removeprefix(stem) for stem in stems.split() if plain.startswith(stem))
    return next(
        (end for end in endings if (bare and not end) or (holds == "number" and end in units)), None
    )


def header_score(cells: Sequence[str], options: ReadOptions) -> int:
    """How many of the first cells of a row could be column names."""
    usual = (x.header for x in options.schema.headings) if options.schema else ()
    mapped = set(map(_plain, (*options.columns.values(), *options.features, *usual))) - {""}
    return sum(
        _plain(cell) in mapped or any(_suffix(role, cell) is not None for role in ROLES)
        for cell in cells[:500]
        if not cell[:1].isdigit() or mapped
    )


@lru_cache(maxsize=64)
def _candidates(
    header: tuple[str, ...], mapped: tuple[tuple[str, str], ...]
) -> dict[str, tuple[str, ...]]:
    """The columns that could have each role."""
    taken = {_plain(wanted) for _, wanted in mapped if wanted}
    found = {
        role: [h for h in header if _suffix(role, h) is not None and _plain(h) not in taken]
        for role in ROLES
    }
    for name, role in columns_of().items():
        aliases = DECLARED[name].aliases.split()
        found[role] = found[role] or [h for h in header if _plain(h) in {*aliases} - taken]
    for role, wanted in mapped:
        found[role] = _called(wanted, header) if wanted else []
    return {role: tuple(own) for role, own in found.items()}


def _called(wanted: str, header: Sequence[str]) -> list[str]:
    """The columns of this name, or failing that, of this name but for case and punctuation."""
    return [h for h in header if h == wanted] or [h for h in header if _plain(h) == _plain(wanted)]


def _lacking(name: str, header: Sequence[str], role: str, what: str) -> InputError:
    """The error for a column that a model needs, and that a table could rightly be without."""
    return InputError(
        f"{name} has no {what}. It has {', '.join(header)[:400]}. If it has one by another name, "
        f"pass {read_option('columns', {role: 'HEADER'})}. To take it as blank throughout, pass "
        + read_option("columns", {role: ""})
    )


def _without_distances(schema: Schema | None) -> str:
    """The other way to go on, for a trip table that has no planned distance."""
    if schema is None:
        return ". Or give each trip's origin and destination, as zones or as coordinates"
    return ". Or to quote from places alone, fit a model with " + either(
        'law="pickup"', "--law pickup"
    )


def _feature_column(
    name: str, header: Sequence[str], feature: str, options: ReadOptions, outcomes: set[str]
) -> Column:
    """The column of one of `options.features`, which must be none of the `outcomes`."""
    found = _called(options.columns.get(feature, feature), header)
    refuse_outcome(feature, feature in _OUTCOME_ROLES or bool(outcomes.intersection(found)))
    if not found:
        raise _lacking(name, header, feature, f"column for the feature {feature!r}")
    require(
        len(found) == 1,
        f"{name}: columns {' and '.join(map(repr, found))} could each be the feature {feature!r}. "
        f"Choose with {read_option('columns', {feature: 'HEADER'})}",
    )
    return Column(found[0], 1.0)


def _possible_terms(
    header: Sequence[str], columns: dict[str, Column], mapped: Collection[str]
) -> dict[str, str]:
    """The unused headers that look like terms, each with the setting that would give the term."""
    found, used = {}, {column.header for column in columns.values()}
    for cell, (name, term) in product(set(header) - used, DECLARED.items()):
        if term.column in mapped:
            continue
        if term.column and term.hint and re.search(term.hint, _plain(cell)):
            found[cell] = read_option("columns", {term.column: cell})
        elif not term.column and term.part != "option" and _plain(cell) == _plain(name):
            found[cell] = f"{keyword(name)} for all trips"
    return dict(sorted(found.items()))


def _unit(
    name: str, role: str, header: str, implied: dict[str, float], options: ReadOptions
) -> float | None:
    holds, _, units, _ = ROLES[role]
    if role in options.units:
        unit = options.units[role]
        require(
            unit in units,
            f"{read_option('units', {role: unit})}: the choices are {', '.join(units) or 'none'}",
        )
        return units[unit]
    if holds != "number" or not units:
        return 1.0 if holds == "number" else None
    if suffix := _suffix(role, header) or (role == "driven_m" and _suffix("distance_m", header)):
        return units[suffix]
    if _plain(header) in implied:
        return implied[_plain(header)]
    if role not in options.columns:
        return UNSTATED
    named = units_named(header, units)
    if len(named) > 1:
        raise ask_unit(name, header, role, units, "its name has two units in it")
    return named.pop() if named else 1.0  # the unit in the standard name


def recognise(
    name: str, header: Sequence[str], kinds: Sequence[Kind], purpose: Purpose, options: ReadOptions
) -> Layout:
    """The layout of a table that should be one of `kinds`."""
    stated = (tuple(x.items()) for x in (options.columns, options.units, options.features))
    return _remembered(name, tuple(header), tuple(kinds), purpose, options.schema, *stated)


@lru_cache(maxsize=64)
def _remembered(
    name: str,
    header: tuple[str, ...],
    kinds: tuple[Kind, ...],
    purpose: Purpose,
    schema: Schema | None,
    *stated: Any,
) -> Layout:
    """A service sends the same header with every trip."""
    columns, units, features = map(dict, stated)
    taken = set(map(_plain, columns.values()))
    usual = [
        x
        for x in (schema.headings if schema else ())
        if (x.name in ROLES or x.name in features)
        and _plain(columns.get(x.name, x.header)) == _plain(x.header)
        and (x.name in columns or _plain(x.header) not in taken)
        and _called(x.header, header)
    ]
    for role, _, size in (x for x in usual if x.name in ROLES and x.name not in units):
        if unit := {own: unit for unit, own in ROLES[role].units.items()}.get(size or 0):
            units[role] = unit
    columns = {x.name: x.header for x in usual} | columns
    options = ReadOptions(columns=columns, units=units, features=features, schema=schema)
    return _recognised(name, header, kinds, purpose, options)


def _recognised(
    name: str, header: Sequence[str], kinds: Sequence[Kind], purpose: Purpose, options: ReadOptions
) -> Layout:
    schema = options.schema
    mapped = {k: x for k, x in options.columns.items() if k in ROLES or k not in options.features}
    for role in (*mapped, *options.units):
        if role not in ROLES or role in FEATURE_ROLES:
            names = ", ".join(x for x in ROLES if x not in FEATURE_ROLES)
            raise InputError(f"{role!r} is not a standard column; they are {names}")
    found = dict(_candidates(tuple(header), tuple(mapped.items())))
    plain = set(map(_plain, header))
    new_york = plain & _NEW_YORK or (
        plain >= {"pickupdatetime", "tripdistance"} and plain & _OLDER_NEW_YORK
    )
    if not (
        found["start_time"]
        or found["edge_id"]
        or found["mean_s"]
        or "start_time" in options.columns
    ):
        found["start_time"] = (found["start_date"] and found["time"]) or found["start_date"]
    if not (found["end_time"] or "end_time" in options.columns):
        found["end_time"] = found["end_date"] if found["start_time"] == found["start_date"] else ()
    publisher: Literal["New York", "Chicago"] | None = (
        "New York" if new_york else "Chicago" if "tripstarttimestamp" in plain else None
    )

    if publisher and "distance_m" not in mapped and not (schema and schema.odometer_is_planned):
        odometers = tuple(x for x in found["distance_m"] if _plain(x) in _ODOMETERS)
        found["distance_m"] = tuple(x for x in found["distance_m"] if x not in odometers)
        found["driven_m"] = found["driven_m"] or (() if "driven_m" in mapped else odometers)
    if purpose == "log" and "fare" not in mapped:
        found["fare"] = tuple(_called("fare", header))
    outcomes = {cell for role in _OUTCOME_ROLES for cell in found[role]}

    def evidence(kind: Kind) -> float:
        telling = {"edge": "edge_id", "forecast": "mean_s", "trip": "start_time"}.get(kind)
        told = found.get(telling or "") or (kind == "forecast" and found["mean_1_s"])
        return 10 * bool(told) + sum(bool(found[r]) for r in _REQUIRED[kind])

    kind = max(kinds, key=evidence)
    if "price test" in kinds and not any(found[x] for x in ("strike", "mean_s", "mean_1_s")):
        kind = "price test"
    if kind != "points" and found["offset_m"] and found["edge_id"] and not found["duration_s"]:
        raise InputError(
            f"{name} holds matched points; turn them into trips with "
            + either("`jaxprice.prepare`", "jaxprice prepare")
        )
    if "forecast" not in kinds and found["mean_s"] and evidence(kind) < 10:
        raise InputError(f"{name} is a forecast table, which is priced as it is, with no model")

    priced = kind != "points" and purpose != "follow"
    required, optional = list(_REQUIRED[kind]), list(TERMS) if priced else []
    if kind == "forecast" and found["sd_s"] and "variance_s2" not in options.columns:
        found["sd_s"] += () if "sd_s" in options.columns else found["variance_s2"]
        required[required.index("variance_s2")] = "sd_s"
    if kind == "forecast" and found["mean_1_s"]:
        count = max(k for k, name in enumerate(_NUMBERED[1], 1) if found[name])
        fields = _NUMBERED if found["distance_1_m"] else _NUMBERED[:3]
        optional += required[:2]
        required[:2] = [name for names in fields for name in names[:count]]
    if kind == "trip":
        located = bool(schema.area) if schema else all(found[x] for x in COORDINATES)
        placed = located or found["origin"] or found["destination"]
        needs_distance = schema.needs_distance if schema else not (placed or found["driven_m"])
        (required if needs_distance else optional).append("distance_m")
        optional += ["origin", "destination", *COORDINATES * located, "eta_s"]
        optional += ["driven_m"] * (purpose not in _BEFORE_THE_RIDE)
    if kind in ("trip", "forecast"):
        optional.insert(0, "trip_id")
    if purpose == "log":
        required += ["fee", "bought", *["strike"] * (kind != "price test")]
        optional += ["fare", "start_time"] * (kind == "forecast")
    if purpose in _WITH_OFFERS:
        optional += OFFER_COLUMNS
    if kind not in (
        "forecast",
        "price test",
    ):  # for times of day; of two, which might differ, neither is taken
        optional += [
            x for x in ("start_date", "end_date") if len(found[x]) == 1 or x in options.columns
        ]
    if kind in ("edge", "trip") and purpose not in _BEFORE_THE_RIDE:
        ends = kind == "trip" and found["end_time"] and not found["duration_s"]
        (required if purpose in WITH_OUTCOMES else optional).append(
            "end_time" if ends else "duration_s"
        )
        if purpose != "follow":
            optional.append("fare")
        elif options.columns.get("fare"):  # without which the traffic can still be followed
            optional += ["fare", *columns_of("meter").values()]

    implied = (
        _NEW_YORK_UNITS if publisher == "New York" else {} if kind == "trip" else _AUTHORS_UNITS
    )
    columns, missing = {}, [x for x in required if not (found[x] or options.columns.get(x))]
    require(
        not missing,
        f"{name} has no {' or '.join(missing)} column, which this {kind} table needs. It has "
        f"{', '.join(header)[:400]}. If it has one by another name, pass "
        + read_option("columns", dict.fromkeys(missing[:1], "HEADER"))
        + _without_distances(schema) * (kind == "trip" and missing == ["distance_m"]),
    )
    # A term may also be given for all trips, which `pricing.Terms` checks.
    learned = {*(schema.learned if schema else ())} - {*TERMS * priced}
    learned -= {"driven_m"} if purpose == "log" else set()  # whose fares may be all that it has
    for role in (*required, *optional):
        wanted = options.columns.get(role)
        if role in learned and wanted is None and not found[role]:
            raise _lacking(name, header, role, f"{role} column, which the model learned from")
        if role == "fare" and purpose == "follow" and not found[role]:
            raise _lacking(name, header, role, f"column {wanted!r} of fares for the meter")
        require(
            found[role] or not wanted,
            f"{name} has no column {wanted!r}; it has {', '.join(header)}",
        )
        require(
            len(found[role]) < 2,
            f"{name}: columns {' and '.join(map(repr, found[role]))} could each be {role}. "
            f"Choose with {read_option('columns', {role: 'HEADER'})}",
        )
        for cell in found[role]:
            columns[role] = Column(cell, _unit(name, role, cell, implied, options))
    possible_terms = _possible_terms(header, columns, mapped) if priced else {}
    features = dict(zip(FEATURE_ROLES, options.features, strict=False))
    for role, feature in features.items():
        if options.columns.get(feature) != "":
            columns[role] = _feature_column(name, header, feature, options, outcomes)
    return Layout(kind, columns, publisher, possible_terms, features)
