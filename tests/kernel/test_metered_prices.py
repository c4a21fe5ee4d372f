"""Everything that prices, under a learned meter, against plain simulation of that meter."""

import json
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import time_or_distance
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, Distances, InputError, Metered, Mixture, products
from jaxprice.kernel import Bend, Error, Meter, Tariff

METER = Meter(
    Tariff(3.0, 0.1, 2.0),
    {"pace_1": Bend(0.5, 3.3), "distance_1": Bend(-0.4, 4.0), "duration_1": Bend(0.1, 15.0)},
    {"usual": Error(0.9, 0.0, 0.3, 0.5, -0.5), "stray": Error(0.1, -1.5, 1.0, 1.0, 0.0, 2.0)},
    typical_fare=12.0,
    typical_pace=0.18,
    typical_distance=3000.0,
    slices=15,
)
LAW = Mixture(np.array([0.7, 0.3]), np.array([750.0, 1000.0]), np.array([90.0, 200.0]) ** 2)
DRIVEN = Distances(np.array([4000.0, 4400.0]), np.array([200.0, 500.0]) ** 2, np.array([0.3, 0.6]))


def simulated(distance, count=2_000_000):
    """Durations and fares under `LAW` and `METER`, written out without the library."""
    random = np.random.default_rng(0)
    part, (first, second, third) = (random.random(count) > 0.7) * 1, random.normal(size=(3, count))
    minutes = (LAW.means[part] + LAW.variances[part] ** 0.5 * first) / 60
    km = distance / 1000 if np.isscalar(distance) else None
    if km is None:
        mean, variance, rho = (x[part] for x in distance)
        km = (mean + variance**0.5 * (rho * first + (1 - rho**2) ** 0.5 * second)) / 1000
    fare = 3 + 0.1 * minutes + 2 * km + 0.5 * np.maximum(minutes - 3.3 * km, 0)
    fare += 0.1 * np.maximum(minutes - 15, 0) - 0.4 * np.maximum(km - 4, 0)
    stray = random.random(count) < 1 / (1 + 9 * np.exp(2 - 2 * (km / 3) ** 0.5))
    return 60 * minutes, fare + np.where(
        stray,
        (third - 1.5) * fare / 12,
        0.3 * third * (fare / 12 / (minutes / km / 3).clip(1 / 3, 3)) ** 0.5,
    )


@pytest.mark.parametrize("distance", [4200.0, DRIVEN], ids=["planned", "driven"])
def test_the_premium_under_each_term(strict, distance):
    (seconds, fare), metered = simulated(distance), Metered(distance, METER)

    def premium(strike, **terms):
        return float(jaxprice.mixture_premium(LAW, metered, strike, **terms))

    assert premium(13.0) == pytest.approx((fare - 13).clip(0).mean(), rel=0.005)
    over = np.maximum(1.5 * fare, 19) - 20
    paid = np.exp(-5000 * seconds / 31_536_000) * over.clip(0, 3) * (over >= 20 * np.expm1(0.03))
    terms = {"surge": 1.5, "minimum_fare": 19.0, "max_payout": 3.0, "zeta": 0.03, "rate": 5000.0}
    assert premium(20.0, **terms) == pytest.approx(paid.mean(), rel=0.01)
    inside = (fare - 12) * (np.abs(fare - 12) <= 2.4)
    assert premium(12.0, band=0.2) == pytest.approx(inside.mean(), rel=0.01)


@pytest.mark.parametrize("seconds", [700.0, 800.0, 900.0])
def test_a_sharp_bend_under_an_uncertain_distance(seconds):
    first, second = np.random.default_rng(0).normal(size=(2, 2_000_000))
    fare = time_or_distance(seconds * (1 + 0.18 * first), 4000 + 240 * first + 320 * second)
    bends, errors = {"pace_1": Bend(0.6, 10 / 3)}, {"usual": Error(1.0, 0.0, 0.0, 0.0, 0.0)}
    meter = replace(METER, tariff=Tariff(3.0, 0.0, 2.0), bends=bends, errors=errors)
    driven = Distances(*np.array([[4000.0], [400.0**2], [0.6]]))
    law = Mixture.normal(seconds, (0.18 * seconds) ** 2)
    found = jaxprice.mixture_premium(law, Metered(driven, meter), fare.mean())
    assert found == pytest.approx((fare - fare.mean()).clip(0).mean(), rel=0.015)


