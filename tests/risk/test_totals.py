"""A book's total payout, from one ride up, against convolution and brute force."""

import numpy as np
import pandas as pd
import pytest
from brute_force import durations, payoff, regimes
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxprice
from jaxprice import Mixture, Shocks, products
from jaxprice.kernel import Contract
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.risk.losses import book_losses
from jaxprice.risk.scores import cvar, cvar_with_error

DAY = pd.Timestamp("2024-05-15")
SLOTS, DRAWS = 6, 20_000


def random_book(random, rides, shock, memory, variety=1.0):
    """Skewed rides, all alike if they have no `variety`, and shocks that fade from slot to slot."""
    usual = random.lognormal(6.7, 0.5 * variety, rides)
    spread, slow = np.array([[0.17], [0.18]]) + variety * random.uniform(-0.08, 0.08, (2, rides))
    weights = np.stack([1 - slow, slow], -1)
    law = Mixture(weights, np.outer(usual, [1, 1.3]), np.outer(usual * spread, [1, 1.7]) ** 2)
    apart = np.abs(np.subtract.outer(range(SLOTS), range(SLOTS)))
    sd, slot = shock * random.uniform(0.5, 1.5, rides), random.integers(0, SLOTS, rides)
    return law, 7 * usual, Shocks(sd, slot, np.linalg.cholesky(memory**apart))


def every_ride(random, law, metres, shocks, terms):
    scores, regime = shocks.root @ random.normal(size=(SLOTS, DRAWS)), regimes(random, DRAWS)
    total = np.zeros(DRAWS)
    for i, (weights, means, variances) in enumerate(zip(*law, strict=True)):
        k = (random.random(DRAWS) > weights[0]).astype(int)
        shared = regime * shocks.sd[i], scores[shocks.slot[i]]
        meter = QUEBEC.fare(durations(random, means[k], variances[k], *shared), metres[i])
        total += payoff(meter, **{name: x[i] for name, x in terms.items()})
    return total


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    rides=st.sampled_from([1, 2, 7, 32, 33, 45, 150, 500]),
    banded=st.booleans(),
    ratio=st.floats(0.95, 1.3),
    cap=st.sampled_from([0.3, 2.0, np.inf]),
    shock=st.sampled_from([0.0, 0.02, 0.06, 0.12, 0.25]),
    variety=st.sampled_from([0.0, 1.0]),
    memory=st.floats(0, 0.95),
)
def test_quantiles_and_cvar_are_those_of_brute_force(
    seed, rides, banded, ratio, cap, shock, variety, memory
):
    random = np.random.default_rng(seed)
    law, metres, shocks = random_book(random, rides, shock, memory, variety)
    terms = {"surge": random.choice([1, 1, 1.5], rides), "minimum_fare": np.full(rides, 7.0)}
    terms["strike"] = ratio * np.maximum(terms["surge"] * QUEBEC.fare(law.mean, metres), 7.5)
    if banded:
        terms["band"] = np.full(rides, random.uniform(0.05, 0.25))
    else:
        terms |= {"max_payout": np.full(rides, cap), "zeta": random.choice([0, 0.05], rides)}
    premium = jaxprice.mixture_premium(law, metres, tariff=QUEBEC, **terms).sum()
    found = premium + book_losses(law, Contract.of(metres, tariff=QUEBEC, **terms), shocks, seed)
    truth = every_ride(random, law, metres, shocks, terms)

    most = terms["band"] @ terms["strike"] if banded else rides * cap
    assert found.min() >= (-most if banded else 0) - 1e-6
    assert found.max() <= most + 1e-6
    assert found.mean() == pytest.approx(premium, abs=6 * truth.std() / np.sqrt(DRAWS) + 1e-3)
    tail, error = cvar_with_error(truth)
    assert cvar(found) == pytest.approx(tail, abs=0.05 * (tail - premium) + 5 * error + 1e-2)
    for level, slack in ((0.025, 0.012), (0.5, 0.03), (0.9, 0.02), (0.99, 0.005)):
        low, high = np.quantile(truth, [level - slack, level + slack])
        margin = 0.03 * truth.std() + 1e-6
        assert low - margin <= np.quantile(found, level) <= high + margin


