"""The trips that a fit uses: the possible ones, and of a very large table an even sample."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from calibrate.implied import implied_tariff
from calibrate.pair_sums import PairSums
from jaxprice.errors import keyword, read_option, require
from jaxprice.files import MODELLED, Source, read_rows
from jaxprice.tables import (
    COORDINATES,
    NO_DISTANCE,
    OnReject,
    ReadOptions,
    Rules,
    Trips,
    as_its_model_reads,
    checked_chunks,
    driven,
    first_broken,
    goes_by_distance,
    has_places,
    impossible,
    only_charged,
    refuse_if_mostly_lost,
    screen,
    with_cells_for_zones,
)

MOST_TRIPS_HELD = 1_000_000
_CHUNK_ROWS = 500_000


class TrainingTrips(NamedTuple):
    """What is left of a table."""

    held: Trips
    odd: Trips  # a like sample of those that are `only_charged`
    set_aside: dict[str, int]  # how many fell to each rule
    usable: int  # how many were sampled from
    pairs: PairSums | None  # over all of those, if the law is to go by places


def for_pickup_law(trips: Trips) -> Trips:
    """With the zones and the distances that it can derive, and a schema that says how."""
    require(
        trips.kind == "trip" and has_places(trips.columns),
        f"to quote with no planned distance, {trips.name} must be a trip table with each trip's "
        "origin and destination, as zones or as coordinates. If a distance in it was known at the "
        f"quote, pass {read_option('columns', {'distance_m': 'HEADER'})}",
    )
    trips = with_cells_for_zones(replace(trips, schema=replace(trips.schema, needs_distance=False)))
    if np.isfinite(driven(trips)).any():
        return trips
    require(
        "fare" in trips.columns,
        f"{trips.name} has no distances, planned or driven. If it has some by another name, pass "
        f"{read_option('columns', {'driven_m': 'HEADER'})}. Or learn from the fares, with "
        + keyword("fare"),
    )
    schema = replace(trips.schema, implied_tariff=implied_tariff(trips.take(screen(trips)[0])))
    return as_its_model_reads(replace(trips, schema=schema))


def unfit(trips: Trips) -> Rules:
    """The rules by which a fit sets trips aside. Unlike an update, it needs each one's distance."""
    rules = impossible(trips)
    return rules | {NO_DISTANCE: rules[NO_DISTANCE] | np.isnan(driven(trips))}


def _prepared(parts: Iterator[Trips], by_places: bool | None) -> Iterator[Trips]:
    """Each part as its law will read it. If that is not chosen, the first part decides."""
    first = next(parts)
    if not goes_by_distance(first.columns) if by_places is None else by_places:
        schema = for_pickup_law(first).schema
        derived = {x: getattr(schema, x) for x in ("cells_for_zones", "implied_tariff")}
        for trips in chain([first], parts):
            own = replace(trips.schema, needs_distance=False, **derived)
            yield as_its_model_reads(replace(trips, schema=own))
        return
    require(
        "distance_m" in first.columns,
        f"{first.name} has no distance_m column, which every law but pickup needs. If it has one "
        f"by another name, pass {read_option('columns', {'distance_m': 'HEADER'})}",
    )
    for trips in chain([first], parts):
        own = replace(trips.schema, needs_distance=True)
        yield replace(trips if own.cells_for_zones else trips.without(*COORDINATES), schema=own)


def training_trips(
    source: Source,
    options: ReadOptions | None,
    on_reject: OnReject | None,
    on_rows: Callable[[int], None],
    *,
    by_places: bool | None,
) -> TrainingTrips:
    """A trip table streams by in bounded memory. An edge table is held whole.

    Args:
        by_places: whether the law forecasts distances; None to go by what the table has.
    """
    set_aside: Counter[str] = Counter()
    random, held, priorities, usable = np.random.default_rng(0), None, np.zeros(0), 0
    pairs, is_sound = list[PairSums](), np.zeros(0, bool)
    for trips in _prepared(_parts(source, options or ReadOptions(), on_reject), by_places):
        kept, counts = first_broken(unfit(trips))
        set_aside.update(counts)
        if not trips.schema.needs_distance:
            pairs = [PairSums.joined([*pairs, PairSums.of(trips.take(kept))])]
        wanted, usable = kept | only_charged(trips, impossible(trips)), usable + int(kept.sum())
        trips, is_sound = (
            trips if wanted.all() else trips.take(wanted),
            np.append(is_sound, kept[wanted]),
        )
        held = trips if held is None else Trips.join([held, trips])
        priorities = np.append(priorities, random.random(len(trips)))
        if len(held) > MOST_TRIPS_HELD:
            chosen = np.sort(np.argpartition(priorities, MOST_TRIPS_HELD)[:MOST_TRIPS_HELD])
            held, priorities, is_sound = held.take(chosen), priorities[chosen], is_sound[chosen]
        on_rows(usable + set_aside.total())
    assert held is not None
    refuse_if_mostly_lost(held.name, "trips", usable + set_aside.total(), set_aside)
    sound = held if is_sound.all() else held.take(is_sound)
    return TrainingTrips(
        sound, held.take(~is_sound), dict(set_aside), usable, pairs[0] if pairs else None
    )


def _parts(source: Source, options: ReadOptions, on_reject: OnReject | None) -> Iterator[Trips]:
    if isinstance(source, Trips):
        return iter([source])
    rows = read_rows(source, MODELLED, "fit", options, bool(on_reject))
    first = next(rows)
    size = 0 if first.layout.kind == "edge" else _CHUNK_ROWS
    return (chunk.trips for chunk in checked_chunks(chain([first], rows), "fit", on_reject, size))
