"""The base class of all laws, and the helpers that any law's `encode` may use."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxprice.arrays import Mixture
from jaxprice.errors import InputError, require
from jaxprice.files import Source, for_model, load
from jaxprice.kernel import Distances, PerRow, Tensor
from jaxprice.laws.network import EdgeStatistics, Network
from jaxprice.laws.routes import Routes, is_routes, routes_in
from jaxprice.meters import LearnedMeter
from jaxprice.tables import NO_SCHEMA, RUSH_HOURS, WEEKEND, Schema, TimeBins, Trips, Weekend

Shapes = dict[str, list[tuple[int, ...]]]
Coded: TypeAlias = PyTree
"""Trips as the arrays that one kind of law takes."""

Group = Literal["edge", "origin", "destination", "hour"]
STATIC = {"static": True}


@dataclass(frozen=True, kw_only=True, eq=False)
class Law(ABC):
    """A travel-time model: an immutable pytree that gives each trip a `Mixture` of durations.

    To make your own, subclass it as a frozen dataclass that is registered with JAX. Give it a
    `name`, a field for each of its parameters, `encode` and `forecast`. The other methods are
    optional. It can then be fitted by `calibrate.fit`, priced, updated, saved and backtested.

    Attributes:
        bins: named parts of the week, for the route law, the samplers and reports.
        timezone: the city's IANA zone, to which times that name another are converted.
        weekend: the days of the city's weekend, from 0 for Monday.
        schema: how the trips of its fit were read, and the columns that it cannot do without.
        network: the road network: the edges and turns of the table that it was fitted to, if any.
        statistics: the visits and times of those edges, for the samplers.
        refinement: the neural network that corrects the law's forecasts, and in which features act.
        live: what the model learns as trips finish. `jaxprice.price_arrays` and every function
            of a table apply it, or else the `refinement`. `Law.forecast` applies neither.
        meter: what a fit learned of the fares, if it was given them. It takes a tariff's place.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxprice
        >>> @jax.tree_util.register_dataclass
        ... @dataclass(frozen=True, kw_only=True, eq=False)
        ... class Steady(Law):
        ...     name = "steady"
        ...     log_pace: jax.Array
        ...
        ...     def encode(self, trips):
        ...         return trips["distance_m"]
        ...
        ...     def forecast(self, metres):
        ...         mean = metres * jnp.exp(self.log_pace)
        ...         return Mixture.normal(mean, (0.2 * mean) ** 2)
        >>> trip = {"start_time": ["2024-04-01 08:00"], "distance_m": [5000]}
        >>> float(jaxprice.price(trip, Steady(log_pace=np.log(0.12))).mean_s[0].round())
        600.0
    """

    name: ClassVar[str]
    """Stands for the class in model files, summaries and backtests."""

    bins: TimeBins = field(default=RUSH_HOURS, metadata=STATIC)
    timezone: str | None = field(default=None, metadata=STATIC)
    weekend: Weekend = field(default=WEEKEND, metadata=STATIC, repr=False)
    schema: Schema = field(default=NO_SCHEMA, metadata=STATIC, repr=False)
    network: Network | None = field(default=None, metadata=STATIC, repr=False)
    statistics: EdgeStatistics | None = field(default=None, repr=False)
    refinement: PyTree = field(default=None, repr=False)
    live: PyTree = field(default=None, repr=False)
    meter: LearnedMeter | None = field(default=None, repr=False)

    def encode(self, trips: Source) -> Coded:
        """Turn a table into the arrays that `forecast` takes. It runs on the host.

        The default numbers an edge table's routes, which may be a part of your own pytree too.

        Args:
            trips: jaxprice passes a checked table, in which `trips["distance_m"]` and
                `trips["start_time"]` are NumPy arrays `[trips]`.

        Returns:
            Any pytree of numeric arrays that have the trips on their first axis.
        """
        return routes_of(self, trips)

    @abstractmethod
    def forecast(self, arrays: Coded) -> Mixture:
        """Forecast each trip's duration, as a pure JAX function.

        A trip's forecast must not depend on the other trips, as tables are priced in blocks.

        Args:
            arrays: from `encode`.

        Returns:
            A `Mixture` of `[trips, components]`, in seconds.
        """

    def forecast_distance(self, arrays: Coded) -> Distances | None:
        """Forecast the distance that each trip will really drive.

        Args:
            arrays: from `encode`.

        Returns:
            `Distances` of `[trips, components]`; or None, the default, to take the one planned.
        """
        return None

    def forecast_both(self, arrays: Coded) -> tuple[Mixture, Distances | None]:
        """Forecast the duration and the distance. Override it if the two share their work.

        Args:
            arrays: from `encode`.

        Returns:
            What `forecast` and `forecast_distance` give.
        """
        return self.forecast(arrays), self.forecast_distance(arrays)

    def has_eta(self, arrays: Coded) -> Bool[Tensor, " trips"] | None:
        """Which trips' forecasts use the platform's own estimate, the column `eta_s`.

        An ETA may already allow for the traffic, so those forecasts get a learner of their own.

        Args:
            arrays: from `encode`.

        Returns:
            Booleans `[trips]`; or None, the default, if none do.
        """
        return None

    def edge_seconds(self, arrays: Coded) -> PerRow:
        """How a route's time divides among its edges, for `jaxprice.sensitivity`.

        Args:
            arrays: from `encode`.

        Returns:
            A number in proportion to the time expected on each edge, with all routes end to end.
            The default is each edge's length.
        """
        routes = routes_in(arrays)
        assert routes is not None
        return routes.length

    def tally(self, arrays: Coded) -> dict[str, int]:
        """Count what in some trips is new to this law, so that pricing can warn of it.

        Args:
            arrays: from `encode`.

        Returns:
            Counts by name. Those in use are "edges" and "unknown edges", "zones" and "unknown
            zones", and "used ETAs", "missing ETAs", "implausible ETAs", "unused ETAs" and "unused
            distances".
        """
        routes = routes_in(arrays)
        if routes is None or self.network is None:
            return {}
        unknown = int(np.count_nonzero(routes.edge == len(self.network.edges)))
        return {"edges": len(routes.edge), "unknown edges": unknown}

    def shapes(self) -> Shapes:
        """The shapes that the law's arrays may have. A model file with any other is refused.

        Returns:
            The allowed shapes of each array, by its dotted name, as in `{"line": [(3,)]}`.
        """
        if self.network is None:
            return {}
        edges, turns, bins = len(self.network.edges), len(self.network.turns), len(self.bins)
        sizes = [(edges, bins), *[(edges + 1, bins)] * 2, (edges,), (turns,), ()]
        return {f"statistics.{k}": [s] for k, s in zip(EdgeStatistics._fields, sizes, strict=True)}

    @property
    def finest_group(self) -> Group:
        """The finest division of trips that the law knows, which is `sensitivity`'s default."""
        return "edge" if self.network else "hour"


