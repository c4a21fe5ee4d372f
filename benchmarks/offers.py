"""From New York's published files to an offer, with made-up riders; and the speed of choosing."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import calibrate
import jaxprice
from benchmarks.harness import COMMAND, Row, process, race, shared_file
from jaxprice.compute import Hardware
from jaxprice.kernel import Tensor
from jaxprice.offers import Coverage, Curve, Demand, Offering, Ride, for_each_ride
from jaxprice.offers.choice import Grid, menu
from jaxprice.pricing import History, Terms, read_for

RATIOS, MARKUPS = np.linspace(0.9, 1.2, 7), np.geomspace(1, 5, 32)
"""The peers' caps over the expected fare, and fees over the premium. The log covers about these."""

DOLLARS = jaxprice.Tariff(0, 60, 0)  # by which a forecast of seconds is one of the fare


class Month:
    """A month's rides, forecast at pickup, and riders who think in ratios and sense delays."""

    def __init__(self, path: Path, law: jaxprice.Law, history: Any) -> None:
        trips = jaxprice.read_trips(
            path, options=jaxprice.ReadOptions(columns={"fare": "fare_amount"})
        )
        month = pd.Period(path.stem[-7:])
        self.trips = trips[(trips.start_time.dt.to_period("M") == month) & (trips.fare > 0)]
        self.trips = self.trips.reset_index(drop=True)
        self.law, self.history, self.fare = law, history, self.trips.fare.to_numpy()
        self.duration = jaxprice.forecast(self.trips, law, history=history)
        self.distance = jaxprice.forecast_distance(self.trips, law, history=history)
        self.expected = jaxprice.price(self.trips, law, history=history).expected_fare.to_numpy()
        surprise = pd.Series((self.fare - self.expected) / self.premium(self.expected))
        self.score = ndtri((surprise.rank().to_numpy() - 0.5) / len(surprise))

    def premium(self, strike: np.ndarray) -> np.ndarray:
        """Of any caps."""
        return np.asarray(jaxprice.mixture_premium(self.duration, self.distance, strike)) + 1e-6

    def take_up(self, strike: np.ndarray, fee: np.ndarray, premium: np.ndarray) -> np.ndarray:
        """The true chance of a sale, given the real fare. One rider in five never looks."""
        worth = 1.8 * premium**0.6 * (self.expected / 15) ** 0.3 * np.exp(0.25 * self.score)
        return np.nan_to_num(0.8 * ndtr(np.log(worth / fee) / 0.55))

    def profit(
        self, strike: np.ndarray, fee: np.ndarray, premium: np.ndarray | None = None
    ) -> float:
        """The true mean, for each ride."""
        sold = self.take_up(strike, fee, self.premium(strike) if premium is None else premium)
        return float(np.nanmean(sold * (np.nan_to_num(fee) - (self.fare - strike).clip(0))))

    def offered(self, demand: Demand, **policy: Any) -> pd.DataFrame:
        """The trips with their offers, and who then bought."""
        offers = jaxprice.offer(self.trips, demand, self.law, history=self.history, **policy)
        strike, fee = offers.strike.to_numpy(), offers.fee.to_numpy()
        chance = self.take_up(strike, fee, self.premium(strike))
        bought = np.random.default_rng(len(fee)).random(len(fee)) < chance
        return self.trips.assign(**offers.drop(columns="trip_id"), bought=bought)


def _best_markup(march: Month, april: Month) -> tuple[float, float]:
    """One strike ratio and one markup, chosen on the truth of March. It claims that profit."""
    earned: dict[tuple[float, float], float] = {}
    for ratio in RATIOS:
        premium = march.premium(strike := ratio * march.expected)
        earned |= {(ratio, x): march.profit(strike, x * premium, premium) for x in MARKUPS}
    ratio, markup = max(earned, key=earned.__getitem__)
    strike = ratio * april.expected
    return april.profit(strike, markup * april.premium(strike)), earned[ratio, markup]


