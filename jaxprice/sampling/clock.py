"""Look up an edge's parameters in the time bin that each draw has reached."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from jaxprice.kernel import Tensor, namespace
from jaxprice.tables import MINUTE_MS, TimeBins

Lookup = Callable[[Tensor, Tensor], tuple[Tensor, ...]]
"""From a place on the route and seconds since pickup, to each table's value there and then."""

SHORT_TRIP_BINS = 3  # the time bins that `short_trip_lookup` covers


def general_lookup(bins: TimeBins, start: Tensor, *tables: Tensor) -> Lookup:
    """A `Lookup` in tables `[edges, bins]`, for a route that begins at `start` in the week."""
    minute, into_minute = jnp.divmod(start, MINUTE_MS)
    by_minute = jnp.asarray(bins.by_minute)

    def lookup(edge: Tensor, elapsed: Tensor) -> tuple[Tensor, ...]:
        minutes = jnp.floor((elapsed + into_minute.astype(elapsed.dtype) / 1000) / 60)
        minutes = minutes + minute.astype(elapsed.dtype)
        minutes = minutes - len(by_minute) * jnp.floor(minutes / len(by_minute))
        reached = by_minute[minutes.astype(jnp.int32)]
        return tuple(x[edge][reached] for x in tables)

    return lookup


def short_trip_lookup(bins: TimeBins, start: Tensor, *tables: Tensor) -> Lookup:
    """A quicker `Lookup`, by comparisons. It is right until the third change of time bin."""
    waits, coming = upcoming(bins, start, SHORT_TRIP_BINS)
    changes = [wait.astype(tables[0].dtype) / 1000 for wait in waits[:-1]]
    columns = [[x[:, own] for own in coming] for x in tables]

    def choose(edge: Tensor, elapsed: Tensor, first: Tensor, *later: Tensor) -> Tensor:
        chosen = first[edge]
        for change, column in zip(changes, later, strict=True):
            chosen = jnp.where(elapsed >= change, column[edge], chosen)
        return chosen

    return lambda edge, elapsed: tuple(choose(edge, elapsed, *own) for own in columns)


def upcoming(
    bins: TimeBins, clock: UInt32[Tensor, "*trips"], count: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Milliseconds until the next changes of bin, and the bin before each."""
    table, xp = bins.by_minute, namespace(clock)
    weekly = np.flatnonzero(table != np.roll(table, 1))
    weekly = weekly if len(weekly) else np.zeros(1, int)  # one bin "changes" to itself
    changes = np.concatenate([weekly + week * len(table) for week in range(count + 1)])
    passed = changes.searchsorted(np.arange(len(table)), "right")
    times = xp.asarray((changes * MINUTE_MS).astype(np.uint32))
    before = xp.asarray(table[(changes - 1) % len(table)])
    first = xp.asarray(passed)[clock // MINUTE_MS]
    following = [first + k for k in range(count)]
    return [times[k] - clock for k in following], [before[k] for k in following]
