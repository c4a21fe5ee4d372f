"""Each place's recent errors, as sums that fade at a few rates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.laws.traffic.places import HOUR_MS

MEMORIES = np.array([1.0, 8.0, 96.0])
"""Hours in which a sum fades by a factor of e."""

TICK_MS, DAY_TICKS = 300_000, 288
TICK_HOURS = TICK_MS / HOUR_MS


class Recent(NamedTuple):
    """Sums of weight, weighted error in the level, and weighted error in the spread."""

    tick: Float[np.ndarray, "*cells"]  # of the last trip in them
    sums: Float[np.ndarray, "3 memories *cells"]  # NumPy is quickest along a long last axis


class Timeline(NamedTuple):
    """The sums after each tick of one day, for the cells that had trips in it."""

    keys: Int[np.ndarray, " entries"]  # cell × DAY_TICKS + tick of the day, ascending
    after: Recent


def _accumulate(kept: Float[np.ndarray, "memories entries"], added: np.ndarray) -> np.ndarray:
    """totalᵢ = keptᵢ · totalᵢ₋₁ + addedᵢ along the last axis, in place, by doubling the reach."""
    reach = 1
    while reach < DAY_TICKS and kept[-1].any():
        added[..., reach:] += kept[:, reach:] * added[..., :-reach]
        kept[:, reach:] *= kept[:, :-reach].copy()
        reach *= 2
    return added


def timeline(
    before: Recent,
    cells: Int[np.ndarray, "fast trips"],
    tick: Int[np.ndarray, " trips"],
    terms: Float[np.ndarray, "3 trips"],
) -> Timeline:
    """Add one day's trips to the sums that it began with."""
    keys, entry = np.unique(cells * DAY_TICKS + tick % DAY_TICKS, return_inverse=True)
    cell, when = np.divmod(keys, DAY_TICKS)
    when = when + tick[0] // DAY_TICKS * DAY_TICKS
    first = np.flatnonzero(np.diff(cell, prepend=-1))
    last = np.roll(when, 1).astype(float)
    last[first] = before.tick[cell[first]]

    kept = np.exp(np.outer(TICK_HOURS / MEMORIES, last - when))
    totals = [np.bincount(entry.ravel(), np.tile(x, len(cells))) for x in terms]
    added = np.stack(totals)[:, None].repeat(len(MEMORIES), 1)
    added[..., first] += kept[:, first] * before.sums.take(cell[first], -1)
    kept[:, first] = 0
    return Timeline(keys, Recent(when.astype(float), _accumulate(kept, added)))


def recall(
    before: Recent,
    today: Timeline | None,
    cells: Int[np.ndarray, "fast trips"],
    tick: Int[np.ndarray, " trips"],
) -> Recent:
    """The sums of these cells, as they stood at each trip's tick."""
    if today is None:
        return Recent(*(x.take(cells, -1) for x in before))
    opening = cells * DAY_TICKS
    entry = today.keys.searchsorted(opening + tick % DAY_TICKS, "right") - 1
    still = np.flatnonzero((entry < 0) | (today.keys[entry] < opening))
    entry.ravel()[still] = len(today.keys) + np.arange(len(still))
    pairs = zip(today.after, recall(before, None, cells.ravel()[still], tick), strict=True)
    return Recent(*(np.concatenate(pair, -1).take(entry, -1) for pair in pairs))


def carry_over(sums: Recent, today: Timeline) -> None:
    """Put each cell's last entry of the day into `sums`."""
    cell = today.keys // DAY_TICKS
    last = np.flatnonzero(np.diff(cell, append=-1))
    for old, new in zip(sums, today.after, strict=True):
        old[..., cell[last]] = new.take(last, -1)