def check_law(law: Law) -> None:
    """Refuse a law whose class JAX could not take apart, and say how to mend it."""
    kind = type(law)
    require(isinstance(law, Law), f"expected a jaxprice.Law, not a {kind.__name__}")
    require(
        kind.__hash__ is object.__hash__ and not jax.tree_util.all_leaves([law]),
        f"decorate {kind.__name__} with @jax.tree_util.register_dataclass, above "
        "@dataclass(frozen=True, kw_only=True, eq=False)",
    )
    require(isinstance(getattr(law, "name", None), str), f"give {kind.__name__} a `name`")


def law_alone(law: Law) -> Law:
    """The law without its learner, its meter and its schema."""
    return replace(law, refinement=None, live=None, meter=None, schema=NO_SCHEMA)


def coded(law: Law, trips: Trips) -> Coded:
    """`law.encode` in NumPy, checked to have a row for each trip."""
    arrays = jax.tree.map(np.asarray, law.encode(trips))
    for part in jax.tree.leaves(arrays, is_leaf=is_routes):
        rows = part.start if is_routes(part) else part
        if rows.shape[:1] != (len(trips),) or rows.dtype.kind not in "fiub":
            raise InputError(
                f"{type(law).__name__}.encode must give arrays of numbers with the {len(trips):,} "
                f"trips on their first axis, not {rows.dtype} of shape {rows.shape}"
            )
    return arrays


def trips_for(law: Law, trips: Source) -> Trips:
    """Trips as they are known at pickup, on a law's clock."""
    if isinstance(trips, Trips):
        return trips
    return load(trips, "price", for_model(None, law.timezone, law.schema))


def road_network(law: Law) -> tuple[Network, EdgeStatistics]:
    """A model's road network and its edge statistics. It must have been fitted to edges."""
    if law.network is None or law.statistics is None:
        raise InputError("sampling edges or routes needs a model fitted to an edge table")
    return law.network, law.statistics


def routes_of(law: Law, trips: Source) -> Routes:
    """An edge table in the numbers of a law's network."""
    network = law.network or road_network(law)[0]  # which refuses a law with none
    return network.encode(trips_for(law, trips))
