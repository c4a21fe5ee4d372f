"""Each place's recent errors, as sums that fade at a few rates.

A cell is one row of `ROW` numbers, so that it can be fetched at once. The first is the tick of its
last trip. Then come, for each of the `MEMORIES`, its sums of weight; its sums of weighted error in
the level; and its sums of weighted error in the spread. They are as they stood at that tick.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Real

from jaxprice.kernel import Tensor
from jaxprice.laws.traffic.clock import DAY_TICKS, TICK_HOURS

MEMORIES = np.array([1.0, 8.0, 96.0])
"""Hours in which a sum fades by a factor of e."""

ROW = 1 + 3 * len(MEMORIES)
Recent: TypeAlias = Float[Tensor, "*cells row"]


def split(rows: Recent) -> tuple[Float[Tensor, "*cells"], Float[Tensor, "*cells 3 memories"]]:
    """The ticks and the sums."""
    return rows[..., 0], rows[..., 1:].reshape(*rows.shape[:-1], 3, len(MEMORIES))


def join(
    tick: Real[np.ndarray, " cells"], sums: Float[np.ndarray, "3 memories cells"]
) -> Float[np.ndarray, "cells row"]:
    """Rows from ticks, and from sums that have cells on their last axis."""
    return np.ascontiguousarray(np.vstack([tick, sums.reshape(ROW - 1, len(tick))]).T)


class Timeline(NamedTuple):
    """One day's changes: a cell's row after each tick in which it had a trip."""

    keys: Int[np.ndarray, " entries"]  # cell × DAY_TICKS + tick of the day, ascending
    rows: Float[np.ndarray, "entries row"]


def _accumulate(decay: Float[np.ndarray, "memories entries"], added: np.ndarray) -> np.ndarray:
    """totalᵢ = decayᵢ · totalᵢ₋₁ + addedᵢ along the last axis, as a parallel prefix scan."""
    decay, total, reach = decay.copy(), added.copy(), 1
    while reach < DAY_TICKS and decay[-1].any():
        total[..., reach:] += decay[:, reach:] * total[..., :-reach]
        decay[:, reach:] *= decay[:, :-reach].copy()
        reach *= 2
    return total


def timeline(
    at_midnight: Recent,
    cells: Int[np.ndarray, "crosses trips"],
    tick: Int[np.ndarray, " trips"],
    terms: Float[np.ndarray, "3 trips"],
) -> Timeline:
    """The changes from one day's trips, each of which adds its `terms` to its cells at its tick."""
    keys, entry = np.unique(cells * DAY_TICKS + tick % DAY_TICKS, return_inverse=True)
    cell, when = np.divmod(keys, DAY_TICKS)
    when = when + tick[0] // DAY_TICKS * DAY_TICKS
    first = np.flatnonzero(np.diff(cell, prepend=-1))  # each cell's first entry
    previous = np.roll(when, 1).astype(float)
    previous[first], opening = split(at_midnight[cell[first]])

    decay = np.exp(np.outer(TICK_HOURS / MEMORIES, previous - when))
    totals = [np.bincount(entry.ravel(), np.tile(x, len(cells))) for x in terms]
    added = np.stack(totals)[:, None].repeat(len(MEMORIES), 1)
    added[..., first] += decay[:, first] * opening.transpose(1, 2, 0)
    decay[:, first] = 0  # so that no cell carries over into the next
    return Timeline(keys, join(when, _accumulate(decay, added)))


def rows_at(
    at_midnight: Recent,
    today: Timeline | None,
    cells: Int[np.ndarray, "trips crosses"],
    tick: Int[np.ndarray, " trips"],
) -> Float[np.ndarray, "trips crosses row"]:
    """The rows of each trip's cells, as they stood at a tick of today."""
    rows = np.take(at_midnight, cells, 0)
    if today is not None:
        opening = cells * DAY_TICKS
        entry = today.keys.searchsorted(opening + tick[:, None] % DAY_TICKS, "right") - 1
        changed = (entry >= 0) & (today.keys[entry] >= opening)
        rows[changed] = today.rows.take(entry[changed], 0)
    return rows


def table_at(at_midnight: Recent, today: Timeline | None, tick: int) -> Recent:
    """The whole table as it stood at a tick of today."""
    table = np.array(at_midnight)
    if today is not None:
        past = np.flatnonzero(today.rows[:, 0] <= tick)
        cell = today.keys[past] // DAY_TICKS
        last = np.flatnonzero(np.diff(cell, append=-1))
        table[cell[last]] = today.rows[past[last]]
    return table
