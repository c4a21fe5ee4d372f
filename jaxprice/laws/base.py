"""What all laws have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, TypeAlias

import numpy as np
from jaxtyping import PyTree

from jaxprice.compute import Mixture
from jaxprice.errors import InputError
from jaxprice.files import Source, in_zone, load
from jaxprice.kernel import PerRow
from jaxprice.laws.network import EdgeStatistics, Network
from jaxprice.laws.routes import Routes
from jaxprice.laws.traffic.state import Traffic
from jaxprice.tables import TimeBins, Trips

Shapes = dict[str, list[tuple[int, ...]]]
Coded: TypeAlias = PyTree
"""Trips as the integer-coded arrays that one kind of law takes."""

STATIC = {"static": True}


@dataclass(frozen=True, kw_only=True, eq=False)
class Law(ABC):
    """A law of travel time. Change one with `dataclasses.replace`."""

    name: ClassVar[str]
    bins: TimeBins = field(metadata=STATIC)
    timezone: str | None = field(metadata=STATIC)
    # For the samplers, in any model fitted to an edge table:
    network: Network | None = field(metadata=STATIC, repr=False)
    statistics: EdgeStatistics | None = field(repr=False)
    # Follows the traffic as trips finish. `jaxprice.forecast` applies it, and `forecast` does not.
    live: Traffic | None = field(default=None, metadata=STATIC, repr=False)

    def encode(self, trips: Source) -> Coded:
        """The arrays that `forecast` takes, from a file or a frame."""
        return routes_of(self, trips)

    @abstractmethod
    def forecast(self, arrays: Coded) -> Mixture:
        """Each trip's law of duration."""

    def _edge_seconds(self, routes: Routes) -> PerRow:
        """Numbers in proportion to each edge's part in its trip's mean."""
        return routes.length

    def _tally(self, arrays: Coded) -> dict[str, int]:
        """Counts of what is in `arrays`, and of what in it is new to this law."""
        assert self.network is not None
        unknown = int(np.count_nonzero(arrays.edge == len(self.network.edges)))
        return {"edges": len(arrays.edge), "unknown edges": unknown}

    def _shapes(self) -> Shapes:
        """The shapes that each array may have, by its name in a model file."""
        if self.network is None:
            return {}
        edges, turns, bins = len(self.network.edges), len(self.network.turns), len(self.bins)
        sizes = [(edges, bins), *[(edges + 1, bins)] * 2, (edges,), (turns,), ()]
        return {f"statistics.{k}": [s] for k, s in zip(EdgeStatistics._fields, sizes, strict=True)}


def trips_for(law: Law, trips: Source) -> Trips:
    """Trips as they are known at pickup, on a law's clock."""
    return load(trips, "price", in_zone(None, law.timezone))


def streets(law: Law) -> tuple[Network, EdgeStatistics]:
    """A law's network and its statistics, which only an edge table gives."""
    if law.network is None or law.statistics is None:
        raise InputError("sampling edges or routes needs a model fitted to an edge table")
    return law.network, law.statistics


def routes_of(law: Law, trips: Source) -> Routes:
    """An edge table in the numbers of a law's network."""
    network = law.network or streets(law)[0]  # which refuses a law with none
    return network.encode(trips_for(law, trips))


def edge_seconds(law: Law, routes: Routes) -> PerRow:
    """Numbers in proportion to the time that a law expects on each edge of a route."""
    return law._edge_seconds(routes)


def tally(law: Law, arrays: Coded) -> dict[str, int]:
    """Counts of what is in `arrays`, and of what in it is new to the law."""
    return law._tally(arrays)
