"""Look up an edge's parameters in the time bin that each draw has reached."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprice.data.bins import MINUTE_MS, TimeBins

Lookup = Callable[[tuple[Array, ...], Array], Any]
"""From tables by bin and seconds since pickup, to each table's value at that time."""

SOON = 3


def any_time(bins: TimeBins, start: Array, dtype: Any) -> Lookup:
    minute, into_minute = jnp.divmod(start, MINUTE_MS)
    by_minute = jnp.roll(bins.by_minute, -minute.astype(jnp.int32))

    def lookup(tables: tuple[Array, ...], elapsed: Array) -> tuple[Array, ...]:
        minutes = jnp.floor((elapsed + into_minute.astype(dtype) / 1000) / 60)
        minutes = minutes - len(by_minute) * jnp.floor(minutes / len(by_minute))
        return tuple(x[by_minute[minutes.astype(jnp.int32)]] for x in tables)

    return lookup


def soon(bins: TimeBins, start: Array, dtype: Any) -> Lookup:
    """The same until the third change of bin, by comparisons, which are quicker than a gather."""
    waits, coming = bins.upcoming(start, SOON)

    def lookup(tables: tuple[Array, ...], elapsed: Array) -> tuple[Array, ...]:
        passed = [elapsed >= wait.astype(dtype) / 1000 for wait in waits[:-1]]
        chosen = [x[coming[0]] for x in tables]
        for after, later in zip(passed, coming[1:], strict=True):
            chosen = [
                jnp.where(after, x[later], old) for x, old in zip(tables, chosen, strict=True)
            ]
        return tuple(chosen)

    return lookup
