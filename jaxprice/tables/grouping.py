"""From rows to trips: order each trip's rows, check them, and leave out trips with a fault."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice import limits
from jaxprice.errors import InputError, either, warn
from jaxprice.tables.arrow import values
from jaxprice.tables.columns import (
    COMPONENT_COLUMNS,
    MOST_COMPONENTS,
    OFFER_COLUMNS,
    QUOTED,
    ROLES,
    TERMS,
    WITH_OUTCOMES,
    Purpose,
)
from jaxprice.tables.coordinates import COORDINATES, POINTS
from jaxprice.tables.distances import goes_by_distance, has_coordinates
from jaxprice.tables.features import FEATURE
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.screening import FASTEST_FORECAST, SHORTEST_M, SLOWEST_FORECAST, misplaced
from jaxprice.tables.seen import SeenIds
from jaxprice.tables.trips import UTC_OFFSET, Columns, Trips, spans
from jaxprice.terms import DECLARED, columns_of

_BLANK = np.iinfo(np.int64).min
_MINUTE = 60_000_000
_MISPLACED = (Fault.SWAPPED, Fault.NOWHERE, Fault.ELSEWHERE)


def run_starts(ids: pa.Array) -> np.ndarray:
    """Where each run of equal ids begins. A blank id belongs to the run before it."""
    ids = pc.fill_null_backward(pc.fill_null_forward(ids)) if ids.null_count else ids
    changes = values(pc.not_equal(ids[1:], ids[: max(len(ids) - 1, 0)]), False)
    return np.flatnonzero(np.concatenate([[len(ids) > 0], changes]))


def _check_numbers(rows: Rows, lenient: Collection[str]) -> None:
    for role in rows.columns.keys() & ROLES.keys() - set(lenient):
        if ROLES[role].holds == "number":
            rows.flag_out_of_range(role)
    for role in rows.layout.features:
        if isinstance(column := rows.columns[role], np.ndarray):
            rows.flag(np.abs(column) > limits.LARGEST_NUMBER, role, Fault.INFINITE)


def _with_named_features(rows: Rows, columns: Columns) -> Columns:
    """The columns, with each feature under its own name."""
    names = {role: FEATURE + name for role, name in rows.layout.features.items()}
    return {names.get(role, role): x for role, x in columns.items()}


def _fill_blank_terms(rows: Rows, where: np.ndarray | slice) -> None:
    """In these rows, give each blank term the value that stands for none."""
    for name, role in columns_of().items():
        none, column = DECLARED[name].blank, rows.columns.get(role)
        if none is not None and column is not None and np.isnan(column[where]).any():
            rows.columns[role] = filled = column.copy()
            filled[where] = np.where(np.isnan(column[where]), none, column[where])


def _check_offers(rows: Rows, where: np.ndarray | slice, purpose: Purpose) -> None:
    """Check the `OFFER_COLUMNS` of some rows. Where the fee is blank, the others may be too."""
    found = rows.columns
    if not (given := [x for x in OFFER_COLUMNS if x in found]):
        return
    is_own = np.zeros(len(rows), bool)
    is_own[where] = True
    is_made = is_own & ~np.isnan(found["fee"]) if "fee" in found else is_own
    for role in given:
        rows.flag(is_made & np.isnan(found[role]), role, Fault.MISSING)
        rows.flag(np.abs(found[role]) > limits.LARGEST_NUMBER, role, Fault.INFINITE)
    for role, is_wrong, fault in (
        ("fee", lambda x: x < 0, Fault.NEGATIVE),
        ("take_up", lambda x: (x < 0) | (x > 1), Fault.NOT_A_CHANCE),
        ("bought", lambda x: np.abs(x * (x - 1)) > 0, Fault.NOT_YES_OR_NO),
    ):
        rows.flag(is_wrong(found[role]) if role in found else None, role, fault)
    if "bought" in found:
        rows.flag(is_own & ~is_made & (found["bought"] == 1), "fee", Fault.MISSING)
    if "strike" in found and purpose in ("sell", "log"):  # which never price a ride with no offer
        found["strike"] = np.where(
            is_own & ~is_made & np.isnan(found["strike"]), 0, found["strike"]
        )


def _check_components(rows: Rows) -> None:
    """A forecast table's weights must add up, and agree with any mean and variance beside them."""
    found = rows.columns
    numbers = [k for k in range(1, MOST_COMPONENTS + 1) if f"weight_{k}" in found]
    weight, mean, variance = (
        np.stack([found[x.format(k)] for k in numbers]) for x in COMPONENT_COLUMNS[:3]
    )
    with np.errstate(all="ignore"):
        rows.flag(np.abs(weight.sum(0) - 1) > 1e-3, "weight_1", Fault.WEIGHTS)
        whole = (weight * mean).sum(0)
        spread = (weight * (variance + (mean - whole) ** 2)).sum(0)
        for role, value in {"mean_s": whole, "variance_s2": spread, "sd_s": spread**0.5}.items():
            if role in found:
                rows.flag(~np.isclose(found[role], value, 0.01, 1), role, Fault.NOT_THE_MIXTURES)