@pytest.mark.parametrize(
    ("rides", "sds", "cap"), [(1, 0, 0.5), (40, 1, 0.5), (5000, 4.2, np.inf), (200_000, 4.5, 1.0)]
)
def test_like_independent_rides_have_the_tail_of_their_convolution(rides, sds, cap):
    sd, step = 400 * QUEBEC.per_second, 0.001
    grid = step * np.arange(1 << 16)
    below = np.where(grid + step / 2 > cap, 1, stats.norm.cdf((grid + step / 2) / sd + sds))
    mass = np.fft.irfft(np.fft.rfft(np.diff(below, prepend=0)) ** rides).clip(0)
    quantile = grid[mass.cumsum().searchsorted(0.95)]
    book = pd.DataFrame({"mean_s": np.full(rides, 1800.0), "sd_s": 400.0, "distance_m": 15e3})
    terms = {"strike": QUEBEC.fare(1800, 15e3) + sds * sd, "max_payout": cap}
    with pytest.warns(jaxprice.DataWarning, match="independent"):
        found = jaxprice.risk(book, by="all", quantiles=[0.001, 0.95], draws=100_000, **terms)
    exact = quantile + mass @ (grid - quantile).clip(0) / 0.05
    assert found.cvar_95[0] == pytest.approx(exact, rel=0.06)
    assert found["q0.95"][0] == pytest.approx(quantile, rel=0.1, abs=0.02)
    assert found["q0.001"][0] >= 0


def test_a_frontier_under_a_band_finds_each_strikes_own_worst_cases():
    random, ratios = np.random.default_rng(0), [0.85, 1.0, 1.15]
    law, metres, shocks = random_book(random, 400, 0.06, 0.9)
    line = products.frontier(
        law, metres, tariff=QUEBEC, strike_ratios=ratios, band=0.2, shocks=shocks
    )
    for ratio, found in zip(ratios, line.book_cvar_95, strict=True):
        terms = {"strike": ratio * QUEBEC.fare(law.mean, metres), "band": np.full(400, 0.2)}
        truth = every_ride(random, law, metres, shocks, terms)
        assert found == pytest.approx(cvar(truth - truth.mean()), rel=0.06)


@pytest.mark.slow
def test_leads_give_one_risk_in_any_order_and_any_chunks(cli, live_law, shocked):
    book = taxis(900, 1, seed=3, first=DAY).drop(columns="duration_s")
    book["lead_s"] = np.where(book.index % 300 == 299, 2 * 86_400, 0)
    jaxprice.save_model(live_law, "model")
    shocked.to_parquet("finished.parquet")
    found = []
    for order, rows in ((book, 0), (book, 250), (book[::-1], 250), (book.sample(frac=1), 0)):
        order.to_parquet("book.parquet")
        given = ("-m", "model", "--history", "finished.parquet", "--chunk-rows", rows)
        cli("risk", "book.parquet", *given, "-o", "risk.csv")
        found.append(pd.read_csv("risk.csv"))
        assert_frame_equal(found[-1], found[0], rtol=1e-7)


@pytest.mark.parametrize("rides", [20, 600])
def test_draws_with_an_uncertain_distance_are_centred_on_the_premium(rides):
    law, metres, shocks = random_book(np.random.default_rng(1), rides, 0.08, 0.9)
    driven = jaxprice.Distances(
        np.outer(metres, [1, 1.2]), np.outer(metres, [0.08, 0.2]) ** 2, np.full((rides, 2), 0.7)
    )
    contract = Contract.of(driven, 1.05 * QUEBEC.fare(law.mean, metres), QUEBEC)
    losses = np.concatenate([book_losses(law, contract, shocks, seed) for seed in range(10)])
    premium = jaxprice.mixture_premium(law, driven, contract.strike, tariff=QUEBEC).sum()
    assert_allclose(losses.mean(), 0, atol=0.006 * premium)