def _boosted(log: pd.DataFrame, march: Month, april: Month) -> tuple[float, float]:
    """LightGBM's take-up, falling in the fee, times the fee less the premium, on a grid."""
    import lightgbm

    def inputs(
        month: Month, strike: np.ndarray, fee: np.ndarray, premium: np.ndarray
    ) -> np.ndarray:
        return np.column_stack(
            [fee, fee / premium, strike / month.expected, premium, month.expected]
        )

    strike, made = log.strike.to_numpy(), log.fee.notna().to_numpy()
    data = lightgbm.Dataset(
        inputs(march, strike, log.fee, march.premium(strike))[made], log.bought[made]
    )
    settings = {"objective": "binary", "monotone_constraints": [-1, -1, 0, 0, 0], "verbose": -1}
    model = lightgbm.train(settings | {"learning_rate": 0.05, "min_data_in_leaf": 100}, data, 150)
    best = np.stack([april.expected, np.nan * april.expected, 0 * april.expected])
    for ratio in RATIOS:
        premium = april.premium(strike := ratio * april.expected)
        for fee in MARKUPS[::2, None] * premium:
            claim = model.predict(inputs(april, strike, fee, premium)) * (fee - premium)
            best = np.where(claim > best[2], [strike, fee, claim], best)
    return april.profit(*best[:2]), best[2].mean()


def _whole_way() -> None:
    months = sorted(shared_file("green_2023").glob("*.parquet"))
    law = calibrate.fit(months[:2], fare="fare_amount").law
    history: Any = History.of(months[2:4])
    march, april = (Month(path, law, history) for path in months[2:4])
    guess = calibrate.stated_demand(take_up=0.3, elasticity=-1.5, foresight=0.2)
    log = march.offered(guess, explore=0.4)
    fitted = calibrate.fit_demand(log, law, fare="fare", history=history)
    print(fitted.figures.round(3), end="\n\n")
    book = april.offered(fitted.demand)
    earned = {
        "jaxprice": (
            april.profit(book.strike.values, book.fee.values),
            book.expected_profit.mean(),
        ),
        "The best markup": _best_markup(march, april),
        "LightGBM on a grid": _boosted(log, march, april),
    }
    print(f"| Policy, on {len(book):,} rides | Earns for each ride ($) | Claims |\n|---|---|---|")
    print("\n".join(f"| {name} | {x:.3f} | {y:.3f} |" for name, (x, y) in earned.items()))
    later = april.offered(fitted.demand, explore=0.2, seed=1)
    judged = calibrate.evaluate_offers(later, fitted.demand, law, history=history).summary()
    print("\nBy `evaluate`: {profit:.3f} ({profit_low:.3f} to {profit_high:.3f})".format(**judged))
    days = jaxprice.risk(book, law, history=history).set_index("period")
    real = (
        (book.bought * (book.fee - (book.fare - book.strike).clip(0)))
        .groupby(book.start_time.dt.floor("D"))
        .sum()
    )
    held = real.between(days["profit_q0.025"].values, days["profit_q0.975"].values).sum()
    print(
        "By `risk`: a day earns {profit:.0f}, and a bad one {bad_profit:.0f}.".format(**days.mean())
    )
    print(f"Really {real.mean():.0f}, and within the 95% band on {held} of {len(days)} days.\n")