def test_invalid_rows_are_nan_and_no_tariff_is_an_error():
    metered = Metered(np.array([4e3, -1, np.nan]), METER)
    assert list(np.isnan(jaxprice.mixture_premium(LAW, metered, 13.0))) == [False, True, True]
    with pytest.raises(InputError, match="give a tariff"):
        jaxprice.mixture_premium(LAW, 4e3, 13.0)


@pytest.mark.slow
def test_greeks_are_the_premiums_differences(x64):
    metered = Metered(4200.0, replace(METER, slices=3))

    def premium(strike=13.0, shift=0.0, zeta=0.02):
        law = LAW._replace(means=LAW.means + shift)
        return float(jaxprice.mixture_premium(law, metered, strike, zeta=zeta))

    found = jaxprice.mixture_greeks(LAW, metered, 13.0, zeta=0.02)
    assert_allclose(found.d_strike, (premium(13.001) - premium(12.999)) / 0.002, rtol=1e-4)
    assert_allclose(found.d_mean, (premium(shift=0.1) - premium(shift=-0.1)) / 0.2, rtol=1e-4)
    assert_allclose(found.d_zeta, (premium(zeta=0.0201) - premium(zeta=0.0199)) / 2e-4, rtol=1e-4)
    curvature = (premium(13.01) - 2 * premium() + premium(12.99)) / 1e-4
    assert_allclose(found.d2_strike, curvature, rtol=1e-3)


def charged(trips):
    random = np.random.default_rng(0)
    fare = time_or_distance(trips.duration_s.values, trips.distance_m.values, random)
    return trips.assign(fare=np.maximum(fare, 9).round(2))


@pytest.fixture(scope="module")
def law(shocked):
    past = charged(shocked[shocked.start_time < "2024-05-13"])
    return calibrate.fit(past, fare="fare").law


@pytest.fixture(scope="module")
def trips(shocked):
    return charged(shocked[shocked.start_time >= "2024-05-13 02:00"][:300])


@pytest.mark.slow
def test_the_pure_function_has_gradients_in_the_meter_and_runs_in_float32(x64, law, trips):
    batch, quotes = jaxprice.encode(trips, law), jaxprice.price(trips, law)
    followed = law.live.meter
    tables = followed.tables

    def total(fitted):
        meter = followed._replace(tables=tables._replace(meters=fitted))
        own = replace(law, live=replace(law.live, meter=meter))
        return jaxprice.price_arrays(own, batch, strike=quotes.strike.values)["premium"].sum()

    value, slope = jax.jit(jax.value_and_grad(total))(tables.meters)
    assert_allclose(value, quotes.premium.sum(), rtol=1e-9)
    fitted, tariff = tables.meters, tables.meters.tariff
    low, high = (
        total(replace(fitted, tariff=tariff._replace(base=tariff.base + x))) for x in (-1e-4, 1e-4)
    )
    assert_allclose(slope.tariff.base.sum(), (high - low) / 2e-4, rtol=1e-5)
    narrow = jaxprice.price(trips, law, precision="float32")
    assert_allclose(narrow.premium, quotes.premium, rtol=2e-3, atol=1e-5)
    jax.export.export(jax.jit(total), platforms=("cpu", "cuda", "tpu"))(fitted)


@pytest.mark.slow
def test_a_callers_jit_takes_many_trips_in_tiles_with_the_same_quotes(x64, law, trips, monkeypatch):
    monkeypatch.setattr("jaxprice.pricing.arrays._METERED_TRIPS", 47)
    found = jax.jit(jaxprice.price_arrays)(law, jaxprice.encode(trips, law))
    assert_allclose(found["premium"], jaxprice.price(trips, law).premium, rtol=1e-9)


