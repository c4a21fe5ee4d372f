"""Fits recover known parameters, and backtests judge them."""

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calibrate
import jaxprice
from calibrate import training
from jaxprice.risk import Ledger, figures


def normal_trips(trips, edges, correlation, scale=1.0, start="2024-04-02 12:00", seed=0):
    """Edges of mean 20 and SD 3 on one long road, with lag-one correlation only.

    `scale` stretches the part of each trip's noise that its total can see.
    """
    random = np.random.default_rng(seed)
    covariance = np.eye(edges) + correlation * (np.eye(edges, k=1) + np.eye(edges, k=-1))
    shared = (scale - 1) * covariance.sum() / (edges**2 - scale * covariance.sum())
    noise = random.multivariate_normal(np.zeros(edges), (covariance + shared) / (1 + shared), trips)
    frame = pd.DataFrame({"trip_id": np.repeat(np.arange(trips), edges) + seed * trips})
    return frame.assign(
        edge_id=np.tile(np.arange(edges), trips),
        entry_time=pd.Series(pd.Timestamp(start), frame.index).mask(frame.trip_id.duplicated()),
        length_m=200.0,
        duration_s=20 + 3 * noise.ravel(),
    )


def assert_recovered(estimate, truth, largest_error):
    assert abs(estimate.value - truth) < 3 * estimate.standard_error < 3 * largest_error


@pytest.mark.parametrize(
    ("correlation", "scale"), [(0.3, 1.0), (0.3, 1.5), (-0.2, 1.0), (0.0, 2.0)]
)
def test_known_parameters_are_recovered(correlation, scale):
    fitted = calibrate.fit(normal_trips(2000, 40, correlation, scale), "route")
    assert fitted.converged
    assert_recovered(fitted.estimates["edge_mean"], 20, 0.03)
    assert_recovered(
        fitted.estimates["edge_sd"], 3 * np.sqrt(scale * (1 + 2 * correlation * 39 / 40)), 0.1
    )
    assert_recovered(fitted.estimates["correlation"], correlation, 0.01)
    assert_recovered(fitted.estimates["variance_scale"], scale, 0.08)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_estimates():
    fits = [calibrate.fit(normal_trips(250, 20, 0.3, seed=seed), "route") for seed in range(60)]
    for name in fits[0].estimates:
        values, errors = np.array([fitted.estimates[name] for fitted in fits]).T
        assert 0.7 < values.std() / errors.mean() < 1.3, name


def test_fitting_by_bin():
    trips = pd.concat(
        [
            normal_trips(1000, 30, 0.4, start="2024-04-02 08:00"),
            normal_trips(1000, 30, 0.1, 2.0, seed=1),
        ]
    )
    bins = jaxprice.TimeBins({"rush": "7-9"}, rest="calm")
    fitted = calibrate.fit(trips, "route", bins=bins, by_bin=True, traffic=False)
    assert_recovered(fitted.estimates["correlation[rush]"], 0.4, 0.02)
    assert_recovered(fitted.estimates["correlation[calm]"], 0.1, 0.02)
    assert_recovered(fitted.estimates["variance_scale[calm]"], 2.0, 0.15)
    variance = jaxprice.price(trips, fitted.law).variance_s2
    assert_allclose(variance[[0, 1000]], [9 * (30 + 0.8 * 29), 18 * (30 + 0.2 * 29)], rtol=0.15)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.05), optax.lbfgs(), optax.sgd(0.1, momentum=0.5)]
)
def test_any_optimiser_reaches_the_closed_form(city, optimizer):
    totals = city.groupby("trip_id").duration_s.agg(["sum", "size"])
    mean = totals["sum"].sum() / totals["size"].sum()
    sd = np.sqrt(((totals["sum"] - totals["size"] * mean) ** 2 / totals["size"]).mean())
    law = calibrate.fit(city, "population", optimizer=optimizer).law
    assert_allclose([law.edge_mean, law.edge_sd], [mean, sd], rtol=1e-5)


def test_stopping_short_warns(city):
    with pytest.warns(calibrate.ConvergenceWarning, match="not converged after 3 steps"):
        assert not calibrate.fit(city, "population", optimizer=optax.sgd(1e-4), steps=3).converged


@pytest.mark.slow
def test_quebec_parameters(quebec):
    fitted = calibrate.fit(quebec, "route")
    found = {name: x.value for name, x in fitted.estimates.items()}
    totals = quebec.groupby("trip_id")[["length_m", "duration_s"]].transform("sum")
    assert fitted.set_aside == {"faster than 45 m/s": 1}
    possible = quebec[totals.length_m < 45 * totals.duration_s]
    assert found["edge_mean"] == pytest.approx(possible.duration_s.mean(), abs=1e-4)
    assert found["edge_sd"] == pytest.approx(56.89, abs=0.02)
    assert found["correlation"] == pytest.approx(0.31, abs=0.03)
    assert found["variance_scale"] == pytest.approx(1.4, abs=0.1)


