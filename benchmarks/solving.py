"""A million solved strikes, beside a million premiums."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxprice
from benchmarks.books import book, skewed
from benchmarks.harness import Row, race, seconds
from jaxprice.kernel import QUEBEC
from jaxprice.products import optimize_strikes, strike_for


def run(scale: float) -> Iterator[Row]:
    """Targets run from a millionth of the fare to half of it."""
    trips = int(1e6 * scale)
    mean, variance, distance, strike = book(trips)
    share = np.exp(np.random.default_rng(1).uniform(np.log(1e-6), np.log(0.5), trips))
    laws = {"normal": jaxprice.Mixture.normal(mean, variance), "mixture": skewed(mean, variance)}
    for name, law in laws.items():
        for zeta in (0.0, 0.1):
            solve = partial(strike_for, law, distance, tariff=QUEBEC, share=share, zeta=zeta)
            assert not solve().status.any()
            price = (
                partial(jaxprice.premium, mean, variance)
                if name == "normal"
                else partial(jaxprice.mixture_premium, law)
            )
            best = race(
                {
                    "solve": solve,
                    "price": partial(price, distance, strike, tariff=QUEBEC, zeta=zeta),
                }
            )
            ours, premiums = (best[k] / trips * 1e9 for k in ("solve", "price"))
            yield Row(
                f"Solve for the strike: {name}, ζ = {zeta:g}",
                "ns/trip",
                ours,
                "its premium",
                premiums,
            )

    budget = 0.01 * float(QUEBEC.fare(mean, distance).sum())
    took = seconds(
        lambda: optimize_strikes(laws["mixture"], distance, tariff=QUEBEC, budget=budget)
    )
    yield Row(f"Spend a budget on {trips:,} trips, with compiling", "s", took)
