"""From sums over pairs of zones to an atlas. Each figure is shrunk toward that of a wider group."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from calibrate.geometry import Spans, zones_as_points
from calibrate.pair_sums import Column, PairSums, Sums, summed
from jaxprice.laws import Atlas, City, Gazetteer, PairRow, ZoneRow, zones_of
from jaxprice.tables import Area, Vocabulary

_ENOUGH_BLANKS = 0.02
"""The share of trips with a blank zone, from which they show what such a trip is like."""

# How many trips the wider group's figure is worth, beside a pair's or a zone's own.
_LENGTH_TRIPS, _DIRECTION_TRIPS, _PACE_TRIPS, _SD_TRIPS, _ZONE_TRIPS = 1.0, 6.0, 5.0, 6.0, 10.0
_ZONE_PAIRS = 4.0
_LEAST_VARIANCE = 1e-4
_USUAL_COST_VARIANCE, _USUAL_DURATION_VARIANCE = 0.05, 0.1  # relative to the squared mean

Table = Float[np.ndarray, "pairs sums"]
"""`Sums` for each of a gazetteer's pairs."""


def _with_blanks(
    origin: Int[np.ndarray, " rows"],
    destination: Int[np.ndarray, " rows"],
    blank: int,
    hidden: list[tuple[bool, bool]],
) -> list[np.ndarray]:
    """Some pairs, and then those again for each way in which their ends are `hidden`."""
    ways = [(False, False), *hidden]
    ends = enumerate((origin, destination))
    return [np.concatenate([np.where(way[k], blank, x) for way in ways]) for k, x in ends]


class Survey:
    """A city's pairs of zones, with the sums over all its trips.

    If few trips have a blank end, a pair with such an end stands for all pairs with the other.
    """

    def __init__(self, pairs: PairSums, area: Area | None) -> None:
        ends = pairs.as_trips()
        numbering = Gazetteer(zones_of(ends), Vocabulary(pa.array([], pa.int64())), area)
        origin, destination = numbering.numbers(ends)
        blanks, count = np.stack([origin, destination], 1) == numbering.blank, pairs.sums[:, 0]
        self.hidden = [
            way
            for way in ((True, False), (False, True), (True, True))
            if count @ (blanks == way).all(1) < _ENOUGH_BLANKS * count.sum()
        ]
        both = _with_blanks(origin, destination, numbering.blank, self.hidden)
        keys = np.append(numbering.pair_keys(*both), numbering.pair_keys(*both[::-1]))
        self.gazetteer = replace(numbering, pairs=Vocabulary.of(pa.array(keys)))
        self.ends = np.divmod(self.gazetteer.pairs.ids.to_numpy(), numbering.blank + 1)
        self.sums = self.table(origin, destination, pairs.sums)

    def table(self, origin: np.ndarray, destination: np.ndarray, sums: np.ndarray) -> Table:
        """The `sums` of some rows, by pair."""
        pair = self.gazetteer.pair_numbers(
            *_with_blanks(origin, destination, self.gazetteer.blank, self.hidden)
        )
        return summed(pair, np.tile(sums, (1 + len(self.hidden), 1)), len(self.gazetteer.pairs))

    def atlas(self, table: Table) -> Atlas:
        """From the sums over some of the trips."""
        (origin, destination), zones = self.ends, self.gazetteer.blank + 1
        table = np.where(table[:, :1] > 0.5, table, 0)  # A difference of sums leaves rounding.
        back = (
            table[self.gazetteer.pair_numbers(destination, origin)]
            * (origin != destination)[:, None]
        )
        own, both = Sums(*table.T), Sums(*(table + back).T)
        is_named = np.maximum(origin, destination) < self.gazetteer.unseen
        city = _city(Sums(*(table[is_named] if is_named @ own.trips else table).T))

        length, weight = _mean(both.log_metres, both.trips), both.trips / (both.trips + 2)
        spanned = (origin <= destination) & (both.trips > 0)
        spans = Spans(*(x[spanned] for x in (origin, destination, length, weight)))
        points, radius_squared = zones_as_points(spans, zones)
        apart = ((points[origin] - points[destination]) ** 2).sum(1)
        reckoned = 0.5 * np.log(apart + radius_squared[origin] + radius_squared[destination])

        zone = self._zone_rows(own, both, city, radius_squared)
        usual_sd = np.exp(city.log_sd + 0.5 * (zone.log_sd[origin] + zone.log_sd[destination]))
        pairs = np.stack(_pair_rows(own, both, city, reckoned, usual_sd), 1)
        return Atlas(np.column_stack([points, *zone]), np.pad(pairs, [(0, 1), (0, 0)]), city)

    def _zone_rows(self, own: Sums, both: Sums, city: City, radius_squared: Column) -> ZoneRow:
        """From the sums in one direction and in both. Only pairs with a named other end count."""
        origin, destination = self.ends

        def by_end(end: np.ndarray, other: np.ndarray, x: Column) -> Column:
            return np.bincount(end, x * (other < self.gazetteer.unseen), len(radius_squared))

        leaving, arriving = (
            partial(by_end, origin, destination),
            partial(by_end, destination, origin),
        )

        def either(x: Column) -> Column:
            return leaving(x) + arriving(x)

        freedom, squares = _scatter(both)
        each = freedom / (freedom + _SD_TRIPS)  # so that no busy pair decides its zone's figure
        log_sd = 0.5 * np.log(_mean(squares, freedom) + 0.1 * np.exp(2 * city.log_sd)) - city.log_sd
        longer = own.log_metres - own.trips * city.log_distance
        return ZoneRow(
            radius_squared=radius_squared,
            doubt=(1 + either(np.sign(own.trips))) ** -0.5,
            log_sd=_mean(either(each * log_sd), either(each), 0, _ZONE_PAIRS),
            pace=_mean(either(_slowness(own, city)), either(own.trips), 0, _ZONE_TRIPS),
            leaving=_mean(leaving(longer), leaving(own.trips), 0, 1),
            arriving=_mean(arriving(longer), arriving(own.trips), 0, 1),
        )