def _check_requests(rows: Rows, *, by_places: bool) -> None:
    """Flag the rows of a trip or forecast table that ask for a quote on no possible ride."""
    found = rows.columns
    if by_places and has_coordinates(found):
        for end, each in misplaced(found, rows.schema).items():
            for wrong, fault in zip(each, _MISPLACED, strict=True):
                rows.flag(wrong, POINTS[end][0], fault)
    if (metres := found.get("distance_m")) is None:
        return
    if rows.layout.kind == "trip":
        rows.flag(metres <= SHORTEST_M, "distance_m", Fault.TOO_NEAR)
        rows.flag(metres > rows.schema.longest_m, "distance_m", Fault.TOO_FAR)
    elif not rows.by_time_alone:
        seconds = found["mean_s" if "mean_s" in found else "mean_1_s"]
        possible = (metres >= SLOWEST_FORECAST * seconds) & (metres <= FASTEST_FORECAST * seconds)
        # A distance of 0 suits a fare that is by time alone.
        rows.flag(~possible & (metres > 0), "distance_m", Fault.NO_SUCH_SPEED)


def _offsets(rows: Rows, time: str, index: np.ndarray | slice) -> Columns:
    """The `UTC_OFFSET` of some rows, if the file gave them."""
    if "instant" not in rows.columns:
        return {}
    local, instant = rows.columns[time][index], rows.columns["instant"][index]
    return {UTC_OFFSET: (local - instant) / np.timedelta64(1, "s")}


def single_rows(rows: Rows, purpose: Purpose, seen: SeenIds) -> Trips:
    """The sound trips of a trip or forecast table."""
    # Fitting sets impossible records aside by its own rules, so they are let through to it.
    screened = purpose in ("fit", "follow") or (purpose == "read" and rows.layout.publisher)
    # A blank or impossible ETA is no estimate. Fares are screened by the meter.
    lenient = ["duration_s", "driven_m", "eta_s", "fare", *COORDINATES, *OFFER_COLUMNS]
    lenient += ["distance_m"] * bool(screened)
    _fill_blank_terms(rows, slice(None))
    _check_offers(rows, slice(None), purpose)
    columns = {name: x for name, x in rows.columns.items() if name in ROLES}
    by_places = rows.layout.kind == "trip" and not (
        goes_by_distance(columns)
        if rows.schema.needs_distance is None
        else rows.schema.needs_distance
    )
    for role in columns:
        if role not in (*lenient, *POINTS, *rows.layout.features, *["distance_m"] * by_places):
            rows.flag_missing(role)
    _check_numbers(rows, lenient)
    if "weight_1" in columns:
        _check_components(rows)
    if purpose in QUOTED:
        _check_requests(rows, by_places=by_places)
    ids, fault = columns["trip_id"], rows.columns["fault"]
    if purpose != "follow":
        # A refund may have the id of the ride that it reverses.
        counted = (fault == 0) & ~(columns["fare"] < 0) if "fare" in columns else fault == 0
        repeated = seen.add(ids if counted.all() else ids.filter(counted))
        if repeated.any():
            rows.flag(np.flatnonzero(counted)[repeated], "trip_id", Fault.DUPLICATE)
    columns = _with_named_features(rows, columns) | _offsets(rows, "start_time", slice(None))
    trips = Trips(rows.layout.kind, {"trip_id": None} | columns, timezone=rows.timezone)
    trips = trips.take(fault == 0) if fault.any() else trips
    if "sd_s" in columns:
        trips.columns["variance_s2"] = trips.columns.pop("sd_s") ** 2
    return trips


