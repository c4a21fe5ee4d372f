"""Minimum fares, surge, payout caps, bands, ETAs and uncertain distances."""

import json
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from brute_force import payoff
from made_up import taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import calibrate
import jaxprice
from jaxprice import Distances, InputError, Mixture, products, sampling
from jaxprice.kernel.tariff import QUEBEC

SKEWED = Mixture(np.array([0.7, 0.3]), np.array([900.0, 1300]), np.array([2e4, 9e4]))
KINDS = [
    {"minimum_fare": 13.0, "surge": 1.1, "max_payout": 1.5, "zeta": 0.02},
    {"minimum_fare": 13.0, "band": 0.1},
]


def random_terms(kind, size):
    random = np.random.default_rng(0)
    terms = {"strike": (10, 16), "minimum_fare": (8, 18), "surge": (0.9, 1.2)}
    terms |= {"band": (0, 0.2)} if kind == "band" else {"zeta": (0, 0.15), "max_payout": (0, 3)}
    return {name: random.uniform(*ends, size) for name, ends in terms.items()}


@pytest.mark.parametrize("kind", ["guarantee", "band"])
def test_every_order_of_kinks_agrees_with_integration(kind):
    terms = random_terms(kind, 150)
    found = jaxprice.premium(900, 250**2, 5e3, tariff=QUEBEC, rate=30.0, lead=1e4, **terms)
    for i, premium in enumerate(found):
        own = {name: x[i] for name, x in terms.items()}
        k, band = own["strike"], own.get("band", 0)
        fares = [
            own["minimum_fare"],
            k * np.exp(own.get("zeta", 0)),
            k + own.get("max_payout", 0),
            k - band * k,
            k + band * k,
        ]
        kinks = (np.array(fares) / own["surge"] - QUEBEC.fare(0, 5e3)) / QUEBEC.per_second

        def integrand(t, own=own):
            weight = np.exp(-30 * (1e4 + t) / 31_536_000 - 0.5 * ((t - 900) / 250) ** 2)
            return weight * payoff(QUEBEC.fare(t, 5e3), **own) / (250 * np.sqrt(2 * np.pi))

        pieces = pairwise(np.sort([-2000, 900, 4000, *kinks]))
        assert premium == pytest.approx(
            sum(integrate.quad(integrand, *x)[0] for x in pieces), rel=1e-9, abs=1e-12
        )


@pytest.mark.parametrize("kind", ["guarantee", "band"])
def test_greeks_agree_with_differences_and_no_variance_is_exact(kind):
    terms = random_terms(kind, 150) | {"mean": 900.0, "variance": 250.0**2, "rate": 0.1}
    found = jaxprice.greeks(distance=5e3, tariff=QUEBEC, **terms)
    steps = {"strike": 1e-6, "mean": 1e-3, "variance": 0.1, "rate": 1.0} | (
        {"zeta": 1e-7} if kind != "band" else {}
    )
    for name, step in steps.items():
        up, down = (
            jaxprice.greeks(distance=5e3, tariff=QUEBEC, **terms | {name: terms[name] + x})
            for x in (step, -step)
        )
        assert_allclose(
            getattr(found, f"d_{name}"),
            (up.premium - down.premium) / (2 * step),
            rtol=1e-5,
            atol=1e-8 * step**-0.1,
        )
        if name == "strike":
            assert_allclose(found.d2_strike, (up.d_strike - down.d_strike) / (2 * step), atol=1e-7)
    terms = random_terms(kind, 150)
    exact = jaxprice.premium(900, 0, 5e3, tariff=QUEBEC, **terms)
    assert_allclose(exact, payoff(QUEBEC.fare(900, 5e3), **terms), atol=1e-14)


def test_a_band_includes_both_edges():
    flat = jaxprice.Tariff(np.array([6.0, 10.0, 10.5]), 0.0, 0.0)
    assert list(jaxprice.premium(1, 0, 0, 8.0, tariff=flat, band=0.25)) == [-2, 2, 0]


@pytest.mark.parametrize("terms", [{"zeta": 0.1}, {"max_payout": 1.0}])
def test_a_band_refuses_what_has_no_meaning(terms):
    with pytest.raises(InputError, match="a band"):
        jaxprice.premium(900, 1e4, 5e3, 12.0, tariff=QUEBEC, band=0.2, **terms)


