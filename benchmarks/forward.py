"""Fit on the past and sell the future: live, frozen, and LightGBM refitted every week."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

import calibrate
import jaxprice
from benchmarks.boosting import weekly
from benchmarks.harness import COMMAND, KNOWN_DISTANCE, Row, process, shared_file
from calibrate.backtesting import bands_held
from calibrate.holding_out import FROZEN
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.laws import Law
from jaxprice.risk import score_draws
from jaxprice.tables import Trips, period_of, screen

SPLIT, UNSEEN, END = (np.datetime64(x) for x in ("2023-03-01", "2023-07-01", "2024-01-01"))


def payouts_under(fares: np.ndarray, fare: np.ndarray) -> dict[str, np.ndarray]:
    """Premiums and payouts at two strikes, from equally likely `fares` and the real one."""
    found = {}
    for name, markup in (("", 0), ("_high", 0.1)):
        strike = fares.mean(1) * np.exp(markup)
        found[f"payout{name}"] = (fare - strike).clip(0)
        found[f"premium{name}"] = (fares - strike[:, None]).clip(0).mean(1)
    return found


def _score_peer(trips: Trips) -> pd.DataFrame:
    weeks = []
    for own, draws, _ in weekly(trips, "duration_s", trips["distance_m"] ** 0.7, SPLIT):
        duration, distance = trips["duration_s"][own], trips["distance_m"][own]
        fares, fare = QUEBEC.fare(draws, distance[:, None]), QUEBEC.fare(duration, distance)
        found = {"time": trips["start_time"][own], "crps": score_draws(draws, duration)[0]}
        weeks.append(pd.DataFrame(found | payouts_under(np.asarray(fares), np.asarray(fare))))
    return pd.concat(weeks)


def score(result: calibrate.Backtest, law: str) -> pd.DataFrame:
    """Each trip's CRPS of duration, and its premium and payout at two strikes."""
    even, high = result.ledger(law), result.ledger(law, np.exp(0.1))
    found = {"time": result.trips["start_time"], "crps": even.crps}
    found |= {"payout": even.payout, "premium": even.premium}
    return pd.DataFrame(found | {"payout_high": high.payout, "premium_high": high.premium})


def print_scores(title: str, scores: dict[str, pd.DataFrame]) -> None:
    """A table of each law's CRPS and fairness, from its trips' scores."""
    print(f"{title}:\n\n| Law | CRPS | Loss ratio | By month | RMS error by week | At e^0.1 |")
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
            f"| {law} | {total.crps:.4g} | {total.payout / total.premium:.3f} "
            f"| {month.min():.3f} to {month.max():.3f} | {((week - 1) ** 2).mean() ** 0.5:.3f} "
            f"| {total.payout_high / total.premium_high:.3f} |"
        )
    print(flush=True)


def green_year() -> tuple[Trips, Trips]:
    """2023's possible trips before March, and from then on."""
    trips = load(shared_file("green_2023"), "fit", KNOWN_DISTANCE)
    time = trips["start_time"]
    usable = screen(trips)[0] & (time >= np.datetime64("2023-01-01")) & (time < END)
    return trips.take(usable & (time < SPLIT)), trips.take(usable & (time >= SPLIT))


def _cost_of_history(law: Law) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        jaxprice.save_model(law, f"{folder}/model")
        year = shared_file("green_2023")
        files = "-m", f"{folder}/model", "-o", f"{folder}/quotes.parquet"
        price = (*COMMAND, "price", year, *files, "--on-error", "skip")
        turns = [[process(*price, *flags) for flags in (("--history", year), ())] for _ in range(2)]
    for unit, live, plain in zip(("s", "MB"), *np.min(turns, 0), strict=True):
        yield Row("Price 2023 with `--history`", unit, live, "without", plain)


def run(scale: float) -> Iterator[Row]:
    """New York's green taxis of 2023, then Quebec's third week. Below scale 1, no LightGBM."""
    past, future = green_year()
    law = calibrate.fit(past).law
    now, ahead = (calibrate.backtest(future, law, live=True, lead=x) for x in (0, 86_400))
    scores = {
        "Live": score(now, law.name),
        "Live, a day ahead": score(ahead, law.name),
        "Frozen": score(now, law.name + FROZEN),
    }
    if scale >= 1:
        scores["LightGBM, weekly"] = _score_peer(Trips.join([past, future]))
    print_scores("Green taxis, March to December", scores)
    print_scores("July to December alone", {k: x[x.time >= UNSEEN] for k, x in scores.items()})
    held = bands_held(now.book(law.name, ("day", "week")))
    print(f"Payouts inside their bands:\n\n{held.round(3).to_string(index=False)}\n")
    quebec = calibrate.backtest(shared_file("quebec_trips.rda"), split_at="2014-05-12", live=True)
    print_scores(
        "Quebec, third week",
        {"Live": score(quebec, "mixture"), "Frozen": score(quebec, "mixture" + FROZEN)},
    )
    yield from _cost_of_history(law)
