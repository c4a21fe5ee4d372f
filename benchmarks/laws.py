"""Forecast quality and fairness on held-out real trips, beside LightGBM."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

import calibrate
from benchmarks.harness import KNOWN_DISTANCE, Row, shared_file
from calibrate.backtesting import MARKUPS
from jaxprice import Mixture
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.pricing import forecast
from jaxprice.risk import covered, score_draws
from jaxprice.tables import DAY_MS, Trips, screen, week_clock

LEVELS = np.array([0.005, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.995])
PAPER_AND_OURS = ["population", "route", "mixture"]


def _when_and_how_far(trips: Trips) -> pd.DataFrame:
    day, within = np.divmod(week_clock(trips["start_time"]), DAY_MS)
    return pd.DataFrame({"distance": trips["distance_m"], "hour": within / 3.6e6, "weekday": day})


def _boosted(
    train: pd.DataFrame, duration: np.ndarray, test: pd.DataFrame, base: str
) -> np.ndarray:
    """400 equally likely durations for each test trip, from one quantile model for each level."""
    target = np.log(duration / train[base])
    settings = {"objective": "quantile", "learning_rate": 0.05, "verbose": -1, "seed": 0}
    settings |= {"num_leaves": 31 if len(train) > 10_000 else 8, "min_data_in_leaf": 30}
    models = (
        lightgbm.train(settings | {"alpha": q}, lightgbm.Dataset(train, target), 300)
        for q in LEVELS
    )
    quantiles = np.sort(np.stack([model.predict(test) for model in models], 1))
    grid = (np.arange(400) + 0.5) / 400
    return np.exp([np.interp(grid, LEVELS, row) for row in quantiles]) * test[[base]].to_numpy()


def _route_features(train: Trips, test: Trips) -> pd.DataFrame:
    law = forecast(test, calibrate.fit(train, "route", traffic=False).law)
    own = {"mean": law.mean, "cv": law.variance**0.5 / law.mean, "edges": test["edge_count"]}
    return _when_and_how_far(test).assign(**own, pace=law.mean / test["distance_m"])


def _boosted_routes(train: Trips, test: Trips) -> np.ndarray:
    """LightGBM on the route law's forecasts, cross-fitted within the training trips."""
    folds = [np.arange(len(train)) % 10 == k for k in range(10)]
    features = pd.concat([_route_features(train.take(~own), train.take(own)) for own in folds])
    duration = np.concatenate([train["duration_s"][own] for own in folds])
    return _boosted(features, duration, _route_features(train, test), "mean")


def _score_draws(draws: np.ndarray, trips: Trips) -> list[float]:
    crps, level = score_draws(draws, trips["duration_s"])
    duration = trips["duration_s"][:, None]
    fares, fare = (
        np.asarray(QUEBEC.fare(x, trips["distance_m"][:, None])) for x in (draws, duration)
    )
    strikes = [fares.mean(1, keepdims=True) * np.exp(markup) for markup in MARKUPS]
    ratios = [(fare - k).clip(0).mean() / (fares - k).clip(0).mean() for k in strikes]
    return [crps.mean(), covered(level, 0.5).mean(), covered(level, 0.95).mean(), *ratios]


def _compare(title: str, result: calibrate.Backtest, draws: np.ndarray) -> Row:
    """Print a table of all laws, and return the last one's CRPS beside LightGBM's."""
    scores: dict[str, Any] = {}
    for law, rows in result.by_strike().groupby("law", sort=False):
        scores[f"`{law}`"] = [
            *rows[["crps_s", "coverage_50", "coverage_95"]].iloc[0],
            *rows["loss_ratio"],
        ]
    ours = list(scores.values())[-1][0]
    scores["LightGBM"] = _score_draws(draws, result.trips)
    print(f"{title}, {len(result.trips):,} held-out trips:\n")
    print("| Law | CRPS (s) | 50% coverage | 95% coverage | Loss ratio | at e^0.05 | at e^0.1 |")
    print("|---" * 7 + "|")
    for law, (crps, *rest) in scores.items():
        print(f"| {law} | {crps:.1f} | " + " | ".join(f"{x:.3f}" for x in rest) + " |")
    print(flush=True)
    return Row(f"CRPS: {title}", "s", ours, "LightGBM", scores["LightGBM"][0])


def run(scale: float) -> Iterator[Row]:
    """Quebec by folds and by date, then New York's green taxis. The data sets have one size."""
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    fold = quebec["trip_id"].to_numpy() % 5
    draws = np.zeros((len(quebec), 400))
    for k in range(5):
        draws[fold == k] = _boosted_routes(quebec.take(fold != k), quebec.take(fold == k))
    result = calibrate.backtest(quebec, PAPER_AND_OURS)
    yield _compare("Quebec, five folds", result, draws)

    first = fold == 0  # these trips had no part in choosing the form of `mixture`
    forecasts = {name: Mixture(*(x[first] for x in law)) for name, law in result.forecasts.items()}
    outcomes = result.outcomes and result.outcomes.filter(first)
    alone = replace(
        result, trips=quebec.take(first), forecasts=forecasts, distances={}, outcomes=outcomes
    )
    yield _compare("Quebec, fold 0 alone", alone, draws[first])

    result = calibrate.backtest(quebec, PAPER_AND_OURS, split_at="2014-05-12")
    earlier = quebec.take(quebec["start_time"] < np.datetime64("2014-05-12"))
    yield _compare("Quebec, third week", result, _boosted_routes(earlier, result.trips))

    green = load(shared_file("green_tripdata_2025-11.parquet"), "fit", KNOWN_DISTANCE)
    green = green.take(screen(green)[0])
    held = green["trip_id"].to_numpy() % 5 == 0  # the row's place in the file
    zones = {end: pd.Categorical(green[end].to_numpy()) for end in ("origin", "destination")}
    features = _when_and_how_far(green).assign(**zones)
    draws = _boosted(features[~held], green["duration_s"][~held], features[held], "distance")
    result = calibrate.backtest(green.take(held), calibrate.fit(green.take(~held)).law)
    yield _compare("green taxis", result, draws)
