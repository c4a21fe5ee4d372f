"""A ride-hailing company's own estimates, by folds of whole days."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import calibrate
from benchmarks.harness import Row, shared_file
from jaxprice.compute import concatenate
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.risk import Ledger, figures, score_draws
from jaxprice.tables import Trips, screen

FOLDS = 7


def _without(trips: Trips, *names: str) -> Trips:
    return replace(trips, columns={k: x for k, x in trips.columns.items() if k not in names})


def run(scale: float) -> Iterator[Row]:
    """The strike is the fare of the company's estimates, under Quebec's tariff."""
    trips = load(shared_file("upfront_2020-02.csv"), "fit")
    trips = trips.take(screen(trips)[0])
    trips = trips.with_columns(strike=QUEBEC.fare(trips["eta_s"], trips["distance_m"]))
    day = trips["start_time"].astype("M8[D]").view(np.int64)
    fold = (day + day // 7) % FOLDS  # so that no fold is one day of the week
    hidden = {
        "ETA and distance driven": (),
        "Time only": ("driven_m",),
        "Without the ETA": ("eta_s",),
    }
    order, ratios = (
        np.argsort(np.argsort(fold, kind="stable")),
        trips["duration_s"] / trips["eta_s"],
    )
    print(
        f"{len(trips):,} rides:\n\n| Law | CRPS (s) | Loss ratio | 95% interval |\n"
        + "|---" * 4
        + "|"
    )
    scores = {}
    for name, columns in hidden.items():
        ledgers = []
        for k in range(FOLDS):
            law = calibrate.fit(_without(trips.take(fold != k), *columns), traffic=False).law
            test = _without(trips.take(fold == k), *set(columns) - {"driven_m"})
            ledgers.append(calibrate.backtest(test, law).ledger(law.name))
        found = figures(Ledger(*(x[order] for x in concatenate(ledgers))), 0, trips["start_time"])
        scores[name] = found["crps_s"]
        interval = f"{found['loss_ratio_low']:.2f} to {found['loss_ratio_high']:.2f}"
        print(f"| {name} | {scores[name]:.1f} | {found['loss_ratio']:.3f} | {interval} |")
    print()
    resampled = [
        score_draws(
            np.outer(trips["eta_s"][fold == k], ratios[fold != k]), trips["duration_s"][fold == k]
        )[0]
        for k in range(FOLDS)
    ]
    ours = scores["ETA and distance driven"]
    yield Row("CRPS", "s", ours, "the same law without the ETA", scores["Without the ETA"])
    yield Row("CRPS", "s", ours, "resampling the training errors", np.concatenate(resampled).mean())
