"""Several rates in one city, against the tariff that made the fares."""

import json

import numpy as np
import pandas as pd
import pytest
from made_up import MONDAY, taxis
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from calibrate.rates import fit_rates
from jaxprice import Tariff
from jaxprice.kernel import Contract, Error, Fixed, Meter
from jaxprice.meters import Charges, Fares, follow_fares
from jaxprice.meters.mix import Mix
from jaxprice.meters.scopes import as_tables, from_tables, last_including, number_among, scope_of
from jaxprice.risk.losses import book_losses

BASIC, VAN = Tariff(2.5, 0.45, 1.4), Tariff(6.0, 0.5, 2.6)
NIGHT_SURCHARGE, VAN_MINIMUM, TO_AIRPORT = 3.0, 20.0, 35.0
LATER = MONDAY + pd.Timedelta(days=21)


def city(days, *, first=MONDAY, seed=0, night=NIGHT_SURCHARGE):
    """A surcharge at night, vans with their own tariff and minimum, and a flat fare to zone 5."""
    trips = taxis(500 * days, days, seed=seed, first=first)
    is_van = np.random.default_rng([seed, 1]).random(len(trips)) < 0.2
    clock = trips.start_time.dt.hour + trips.start_time.dt.minute / 60
    is_night, is_flat = (clock >= 21.5) | (clock < 6), (trips.destination == 5) & (trips.origin < 2)
    basic, van = (x.fare(trips.duration_s, trips.distance_m) for x in (BASIC, VAN))
    rate = np.select([is_flat, is_van, is_night], ["flat", "van", "night"], "day")
    fares = [TO_AIRPORT, van.clip(VAN_MINIMUM), basic + night]
    charged = np.select([is_flat, is_van, is_night], fares, basic).round(2)
    return trips.assign(vehicle=np.where(is_van, "van", "car"), rate=rate, charged=charged)


@pytest.fixture(scope="module")
def fitted():
    return calibrate.fit(city(21), fare="charged", features="vehicle")


def sold(law, trips):
    quotes = jaxprice.price(trips, law, history=trips)
    paid = (trips.charged - quotes.strike).clip(0)
    return trips.assign(paid=paid, premium=quotes.premium, expected=quotes.expected_fare)


def loss_ratios(sales, by):
    sums = sales.groupby(by)[["paid", "premium"]].sum()
    return sums.paid / sums.premium


def test_a_scope_is_found_among_noise_and_none_in_noise_alone():
    random = np.random.default_rng(0)
    codes = {k: random.integers(0, size, 20_000) for k, size in {"a": 40, "b": 7, "c": 200}.items()}
    inside, by_chance = np.isin(codes["a"], [3, 30]) & (codes["b"] < 2), random.random(20_000) < 0.3
    found = scope_of(codes, inside | by_chance)
    assert {k: np.flatnonzero(x).tolist() for k, x in found.items()} == {"a": [3, 30], "b": [0, 1]}
    assert scope_of(codes, by_chance) == {}


def test_tables_place_trips_as_their_scopes_do():
    random = np.random.default_rng(0)
    codes = {"a": random.integers(0, 9, 500), "b": random.integers(0, 5, 500)}
    first, second = {"a": np.array([0.0, 1, 1, 0])}, {"b": np.array([1.0, 0])}
    lists = [[], [first], [first, second | {"a": np.array([1.0, 1, 0])}]]
    a, b = codes.values()
    both = np.select([(b == 0) & (a < 2), (a == 1) | (a == 2)], [2, 1])
    tables = as_tables(lists)
    for card, expected in enumerate([0 * a, (a == 1) | (a == 2), both]):
        assert_array_equal(last_including(tables, np.full(500, card), codes), expected)
        assert_array_equal(number_among(from_tables(tables, card), codes, 500), expected)


@pytest.mark.slow
def test_a_fit_finds_each_rate_and_says_so(fitted):
    rates = pd.DataFrame(fitted.fares.rates).set_index("applies_to")
    charges = rates[list(Tariff._fields)].astype(float)
    assert len(rates) == 4
    assert_allclose(charges.loc["other trips"], BASIC, rtol=0.01)
    assert_allclose(
        charges.loc["vehicle is car; 21:30 to 06:00"], BASIC._replace(base=5.5), rtol=0.01
    )
    assert_allclose(charges.loc["vehicle is van"], VAN, rtol=0.01)
    assert rates.minimum.dropna().to_dict() == {"vehicle is van": VAN_MINIMUM}
    assert rates.flat_fare.dropna().to_dict() == {"from 0, 1; to 5": TO_AIRPORT}


