"""What past trips say of each zone and pair of zones, and so of a trip before it starts.

Zones are points in a space that is fitted to the distances between them, so any two have a
distance. A pair's own trips correct that, by more as they grow in number. Where a trip has
coordinates, the straight line between them takes the place of the line between its zones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import PerTrip, Tensor, log, materialised, namespace, take_rows, total
from jaxprice.laws.network import zone_codes
from jaxprice.tables import (
    POINTS,
    Area,
    Trips,
    Vocabulary,
    has_coordinates,
    north_and_east,
    points_of,
    values,
)

DIMENSIONS = 4
"""Of the zones' space. Rivers and ring roads make a city's distances too curved for a plane."""

LEAST_DETOUR_M = 300.0
"""Added to a straight line, as even a ride to the next door goes round the block."""


class ZoneRow(NamedTuple):
    """The columns of the table of zones, after each one's point."""

    radius_squared: PerTrip  # in the units of the points, which are metres
    doubt: PerTrip  # 1/√(1 + the zones that it has had trips with)
    log_sd: PerTrip  # of the log distance within its pairs, over the city's
    pace: PerTrip  # its trips' mean log duration, less the city's for their distances
    leaving: PerTrip  # the mean log distance of the trips from it, less the city's
    arriving: PerTrip  # and of those to it


class PairRow(NamedTuple):
    """The columns of the table of pairs. They are all zero for a pair that has had no trips."""

    length: PerTrip  # its mean log distance, less that between its zones' points
    detour: PerTrip  # its mean log ratio of the distance to the straight line, less the city's
    pace: PerTrip  # as for a zone
    log_sd: PerTrip  # of its log distance, less that of its zones
    duration_log_sd: PerTrip  # of its log duration, less a usual one
    cost_log_sd: PerTrip  # of a typical tariff's fare over its mean, likewise
    certainty: PerTrip  # 1 − 1/√(1 + its trips in either direction)
    own_certainty: PerTrip  # the same, in this direction


class City(NamedTuple):
    """What holds for all pairs."""

    log_distance: Float[Tensor, ""]  # the mean of its trips'
    log_duration: Float[Tensor, ""]  # at that distance
    distance_power: Float[Tensor, ""]  # by which a duration grows
    log_sd: Float[Tensor, ""]  # of the log distance within a pair
    detour: Float[Tensor, ""]  # the mean log ratio of the distance to the straight line


class Ends(NamedTuple):
    """Where trips begin and end, in a `Gazetteer`'s numbers."""

    origin: Int[Tensor, " trips"]
    destination: Int[Tensor, " trips"]
    pair: Int[Tensor, " trips"]
    metres: Float[Tensor, "trips 4"] | None = None  # see `Gazetteer.encode`
    located: Bool[Tensor, " trips"] | None = None  # whether it has all four coordinates


@dataclass(frozen=True)
class Gazetteer:
    """Numbers for zones and pairs. After the zones come one for the unseen, and one for a blank."""

    zones: Vocabulary
    pairs: Vocabulary  # by `pair_keys`. The last number is for the unseen
    area: Area | None  # if the trips had coordinates

    @property
    def unseen(self) -> int:
        """The number of any zone that the fit did not see."""
        return len(self.zones)

    @property
    def blank(self) -> int:
        """The number of a blank zone."""
        return len(self.zones) + 1

    def numbers(self, trips: Trips) -> list[Int[np.ndarray, " trips"]]:
        """Of each trip's origin and destination."""
        found = list(zone_codes(self.zones, trips))
        for k, end in enumerate(POINTS):
            if end not in trips.columns or trips[end].null_count:
                named = end in trips.columns and values(trips[end].is_valid(), False)
                found[k] = np.where(named, found[k], np.int32(self.blank))
        return found

    def pair_keys(self, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
        """One id for each pair."""
        return origin.astype(np.int64) * (self.blank + 1) + destination

    def pair_numbers(self, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
        """Of some pairs, from those of their zones."""
        return self.pairs.integer_codes(self.pair_keys(origin, destination))

    def encode(self, trips: Trips) -> Ends:
        """Trips in these numbers.

        Coordinates become the metres north and east from the city's centre to the trip's middle,
        and then from its origin to its destination. They are zero if any is blank.
        """
        origin, destination = self.numbers(trips)
        ends = Ends(origin, destination, self.pair_numbers(origin, destination))
        if self.area is None:
            return ends
        metres = np.full((len(trips), 4), np.nan)
        if has_coordinates(trips.columns):
            first, last = (points_of(trips.columns, end) for end in POINTS)
            start, way = north_and_east(self.area.centre, first), north_and_east(first, last)
            metres = np.stack([*(x + 0.5 * y for x, y in zip(start, way, strict=True)), *way], 1)
        located = np.isfinite(total(metres.T))
        metres[~located] = 0
        return ends._replace(metres=metres, located=located)


class Reckoning(NamedTuple):
    """What an atlas expects of some trips, and what that rests on."""

    log_distance: PerTrip
    log_sd: PerTrip  # of the log distance
    origin: ZoneRow
    destination: ZoneRow
    pair: PairRow


class Atlas(NamedTuple):
    """The tables, which have a row for each of a `Gazetteer`'s numbers."""

    zones: Float[Tensor, "zones columns"]  # each one's point, and then its `ZoneRow`
    pairs: Float[Tensor, "pairs pair_columns"]  # each one's `PairRow`
    city: City

    def reckon(self, trips: Ends) -> Reckoning:
        """For each trip, in NumPy or JAX."""
        xp = namespace(trips.origin, self.zones)
        rows = [take_rows(self.zones, end) for end in trips[:2]]
        rows.append(take_rows(self.pairs, trips.pair))
        first, last, own = ([*xp.unstack(x, axis=1)] for x in materialised(rows))
        origin, destination = (ZoneRow(*x[DIMENSIONS:]) for x in (first, last))
        pair = PairRow(*own)
        apart = total((x - y) ** 2 for x, y in zip(first[:DIMENSIONS], last, strict=False))
        length = 0.5 * log(apart + origin.radius_squared + destination.radius_squared) + pair.length
        if trips.metres is not None:
            line = xp.sqrt(trips.metres[:, 2] ** 2 + trips.metres[:, 3] ** 2 + 1) + LEAST_DETOUR_M
            length = xp.where(trips.located, log(line) + self.city.detour + pair.detour, length)
        log_sd = self.city.log_sd + 0.5 * (origin.log_sd + destination.log_sd) + pair.log_sd
        return Reckoning(length, log_sd, origin, destination, pair)
