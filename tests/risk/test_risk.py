"""A book's risk and sensitivities under shared shocks."""

import json
from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from brute_force import durations, regimes
from made_up import taxis
from numpy.testing import assert_allclose
from scipy import stats

import calibrate
import jaxprice
from calibrate.backtesting import bands_held
from jaxprice import Mixture, products
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.risk.scores import cvar

DAY = pd.Timestamp("2024-05-15")


def every_ride(book, law, strike, draws):
    """Totals from the city's factors, stepped from ride to ride, and a draw of each ride."""
    random, (hours, sd, _) = np.random.default_rng(0), law.live.dynamics
    lead = (book.start_time - DAY).dt.total_seconds().to_numpy()
    forecast, shocks = (
        f(book.assign(lead_s=lead), law) for f in (jaxprice.forecast, jaxprice.shocks_of)
    )
    belief = law.live.news.city
    factors = random.multivariate_normal(np.zeros(4), belief.covariance, draws)
    waits = (
        np.diff(book.start_time.map(pd.Timestamp.timestamp), prepend=law.live.time / 1000) / 3600
    )
    total, regime = np.zeros(draws), regimes(random, draws)
    for i, (weights, means, variances) in enumerate(zip(*forecast, strict=True)):
        kept = np.exp(-waits[i] / hours)
        factors = kept * factors + np.sqrt(1 - kept**2) * sd * random.standard_normal((draws, 4))
        k = random.choice(3, draws, p=weights)
        score = factors.sum(1) / factors.sum(1).std()
        duration = durations(random, means[k], variances[k], regime * shocks.sd[i], score)
        total += (QUEBEC.fare(duration, book.distance_m[i]) - strike[i]).clip(0)
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rides", "ratio", "draws"), [(20, 1.0, 100_000), (300, 1.15, 100_000), (2500, 1.0, 20_000)]
)
def test_the_distribution_is_that_of_simulating_every_ride(live_law, rides, ratio, draws):
    book = taxis(rides, 1, seed=3, first=DAY)
    book["strike"] = ratio * QUEBEC.fare(book.true_mean, book.distance_m)
    found = jaxprice.risk(book, live_law, quantiles=[0.025, 0.5, 0.975], draws=100_000).iloc[0]
    truth = every_ride(book, live_law, book.strike, draws)
    expected = [truth.mean(), truth.std(), cvar(truth), *np.quantile(truth, [0.025, 0.5, 0.975])]
    names = ["premium", "payout_sd", "cvar_95", "q0.025", "q0.5", "q0.975"]
    assert_allclose(found[names].astype(float), expected, atol=0.12 * truth.std(), rtol=0.01)
    assert found.payout_sd == pytest.approx(truth.std(), rel=0.04)
    assert 0 < found.cvar_95_se < 0.08 * found.payout_sd
    assert found.independent_payout_sd < found.payout_sd


def test_the_mean_is_the_premium_as_known_at_the_periods_start(live_law, shocked):
    week = shocked[shocked.start_time.between("2024-05-20", "2024-05-27")]
    lead = (week.start_time - pd.Timestamp("2024-05-20")).dt.total_seconds()
    quotes = jaxprice.price(
        week.assign(lead_s=lead), live_law, history=shocked, zeta=0.02, slower=-0.05
    )
    for by in ("week", "all"):
        found = jaxprice.risk(week, live_law, by=by, history=shocked, zeta=0.02, slower=-0.05)
        assert (found.period[0], found.trips[0]) == (pd.Timestamp("2024-05-20"), len(week))
        assert found.premium[0] == pytest.approx(quotes.premium.sum(), rel=1e-10)


@pytest.mark.parametrize("rides", [25, 3000])
def test_contributions_add_up_and_follow_the_exposure(live_law, rides):
    book = taxis(rides, 1, seed=4, first=DAY)
    book["strike"] = QUEBEC.fare(book.true_mean, book.distance_m) * np.where(book.origin == 2, 9, 1)
    parts = jaxprice.risk(book, live_law, contributions="origin").set_index("origin")
    assert parts.cvar_95.sum() == pytest.approx(jaxprice.risk(book, live_law).cvar_95[0], rel=1e-9)
    assert parts.cvar_95[2] == pytest.approx(0, abs=1e-9)
    assert (parts.cvar_95 > parts.premium).drop(2).all()


@pytest.mark.slow
def test_bands_hold_on_a_city_with_known_shocks(live_law):
    trips = taxis(150 * 380, 150, seed=9, shocks=0.06, first=DAY)
    held = bands_held(calibrate.backtest(trips, live_law, live=True).book("distance"))
    assert held.band_95.between(0.9, 0.995).all()
    assert held.band_50.between(0.4, 0.62).all()
    assert (held.independent_95 < 0.85).all()