def driving_order(rows: Rows, time: str) -> tuple[np.ndarray | None, np.ndarray]:
    """The order that groups rows by trip and then by time (None if they are), and group starts.

    A trip with a blank time keeps its order in the file. So does one whose only step back is the
    hour that the clocks repeat.
    """
    ids, order = rows.columns["trip_id"], None
    if ids.null_count:
        ids = pc.fill_null_backward(pc.fill_null_forward(ids))
    first = run_starts(ids)
    if len(pc.unique(ids.take(first))) < len(first):
        codes = values(ids.dictionary_encode().indices, 0)
        order = np.argsort(codes, kind="stable")
        first = np.flatnonzero(np.diff(codes[order], prepend=-1))
    times = rows.columns.get("instant", rows.columns[time]).view(np.int64)
    times = times if order is None else times[order]
    back = np.zeros(len(times), bool)
    np.less(times[1:], times[:-1], out=back[1:])
    back[first] = False
    if not back.any():
        return order, first

    steps = np.add.reduceat(back, first, dtype=np.int64)
    unsorted = (steps > 0) & (np.minimum.reduceat(times, first) != _BLANK)
    if "instant" not in rows.columns:
        at = np.flatnonzero(back)
        trip, jump = first.searchsorted(at, "right") - 1, times[at - 1] - times[at]
        small_hours = (times[at] // (60 * _MINUTE) + 1) % 24 < 5
        repeated_hour = (jump > 40 * _MINUTE) & (jump <= 60 * _MINUTE) & small_hours
        unsorted[trip[repeated_hour & (steps[trip] == 1)]] = False
    count = np.diff(first, append=len(times))[unsorted]
    moved, trip = spans(first[unsorted], count), np.repeat(first[unsorted], count)
    by_time = moved[np.lexsort((times[moved], trip))]
    if ties := int(((np.diff(times[by_time]) == 0) & (np.diff(trip) == 0)).sum()):
        warn(
            f"{rows.origins[0][0].name}: {ties} shuffled rows tie on time and keep their file order"
        )
    order = np.arange(len(times)) if order is None else order
    order[moved] = order[by_time]
    return order, first


def edge_rows(rows: Rows, purpose: Purpose, seen: SeenIds) -> Trips:
    """The sound trips of an edge table."""
    for role in (
        "trip_id",
        "edge_id",
        "length_m",
        *(["duration_s"] if purpose in WITH_OUTCOMES else []),
    ):
        rows.flag_missing(role)
    _check_numbers(rows, ("fare", *OFFER_COLUMNS))
    order, first = driving_order(rows, "entry_time")
    _fill_blank_terms(rows, first if order is None else order[first])
    _check_offers(rows, first if order is None else order[first], purpose)
    count = np.diff(first, append=len(rows))
    found = {
        k: x if order is None else x.take(order) for k, x in rows.columns.items() if k in ROLES
    }

    def in_file(index: np.ndarray) -> np.ndarray:
        return index if order is None else order[index]

    for role in ("entry_time", *(found.keys() & TERMS)):
        rows.flag(in_file(first[np.isnan(found[role][first])]), role, Fault.MISSING)
        if role in TERMS:
            varies = (found[role] != np.repeat(found[role][first], count)) & ~np.isnan(found[role])
            rows.flag(in_file(np.flatnonzero(varies)), role, Fault.VARIES)
    if "fare" in found:  # which may be on any of a trip's rows
        fare = np.repeat(np.fmax.reduceat(found["fare"], first), count)
        rows.flag(in_file(np.flatnonzero(found["fare"] < fare)), "fare", Fault.SECOND_FARE)
        found["fare"] = fare
    rows.flag(in_file(first[count > limits.EDGES_PER_TRIP]), "trip_id", Fault.TOO_LONG)
    if purpose in QUOTED:
        with np.errstate(all="ignore"):
            metres = np.add.reduceat(found["length_m"], first)
        rows.flag(in_file(first[metres == 0]), "length_m", Fault.NO_LENGTH)
        for trip in np.flatnonzero(metres > rows.schema.longest_m):  # at its longest edge
            longest = np.argmax(found["length_m"][first[trip] :][: count[trip]], keepdims=True)
            rows.flag(in_file(first[trip] + longest), "length_m", Fault.TOO_FAR)
    repeats = _repeats(found, first)
    untimed = np.isnat(found["entry_time"][repeats])  # may be a true loop, so only a warning
    rows.flag(in_file(repeats[~untimed]), "edge_id", Fault.DUPLICATE)
    for row in in_file(repeats[untimed])[:1]:
        warn(f"{rows.place(row)}: this edge repeats the one before, and is priced as driven twice")

    ids = found["trip_id"].take(first)
    named = np.flatnonzero(values(ids.is_valid(), False))
    for trip in named[seen.add(ids.drop_null())][:1]:
        raise InputError(
            f"{rows.place(in_file(first[trip]))}: trip {ids[trip]} also has rows much earlier. "
            "Sort the input by trip" + either("", ", or read it in one piece with --chunk-rows 0")
        )

    offsets = _offsets(rows, "entry_time", in_file(first))
    if rows.columns["fault"].any():
        faulty = rows.columns["fault"] != 0
        # A row with no trip id may be the first of the next trip, as well as the last of this.
        faulty[1:] |= values(rows.columns["trip_id"].is_null(), True)[:-1]
        sound = ~np.logical_or.reduceat(faulty if order is None else faulty[order], first)
        rows.flag(in_file(spans(first[~sound], count[~sound])), "trip_id", Fault.SAME_TRIP)
        kept, count = spans(first[sound], count[sound]), count[sound]
        found = {name: x.take(kept) for name, x in found.items()}
        first, offsets = np.cumsum(count) - count, {k: x[sound] for k, x in offsets.items()}
    roles = "trip_id", *TERMS, "fare", *OFFER_COLUMNS, *rows.layout.features
    per_trip = (x for x in roles if x in found)
    columns = _with_named_features(rows, {name: found.pop(name).take(first) for name in per_trip})
    columns["start_time"] = found["entry_time"][first]
    return Trips.of_edges(columns | offsets, count, found, rows.timezone)


def _repeats(found: dict[str, np.ndarray], first: np.ndarray) -> np.ndarray:
    """Rows that repeat the edge and length of a row before them, with no time passing."""
    times, edges, length = found["entry_time"].view(np.int64), found["edge_id"], found["length_m"]
    still = np.zeros(len(times), bool)
    np.equal(times[1:], times[:-1], out=still[1:])
    still[first] = False
    at, repeats = np.flatnonzero(still), []
    # Rows that tie on time may lie in any order, so look back past each; blank ones, just once.
    for lag in range(1, 9):
        alike = at[length[at] == length[at - lag]]
        repeats.append(alike[values(pc.equal(edges.take(alike), edges.take(alike - lag)), False)])
        at = at[still[at - lag] & (times[at] != _BLANK)]
    return np.concatenate(repeats)
