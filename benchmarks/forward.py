"""Fit on the past and sell the future: live, frozen, and LightGBM refitted every week."""

import tempfile
from collections.abc import Iterator

import lightgbm
import numba
import numpy as np
import pandas as pd

import calibrate
import jaxprice
from benchmarks.harness import COMMAND, Row, process, shared_file
from calibrate.backtesting import FROZEN, bands_held
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.laws import Law
from jaxprice.risk import score_draws
from jaxprice.tables import Trips, period_of, screen

SPLIT, UNSEEN, END = (np.datetime64(x) for x in ("2023-03-01", "2023-07-01", "2024-01-01"))
LEVELS = (np.arange(200) + 0.5) / 200
MEMORIES = {  # hours
    "city": (0.5, 2, 12, 48, 168),
    "origin": (1, 8, 504),
    "destination": (1, 8, 504),
    "band": (1, 8, 504),
    "pair": (8, 504),
}


@numba.njit
def _recent_mean(
    start: np.ndarray, end: np.ndarray, group: np.ndarray, error: np.ndarray, hours: float
) -> np.ndarray:
    """The fading, shrunk mean error of each trip's group, from the trips ended by its start."""
    state, out = np.zeros((group.max() + 1, 3)), np.zeros(len(start))
    ended, taken = np.argsort(end), 0
    for trip in np.argsort(start):
        while taken < len(end) and end[ended[taken]] <= start[trip]:
            other, taken = ended[taken], taken + 1
            own = state[group[other]]
            kept = np.exp((own[2] - end[other]) / hours)
            own[:] = own[0] * kept + error[other], own[1] * kept + 1, end[other]
        total, count, last = state[group[trip]]
        kept = np.exp((last - start[trip]) / hours)
        out[trip] = total * kept / (count * kept + 5)
    return out


def _train(features: pd.DataFrame, target: np.ndarray, trees: int) -> lightgbm.Booster:
    settings = {"learning_rate": 0.1, "num_leaves": 63, "min_data_in_leaf": 50, "verbose": -1}
    return lightgbm.train(settings | {"seed": 0}, lightgbm.Dataset(features, target), trees)