def test_the_command_streams_and_a_model_without_shocks_is_refused(cli, live_law):
    book = taxis(3000, 2, seed=3, first=DAY)
    book.sample(frac=1, random_state=0).to_csv("book.csv")
    jaxprice.save_model(live_law, "model")
    said = cli(
        "risk",
        "book.csv",
        "-m",
        "model",
        "-o",
        "r.csv",
        "--chunk-rows",
        700,
        "--json",
        "--contributions",
        "c.csv",
    )
    found, whole = pd.read_csv("r.csv"), jaxprice.risk(book, live_law)
    assert list(found)[:7] == [
        "period",
        "trips",
        "premium",
        "payout_sd",
        "cvar_95",
        "q0.025",
        "q0.975",
    ]
    assert list(found.period) == ["2024-05-15", "2024-05-16"]
    assert_allclose(found.iloc[:, 1:], whole.iloc[:, 1:], rtol=1e-9)
    assert_allclose(pd.read_csv("c.csv").groupby("period").cvar_95.sum(), found.cvar_95)
    assert json.loads(said.stdout)["trips"] == 3000
    with pytest.raises(jaxprice.InputError, match="no traffic"):
        jaxprice.risk(book, replace(live_law, live=None))


@pytest.mark.parametrize("name", ["population", "route", "mixture", "distance"])
def test_sensitivities_add_up_to_slowing_everything(city, taxi_trips, law_of, name):
    trips, law = taxi_trips if name == "distance" else city, law_of(name)
    up, down = (jaxprice.price(trips, law, slower=x, zeta=0.01) for x in (1e-4, -1e-4))
    assert (up.strike == down.strike).all()
    slope = (up.premium - down.premium) / 2e-4
    for by in ["edge", "origin", "destination", "hour"][name == "distance" :]:
        found = jaxprice.sensitivity(trips, law, by=by, zeta=0.01)
        assert found.d_slower.sum() == pytest.approx(slope.sum(), rel=1e-5)
    by_hour = slope.groupby(taxi_trips.start_time.dt.hour).agg(["sum", "size"])
    assert_allclose(found.sort_values("hour")[["d_slower", "trips"]], by_hour, rtol=1e-4)


def test_sensitivities_to_routes_and_rates_are_finite_differences(taxi_trips, law_of):
    law, trips = law_of("distance"), taxi_trips.assign(surge=1.5)
    found = jaxprice.sensitivity(trips, law, tariff=QUEBEC).sum()
    duration, strike = jaxprice.forecast(trips, law), jaxprice.price(trips, law).strike.to_numpy()

    def total(longer=1.0, **more):
        tariff = QUEBEC._replace(**{k: getattr(QUEBEC, k) + x for k, x in more.items()})
        stretched = duration._replace(
            means=longer * duration.means, variances=longer**2 * duration.variances
        )
        metres = longer * trips.distance_m.to_numpy()
        with jax.enable_x64(True):
            return (
                jaxprice.mixture_premium(stretched, metres, strike, tariff=tariff, surge=1.5)
                .sum()
                .item()
            )

    assert found.d_longer == pytest.approx((total(1 + 1e-7) - total()) / 1e-7, rel=1e-4)
    for name in QUEBEC._fields:
        assert found[f"d_{name}"] == pytest.approx(
            (total(**{name: 1e-7}) - total()) / 1e-7, rel=1e-4
        )


def test_a_cap_at_a_fares_quantile_is_passed_as_often_as_it_should_be(taxi_trips, law_of):
    law, trips = law_of("distance"), taxi_trips.assign(surge=1.5)
    quotes = jaxprice.price(trips, law, fare_quantiles=[0.2, 0.9], minimum_fare=9.0)
    assert quotes["q0.2_fare"].min() == 9
    for level in (0.2, 0.9):
        caps = quotes[f"q{level}_fare"].to_numpy()
        chance = jaxprice.price(trips.assign(strike=caps), law).exercise_probability
        assert_allclose(chance[caps > 9], 1 - level, rtol=1e-6)


def test_an_edges_sensitivity_is_that_of_slowing_it_in_the_law(city, law_of):
    law = replace(law_of("route"), live=None)
    top = jaxprice.sensitivity(city, law).iloc[0]
    quotes = jaxprice.price(city, law)
    on_edge = (law.network.edges.ids.to_numpy() == top.edge_id).argmax() == law.network.edge_of_turn
    slowed = replace(law, pace_mean=law.pace_mean * (1 + 1e-5 * on_edge[:, None]))
    growth = jaxprice.price(city, slowed).mean_s / quotes.mean_s
    moved = jaxprice.premium(
        quotes.mean_s * growth,
        quotes.variance_s2 * growth**2,
        quotes.distance_m,
        quotes.strike,
        tariff=QUEBEC,
    )
    assert top.d_slower == pytest.approx((moved - quotes.premium).sum() / 1e-5, rel=1e-3)
    assert top.trips == city[city.edge_id == top.edge_id].trip_id.nunique()


