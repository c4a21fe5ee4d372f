"""What a user would write instead: LightGBM for a trip's mean and spread, then the closed form.

`python -m benchmarks.own_script MODELS TRIPS QUOTES` prices a Parquet file, with Greeks. It checks
no row and follows no traffic.
"""

import sys
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import ndtr

BASE, PER_SECOND, PER_METRE = 3.17, 0.31 / 60, 0.9e-3
TREES = 200
SETTINGS = {"num_leaves": 15, "learning_rate": 0.06, "min_data_in_leaf": 40, "verbose": -1}


def features(trips: pd.DataFrame) -> pd.DataFrame:
    """All that is known at the pickup."""
    time, zones = trips.start_time.dt, trips[["origin", "destination"]].astype("category")
    return zones.assign(distance=trips.distance_m, hour=time.hour, day=time.day_of_week)


def fit(past: pd.DataFrame, models: Path) -> None:
    """Save a model of the duration, and one of the size of its error."""
    known, settings = features(past), SETTINGS | {"objective": "gamma"}
    mean = lightgbm.train(settings, lightgbm.Dataset(known, past.duration_s), TREES)
    error = np.abs(past.duration_s - mean.predict(known)) + 1e-3
    mean.save_model(models / "mean.txt")
    lightgbm.train(settings, lightgbm.Dataset(known, error), TREES).save_model(models / "error.txt")


def quotes(mean: np.ndarray, sd: np.ndarray, metres: np.ndarray) -> dict[str, np.ndarray]:
    """The premium at the expected fare, with its Greeks, for a normal duration."""
    fare, fare_sd = BASE + PER_SECOND * mean + PER_METRE * metres, PER_SECOND * sd
    strike = 1.0 * fare
    x = (fare - strike) / fare_sd
    chance, density = ndtr(x), np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    return {
        "mean_s": mean,
        "variance_s2": sd**2,
        "distance_m": metres,
        "expected_fare": fare,
        "strike": strike,
        "premium": (fare - strike) * chance + fare_sd * density,
        "exercise_probability": chance,
        "d_strike": -chance,
        "d_variance": PER_SECOND * density / (2 * sd),
        "d_mean": PER_SECOND * chance,
        "d2_strike": density / fare_sd,
    }


def main(models: Path, source: Path, target: Path) -> None:
    """A million trips at a time."""
    boosters = [lightgbm.Booster(model_file=models / f"{x}.txt") for x in ("mean", "error")]
    writer = None
    for batch in pq.ParquetFile(source).iter_batches(1_000_000):
        trips = batch.to_pandas()
        known = features(trips)
        mean, error = (np.asarray(booster.predict(known)) for booster in boosters)
        table = pa.table(quotes(mean, error * np.sqrt(np.pi / 2), trips.distance_m.to_numpy()))
        plain = {"use_dictionary": False, "compression": None}
        writer = writer or pq.ParquetWriter(target, table.schema, **plain)
        writer.write_table(table)
    if writer:
        writer.close()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