@pytest.mark.slow
def test_each_rate_is_fairly_priced_and_a_flat_fare_needs_no_premium(fitted):
    sales = sold(fitted.law, city(28, first=LATER, seed=1))
    assert_allclose(loss_ratios(sales, "rate")[["day", "night", "van"]], 1, atol=0.1)
    flat = sales[sales.rate == "flat"]
    assert_allclose(flat.expected, TO_AIRPORT, rtol=0.005)
    assert flat.premium.max() < 0.005 * TO_AIRPORT


@pytest.mark.slow
def test_a_change_in_one_rate_leaves_the_others_alone(fitted):
    steady, raised = (sold(fitted.law, city(7, first=LATER, seed=1, night=x)) for x in (3.0, 5.0))
    change = (raised.expected - steady.expected)[raised.start_time > LATER + pd.Timedelta(days=3)]
    assert_allclose(change[raised.rate == "night"], 2, atol=0.05)
    assert_allclose(change[raised.rate != "night"], 0, atol=0.02)


def with_new_rates(trips):
    """With a class at thrice the basic fare, and a flat fare from zone 3 to zone 4."""
    is_flat = (trips.origin == 3) & (trips.destination == 4)
    is_new = (trips.trip_id % 10 == 0) & (trips.rate != "flat") & ~is_flat
    dearer = 3 * BASIC.fare(trips.duration_s, trips.distance_m)
    return trips.assign(
        vehicle=trips.vehicle.mask(is_new, "limousine"),
        rate=np.select([is_flat, is_new], ["new flat", "new class"], trips.rate),
        charged=np.select([is_flat, is_new], [27.0, dearer.round(2)], trips.charged),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")
def test_updates_find_a_new_class_and_a_new_flat_fare(fitted, tmp_path):
    trips = with_new_rates(city(21, first=LATER, seed=1))
    late = trips.start_time > LATER + pd.Timedelta(days=7)
    sales = sold(fitted.law, trips)[late]
    assert_allclose(loss_ratios(sales, "rate")[["day", "new class"]], 1, atol=0.2)
    assert_allclose(sales.expected[sales.rate == "new flat"], 27, rtol=0.02)

    known, asked = trips[~late], trips[late][50:300]
    jaxprice.save_model(jaxprice.update(fitted.law, known[:900]), tmp_path / "model")
    stepped = jaxprice.update(jaxprice.load_model(tmp_path / "model"), known[900:])
    replayed = jaxprice.price(asked, fitted.law, history=known)
    assert_frame_equal(jaxprice.price(asked, stepped), replayed, rtol=1e-9)


def uncertain(trips, seed):
    """Some short rides are booked by app, for 15 at least. In zone 2, some are not metered."""
    random = np.random.default_rng(seed)
    fare, (by_app, agreed) = (
        BASIC.fare(trips.duration_s, trips.distance_m),
        random.random((2, len(trips))),
    )
    agreed = (agreed < 0.3) & (trips.origin == 2)
    fare = fare.mask(by_app < 0.3, fare.clip(15)).mask(
        agreed, random.lognormal(3.2, 0.5, len(trips))
    )
    return trips.assign(charged=fare.round(2), duration_s=trips.duration_s.mask(agreed, 5.0))


@pytest.mark.slow
def test_a_rate_that_is_uncertain_is_priced_by_its_odds():
    law = calibrate.fit(uncertain(taxis(12_000, 21), 0), fare="charged", refine=False).law
    sales = sold(law, uncertain(taxis(24_000, 21, seed=1, first=LATER), 1))
    assert_allclose(loss_ratios(sales, sales.origin == 2), 1, atol=0.1)
    elsewhere = sales[sales.origin != 2]
    assert_allclose(loss_ratios(elsewhere, pd.qcut(elsewhere.distance_m, 3, False)), 1, atol=0.15)


@pytest.mark.slow
def test_the_summary_and_the_report_show_the_rates(cli, tmp_path):
    trips = city(24).assign(vehicle=lambda x: x.vehicle.replace("van", "<b>van"))
    trips[:10_000].to_parquet("past.parquet")
    trips[10_000:].to_parquet("new.parquet")
    said = cli(
        "fit", "past.parquet", "-o", "m", "--fare", "charged", "--feature", "vehicle", "--json"
    )
    assert "vehicle is <b>van" in [x["applies_to"] for x in json.loads(said.stdout)["rates"]]
    cli("backtest", "new.parquet", "-m", "m", "--report", "report.html")
    assert "vehicle is &lt;b&gt;van" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("sd", [0.0, 0.25])
def test_the_sd_of_a_days_mix_is_recovered_under_a_weekly_pattern(sd):
    random, mix, odds = np.random.default_rng(0), Mix.none(), np.full(4000, 0.05)
    for day in range(300):
        shift = sd * random.normal() + 0.4 * (day % 7 > 4)
        mix = mix.after(day, odds, random.random(4000) < 0.05 / 1.05 * (1 + shift / 1.05))
    assert mix.sd == pytest.approx(sd, abs=0.04)


def with_days_of_flat_fares(trips, seed):
    """Trips to zone 5 pay a flat fare by a chance that changes from day to day."""
    random, day = np.random.default_rng(seed), (trips.start_time - MONDAY).dt.days
    chance = (0.3 + 0.3 * 0.7 * 0.4 * random.normal(size=400))[day]
    is_flat = (trips.destination == 5) & (random.random(len(trips)) < chance)
    return trips.assign(
        charged=BASIC.fare(trips.duration_s, trips.distance_m).mask(is_flat, 70).round(2)
    )


@pytest.mark.slow
def test_risk_learns_that_a_days_rides_share_their_mix_of_rates():
    trips = with_days_of_flat_fares(taxis(70_000, 70), 0)
    law = calibrate.fit(trips[:69_000], fare="charged", refine=False).law
    assert law.meter.card.mix_sd == pytest.approx(0.4, abs=0.1)
    day = jaxprice.risk(taxis(1000, 1, first=MONDAY + pd.Timedelta(days=70)), law).iloc[0]
    assert day.payout_sd > 2 * day.independent_payout_sd


@pytest.mark.parametrize("rides", [30, 400])
def test_a_books_losses_under_a_shared_mix_agree_with_simulation(rides):
    """Over two days, a fare of about 12 is instead a flat 40 by a chance of about a fifth."""
    errors, flat = {"usual": Error(1.0, 0.0, 0.0, 0.0, 0.0)}, {"flat": Fixed(0.25, 40.0, 0.0)}
    meter = Meter(Tariff(2.0, 1.0, 0.0), {}, errors, 12.0, 0.2, 3000.0, fixed=flat, mix_sd=0.4)
    ones, day = np.ones(rides), np.arange(rides) % 2
    contract = Contract.of(jaxprice.Metered(3000 * ones, meter), 13.0, None)
    forecast = jaxprice.Mixture.normal(600 * ones, 120**2 * ones)
    found = book_losses(forecast, contract, jaxprice.Shocks(0 * ones, 48 * day, np.eye(96)), 0)

    random = np.random.default_rng(1)
    chance = 0.2 + 0.2 * 0.8 * 0.4 * (random.gamma(4, 0.5, (20_000, 2)) - 2)[:, day]
    fares = np.where(random.random(chance.shape) < chance, 40, random.normal(12, 2, chance.shape))
    paid = (fares - 13).clip(0).sum(1)
    assert abs(found.mean()) < 0.03 * paid.std()
    assert found.std() == pytest.approx(paid.std(), rel=0.03)
    assert np.quantile(found, 0.975) == pytest.approx(
        np.quantile(paid - paid.mean(), 0.975), rel=0.06
    )


def as_fares(trips):
    clock = trips.start_time.dt
    codes = {"half hour": 2 * clock.hour + clock.minute // 30, "class": trips.vehicle == "van"}
    codes = {
        k: np.asarray(x, int) for k, x in (codes | dict(trips[["origin", "destination"]])).items()
    }
    sizes = (np.asarray(trips[name], float) for name in ("duration_s", "distance_m", "charged"))
    charges = Charges(*sizes, np.ones(len(trips)), np.zeros(len(trips)))
    return Fares(charges, codes, *charges[:2])


def errors_by_rate(card):
    trips = city(9, seed=99)
    placed = card.placed(as_fares(trips))
    fare = np.where(placed.is_flat, trips.charged, placed.reading)
    return (trips.charged - fare).abs().groupby(trips.rate).mean()


@pytest.mark.slow
@pytest.mark.parametrize(("days", "seed"), [(1, 4), (5, 1), (9, 0)])
def test_a_few_days_show_each_rate_and_no_other(days, seed):
    card = fit_rates(as_fares(city(days, seed=seed)), "charged", 0, days)[0].card()
    assert (len(card.meters), [x.mean for x in card.flats]) == (3, [TO_AIRPORT])
    assert errors_by_rate(card).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_following_a_city_of_one_meter_finds_the_rates_that_it_takes_up(seed):
    before = city(7, seed=seed).assign(vehicle="car")
    before["charged"] = BASIC.fare(before.duration_s, before.distance_m).round(2)
    days = [before[k::7] for k in range(7)] + [city(1, seed=10 * seed + k) for k in range(14)]
    state, sizes = fit_rates(as_fares(before), "charged", 100, 107)
    card = follow_fares(state, sizes, enumerate(map(as_fares, days), 100))[120].after.card()
    assert errors_by_rate(card).max() < 0.1
