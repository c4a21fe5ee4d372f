"""Quotes from two zones and a time, on New York's files as published: fairness, and then speed."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import calibrate
from benchmarks.fares import green_records, score_fares, score_peers
from benchmarks.forward import SPLIT, UNSEEN, green_year, print_scores
from benchmarks.harness import COMMAND, Row, process, shared_file
from benchmarks.trips import asked
from calibrate.backtesting import bands_held
from calibrate.holding_out import FROZEN
from jaxprice.files import load, with_fare
from jaxprice.tables import Trips, period_of, screen

_PAIR, _FOLDS = ["origin", "destination"], 10
_GROUPS = {"pair": (_PAIR, _PAIR), "back": (_PAIR, _PAIR[::-1])}
_GROUPS |= {end: ([end], [end]) for end in _PAIR}


def _past_fares(trips: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """The median, SD and count of past log fares for each trip's pair, its reverse and each end."""
    found = []
    for name, (keys, on) in _GROUPS.items():
        table = past.groupby(keys).log_fare.agg(["median", "std", "size"]).add_prefix(f"{name}_")
        found.append(trips[on].join(table, on=on).drop(columns=on))
    return pd.concat(found, axis=1).assign(same=trips.origin == trips.destination)


def _known_at_pickup(year: Trips) -> pd.DataFrame:
    """`_past_fares` as of each Monday. For the trips before March, they are from other folds."""
    trips = pd.DataFrame({x: year[x].to_numpy() for x in _PAIR})
    usable, start = screen(year)[0] & (year["fare"] > 0), year["start_time"]
    trips["log_fare"] = np.log(np.where(usable, year["fare"], np.nan))
    fold, early = np.arange(len(trips)) % _FOLDS, start < SPLIT
    monday = np.maximum(period_of(start, "week"), SPLIT)
    ended = start + np.where(usable, year["duration_s"], 0).astype("m8[s]")
    cases = [(early & (fold == k), early & (fold != k)) for k in range(_FOLDS)]
    cases += [(~early & (monday == x), ended <= x) for x in np.unique(monday)]
    known = pd.concat(_past_fares(trips[own], trips[past & usable]) for own, past in cases)
    ends = known[["origin_median", "destination_median"]].max(axis=1)
    typical = known.pair_median.fillna(known.back_median).fillna(ends)
    return known.assign(far=typical.fillna(trips.log_fare[early].median())).sort_index()


def _fairness(*, with_peers: bool) -> None:
    records, future = green_records()
    law = calibrate.fit(records, fare="fare_amount").law
    result = calibrate.backtest(future, law, live=True)
    scores = {"jaxprice": score_fares(result, law.name)}
    scores["jaxprice, frozen"] = score_fares(result, law.name + FROZEN)
    if with_peers:
        year = Trips.join([load(records, "fit", with_fare(None, "fare_amount")), result.trips])
        known = _known_at_pickup(year)
        scores |= score_peers(year, np.exp(known.far.to_numpy()), known)
    print_scores(f"March to December, {len(result.trips):,} sales", scores)
    print_scores("July to December alone", {k: x[x.time >= UNSEEN] for k, x in scores.items()})
    outcomes = result.by_outcome().query("law == @law.name")
    shown = outcomes[["outcome", "trips", "premium", "payout", "loss_ratio"]]
    print(shown.round(3).to_string(), end="\n\n")
    print(bands_held(result.book(law.name)).round(3).to_string(), end="\n\n")


def _speed(folder: Path, scale: float) -> Iterator[Row]:
    months = sorted(shared_file("green_2023").glob("*.parquet"))
    command = partial(process, *COMMAND, JAXPRICE_CACHE=str(folder))
    fit = partial(command, "fit", *months[:2], "--fare", "fare_amount", "-o")
    for run in ("first run", "later runs"):
        yield Row(f"Fit two months with their fares, {run}", "s", fit(folder / "pickup")[0])
    live = "--live", "--report", folder / "report.html"
    backtest = partial(command, "backtest", *months[2:], "-m", folder / "pickup", *live)
    for run in ("first run", "later runs"):
        yield Row(f"Backtest ten months live, with the report, {run}", "s", backtest()[0])

    fit(folder / "distance", "--column", "distance_m=trip_distance")
    count, future = int(10**7 * scale), green_year()[1].to_table().to_pandas()
    for name, rows in (("all", count), ("tenth", count // 10)):
        trips = asked(future, rows)
        trips.to_parquet(folder / f"distance_{name}.parquet")
        trips.drop(columns="distance_m").to_parquet(folder / f"pickup_{name}.parquet")

    def price(law: str, name: str, *flags: str) -> tuple[float, float]:
        files = folder / f"{law}_{name}.parquet", "-m", folder / law, "-o", folder / "out.parquet"
        return command("price", *files, *flags)

    for kind, flags in (("a tariff", ("--tariff", "3,0.5,1.6")), ("the learned meter", ())):
        laws = ("pickup", "distance")
        tenth = [[price(law, "tenth", *flags) for law in laws] for _ in range(2)][-1]
        whole = np.min([[price(law, "all", *flags) for law in laws] for _ in range(2)], 0)
        label = f"{count:,} requests by {kind}"
        yield Row(label, "s", whole[0, 0], "trips with a distance", whole[1, 0])
        yield Row(label, "MB", whole[0, 1], "a tenth of them", tenth[0][1])


def run(scale: float) -> Iterator[Row]:
    """Every sale to the green taxis of 2023. Below scale 1, no LightGBM."""
    _fairness(with_peers=scale >= 1)
    with tempfile.TemporaryDirectory() as folder:
        yield from _speed(Path(folder), scale)
