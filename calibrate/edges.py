"""Statistics of single edges, by counting."""

from typing import NamedTuple, TypedDict

import numpy as np

from jaxprice.laws import SHORTEST_EDGE, EdgeStatistics, Network, Routes
from jaxprice.tables import TimeBins, Trips, Weekend

ENOUGH = 5
"""The route law trusts a mean and variance from this many observations."""

_QUICKEST = 0.01  # seconds; a floor under logarithms
_LEAST_LOG_SD = 1e-3


class CommonFields(TypedDict):
    """The fields that every law has."""

    bins: TimeBins
    timezone: str | None
    weekend: Weekend
    network: Network | None
    statistics: EdgeStatistics | None


class TrainingRoutes(NamedTuple):
    """Training trips in a network's numbers."""

    network: Network
    bins: TimeBins
    routes: Routes
    bin: np.ndarray  # [rows] on entering each edge
    seconds: np.ndarray  # [rows]
    total: np.ndarray  # [trips]

    @classmethod
    def of(cls, trips: Trips, bins: TimeBins) -> "TrainingRoutes":
        """Number the trips' own edges."""
        network = Network.of(trips)
        durations = trips.edges["duration_s"], trips["duration_s"]
        return cls(network, bins, network.encode(trips), bins.of(trips.entry_times), *durations)

    @property
    def pace(self) -> np.ndarray:
        """Seconds a metre on each row."""
        return self.seconds / np.maximum(self.routes.length, SHORTEST_EDGE)


class SampleMoments(NamedTuple):
    """Sample moments by group."""

    size: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def otherwise(self, fallback: "SampleMoments", enough: int) -> "SampleMoments":
        """These where there are `enough` observations, and the fallback's elsewhere."""
        return SampleMoments(
            *(np.where(self.size >= enough, a, b) for a, b in zip(self, fallback, strict=True))
        )

    def rows(self, index: np.ndarray) -> "SampleMoments":
        """The groups at `index`."""
        return SampleMoments(*(x[index] for x in self))


def moments(
    values: np.ndarray, row: object, column: object, shape: tuple[int, int]
) -> SampleMoments:
    """Moments of `values` in a table of groups."""
    group = np.broadcast_to(np.asarray(row, np.int64) * shape[1] + np.asarray(column), values.shape)
    size = shape[0] * shape[1]
    count = np.bincount(group, minlength=size)
    mean = np.bincount(group, values, size) / np.maximum(count, 1)
    variance = np.bincount(group, (values - mean[group]) ** 2, size) / np.maximum(count - 1, 1)
    return SampleMoments(*(x.reshape(shape) for x in (count, mean, variance)))


def _by_bin(seen: TrainingRoutes, values: np.ndarray) -> SampleMoments:
    own = moments(values, 0, seen.bin, (1, len(seen.bins)))
    return own.otherwise(moments(values, 0, 0, (1, 1)), ENOUGH)


def pace_tables(seen: TrainingRoutes) -> tuple[np.ndarray, np.ndarray]:
    """The route law's mean and SD of pace: by turn and bin, or else edge and bin, or else bin."""
    pace, edge_of_turn, bins = seen.pace, seen.network.edge_of_turn, len(seen.bins)
    by_edge = moments(pace, seen.routes.edge, seen.bin, (len(seen.network.edges) + 1, bins))
    by_turn = moments(pace, seen.routes.turn, seen.bin, (len(edge_of_turn), bins))
    fallback = by_edge.otherwise(_by_bin(seen, pace), ENOUGH).rows(edge_of_turn)
    _, mean, variance = by_turn.otherwise(fallback, ENOUGH)
    return mean, np.sqrt(variance)


def edge_statistics(seen: TrainingRoutes, correlation: np.ndarray) -> EdgeStatistics:
    """What the samplers need. A state borrows from its edge, and that from all edges.

    A mean takes two visits. An SD takes five, because a log-normal explodes with a wild one.
    """
    edge, shape = seen.routes.edge, (len(seen.network.edges), len(seen.bins))
    logs = np.log(np.maximum(seen.seconds, _QUICKEST))
    state, whole = moments(logs, edge, seen.bin, shape), moments(logs, edge, 0, (shape[0], 1))
    freedom = whole.size - 1
    pooled = (whole.variance * freedom).sum() / freedom.sum() if freedom.any() else logs.var()
    whole = whole._replace(variance=np.where(whole.size >= ENOUGH, whole.variance, pooled))
    unseen = _by_bin(seen, logs - np.log(np.maximum(seen.routes.length, SHORTEST_EDGE)))
    variance = np.concatenate([state.otherwise(whole, ENOUGH).variance, unseen.variance])
    return EdgeStatistics(
        state.size.astype(float),
        np.concatenate([state.otherwise(whole, 2).mean, unseen.mean]),
        np.sqrt(variance).clip(_LEAST_LOG_SD),
        np.bincount(edge, seen.routes.length) / whole.size[:, 0],
        np.bincount(seen.routes.turn).astype(float),
        correlation,
    )
