"""A followed meter as format versions 4 to 8 held it, brought up to its model's time."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Meter
from jaxprice.learning import DAY_TICKS, tick_after
from jaxprice.meters import Charges, FollowedMeter, MeterState, follow_fares
from jaxprice.saving.entries import from_entries
from jaxprice.saving.old_traffic import by_day, gain
from jaxprice.tables import DAY_MS

LogOdds = Float[np.ndarray, "*times rows unusual_components"]
"""By the rows of the network's embeddings."""


def _learn_odds(
    odds: LogOdds,
    variance: LogOdds,
    rows: Int[np.ndarray, "terms trips"],
    chances: Float[np.ndarray, "trips 2 components"],
    day: int,
) -> None:
    """Update the odds and their variance in place, by the rule of their release."""
    unusual = chances[..., 1:] * np.exp(odds[rows].sum(0))[:, None]
    unusual /= chances[..., :1] + unusual.sum(2, keepdims=True) + 1e-300
    for k in range(odds.shape[1]):
        before, after = unusual[..., k].T
        error, weight = after - before, before * (1 - before)
        for row in rows:
            step = gain(variance[:, k], row, weight, 0.7, 0.1, day) * np.bincount(row, error)[row]
            odds[row, k] += step.clip(-1, 1)
            error -= weight * step.clip(-1, 1)


def meter_of(
    old: dict[str, Any], time: np.ndarray, fitted_until: np.ndarray
) -> tuple[FollowedMeter, LogOdds | None]:
    """The meter in some entries, and any odds of its errors before the next midnight and after."""
    later = {"first_changed_on": old["state.changed_on"], "fitted_until": fitted_until / DAY_MS}
    state = from_entries(MeterState, {f"state.{k}": x for k, x in later.items()} | old, "state")
    tables, today = dict(by_day(old["pending"], float(time))), tick_after(time) // DAY_TICKS
    charges = {day: Charges(*x.T[1:6]) for day, x in tables.items()}
    midnight, latest = state, state
    odds = np.stack([old["state.odds.mean"]] * 2) if "state.odds.mean" in old else None
    variance = np.array(old.get("state.odds.posterior_variance"))
    for day, followed in follow_fares(state, old["sizes"], charges.items()).items():
        midnight, latest = followed.after if day < today else midnight, followed.after
        if odds is not None:
            rows = tables[day].T[6:].astype(int)
            _learn_odds(odds[1], variance, rows, followed.chances(charges[day]), day)
            odds[0] = odds[1] if day < today else odds[0]
    origin = from_entries(Meter, old, "origin")
    return FollowedMeter.of(origin, old["sizes"], [latest, midnight, latest]), odds
