"""What the learner is told of each trip: its rows in each table, and a few numbers."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.compute import compiled, padded_size
from jaxprice.kernel import PerTrip, Tensor, clip, fuse_outputs, inverse_sqrt, log, on_circle
from jaxprice.learning.clock import DAY_TICKS, TICK_MS
from jaxprice.learning.corrections import DISTANCE, Joint
from jaxprice.learning.places import FORECAST_BINS, SIZES, Pickups, Places, codes_of, half_bins

COVARIATES, NUMBERS = 6, 11
_LOG_METRES = 8.0  # about which sums of log distance are taken, to keep their digits in float32
_LENGTH_PRIOR = 0.1  # the variance of log distance between two places that have had no trips
_GOLDEN = np.uint32(0x9E3779B1)


class Rows(NamedTuple):
    """Each trip's rows in the network's tables."""

    standard: list[Int[Tensor, " trips"]]  # the embeddings of its distance, day, hour and places
    features: list[Int[Tensor, " trips"]]  # and of the user's features
    beyond: dict[int, PerTrip]  # for a number among those, how far it lies toward the next row
    route: Int[Tensor, " trips"]  # a hash of its origin, its destination and its distance
    pair: Int[Tensor, " trips"]  # a hash of its two ends, in either direction

    def shares(self) -> list[tuple[Int[Tensor, " trips"], PerTrip | None]]:
        """Each embedding row that is added up, with its weight if that is not 1."""
        below = [
            1 - self.beyond[k] if k in self.beyond else None for k in range(len(self.features))
        ]
        above = [(self.features[k] + 1, x) for k, x in self.beyond.items()]
        return [
            *((x, None) for x in self.standard),
            *zip(self.features, below, strict=True),
            *above,
        ]


def embedding_blocks(places: Places) -> list[int]:
    """How many rows each of the embeddings in `Rows` ranges over."""
    ends = [places.size_of("origin")] * places.ends
    return [SIZES["distance"], SIZES["day"], SIZES["hour"], *ends, *places.features.sizes]


def table_sizes(places: Places) -> tuple[int, int]:
    """The rows of the embeddings, and of each hashed table. Few sizes occur, so few compile."""
    hashed = padded_size(places.most_cells, 1024, 2)
    return padded_size(sum(embedding_blocks(places)) + 2), hashed


def _hashed(size: int, *codes: Int[Tensor, " trips"]) -> Int[Tensor, " trips"]:
    """A row of a table whose size is a power of two, by Fibonacci hashing."""
    mixed = 0 * codes[0].astype(np.uint32)
    for code in codes:
        mixed = (mixed ^ (mixed >> np.uint32(15))) + code.astype(np.uint32)
        mixed = mixed * _GOLDEN
    return (mixed >> np.uint32(33 - size.bit_length())).astype(np.int32)


def _rows(trips: Pickups, codes: dict[str, Tensor], places: Places) -> Rows:
    ends, positions = [*trips.places.T], [] if trips.features is None else [*trips.features.T]
    own = [codes["distance"], codes["day"], codes["hour"], *ends]
    own += [x.astype(np.int32) for x in positions]
    offsets, hashed = np.cumsum([0, *embedding_blocks(places)]).tolist(), table_sizes(places)[1]
    rows, standard = [x + offset for x, offset in zip(own, offsets, strict=False)], 3 + len(ends)
    numbers = [k for k, kind in enumerate(places.features.kinds.values()) if kind == "number"]
    return Rows(
        rows[:standard],
        rows[standard:],
        {k: positions[k] - jnp.floor(positions[k]) for k in numbers},
        _hashed(hashed, ends[0], ends[-1], trips.distance_bin),
        _hashed(hashed, jnp.minimum(ends[0], ends[-1]), jnp.maximum(ends[0], ends[-1])),
    )


class Covariates(NamedTuple):
    """What makes a trip more or less exposed to traffic."""

    log_spread: PerTrip  # of its SD over its mean
    log_duration: PerTrip
    log_pace: PerTrip
    cosine: PerTrip  # of the time of day
    sine: PerTrip
    at_weekend: PerTrip

    @classmethod
    def of(cls, trips: Pickups, forecast: Mixture) -> "Covariates":
        """From the law's own forecast."""
        mean, (tick, offset) = clip(forecast.mean, 1.0), trips.start
        of_day = ((tick % DAY_TICKS) * TICK_MS + offset).astype(mean.dtype)
        return fuse_outputs(
            cls(
                0.5 * log(clip(forecast.variance / mean**2, 1e-4)),
                log(mean),
                log(mean / clip(trips.distance, 1)),
                *on_circle(of_day * (2 * math.pi / (DAY_TICKS * TICK_MS))),
                trips.at_weekend.astype(mean.dtype),
            )
        )


class Described(NamedTuple):
    """Trips as the learner knows them at their quotes."""

    pickups: Pickups
    forecast: Joint  # by the law alone
    covariates: Covariates
    rows: Rows
    lasting_rows: list[Int[Tensor, " trips"]]  # its cell in each cross
    recent_rows: list[Int[Tensor, " trips"]]


@compiled
def _located(
    trips: Pickups, duration: Mixture, *, places: Places
) -> tuple[Covariates, Rows, list[Tensor], list[Tensor]]:
    covariates, codes = Covariates.of(trips, duration), codes_of(trips)
    for name, (least, width) in FORECAST_BINS.items():
        position = jnp.nan_to_num((getattr(covariates, name) - math.log(least)) * (1 / width))
        codes[name] = clip(position, 0, SIZES[name] - 1).astype(np.int32)
    lasting, recent = (places.rows(grid, codes) for grid in (places.lasting, places.recent))
    return covariates, _rows(trips, codes, places), lasting, recent


@compiled
def _expected_distance(forecast: Joint) -> tuple[PerTrip, Int[Tensor, " trips"]]:
    metres = forecast.marginal(DISTANCE).mean
    return metres, half_bins(metres)


def described(trips: Pickups, forecast: Joint, *, places: Places) -> Described:
    """Look trips up in a city. No later step depends on the city, but for its tables' sizes."""
    if places.forecasts_distance:
        distance, bins = _expected_distance(forecast)
        trips = trips._replace(distance=distance, distance_bin=bins)
    return Described(trips, forecast, *_located(trips, forecast.duration, places=places))


def _log_length(trips: Pickups) -> PerTrip:
    return log(clip(trips.distance, 50)) - _LOG_METRES


def length_terms(trips: Pickups) -> Float[Tensor, "trips 3"]:
    """What each trip adds to its pair's row: a count, its log distance, and the square of that."""
    return _log_length(trips)[:, None] ** np.arange(3)


def numbers_of(described: Described, lengths: Float[Tensor, "trips 3"]) -> list[PerTrip]:
    """The network's `NUMBERS` inputs, before they are standardised.

    `lengths` sums the `length_terms` of the other trips between the same two places. A trip that
    is long for its pair has gone round by a fast road, and a short one has a wrong distance.
    """
    trips, own = described.pickups, described.covariates
    length, (count, first, second) = _log_length(trips), (lengths[:, k] for k in range(3))
    each = 1 / (count + 1e-3)
    excess = (count * length - first) * each
    sd = jnp.sqrt((clip(second - first**2 * each, 0) + _LENGTH_PRIOR) / (count + 1))
    is_round_trip = (trips.places[:, 0] == trips.places[:, -1]).astype(length.dtype)
    by_pair = [excess, excess / sd, log(sd), inverse_sqrt(1 + count), is_round_trip]
    return [length, own.log_spread, own.log_pace, own.cosine, own.sine, own.at_weekend, *by_pair]