def test_an_uncertain_distance_is_its_double_integral():
    far = Distances(np.array([5e3, 6e3]), np.array([3e5, 2e6]), np.array([0.3, 0.7]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    total = 0
    for weight, mean, variance, metres, spread, rho in zip(*SKEWED, *far, strict=True):
        time = mean + variance**0.5 * nodes
        fare, sd = (
            QUEBEC.fare(time, metres + rho * spread**0.5 * nodes),
            9e-4 * (spread * (1 - rho**2)) ** 0.5,
        )
        call = (fare - 14) * stats.norm.cdf((fare - 14) / sd) + sd * stats.norm.pdf(
            (fare - 14) / sd
        )
        total += weight * (np.exp(-500 * time / 31_536_000) * call) @ weights / weights.sum()
    found = jaxprice.mixture_greeks(SKEWED, far, 14.0, tariff=QUEBEC, rate=500.0)
    assert_allclose(found.premium, total, rtol=1e-9)


@pytest.mark.parametrize("terms", KINDS)
@pytest.mark.slow
def test_tables_simulation_risk_and_memberships_agree(terms):
    table = {"trip_id": [1], "mean_s": [1000], "sd_s": [250], "distance_m": [5e3], "strike": [13.5]}
    times = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, 1000, 250)
    paid, meter = (
        payoff(QUEBEC.fare(times, 5e3), 13.5, **terms),
        terms.get("surge", 1) * QUEBEC.fare(times, 5e3),
    )
    columns = {name: [x] for name, x in terms.items() if name != "band"}
    quote = jaxprice.price(table | columns, band=terms.get("band")).iloc[0]
    expected = [paid.mean(), (paid != 0).mean(), np.maximum(13, meter).mean()]
    assert_allclose(
        quote[["premium", "exercise_probability", "expected_fare"]].astype(float),
        expected,
        atol=1e-4,
    )
    drawn = jaxprice.simulate(table, draws=20_000, **terms).iloc[0]
    assert abs(drawn.premium - quote.premium) < 4 * drawn.premium_se < 0.02
    member = products.membership(products.Rides.of(table), 13.5, count=400, tariff=QUEBEC, **terms)
    assert_allclose(
        [member.premium, member.payout_sd], [400 * paid.mean(), 20 * paid.std()], atol=0.02
    )
    with pytest.warns(jaxprice.DataWarning, match="independent"):
        book = jaxprice.risk(
            pd.DataFrame(table).loc[[0] * 400].assign(trip_id=range(400)), by="all", **terms
        )
    assert_allclose(
        book[["premium", "payout_sd"]].iloc[0], [member.premium, member.payout_sd], rtol=0.03
    )


@pytest.mark.slow
def test_solved_strikes_reprice_and_an_upfront_price_breaks_even():
    law = Mixture(SKEWED.weights, SKEWED.means * np.linspace(0.8, 3, 20)[:, None], SKEWED.variances)
    for target, terms in [
        (0.0, {"band": 0.2}),
        (-0.1, {"band": 0.1}),
        (0.2, {"max_payout": 1.0, "minimum_fare": 9.0}),
    ]:
        strike, status = products.strike_for(law, 5e3, tariff=QUEBEC, premium=target, **terms)
        assert not status.any()
        assert_allclose(
            jaxprice.mixture_premium(law, 5e3, strike, tariff=QUEBEC, **terms), target, atol=1e-9
        )
        assert_allclose(strike, QUEBEC.fare(law.mean, 5e3), rtol=0.2)
    assert (
        products.strike_for(SKEWED, 5e3, tariff=QUEBEC, premium=5.0, band=0.1).status
        == products.Status.TARGET_TOO_HIGH
    )


@pytest.mark.slow
def test_monte_carlo_gradients_see_both_edges_of_a_band(city, law_of, x64):
    law = law_of("mixture")
    trips = city[city.trip_id < 40]
    sampler, paths = sampling.EdgeSampler.of(law), sampling.Paths.of(law, trips)
    fare = jaxprice.price(trips, law).strike.to_numpy()

    def total(ratio):
        found = sampling.monte_carlo_premium(
            jax.random.key(0), sampler, paths, ratio * fare, tariff=QUEBEC, band=0.04, draws=8000
        )
        return found.premium.sum()

    assert_allclose(jax.grad(total)(1.0), (total(1.004) - total(0.996)) / 0.008, rtol=0.1)


@pytest.fixture(scope="module")
def rides():
    """A platform that knows each trip's own pace, and whose routes run long as its times do."""
    trips, random = taxis(12_000, 2, seed=1), np.random.default_rng(2)
    pace, detour = random.lognormal(0, [[0.3], [0.12]], (2, len(trips)))
    return trips.assign(
        eta_s=0.9 * trips.true_mean * pace,
        duration_s=trips.duration_s * pace * detour,
        driven_m=1.03 * trips.distance_m * detour,
    )


@pytest.fixture(scope="module")
def eta_law(rides):
    dirty = rides[::2].copy()
    dirty.loc[:40, "driven_m"], dirty.loc[42:60, "duration_s"], dirty.loc[62:90, "eta_s"] = (
        0.0,
        0.0,
        -1.0,
    )
    dirty.loc[92:100, "eta_s"] *= 40
    return calibrate.fit(dirty).law


@pytest.mark.slow
def test_the_law_learns_around_an_eta_and_the_distance_driven(rides, eta_law):
    test = rides[1::2]
    assert np.log(jaxprice.forecast(test, eta_law).mean / (test.eta_s / 0.9)).std() < 0.04
    far = jaxprice.forecast_distance(test, eta_law)
    weights = jaxprice.forecast(test, eta_law).weights
    assert ((weights * far.means).sum(1) / test.distance_m).mean() == pytest.approx(1.037, abs=0.01)
    both = calibrate.backtest(test, eta_law).summary().iloc[0]
    with pytest.warns(jaxprice.DataWarning, match="knows ETAs"):
        blind = calibrate.backtest(test.drop(columns="eta_s"), eta_law).summary().iloc[0]
    assert both.crps_s < 0.6 * blind.crps_s
    assert [both.loss_ratio, blind.loss_ratio] == pytest.approx([1, 1], abs=0.12)


@pytest.mark.slow
def test_a_trip_without_an_eta_falls_back_and_pricing_reads_no_outcome(rides, eta_law):
    test = rides[1:200:2].reset_index(drop=True)
    mixed = jaxprice.price(
        test.assign(eta_s=test.eta_s.mask(test.index < 50), driven_m="far"), eta_law
    )
    with pytest.warns(jaxprice.DataWarning, match="knows ETAs"):
        assert_frame_equal(mixed[:50], jaxprice.price(test[:50].drop(columns="eta_s"), eta_law))
    assert_frame_equal(mixed[50:], jaxprice.price(test, eta_law)[50:])
    drawn = jaxprice.simulate(test, eta_law, draws=4000)
    assert drawn.premium.sum() == pytest.approx(
        jaxprice.price(test, eta_law).premium.sum(), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_forecasts_written_and_priced_again_give_the_laws_premiums(cli, rides, eta_law, name):
    jaxprice.save_model(eta_law, "model")
    rides[:50].to_csv("trips.csv")
    cli("price", "trips.csv", "-m", "model", "--components", "--strike-ratio", 1.1, "-o", name)
    assert_frame_equal(
        jaxprice.price(name), jaxprice.price(rides[:50], eta_law, strike_ratio=1.1), rtol=1e-12
    )
    edited = jaxprice.read_trips(name).assign(mean_s=5000.0)
    with pytest.raises(InputError, match=r"row 1, column 'mean_s'.* disagrees"):
        jaxprice.price(edited)


@pytest.mark.slow
def test_every_command_takes_real_fares(cli, rides, eta_law):
    jaxprice.save_model(eta_law, "model")
    rides[:200].assign(surge=np.linspace(1, 2, 200)).to_csv("trips.csv")
    given = ("trips.csv", "-m", "model", "--minimum-fare", 9)
    cli("optimize", *given, "--band", 0.2, "--premium", 0, "-o", "even.csv")
    assert pd.read_csv("even.csv").premium.abs().max() < 1e-8
    cli("optimize", *given, "--max-payout", 2, "--budget", 20, "-o", "book.csv")
    assert pd.read_csv("book.csv").premium.sum() == pytest.approx(20, rel=1e-4)
    member = json.loads(
        cli("quote", "membership", *given, "--max-payout", 2, "--strike", 1, "--json").stdout
    )
    assert member["premium"] == pytest.approx(60)
    for words in (
        "frontier -o out",
        "abuse -o out --members 50",
        "backtest --report r.html",
        "risk",
        "sensitivity",
    ):
        cli(*words.split(), *given, "--band", 0.2)
