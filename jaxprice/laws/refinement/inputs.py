"""What the network is told of each trip: some numbers, and its rows in the embedding tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.compute import padded_size
from jaxprice.kernel import PerTrip, Tensor, clip, inverse_sqrt, log, namespace
from jaxprice.laws.traffic.places import SIZES, Pickups, Places, day_codes, hour_codes
from jaxprice.laws.traffic.response import covariates

NUMBERS = 11
_LOG_METRES = 8.0  # about which sums of log distance are taken, to keep their digits in float32
_LENGTH_PRIOR = 0.1  # the variance of log distance between two places that have had no trips
_GOLDEN = np.uint32(0x9E3779B1)


class TableRows(NamedTuple):
    """Each trip's row numbers in the network's embedding tables."""

    embedding: list[Int[Tensor, " trips"]]  # its distance, day, hour, places and features
    beyond: dict[int, PerTrip]  # for a number among those, how far it lies toward the next row
    route: Int[Tensor, " trips"]  # a hash of its origin, its destination and its distance
    pair: Int[Tensor, " trips"]  # a hash of its two ends, in either direction

    def shares(self) -> list[tuple[Int[Tensor, " trips"], PerTrip | None]]:
        """Each embedding row that is added up, with its weight if that is not 1."""
        own = [
            (row, 1 - self.beyond[k] if k in self.beyond else None)
            for k, row in enumerate(self.embedding)
        ]
        return own + [(self.embedding[k] + 1, x) for k, x in self.beyond.items()]

    def nearest(self) -> list[Int[Tensor, " trips"]]:
        """The `embedding` rows, with each number at its nearer knot."""
        return [row + (self.beyond.get(k, 0) > 0.5) for k, row in enumerate(self.embedding)]


def _blocks(places: Places) -> list[int]:
    """How many rows each of `TableRows.embedding` ranges over."""
    ends = [places.size_of("origin")] * places.ends
    return [SIZES["distance"], SIZES["day"], SIZES["hour"], *ends, *places.features.sizes]


def feature_rows(places: Places, rows: TableRows) -> list[Int[Tensor, " trips"]]:
    """Those of `TableRows.nearest` that are the user's features."""
    return rows.nearest()[len(rows.embedding) - len(places.features.sizes) :]


def table_sizes(places: Places) -> tuple[int, int]:
    """The rows of the embeddings, and of each hashed table. Few sizes occur, so few compile."""
    hashed = padded_size(places.most_cells, 1024, 2)
    return padded_size(sum(_blocks(places)) + 2), hashed


def _hashed(size: int, *codes: Int[Tensor, " trips"]) -> Int[Tensor, " trips"]:
    """A row of a table whose size is a power of two, by Fibonacci hashing."""
    mixed = 0 * codes[0].astype(np.uint32)
    for code in codes:
        mixed = (mixed ^ (mixed >> np.uint32(15))) + code.astype(np.uint32)
        mixed = mixed * _GOLDEN
    return (mixed >> np.uint32(33 - size.bit_length())).astype(np.int32)


def rows_of(places: Places, trips: Pickups) -> TableRows:
    """Each trip's rows, in NumPy or JAX."""
    xp, ends = namespace(trips.places), [trips.places[:, k] for k in range(places.ends)]
    codes, beyond = (
        [trips.distance_bin // 2, day_codes(trips.start), hour_codes(trips), *ends],
        {},
    )
    kinds = [*places.features.kinds.values(), "category", "category"]
    for position, kind in zip(
        [] if trips.features is None else trips.features.T, kinds, strict=False
    ):
        codes.append(position.astype(np.int32))
        if kind == "number":
            beyond[len(codes) - 1] = position - xp.floor(position)
    offsets, hashed = np.cumsum([0, *_blocks(places)]).tolist(), table_sizes(places)[1]
    return TableRows(
        [offset + code for offset, code in zip(offsets, codes, strict=False)],
        beyond,
        _hashed(hashed, ends[0], ends[-1], trips.distance_bin),
        _hashed(hashed, xp.minimum(ends[0], ends[-1]), xp.maximum(ends[0], ends[-1])),
    )


def _log_length(trips: Pickups) -> PerTrip:
    return log(clip(trips.distance, 50)) - _LOG_METRES


def length_terms(trips: Pickups) -> Float[np.ndarray, "trips 3"]:
    """What each trip adds to its pair's row: a count, its log distance, and the square of that."""
    return np.asarray(_log_length(trips))[:, None] ** np.arange(3)


def numbers_of(
    trips: Pickups, forecast: Mixture, lengths: Float[Tensor, "trips 3"]
) -> list[PerTrip]:
    """The network's `NUMBERS` inputs, before they are standardised.

    `lengths` sums the `length_terms` of the other trips between the same two places. A trip that
    is long for its pair has gone round by a fast road, and a short one has a wrong distance.
    """
    log_spread, _, log_pace, *time = covariates(trips, forecast)
    length, (count, first, second) = _log_length(trips), (lengths[:, k] for k in range(3))
    each = 1 / (count + 1e-3)
    excess = (count * length - first) * each
    sd = jnp.sqrt((clip(second - first**2 * each, 0) + _LENGTH_PRIOR) / (count + 1))
    is_round_trip = (trips.places[:, 0] == trips.places[:, -1]).astype(length.dtype)
    by_pair = [excess, excess / sd, log(sd), inverse_sqrt(1 + count), is_round_trip]
    return [length, log_spread, log_pace, *time, *by_pair]
