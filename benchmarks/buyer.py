"""Fairness to a buyer who picks rides with LightGBM: on clean, coarse and few trips."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import calibrate
from benchmarks.forward import UNSEEN, green_year
from benchmarks.harness import KNOWN_DISTANCE, Row, shared_file
from jaxprice.files import load
from jaxprice.tables import Trips, screen

_BUYER = {
    "objective": "poisson",
    "learning_rate": 0.05,
    "min_data_in_leaf": 300,
    "cat_smooth": 50,
    "verbose": -1,
}
_LEARNING_SHARE, _TREES = 0.4, 150
_SHORT_SHARE = 0.05
_STRIKES = (1.0, 1.1)


def coarse(trips: Trips) -> Trips:
    """Starts rounded to the hour, durations to the minute, and some distances far too short."""
    random, metres = np.random.default_rng(0), trips["distance_m"]
    cut = np.maximum(metres * random.uniform(0.05, 0.2, len(trips)), 161)
    changed = {
        "start_time": trips["start_time"].astype("M8[h]").astype(trips["start_time"].dtype),
        "duration_s": 60 * np.round(trips["duration_s"] / 60).clip(1),
        "distance_m": np.where(random.random(len(trips)) < _SHORT_SHARE, cut, metres),
    }
    trips = replace(trips, columns=trips.columns | changed)
    return trips.take(screen(trips)[0])


def _seen_by_buyer(result: calibrate.Backtest, law: str) -> pd.DataFrame:
    trips, forecast = result.trips, result.forecasts[law]
    clock = pd.DatetimeIndex(trips["start_time"])
    zones = {x: pd.Categorical(trips[x].to_pandas()) for x in ("origin", "destination")}
    quoted = {"mean": forecast.mean, "spread": forecast.variance**0.5 / forecast.mean}
    times = {"hour": clock.hour + clock.minute / 60, "day": clock.day_of_week}
    metres = {"distance": trips["distance_m"], "speed": trips["distance_m"] / forecast.mean}
    return pd.DataFrame(zones | quoted | times | metres)


def buyers_fifths(result: calibrate.Backtest, law: str, strike_ratio: float) -> np.ndarray:
    """The loss ratio in each fifth of the later premiums, as ranked from the earlier payouts."""
    import lightgbm

    seen, time = _seen_by_buyer(result, law), result.trips["start_time"].view(np.int64)
    premium, payout = map(np.asarray, result.ledger(law, strike_ratio)[:2])
    early = time < np.quantile(time, _LEARNING_SHARE)
    lessons = lightgbm.Dataset(seen[early], (payout / premium)[early], weight=premium[early])
    value = lightgbm.train(_BUYER, lessons, _TREES).predict(seen[~early])
    ranked = np.flatnonzero(~early)[np.argsort(value)]
    fifth = np.minimum(5 * premium[ranked].cumsum() // premium[ranked].sum(), 4).astype(int)
    return np.bincount(fifth, payout[ranked]) / np.bincount(fifth, premium[ranked])


def _loss_ratio(result: calibrate.Backtest, ratio: float = 1.0) -> float:
    ledger = result.ledger("distance", ratio)
    return float(ledger.payout.sum() / ledger.premium.sum())


def _forward(past: Trips, future: Trips) -> None:
    print("| Trips | Network | CRPS | From July | Loss ratio | Fifths | At 1.1 | Fifths |")
    print("|---" * 8 + "|")
    for name, copy in (("As published", lambda same: same), ("Coarse", coarse)):
        for refine in (True, False):
            law = calibrate.fit(copy(past), refine=refine).law
            result = calibrate.backtest(copy(future), law, live=True)
            crps, late = result.ledger(law.name).crps, result.trips["start_time"] >= UNSEEN
            cells = [
                name,
                "Yes" if refine else "No",
                f"{crps.mean():.2f}",
                f"{crps[late].mean():.2f}",
            ]
            for ratio in _STRIKES:
                fifths = buyers_fifths(result, law.name, ratio)
                cells += [
                    f"{_loss_ratio(result, ratio):.3f}",
                    f"{fifths.min():.2f} to {fifths.max():.2f}",
                ]
            print("| " + " | ".join(cells) + " |", flush=True)
    print()


def _holidays(past: Trips, future: Trips) -> Iterator[Row]:
    found = []
    for holidays in ("US-NY", None):
        law = calibrate.fit(past, holidays=holidays).law
        result = calibrate.backtest(future, law, live=True, lead=86_400, holidays="US")
        days = result.by_feature("holiday").query("law == 'distance'").set_index("value")
        found.append(days.loss_ratio.drop(["ordinary", "day before", "day after"]))
    for day in found[0].index:
        yield Row(f"{day}, a day ahead", "loss ratio", found[0][day], "no calendar", found[1][day])


def _shuffled() -> Iterator[Row]:
    month = load(shared_file("green_tripdata_2025-11.parquet"), "fit", KNOWN_DISTANCE)
    month = month.take(screen(month)[0])
    rough, samples = coarse(month), {"A month, shuffled": month}
    for seed, size in enumerate((15_000, 15_000, 15_000, 1500)):
        some = np.sort(np.random.default_rng(seed).permutation(len(rough))[:size])
        samples[f"{size:,} of its coarse trips, sample {seed + 1}"] = rough.take(some)
    for name, trips in samples.items():
        ours, plain = (calibrate.backtest(trips, refine=x).summary().iloc[0] for x in (True, False))
        yield Row(name, "loss ratio", ours.loss_ratio, "no network", plain.loss_ratio)
        yield Row(name, "CRPS, s", ours.crps_s, "no network", plain.crps_s)


def run(scale: float) -> Iterator[Row]:
    """Five folds of November 2025. At scale 1, also 2023 sold from its first two months."""
    if scale >= 1:
        year = green_year()
        _forward(*year)
        yield from _holidays(*year)
    yield from _shuffled()
