"""Look up an edge's parameters in the time bin that each draw has reached."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprice.data.bins import MINUTE_MS, TimeBins

Lookup = Callable[[Array, Array], tuple[Array, ...]]
"""From a place on the route and seconds since pickup, to each table's value there and then."""

SOON = 3


def any_time(bins: TimeBins, start: Array, *tables: Array) -> Lookup:
    """For a route that starts at `start` on the week's clock, with tables `[edges, bins]`."""
    minute, into_minute = jnp.divmod(start, MINUTE_MS)
    by_minute = jnp.roll(bins.by_minute, -minute.astype(jnp.int32))

    def lookup(edge: Array, elapsed: Array) -> tuple[Array, ...]:
        minutes = jnp.floor((elapsed + into_minute.astype(elapsed.dtype) / 1000) / 60)
        minutes = minutes - len(by_minute) * jnp.floor(minutes / len(by_minute))
        return tuple(x[edge][by_minute[minutes.astype(jnp.int32)]] for x in tables)

    return lookup


def soon(bins: TimeBins, start: Array, *tables: Array) -> Lookup:
    """The same until the third change of bin, by comparisons, which are quicker than a gather."""
    waits, coming = bins.upcoming(start, SOON)
    changes = [wait.astype(tables[0].dtype) / 1000 for wait in waits[:-1]]
    columns = [[x[:, own] for own in coming] for x in tables]

    def choose(edge: Array, elapsed: Array, first: Array, *later: Array) -> Array:
        chosen = first[edge]
        for change, column in zip(changes, later, strict=True):
            chosen = jnp.where(elapsed >= change, column[edge], chosen)
        return chosen

    return lambda edge, elapsed: tuple(choose(edge, elapsed, *own) for own in columns)