def _forecasts(count: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    mean = random.lognormal(2.7, 0.5, count)
    columns = {"distance_m": 0 * mean}
    for k, (weight, shift, sd) in enumerate(
        [(0.6, -0.1, 0.2), (0.3, 0.1, 0.3), (0.1, 0.5, 0.7)], 1
    ):
        columns |= {f"weight_{k}": weight + 0 * mean, f"mean_{k}_s": mean + shift * mean**0.5}
        columns[f"variance_{k}_s2"] = sd**2 * mean
    return pd.DataFrame(columns)


def _ingredients(ride: Ride, curve: Curve, coverage: Coverage) -> list[Any]:
    """All that the search needs of a ride but for its sums, which the peer is given for nothing."""
    offers = menu(ride, curve, coverage, Grid(), fixed_cap=False)

    def at(strike: Tensor) -> list[Any]:
        payouts, raw = ride.cover(strike)
        return [curve.riders.at(curve.scaling(raw), None), curve.cost_factor * payouts]

    by_cap = jax.vmap(at)(offers.strike[:, 0])
    return [offers.fee, *by_cap, ride.ladder.chances, ride.ladder.scores]


def _numpy_search(powers: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Each ride's best fee, a few rides at a time so that they stay in cache."""
    found = []
    for first in range(0, len(arrays[0]), 8):
        fees, channels, payouts, chances, scores = (x[first : first + 8] for x in arrays)
        worth, steepness, level, foresight, curvature, stake, kind = np.moveaxis(channels, 2, 0)[
            ..., None
        ]
        z, share = scores[:, None, None], np.exp(kind) / (1 + np.exp(kind).sum(2, keepdims=True))
        dearness = ((fees[:, :, None] / np.exp(worth)) ** powers[:, None] - 1) / powers[:, None]
        by_fee = np.exp(np.minimum(np.exp(steepness) * dearness, 25))
        by_score = np.exp(-level - np.exp(stake) * z * (foresight + curvature * z))
        sales = (share[..., None] / (1 + by_score[..., None] * by_fee[..., None, :])).sum(2)
        profit = (
            fees * (chances[:, None, None] @ sales)[:, :, 0]
            - (payouts[:, :, None] @ sales)[:, :, 0]
        )
        best = profit.reshape(len(fees), -1).argmax(1)
        found.append(fees.reshape(len(fees), -1)[np.arange(len(fees)), best])
    return np.concatenate(found)


def _speed(folder: Path, scale: float) -> Iterator[Row]:
    log, random = _forecasts(20_000, 0), np.random.default_rng(1)
    mean, size = log.mean_1_s, len(log)
    log = log.assign(fare=random.normal(mean + 0.1 * mean**0.5, 0.35 * mean**0.5))
    log = log.assign(
        strike=mean * random.uniform(0.95, 1.2, size), fee=random.uniform(0.2, 3, size)
    )
    log["bought"] = log.fee < random.lognormal(0.2 * (log.fare - log.strike).clip(-3, 3), 0.5)
    demand = calibrate.fit_demand(log, tariff=DOLLARS).demand

    offering, trips = (
        Offering.of(demand, Terms(), Hardware()),
        read_for(_forecasts(1 << 15, 2), None),
    )
    rides = offering.rides(offering.forecaster(None, None), trips)
    given = for_each_ride(_ingredients, [rides], [demand.curve, demand.coverage], Hardware())
    ours, peer = (
        partial(offering.offers, trips, rides),
        partial(_numpy_search, np.asarray(demand.curve.powers), *given),
    )
    assert np.nanmedian(np.abs(ours()[1] - peer())) < 1e-4
    times = {k: 1e6 * x / len(trips) for k, x in race({"ours": ours, "peer": peer}, 2).items()}
    yield Row("The best of 512 offers", "µs/ride", times["ours"], "NumPy", times["peer"])

    count = int(10**6 * scale)
    _forecasts(count, 3).to_parquet(folder / "rides.parquet")
    jaxprice.save_demand(demand, folder / "demand")
    asked = folder / "rides.parquet", "--tariff", "0,60,0", "-o", folder / "out.parquet"
    commands = ("offer", "-d", folder / "demand", "--max-loss-ratio", 0.4), ("price",)
    turns = [[process(*COMMAND, *x, *asked) for x in commands] for _ in range(2)]
    for unit, offers, quotes in zip(("s", "MB"), *np.min(turns, 0), strict=True):
        yield Row(f"{count:,} offers under a limit", unit, offers, "pricing", quotes)


def run(scale: float) -> Iterator[Row]:
    """Below scale 1, only the speed."""
    if scale >= 1:
        with warnings.catch_warnings(action="ignore", category=jaxprice.DataWarning):
            _whole_way()
    with tempfile.TemporaryDirectory() as folder:
        yield from _speed(Path(folder), scale)
