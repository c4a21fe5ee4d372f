"""The one meter that format versions 4 to 10 held, as a rate card."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Meter
from jaxprice.learning import DAY_TICKS, Cells, Learner, State, tick_after
from jaxprice.meters import (
    FIXED_ODDS,
    Chances,
    Charges,
    Fares,
    FollowedMeter,
    LearnedMeter,
    MeterState,
    RateCard,
    RatesState,
    RateTables,
    follow_fares,
)
from jaxprice.saving.entries import from_entries, to_entries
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
    """Up to version 8: the meter at its model's time, and any odds before midnight and after."""
    later = {"first_changed_on": old["state.changed_on"], "fitted_until": fitted_until / DAY_MS}
    state = from_entries(MeterState, {f"state.{k}": x for k, x in later.items()} | old, "state")
    tables, today = dict(by_day(old["pending"], float(time))), tick_after(time) // DAY_TICKS
    fares = {day: Fares(Charges(*x.T[1:6]), {}, *x.T[1:3]) for day, x in tables.items()}
    midnight = latest = RatesState.of(state)
    odds = np.stack([old["state.odds.mean"]] * 2) if "state.odds.mean" in old else None
    variance = np.array(old.get("state.odds.posterior_variance"))
    for day, followed in follow_fares(latest, old["sizes"], fares.items()).items():
        midnight, latest = followed.after if day < today else midnight, followed.after
        if odds is not None:
            rows = tables[day].T[6:].astype(int)
            chances = Chances.of(followed.before.card(tilted=False), fares[day], followed.telling)
            _learn_odds(odds[1], variance, rows, np.asarray(chances.errors), day)
            odds[0] = odds[1] if day < today else odds[0]
    origin = RateCard.of(from_entries(Meter, old, "origin"))
    states = [RatesState.of(x.meters[0]) for x in (latest, midnight, latest)]
    return FollowedMeter.of(origin, old["sizes"], states), odds


def with_rate_card(entries: dict[str, Any]) -> dict[str, Any]:
    """With the fitted meter as a card, and from version 9 on, the followed one too.

    The old list of flat amounts only kept those from the meter. Updates find them, with scopes.
    """
    if "meter.column" not in entries:
        return entries
    for meter in [x.removesuffix("typical_fare") for x in entries if x.endswith(".typical_fare")]:
        entries = entries | to_entries({}, f"{meter}fixed") | {f"{meter}mix_sd": None}
    fitted = from_entries(Meter, entries, "meter.fitted")
    learned = LearnedMeter(entries["meter.column"], RateTables.of([RateCard.of(fitted)]))
    entries |= to_entries(learned, "meter")
    if "live.meter.closed.day" not in entries:
        return entries
    changes = from_entries(Meter, entries, "live.meter.changes")
    later = (jax.tree.map(lambda x, y, k=k: x + y[k], fitted, changes) for k in range(2))
    tables = RateTables.of([RateCard.of(x) for x in (fitted, *later)])
    closed = RatesState.of(from_entries(MeterState, entries, "live.meter.closed"))
    return entries | to_entries({"tables": tables, "closed": closed}, "live.meter")


def with_fixed_odds(learner: Learner) -> Learner:
    """A learner of versions 9 and 10, with cells for the odds of fixed fares."""
    old = learner.parameters.lasting
    new = old._replace(sd=old.sd | dict.fromkeys(FIXED_ODDS, old.sd["wild_odds"]))

    def widened(table: np.ndarray) -> np.ndarray:
        found = np.zeros((*table.shape[:-1], len(new.sd)))
        found[..., [new.channels.index(name) for name in old.channels]] = table
        return found

    def own(state: State) -> State:
        tick, *tables = map(np.asarray, state.lasting)
        return state._replace(lasting=Cells(tick, *map(widened, tables)))

    return Learner(learner.parameters._replace(lasting=new), *map(own, learner[1:]))