@pytest.mark.slow
def test_mixture_is_sharp_and_fair_on_quebec(quebec):
    at_the_money, *above = calibrate.backtest(quebec).by_strike().itertuples()
    assert at_the_money.crps_s <= 118
    assert at_the_money.coverage_50 == pytest.approx(0.5, abs=0.02)
    assert at_the_money.coverage_95 == pytest.approx(0.95, abs=0.02)
    assert 0.95 <= at_the_money.loss_ratio <= 1.05
    assert all(0.8 <= row.loss_ratio <= 1.2 for row in above)


@pytest.mark.slow
def test_distance_is_sharp_and_fair_on_green_taxis(shared):
    planned = jaxprice.ReadOptions(columns={"distance_m": "trip_distance"})
    trips = jaxprice.read_trips(shared("data/green_tripdata_2025-11.parquet"), options=planned)
    with pytest.warns(jaxprice.DataWarning, match="7 trips are dated well after"):  # in December
        fitted = calibrate.fit(trips[trips.trip_id % 5 != 0])
    assert fitted.trips + sum(fitted.set_aside.values()) == (trips.trip_id % 5 != 0).sum()
    result = calibrate.backtest(trips[::5], fitted.law, on_reject=lambda rows: None)
    found = result.by_outcome().query("outcome == 'ordinary'").iloc[0]
    assert found.crps_s <= 151
    assert 0.93 <= found.loss_ratio <= 1.07


@pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")
@pytest.mark.parametrize(("size", "stretch"), [(4, 1.0), (4, 40.0), (160, 1.0)])
@pytest.mark.slow
def test_mixture_holds_up_on_other_networks(size, stretch):
    trips = jaxprice.synthetic_trips(4000, size=size, seed=1)
    trips = trips.assign(duration_s=trips.duration_s * stretch, length_m=trips.length_m * stretch)
    route, mixture = (
        calibrate.backtest(trips, ["route", "mixture"], split_at="2024-04-15")
        .summary()
        .itertuples()
    )
    assert mixture.crps_s < 1.01 * route.crps_s
    assert mixture.loss_ratio_low < 1.05
    assert mixture.loss_ratio_high > 0.95
    assert mixture.coverage_95 == pytest.approx(0.95, abs=0.025)


def test_impossible_records_are_counted_by_rule(taxi_trips):
    sound = taxi_trips[taxi_trips.duration_s >= 60].reset_index(drop=True)
    sound.loc[:5, "duration_s"] = [np.nan, -5, 30, 86_400, 600, 600]
    sound.loc[4:5, "distance_m"] = [0, 1e8]
    rules = {
        "no duration": 2,
        "no distance": 1,
        "under 60 s": 1,
        "over 3 h": 1,
        "faster than 45 m/s": 1,
    }
    assert calibrate.fit(sound).set_aside == rules


def test_figures_by_hand():
    premium, payout = np.ones(20), np.array([0.0] * 18 + [3, 7])
    found = figures(
        Ledger(premium, payout, 10 * premium, premium, 2 * premium, np.linspace(0.01, 0.99, 20))
    )
    expected = {"win_rate": 0.9, "average_profit": 0.5, "worst_loss": 6, "profit_factor": 18 / 8}
    expected |= {
        "premium_over_fare": 0.1,
        "loss_ratio": 0.5,
        "cvar_95": 6,
        "coverage_50": 0.5,
        "coverage_95": 0.9,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["loss_ratio_low"] < 0.5 < found["loss_ratio_high"]


@pytest.mark.slow
def test_folds_never_see_their_own_trips(city):
    result = calibrate.backtest(city, "route", folds=2)
    law = calibrate.fit(city[city.trip_id % 2 == 1], "route", traffic=False).law
    assert_allclose(result.ledger("route").premium[::2], jaxprice.price(city, law).premium[::2])
    assert result.by_time_bin().trips.sum() == result.by_length().trips.sum() == 1000


def test_a_large_table_is_sampled_evenly(monkeypatch, shocked):
    monkeypatch.setattr(training, "MOST_TRIPS_HELD", 3000)
    monkeypatch.setattr(training, "_CHUNK_ROWS", 2000)
    trips, _, set_aside, usable, _ = training.training_trips(
        shocked, None, None, lambda rows: None, by_places=False
    )
    assert (len(trips), usable + sum(set_aside.values())) == (3000, len(shocked))
    assert stats.kstest(trips["trip_id"].to_numpy() / len(shocked), "uniform").pvalue > 0.01
