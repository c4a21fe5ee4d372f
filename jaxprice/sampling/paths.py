"""Routes in the form that the samplers drive, and the key that each draws from."""

from typing import NamedTuple

import jax
import numpy as np
import pyarrow as pa
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxprice.files import Source
from jaxprice.kernel import Tensor
from jaxprice.laws import Law, Routes, routes_of, trips_for
from jaxprice.tables import fingerprints


class Paths(NamedTuple):
    """Routes as the samplers take them, padded to the longest. Build one with `of`.

    Attributes:
        name: a hash of each trip's id, `[trips, 2]`. With the key, it alone decides the draws.
        start: the pickup, in milliseconds since Monday 00:00, `[trips]`.
        count: how many edges each route has, `[trips]`.
        edge: the model's number for each edge, `[trips, edges]`.
        length: metres, `[trips, edges]`, which are zero past a route's end.
    """

    name: UInt32[Tensor, "trips 2"]
    start: UInt32[Tensor, " trips"]
    count: Int[Tensor, " trips"]  # type: ignore[assignment]  # a released name, over tuple.count
    edge: Int[Tensor, "trips edges"]
    length: Float[Tensor, "trips edges"]

    @classmethod
    def of(cls, law: Law, trips: Source) -> "Paths":
        """An edge table's routes, numbered as a model knows them.

        Args:
            law: a model that was fitted to an edge table.
            trips: an edge table, as `jaxprice.read_trips` takes it.

        Returns:
            The routes, in the order given.
        """
        table = trips_for(law, trips)
        routes, named = routes_of(law, table), names(table["trip_id"])
        return padded_paths(routes, named, np.arange(len(table)), int(routes.count.max()))


def padded_paths(routes: Routes, named: Tensor, index: Tensor, edges: int) -> Paths:
    """Some of `routes`, on the host."""
    count, step = routes.count[index], np.arange(edges)
    rows = routes.first[index, None] + np.minimum(step, count[:, None] - 1)
    length = routes.length[rows] * (step < count[:, None])
    return Paths(named[index], routes.start[index], count, routes.edge[rows], length)


def names(ids: pa.Array) -> Tensor:
    """Trip ids as pairs of integers to fold into a key."""
    return np.ascontiguousarray(fingerprints(ids)).view(np.uint32).reshape(-1, 2)


def trip_key(key: Array, name: UInt32[Tensor, "2"]) -> Array:
    """One trip's key."""
    return jax.random.fold_in(jax.random.fold_in(key, name[0]), name[1])