def _pair_rows(own: Sums, both: Sums, city: City, reckoned: Column, usual_sd: Column) -> PairRow:
    """From the sums in one direction and in both, and what each pair's zones would suggest."""

    def shift(
        total: Callable[[Sums], Column], count: str, prior: Column | float, worth: float
    ) -> Column:
        """A direction's mean is shrunk toward that of both, and that toward the prior."""
        either_way = _mean(total(both), getattr(both, count), prior, worth)
        return _mean(total(own), getattr(own, count), either_way, _DIRECTION_TRIPS) - prior

    def log_sd(squares: Column, freedom: Column, usual_variance: Column | float) -> Column:
        variance = _mean(squares.clip(0), freedom.clip(0), usual_variance, _SD_TRIPS)
        return 0.5 * np.log(variance / usual_variance)

    cost_squares = own.cost_squared / _mean(own.cost, own.trips, 1) ** 2 - own.trips
    time_squares = own.log_seconds_squared - own.log_seconds * _mean(own.log_seconds, own.trips)
    return PairRow(
        length=shift(lambda x: x.log_metres, "trips", reckoned, _LENGTH_TRIPS),
        detour=shift(lambda x: x.detour, "located", float(city.detour), _PACE_TRIPS),
        pace=shift(lambda x: _slowness(x, city), "trips", 0, _PACE_TRIPS),
        log_sd=log_sd(*_scatter(both)[::-1], usual_sd**2),
        duration_log_sd=log_sd(time_squares, own.trips - 1, _USUAL_DURATION_VARIANCE),
        cost_log_sd=log_sd(cost_squares, own.trips - 1, _USUAL_COST_VARIANCE),
        certainty=1 - (1 + both.trips) ** -0.5,
        own_certainty=1 - (1 + own.trips) ** -0.5,
    )


def _slowness(pairs: Sums, city: City) -> Column:
    """The sum of log durations, less the city's for the same distances."""
    longer = pairs.log_metres - pairs.trips * city.log_distance
    return pairs.log_seconds - pairs.trips * city.log_duration - city.distance_power * longer


def _mean(total: Column, count: Column, prior: Column | float = 0, worth: float = 1e-9) -> Column:
    """The mean of so many values, and of a `prior` that is `worth` some more."""
    return (total + worth * prior) / (count + worth)


def _scatter(pairs: Sums) -> tuple[Column, Column]:
    """Each pair's degrees of freedom, and the sum of squares of its log distances' errors."""
    mixed = (pairs.located > 0) & (pairs.located < pairs.trips)
    plain = pairs.rest - pairs.detour
    explained = pairs.detour * _mean(pairs.detour, pairs.located)
    explained += plain * _mean(plain, pairs.trips - pairs.located)
    return (pairs.trips - 1 - mixed).clip(0), (pairs.rest_squared - explained).clip(0)


def _city(pairs: Sums) -> City:
    trips = pairs.trips.sum()
    length, duration = pairs.log_metres.sum() / trips, pairs.log_seconds.sum() / trips
    longer = _mean(pairs.log_metres, pairs.trips, length) - length
    power = _mean(
        longer @ (pairs.log_seconds - pairs.trips * duration), pairs.trips @ longer**2, 0.8, 1
    )
    freedom, squares = _scatter(pairs)
    variance = _mean(squares.sum(), freedom.sum(), 0.1, 1) + _LEAST_VARIANCE
    detour = _mean(pairs.detour.sum(), pairs.located.sum())
    return City(*map(np.asarray, (length, duration, power, 0.5 * np.log(variance), detour)))
