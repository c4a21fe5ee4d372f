"""Routes in the form that the samplers drive, and the key that each draws from."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprice.data.ids import fingerprints
from jaxprice.data.sources import Source
from jaxprice.laws import Law
from jaxprice.laws.routes import Routes


class Paths(NamedTuple):
    """Routes padded to one number of edges."""

    name: Array  # [trips, 2] uint32; with the key, this alone decides a trip's draws
    start: Array  # [trips] the week's clock, in milliseconds
    count: Array  # type: ignore[assignment]  # [trips]
    edge: Array  # [trips, edges]
    length: Array  # [trips, edges], zero past the end

    @classmethod
    def of(cls, law: Law, trips: Source) -> "Paths":
        """An edge table's routes, in the numbers of a law that was fitted to one."""
        table = law.read(trips)
        routes, named = law.routes(table), names(table["trip_id"])
        return cls.padded(routes, named, np.arange(len(table)), int(routes.count.max()))

    @classmethod
    def padded(cls, routes: Routes, named: np.ndarray, index: np.ndarray, edges: int) -> "Paths":
        """Internal. Some of `routes`, on the host."""
        count, step = routes.count[index], np.arange(edges)
        rows = routes.first[index, None] + np.minimum(step, count[:, None] - 1)
        length = routes.length[rows] * (step < count[:, None])
        return cls(named[index], routes.start[index], count, routes.edge[rows], length)


def names(ids: Any) -> np.ndarray:
    """Trip ids as pairs of integers to fold into a key."""
    return np.ascontiguousarray(fingerprints(ids)).view(np.uint32).reshape(-1, 2)


def own_key(key: Array, name: Array) -> Array:
    """One trip's key."""
    return jax.random.fold_in(jax.random.fold_in(key, name[0]), name[1])