@pytest.mark.parametrize("name", ["population", "route", "mixture", "distance"])
@pytest.mark.slow
def test_grad_goes_straight_through_a_fitted_law(city, taxi_trips, law_of, model_of, name):
    law = jaxprice.load_model(model_of(name))
    arrays = law.encode(taxi_trips[:20] if name == "distance" else city[city.trip_id < 20])

    def total(law):
        return jaxprice.mixture_premium(law.forecast(arrays), 2e3, 6.0, tariff=QUEBEC).sum()

    slopes = jax.jit(jax.grad(total))(law)
    assert type(slopes) is type(law_of(name))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))
    assert any(np.abs(x).max(initial=0) > 0 for x in jax.tree.leaves(slopes))


def test_a_memberships_loading_counts_what_its_rides_share():
    shared, own = 0.03, 150.0
    law = Mixture.normal(np.array([1000.0]), np.array([own**2 + (1000 * shared) ** 2]))
    rides, strike = products.Rides(law, np.array([8e3]), np.ones(1)), QUEBEC.fare(1000, 8e3)
    random = np.random.default_rng(0)
    times = 1000 * (
        1 + shared * random.standard_normal((40_000, 1))
    ) + own * random.standard_normal((40_000, 60))
    truth = (QUEBEC.fare(times, 8e3) - strike).clip(0).sum(1).std()
    found = products.membership(rides, strike, count=60, tariff=QUEBEC, shared_variance=shared**2)
    assert found.payout_sd == pytest.approx(truth, rel=0.04)
    assert products.membership(rides, strike, count=60, tariff=QUEBEC).payout_sd < 0.7 * truth


def test_rides_share_more_when_they_are_close_in_time(live_law, shocked):
    at_once, a_month = (
        products.Rides.of(shocked[:50], live_law, days=x, lead=86_400) for x in (1, 30)
    )
    assert at_once.shared_variance(live_law) == pytest.approx(0.06**2, rel=0.35)
    assert 0 < a_month.shared_variance(live_law) < 0.5 * at_once.shared_variance(live_law)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.5, 0.1])
def test_a_cvar_limit_holds_on_fresh_draws(live_law, limit):
    book = taxis(300, 1, seed=3, first=DAY)
    law = jaxprice.forecast(book, live_law)
    found = products.optimize_strikes(
        law, book.distance_m.to_numpy(), tariff=QUEBEC, cvar_limit=limit
    )
    random = np.random.default_rng(7)
    k = (random.random((20_000, 300, 1)) > law.weights.cumsum(1)).sum(-1).clip(max=2)
    times = stats.norm(law.means[range(300), k], law.variances[range(300), k] ** 0.5).rvs(
        random_state=random
    )
    paid = (QUEBEC.fare(times, book.distance_m.to_numpy()) - found.book.strike).clip(0)
    assert 0.93 * limit < cvar(paid - found.book.premium) <= limit
    assert 0.93 * limit < found.cvar <= limit


@pytest.mark.slow
def test_a_limit_on_the_whole_book_holds_in_its_risk(live_law):
    book = taxis(1500, 1, seed=3, first=DAY)
    book["lead_s"] = (book.start_time - DAY).dt.total_seconds()
    law, shocks = jaxprice.forecast(book, live_law), jaxprice.shocks_of(book, live_law)
    given = (law, book.distance_m.to_numpy())
    line = products.frontier(*given, tariff=QUEBEC, strike_ratios=[1.0, 1.1], shocks=shocks)
    limit = line.book_cvar_95.mean()
    strike = products.optimize_strikes(
        *given, tariff=QUEBEC, shocks=shocks, book_cvar_limit=limit
    ).book.strike
    found = jaxprice.risk(
        book.drop(columns="lead_s").assign(strike=strike), live_law, seed=5, draws=40_000
    )
    assert 0.9 * limit < (found.cvar_95 - found.premium)[0] <= limit


@pytest.mark.slow
def test_shocks_grow_when_a_city_turns_wilder_than_its_training(live_law):
    wild = taxis(360 * 380, 360, seed=5, shocks=0.12, first=pd.Timestamp("2024-05-14"))
    assert live_law.live.news.volatility < 1.25
    end = wild.start_time + pd.to_timedelta(wild.duration_s, "s")
    wild, law, sizes = wild.iloc[np.argsort(end, kind="stable")], live_law, []
    for first, last in pairwise([0, *range(90, 361, 45)]):  # in days
        law = jaxprice.update(law, wild[380 * first : 380 * last])
        sizes.append(law.live.news.volatility)
    assert np.mean(sizes) == pytest.approx(2, rel=0.25)


@pytest.mark.slow
def test_single_precision_gives_the_same_risk(live_law):
    book = taxis(3000, 2, seed=3, first=DAY)
    double, single = (jaxprice.risk(book, live_law, precision=x) for x in ("float64", "float32"))
    assert_allclose(single.premium, double.premium, rtol=1e-4)
    assert (abs(single.cvar_95 - double.cvar_95) < 3 * double.cvar_95_se).all()
    assert (single.premium != double.premium).all()