@pytest.mark.slow
def test_simulation_risk_and_sensitivities_agree_with_the_price(law, trips):
    quotes = jaxprice.price(trips, law)
    drawn = jaxprice.simulate(trips, law, draws=4000)
    assert drawn.premium.sum() == pytest.approx(quotes.premium.sum(), rel=0.01)
    book = trips.assign(strike=quotes.strike.values)
    slower, faster = (jaxprice.price(book, law, slower=x).premium.sum() for x in (1e-3, -1e-3))
    slope = jaxprice.sensitivity(book, law).d_slower.sum()
    assert slope == pytest.approx((slower - faster) / 2e-3, rel=1e-3)

    day = jaxprice.risk(book, law, by="all").iloc[0]
    at_midnight = (trips.start_time - pd.Timestamp("2024-05-13")).dt.total_seconds()
    sold = jaxprice.price(book.assign(lead_s=at_midnight), law)
    assert day.premium == pytest.approx(sold.premium.sum(), rel=1e-6)
    weights, means, variances = jaxprice.forecast(trips, law)
    random, rows = np.random.default_rng(1), np.arange(len(trips))
    part = (random.random((4000, len(trips), 1)) > weights.cumsum(1)[:, :-1]).sum(-1)
    seconds = random.normal(means[rows, part], variances[rows, part] ** 0.5)
    fares = time_or_distance(seconds, trips.distance_m.values + 0 * seconds, random).clip(9)
    totals = (fares - quotes.strike.values).clip(0).sum(1)
    assert day.independent_payout_sd == pytest.approx(totals.std(), rel=0.05)
    assert day.payout_sd > 1.5 * day.independent_payout_sd


@pytest.mark.slow
def test_products_need_no_tariff(law, trips):
    duration, distance = jaxprice.forecast(trips, law), jaxprice.forecast_distance(trips, law)
    quotes = jaxprice.price(trips, law)
    strike, status = products.strike_for(duration, distance, share=0.01)
    assert not status.any()
    solved = jaxprice.mixture_premium(duration, distance, strike)
    assert_allclose(solved, 0.01 * quotes.expected_fare, rtol=1e-6)
    best = products.optimize_strikes(duration, distance, budget=50.0)
    assert jaxprice.mixture_premium(duration, distance, best.book.strike).sum() == pytest.approx(50)

    rides = products.Rides.of(trips, law)
    quote = products.membership(rides, 14.0, count=30)
    months = products.simulate_months(jax.random.key(0), rides, 14.0, count=30, members=20_000)
    paid = np.asarray(months.payout).sum(1)
    assert_allclose([quote.premium, quote.payout_sd], [paid.mean(), paid.std()], rtol=0.02)
    assert_allclose(products.cap_for_fee(rides, quote.premium, count=30).value, 14, rtol=1e-6)
    cost = products.fixed_discount(rides, 12.0, count=30).expected
    assert cost == pytest.approx(30 * np.minimum(months.fare, 12).mean(), rel=0.003)


@pytest.mark.slow
def test_routes_learn_a_meter_and_their_edges_simulate_under_it(city):
    tariff, by_trip = Tariff(2.0, 0.5, 1.0), city.groupby("trip_id")
    totals = (by_trip[x].transform("sum") for x in ("duration_s", "length_m"))
    law = calibrate.fit(city.assign(paid=tariff.fare(*totals)), "route", fare="paid").law
    trips = city[city.trip_id < 20]
    ours, given = (
        jaxprice.simulate(trips, law, sampler="full", **x) for x in ({}, {"tariff": tariff})
    )
    assert_frame_equal(ours, given, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "price --greeks --scheduler local -o quotes",
        "optimize --cvar-limit 2 --segment-by length -o out.csv",
        "optimize --band 0.2 --premium 0 -o out.csv",
        "frontier -o plots",
        "abuse --members 50",
        "quote scheduled --at 2024-05-14T08:00",
    ],
)
def test_commands_say_that_they_used_the_meter(cli, law, trips, command):
    jaxprice.save_model(law, "model")
    trips.to_parquet("trips.parquet")
    with warnings.catch_warnings(action="ignore"):
        said = cli(*command.split(), "trips.parquet", "-m", "model", "--json")
    assert json.loads(said.stdout)["tariff_source"] == "the meter learned from fares"
    if "--scheduler" in command:
        found = pd.read_parquet("quotes")
        assert_allclose(found.premium, jaxprice.price(trips, law).premium, rtol=1e-9)


@pytest.mark.slow
def test_components_warn_that_they_leave_out_the_meter(law, trips):
    with pytest.warns(DataWarning, match="leaves out the learned meter"):
        jaxprice.price(trips, law, components=True)
