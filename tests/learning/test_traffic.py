"""The learner follows known shocks, and never sees the future."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import MONDAY, taxis
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import InputError
from jaxprice.risk.scores import ratio_interval

SPLIT = MONDAY + pd.Timedelta(days=42)


@pytest.fixture(scope="module")
def later(shocked):
    return shocked[shocked.start_time >= SPLIT + pd.Timedelta(hours=3)].reset_index(drop=True)


def ends(trips):
    return trips.start_time + pd.to_timedelta(trips.duration_s, "s")


def test_known_dynamics_are_recovered(live_law, later):
    """The truth has an SD of 0.06, and reverts in 6 hours."""
    hours, sd, _ = live_law.live.dynamics
    lags = np.array([0, 3, 6, 12])
    found = np.exp(-lags[:, None] / hours[:3]) @ sd[:3] ** 2
    assert_allclose(found, 0.06**2 * np.exp(-lags / 6), atol=0.2 * 0.06**2)
    live, frozen = (
        np.log(x.mean / later.true_mean).groupby(later.start_time.dt.floor("h")).mean().std()
        for x in (
            jaxprice.forecast(later, live_law, history=later),
            jaxprice.forecast(later, replace(live_law, live=None)),
        )
    )
    assert live < 0.7 * frozen  # the error in each hour's level


def test_traffic_cuts_each_trips_error_by_a_quarter(live_law, later):
    live = jaxprice.forecast(later, live_law, history=later)
    frozen = jaxprice.forecast(later, replace(live_law, live=None))
    errors = [np.log(x.mean / later.true_mean).std() for x in (live, frozen)]
    assert errors[0] < 0.75 * errors[1]


def test_a_trip_under_way_changes_no_quote(live_law, later):
    now = later.start_time[3000]
    running = ends(later) > now
    assert (running & (later.start_time < now)).any()
    altered = later.assign(duration_s=later.duration_s * np.where(running, 1.5, 1))
    for lead in (0, 7200):
        one, other = (
            jaxprice.price(later, live_law, history=x, lead=lead) for x in (later, altered)
        )
        known = later.start_time - pd.Timedelta(seconds=lead) <= now
        assert_frame_equal(one[known], other[known], check_exact=True)
        assert (one.premium != other.premium)[~known].mean() > 0.9


def test_update_then_price_equals_history(live_law, later, tmp_path):
    now = later.start_time[5000]
    jaxprice.save_model(jaxprice.update(live_law, later[ends(later) <= now]), tmp_path / "model")
    future = later[5000:5500]
    assert_frame_equal(
        jaxprice.price(future, jaxprice.load_model(tmp_path / "model")),
        jaxprice.price(future, live_law, history=later[ends(later) <= now]),
        rtol=1e-13,
    )
    assert_frame_equal(
        jaxprice.price(future[:1], jaxprice.load_model(tmp_path / "model")),
        jaxprice.price(future[:1], live_law, history=later),
        rtol=1e-13,
    )


def test_several_updates_give_what_one_gives(live_law, later):
    law = live_law
    for first, last in [(0, 1), (1, 700), (700, 701), (701, 4000), (4000, len(later))]:
        law = jaxprice.update(law, later[first:last].sample(frac=1, random_state=0))
    jax.tree.map(assert_array_equal, law, jaxprice.update(live_law, later))
    assert np.count_nonzero(law.live.pending.end) < 9 * 380  # about a week's


def test_trips_up_to_a_week_late_count_as_if_they_had_come_on_time(live_law, later):
    is_late = (later.origin > 2) & (later.start_time > ends(later).max() - pd.Timedelta(days=7))
    apart = jaxprice.update(jaxprice.update(live_law, later[~is_late]), later[is_late])
    jax.tree.map(assert_array_equal, apart, jaxprice.update(live_law, later))


def test_late_and_repeated_trips_are_counted_and_change_nothing(cli, live_law, later):
    jaxprice.save_model(jaxprice.update(live_law, later), "model")
    before = jaxprice.load_model("model")
    pd.concat([later[:30], later[-20:], later[-5:], later[:2].assign(duration_s=-1.0)]).to_parquet(
        "again.parquet"
    )
    result = cli("update", "model", "again.parquet", "-o", "model", "--json")
    found = json.loads(result.stdout)
    assert [found[f"{x}_trips"] for x in ("finished", "late", "repeated", "impossible")] == [
        57,
        30,
        25,
        2,
    ]
    assert "were not used" in result.stderr
    later.assign(distance_m="far").to_csv("bad.csv")
    cli("update", "model", "bad.csv", "-o", "model", code=2)
    jax.tree.map(assert_array_equal, jaxprice.load_model("model"), before)


@pytest.mark.filterwarnings("ignore:the model is stale")
def test_a_forecast_reverts_and_widens_with_the_lead(live_law, later):
    jam = later[:1500].copy()
    jam.loc[1100:, "duration_s"] *= 1.3
    trip = later[1500:1501].assign(start_time=ends(jam).max())
    law = jaxprice.update(live_law, jam)
    weeks = np.array([0, 1, 10, 100])
    trips = pd.concat(
        [trip.assign(trip_id=k, start_time=trip.start_time + pd.Timedelta(weeks=k)) for k in weeks]
    )
    found, frozen = jaxprice.forecast(trips, law), jaxprice.forecast(trips, replace(law, live=None))
    assert (np.diff(found.mean / frozen.mean) < 0).all()
    assert (np.diff(found.variance / found.mean**2)[1:] > 0).all()
    now, ahead = (
        jaxprice.forecast(later[2000:], live_law, history=later, lead=x) for x in (0, 86_400)
    )
    assert (ahead.variance / ahead.mean**2).mean() > 1.02 * (now.variance / now.mean**2).mean()


def test_history_streams_in_any_order(cli, live_law, later):
    jaxprice.save_model(live_law, "model")
    later.sample(frac=1, random_state=0).to_parquet("shuffled.parquet")
    cli(
        "price",
        "shuffled.parquet",
        "-m",
        "model",
        "--history",
        "shuffled.parquet",
        "--chunk-rows",
        2000,
        "-o",
        "out.parquet",
    )
    found = pd.read_parquet("out.parquet").sort_values("trip_id", ignore_index=True)
    assert_frame_equal(found, jaxprice.price(later, live_law, history=later), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("a_day", "days"), [(100, 60), (60_000, 3)])
def test_an_abrupt_change_after_a_gap_is_followed_at_any_volume(live_law, a_day, days):
    trips = taxis(a_day * days, days, seed=5, first=SPLIT + pd.Timedelta(weeks=20))
    trips["duration_s"] *= 1.3
    settled = trips[len(trips) // 3 :]
    mean = jaxprice.forecast(settled, live_law, history=trips).mean
    assert settled.duration_s.sum() / mean.sum() == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_rounded_start_times_delay_what_is_known(shocked):
    rounded = shocked[:150].assign(
        start_time=shocked.start_time[:15_000:100].dt.round("15min").to_numpy()
    )
    traffic = calibrate.fit(rounded).law.live
    last = (ends(rounded).max() + pd.Timedelta("15min")).timestamp()
    assert traffic.time / 1000 == pytest.approx(last, abs=0.01)


@pytest.mark.slow
def test_a_laws_bias_by_length_is_not_taken_for_traffic(quebec):
    """The population law overrates long trips, and is surest of them."""
    result = calibrate.backtest(quebec, "population", split_at="2014-05-12", live=True)
    live, frozen = result.summary().itertuples()
    assert live.crps_s < 0.92 * frozen.crps_s
    assert live.loss_ratio == pytest.approx(1, abs=0.15)


def test_a_model_without_traffic_says_to_refit(live_law, later):
    with pytest.raises(InputError, match="Refit"):
        jaxprice.update(replace(live_law, live=None), later)


def test_a_live_backtest_keeps_up_where_a_frozen_law_does_not(live_law, later):
    slowing = later.assign(duration_s=later.duration_s * np.linspace(1, 1.15, len(later)))
    result = calibrate.backtest(slowing, live_law, live=True)
    live, frozen = result.summary().itertuples()
    assert live.loss_ratio == pytest.approx(1, abs=0.08)
    assert frozen.loss_ratio > 1.4
    assert live.crps_s < 0.95 * frozen.crps_s
    assert list(result.by_period("week").week[::2]) == ["2024-05-13", "2024-05-20", "2024-05-27"]


def test_intervals_cover_when_days_share_their_luck():
    random, covered = np.random.default_rng(0), []
    times = np.datetime64("2024-04-01") + np.arange(14).repeat(300)
    for _ in range(200):
        payout = random.exponential(1, len(times)) * random.normal(1, 0.2, 14).repeat(300)
        low, high = ratio_interval(payout, np.ones(len(times)), 0, times)
        covered.append(low <= 1 <= high)
    assert 0.91 <= np.mean(covered) <= 0.99


def test_the_synthetic_city_multiplies_by_its_known_traffic():
    calm, shocked = (jaxprice.synthetic_trips(2000, size=8, shocks=x, drift=x) for x in (0, 0.05))
    first = ~calm.trip_id.duplicated()
    assert_allclose(
        (calm.duration_s * shocked.traffic)[first], shocked.duration_s[first], atol=0.02
    )
    weeks = (shocked.entry_time - MONDAY) / pd.Timedelta(weeks=1)
    assert (np.log(shocked.traffic) - 0.05 * weeks).std() == pytest.approx(0.05, rel=0.25)


@pytest.mark.slow
def test_live_prices_are_fair_on_green_taxis(shared):
    planned = jaxprice.ReadOptions(columns={"distance_m": "trip_distance"})
    result = calibrate.backtest(
        shared("data/green_2023"),
        options=planned,
        split_at="2023-03-01",
        live=True,
        on_reject=lambda rows: None,
    )
    live, frozen = result.by_outcome().query("outcome == 'ordinary'").itertuples()
    assert live.crps_s <= 125 < frozen.crps_s
    assert live.loss_ratio == pytest.approx(1, abs=0.02)
