"""What all laws have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxprice.data.bins import TimeBins
from jaxprice.data.options import ReadOptions
from jaxprice.data.reader import in_zone, load
from jaxprice.data.sources import Source
from jaxprice.data.trips import Trips
from jaxprice.errors import InputError
from jaxprice.kernel.mixture import Mixture
from jaxprice.laws.network import EdgeStatistics, Network
from jaxprice.laws.routes import Routes

Shapes = dict[str, list[tuple[int, ...]]]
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

    def read(self, trips: Source, options: ReadOptions | None = None) -> Trips:
        """Internal. Trips as they are known at pickup, on this law's clock."""
        return load(trips, "price", in_zone(options, self.timezone))

    def streets(self) -> tuple[Network, EdgeStatistics]:
        """Internal. The network and its statistics, which only an edge table gives."""
        if self.network is None or self.statistics is None:
            raise InputError("sampling edges or routes needs a model fitted to an edge table")
        return self.network, self.statistics

    def routes(self, trips: Source) -> Routes:
        """Internal. An edge table in the network's numbers."""
        network = self.network or self.streets()[0]  # which refuses a law with none
        return network.encode(self.read(trips))

    def encode(self, trips: Source) -> Any:
        """The arrays that `forecast` takes, from a file or a frame."""
        return self.routes(trips)

    @abstractmethod
    def forecast(self, arrays: Any) -> Mixture:
        """Each trip's law of duration."""

    def tally(self, arrays: Any) -> dict[str, int]:
        """Internal. Counts of what is in `arrays`, and of what in it is new to this law."""
        assert self.network is not None
        unknown = int(np.count_nonzero(arrays.edge == len(self.network.edges)))
        return {"edges": len(arrays.edge), "unknown edges": unknown}

    def shapes(self) -> Shapes:
        """Internal. The shapes that each array may have, by its name in a model file."""
        if self.network is None:
            return {}
        edges, turns, bins = len(self.network.edges), len(self.network.turns), len(self.bins)
        sizes = [(edges, bins), *[(edges + 1, bins)] * 2, (edges,), (turns,), ()]
        return {f"statistics.{k}": [s] for k, s in zip(EdgeStatistics._fields, sizes, strict=True)}