def _cross_fit(features: pd.DataFrame, target: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Forecasts from the `past` trips; for those themselves, from the other folds."""
    found = np.asarray(_train(features[past], target[past], 200).predict(features))
    for fold in range(4):
        own = past & (np.arange(len(past)) % 4 == fold)
        found[own] = _train(features[past & ~own], target[past & ~own], 200).predict(features[own])
    return found


def _boosted(trips: Trips) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each week's trips, and equally likely durations for them.

    Models of log duration and of its error's size are refitted each Monday. The shape is that of
    the last four weeks' own errors, out of sample.
    """
    start = trips["start_time"].astype("M8[s]").view(np.int64) / 3600
    end, logs, far = (
        start + trips["duration_s"] / 3600,
        np.log(trips["duration_s"]),
        np.log(trips["distance_m"]),
    )
    origin, destination = (trips[x].to_numpy() for x in ("origin", "destination"))
    features = pd.DataFrame({"far": far, "hour": start % 24, "weekday": (start // 24 + 3) % 7})
    features = features.assign(
        origin=pd.Categorical(origin), destination=pd.Categorical(destination)
    )
    target, first = logs - 0.7 * far, SPLIT.astype("M8[h]").view(np.int64)
    frozen = _cross_fit(features, target, end <= first)
    groups = [0 * origin, origin, destination, (2 * far).astype(int), 300 * origin + destination]
    for (name, memories), group in zip(MEMORIES.items(), groups, strict=True):
        for hours in memories:
            error = (target - frozen).clip(-0.7, 0.7)
            features[f"{name}_{hours}"] = _recent_mean(start, end, group, error, hours)
    middle, size = _cross_fit(features, target, end <= first), np.zeros(len(start))
    week = period_of(trips["start_time"], "week").astype("M8[h]").view(np.int64)
    for monday in np.unique(week[start >= first]):
        now = max(monday, first)
        past, own = end <= now, (week == monday) & (start >= now)
        middle[own] = _train(features[past], target[past], 200).predict(features[own])
        lately, error = past & (start > now - 8 * 168), target - middle
        scale = _train(features[lately], np.abs(error[lately]), 40)
        shown = own | (lately & (size == 0))
        size[shown] = np.maximum(scale.predict(features[shown]), 0.02)
        shape = np.quantile((error / size.clip(0.02))[past & (start > now - 4 * 168)], LEVELS)
        yield own, np.exp((0.7 * far + middle)[own, None] + size[own, None] * shape)


def _score_peer(trips: Trips) -> pd.DataFrame:
    weeks = []
    for own, draws in _boosted(trips):
        duration, distance = trips["duration_s"][own], trips["distance_m"][own]
        fares, fare = QUEBEC.fare(draws, distance[:, None]), QUEBEC.fare(duration, distance)
        found = {"time": trips["start_time"][own], "crps": score_draws(draws, duration)[0]}
        for name, markup in (("", 0), ("_high", 0.1)):
            strike = fares.mean(1) * np.exp(markup)
            found[f"payout{name}"] = (fare - strike).clip(0)
            found[f"premium{name}"] = (fares - strike[:, None]).clip(0).mean(1)
        weeks.append(pd.DataFrame(found))
    return pd.concat(weeks)


def _score(result: calibrate.Backtest, law: str) -> pd.DataFrame:
    even, high = result.ledger(law), result.ledger(law, np.exp(0.1))
    found = {"time": result.trips["start_time"], "crps": even.crps}
    found |= {"payout": even.payout, "premium": even.premium}
    return pd.DataFrame(found | {"payout_high": high.payout, "premium_high": high.premium})


def _table(title: str, scores: dict[str, pd.DataFrame]) -> None:
    print(f"{title}:\n\n| Law | CRPS (s) | Loss ratio | By month | RMS error by week | At e^0.1 |")
    print("|---" * 6 + "|")
    for law, rows in scores.items():
        total = rows.drop(columns="time").mean()
        month, week = (
            (
                x := rows[["payout", "premium"]]
                .groupby(period_of(rows.time.to_numpy(), period))
                .sum()
            ).payout
            / x.premium
            for period in ("month", "week")
        )
        print(
            f"| {law} | {total.crps:.1f} | {total.payout / total.premium:.3f} "
            f"| {month.min():.3f} to {month.max():.3f} | {((week - 1) ** 2).mean() ** 0.5:.3f} "
            f"| {total.payout_high / total.premium_high:.3f} |"
        )
    print(flush=True)


def green_year() -> tuple[Trips, Trips]:
    """2023's possible trips before March, and from then on."""
    trips = load(shared_file("green_2023"), "fit")
    time = trips["start_time"]
    usable = screen(trips)[0] & (time >= np.datetime64("2023-01-01")) & (time < END)
    return trips.take(usable & (time < SPLIT)), trips.take(usable & (time >= SPLIT))


def _cost_of_history(law: Law) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        jaxprice.save_model(law, f"{folder}/model")
        year = shared_file("green_2023")
        price = (*COMMAND, "price", year, "-m", f"{folder}/model", "-o", f"{folder}/quotes.parquet")
        turns = [[process(*price, *flags) for flags in (("--history", year), ())] for _ in range(2)]
    for unit, live, plain in zip(("s", "MB"), *np.min(turns, 0), strict=True):
        yield Row("Price 2023 with `--history`", unit, live, "without", plain)


def run(scale: float) -> Iterator[Row]:
    """New York's green taxis of 2023, then Quebec's third week. Below scale 1, no LightGBM."""
    past, future = green_year()
    law = calibrate.fit(past).law
    now, ahead = (calibrate.backtest(future, law, live=True, lead=x) for x in (0, 86_400))
    scores = {
        "Live": _score(now, law.name),
        "Live, a day ahead": _score(ahead, law.name),
        "Frozen": _score(now, law.name + FROZEN),
    }
    if scale >= 1:
        scores["LightGBM, weekly"] = _score_peer(Trips.join([past, future]))
    _table("Green taxis, March to December", scores)
    _table("July to December alone", {k: x[x.time >= UNSEEN] for k, x in scores.items()})
    for period in ("day", "week"):
        held = bands_held(now.book(law.name, period))
        print(
            f"Payouts by {period} inside their bands:\n\n{held.round(3).to_string(index=False)}\n"
        )
    quebec = calibrate.backtest(shared_file("quebec_trips.rda"), split_at="2014-05-12", live=True)
    _table(
        "Quebec, third week",
        {"Live": _score(quebec, "mixture"), "Frozen": _score(quebec, "mixture" + FROZEN)},
    )
    yield from _cost_of_history(law)
