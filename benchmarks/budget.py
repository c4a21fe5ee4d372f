"""What optimised strikes gain over one markup for all, at one budget, on held-out Quebec trips."""

from collections.abc import Iterator

import numpy as np

import calibrate
from benchmarks.harness import Row, shared_file
from jaxprice.kernel import QUEBEC
from jaxprice.products import optimize_strikes
from jaxprice.risk import cvar, ratio_interval


def run(scale: float) -> Iterator[Row]:
    """Strikes are chosen from five-fold forecasts, then settled on the real durations."""
    result = calibrate.backtest(shared_file("quebec_trips.rda"))
    law, distance = result.forecasts["mixture"], result.trips["distance_m"]
    expected, fare = (
        np.asarray(QUEBEC.fare(x, distance)) for x in (law.mean, result.trips["duration_s"])
    )
    plans = {
        "one markup": np.zeros(len(fare)),
        "by time bin": result.bins.of(result.trips["start_time"]),
        "by trip": None,
    }
    print("| Budget | Strikes | Cap over expected fare | Paid ÷ budget | Rides that pay | CVaR |")
    print("|---" * 6 + "|")
    for share in (0.01, 0.0025):
        margins = {}
        for name, segments in plans.items():
            book = optimize_strikes(
                law, distance, tariff=QUEBEC, budget=share * expected.sum(), segments=segments
            ).book
            payout, premium = (fare - np.asarray(book.strike)).clip(0), np.asarray(book.premium)
            low, high = ratio_interval(payout, premium, 0, result.trips["start_time"])
            margins[name] = float((book.strike - expected).mean())
            print(
                f"| {share:.2%} of fares | {name} | {margins[name]:.3f} "
                f"| {payout.sum() / premium.sum():.2f} ({low:.2f}–{high:.2f}) "
                f"| {(payout > 0).mean():.1%} | {cvar(payout - premium):.2f} |"
            )
        figure = f"Mean cap over expected fare, budget {share:.2%}"
        yield Row(figure, "CAD", margins["by trip"], "one markup", margins["one markup"])
    print()
