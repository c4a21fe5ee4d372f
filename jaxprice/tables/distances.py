"""What a table says of each trip's distance, and what can stand in for it."""

from dataclasses import replace

import numpy as np

from jaxprice.tables.coordinates import COORDINATES, POINTS, cells_of, points_of
from jaxprice.tables.trips import Columns, Trips

_FEW_BLANKS = 0.02  # a share of planned distances that may be missing by mistake


def _column(trips: Trips, name: str) -> np.ndarray:
    return trips[name] if name in trips.columns else np.full(len(trips), np.nan)


def planned(trips: Trips) -> np.ndarray:
    """The metres that were known at the quote; NaN where none were."""
    return _column(trips, "distance_m")


def planned_or_zero(trips: Trips) -> np.ndarray:
    """`planned` for arrays, in which a NaN would spread."""
    return trips["distance_m"] if trips.schema.needs_distance else np.nan_to_num(planned(trips))


def driven(trips: Trips) -> np.ndarray:
    """The metres really driven where the table gives them, and otherwise those `planned`."""
    real = trips.columns.get("driven_m")
    return planned(trips) if real is None else np.where(np.isnan(real), planned(trips), real)


def has_coordinates(columns: Columns) -> bool:
    """Whether a table has them for both ends."""
    return columns.keys() >= {*COORDINATES}


def has_places(columns: Columns) -> bool:
    """Whether a table says where its trips begin or end."""
    return has_coordinates(columns) or bool(columns.keys() & POINTS.keys())


def goes_by_distance(columns: Columns) -> bool:
    """Whether a table's trips are meant to come with planned distances, or else with places."""
    if "distance_m" not in columns:
        return False
    blank = np.isnan(columns["distance_m"])
    return not has_places(columns) or blank.sum() <= _FEW_BLANKS * len(blank)


def with_cells_for_zones(trips: Trips) -> Trips:
    """With the cells of its coordinates as its zones, if it has no others."""
    if not has_coordinates(trips.columns) or trips.columns.keys() & POINTS.keys():
        return trips
    return as_its_model_reads(replace(trips, schema=replace(trips.schema, cells_for_zones=True)))


def as_its_model_reads(trips: Trips) -> Trips:
    """With the zones and the distances driven that its schema derives from other columns."""
    schema, found = trips.schema, Columns()
    if schema.cells_for_zones and has_coordinates(trips.columns):
        found |= {end: cells_of(*points_of(trips.columns, end)) for end in POINTS}
    if schema.implied_tariff is not None and trips.columns.keys() >= {"fare", "duration_s"}:
        base, per_minute, per_km = schema.implied_tariff
        unsurged = trips["fare"] / trips.columns.get("surge", 1.0)
        metres = (unsurged - base - per_minute / 60 * trips["duration_s"]) * (1000 / per_km)
        found["driven_m"] = np.where(metres > 0, metres, np.nan)
    return trips.with_columns(**found) if found else trips
