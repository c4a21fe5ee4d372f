"""A provider's routine keeps what the model knows of the traffic. The city slows after the fit."""

import json
import re
import threading
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import MONDAY, taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError, products
from jaxprice.compute import Hardware
from jaxprice.files import exclusive
from jaxprice.learning import milliseconds
from jaxprice.pricing import History, forecaster_for, read_for
from jaxprice_cli.fitting import update as update_command
from jaxprice_cli.flags import ReadFlags

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
SPLIT, SLOW = MONDAY + 42 * DAY, 1.25
OLD = "began over 4 hours before"


def ends(trips):
    return trips.start_time + pd.to_timedelta(trips.duration_s, "s")


def time_of(law):
    return pd.Timestamp(int(law.live.time), unit="ms")


def slowed(count, days, first, seed):
    trips = taxis(count, days, seed=seed, first=first)
    return trips.assign(duration_s=SLOW * trips.duration_s, true_mean=SLOW * trips.true_mean)


@contextmanager
def heard():
    """A list that gains the text of each warning once the block ends."""
    texts = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DataWarning)
        yield texts
    texts += [str(x.message) for x in said]


@pytest.fixture(scope="module")
def feed():
    """Ten and a half days, to noon on a Thursday."""
    trips = slowed(4180, 11, SPLIT, 1)
    return trips[ends(trips) <= SPLIT + 10.5 * DAY]


@pytest.fixture(scope="module")
def current(live_law, feed):
    return jaxprice.update(live_law, feed)


@pytest.fixture(scope="module")
def book(current):
    trips = slowed(900, 1, time_of(current).ceil("min"), 2)
    return trips[trips.start_time < SPLIT + 11 * DAY]


@pytest.mark.parametrize("by", ["day", "week", "all"])
def test_risk_of_a_period_under_way_has_the_latest_state(current, book, by):
    capped = book.assign(strike=10.0)
    at_model_time = capped.assign(lead_s=(book.start_time - time_of(current)).dt.total_seconds())
    with heard() as said:
        found = jaxprice.risk(capped, current, by=by)
    assert not said
    assert_allclose(found.premium, jaxprice.price(at_model_time, current).premium.sum(), rtol=1e-9)


def test_rides_of_the_last_four_hours_have_it_and_older_ones_are_counted(current, book):
    ago = pd.to_timedelta([0, 3600, 14_400, 14_401, 86_400], "s")
    rides = book[:5].assign(start_time=time_of(current) - ago)
    for forecast in (jaxprice.forecast, lambda *x: jaxprice.encode(*x) and jaxprice.forecast(*x)):
        with pytest.warns(DataWarning, match=f"^2 trips {OLD}"):
            found = forecast(rides, current).mean
    ratio = found / jaxprice.forecast(rides, replace(current, live=None)).mean
    assert_allclose(ratio[:3], SLOW, rtol=0.08)
    assert (ratio[3:] == 1).all()


def test_a_backtest_gives_no_trip_the_traffic_that_followed_it(current, feed):
    with pytest.warns(DataWarning, match="began before the model's own time"):
        found = calibrate.backtest(feed[-40:], current).forecasts["distance"]
    alone = jaxprice.forecast(feed[-40:], replace(current, live=None))
    np.testing.assert_array_equal(found, alone)


@pytest.mark.parametrize("replayed", [False, True])
def test_past_rides_stand_for_those_to_come(live_law, current, feed, shocked, replayed):
    past, (law, history) = shocked[:300], (live_law, feed) if replayed else (current, None)
    usual = jaxprice.forecast(past, replace(current, live=None)).mean
    with heard() as said:
        month = products.Rides.of(past, law, days=30, history=history)
        commute = products.Rides.commute(past[:5], law, past.start_time[150], finished=history)
    assert not said
    assert month.law.mean.sum() / usual.sum() == pytest.approx(SLOW, abs=0.07)
    assert commute.average(commute.law.mean) / usual[:5].mean() == pytest.approx(SLOW, abs=0.1)
    backwards = products.Rides.of(past[::-1], law, days=30, history=history)
    assert_allclose(backwards.law.mean[::-1], month.law.mean, rtol=1e-12)


@pytest.mark.parametrize(
    "command",
    [
        "price in.csv -o out.csv",
        "simulate in.csv -o out.csv --draws 8",
        "risk in.csv -o out.csv",
        "sensitivity in.csv -o out.csv",
        "optimize in.csv -o out.csv --premium 0.2",
        "optimize in.csv -o out.csv --budget 2",
        "frontier in.csv",
        "abuse in.csv --members 5",
        "quote membership in.csv",
        "quote discount in.csv --amount 1",
        "quote scheduled in.csv --at 2024-08-01T08:00",
    ],
)
@pytest.mark.slow
def test_every_command_reports_a_stale_model_and_its_time(cli, current, book, command):
    jaxprice.save_model(current, "model")
    book[:20].assign(start_time=book.start_time + 30 * DAY).to_csv("in.csv", index=False)
    result = cli(*command.split(), "-m", "model", "--json")
    assert len(re.findall("stale for 20 trips.*`jaxprice update", result.stderr)) == 1
    assert json.loads(result.stdout)["traffic_as_of"] == time_of(current).isoformat()[:19]


@pytest.mark.parametrize(
    ("count", "ahead", "alone"),
    [(1, 3, False), (1, 0.5, True), (20, 6570, False), (20, 6570, True), (150, 3, False)],
)
def test_wrong_dates_are_counted_and_move_nothing(
    live_law, current, feed, book, count, ahead, alone
):
    wrong = feed[-count:].assign(start_time=feed.start_time + ahead * DAY)
    with pytest.warns(DataWarning, match=f"^{count} trips are dated well after"):
        law = jaxprice.update(
            *((current, wrong) if alone else (live_law, pd.concat([feed, wrong])))
        )
    assert time_of(law) == time_of(current)
    early, late = book[:200], book[300:350]
    assert_frame_equal(*(jaxprice.price(early, x) for x in (law, current)))
    assert_frame_equal(*(jaxprice.price(late, jaxprice.update(x, early)) for x in (law, current)))


@pytest.mark.parametrize("lead", [0, 3600])
def test_future_dated_trips_count_for_quotes_after_them(current, feed, book, lead):
    ahead = feed[-10:].assign(start_time=feed.start_time + 2 * DAY, duration_s=2 * feed.duration_s)
    with pytest.warns(DataWarning, match="dated well after"):
        law = jaxprice.update(current, ahead)
    first = ends(ahead).max() + pd.Timedelta(seconds=lead)
    after = book[:200].assign(start_time=first + pd.to_timedelta(10 * np.arange(200), "min"))
    replayed = jaxprice.price(after, current, history=ahead, lead=lead)
    assert replayed.mean_s[1] > 1.02 * jaxprice.price(after, current, lead=lead).mean_s[1]
    assert_frame_equal(jaxprice.price(after, law, lead=lead), replayed, rtol=1e-10)


@pytest.mark.parametrize(("count", "ahead"), [(1, 3), (20, 6570), (300, 6570)])
def test_a_model_whose_time_ran_ahead_recovers(current, feed, book, count, ahead, tmp_path):
    wrong = feed[-count:].assign(start_time=feed.start_time + ahead * DAY)
    with heard():
        law = jaxprice.update(current, wrong)
    harmed = law.live.at(milliseconds(ends(wrong).to_numpy()).max())
    with heard():
        jaxprice.save_model(replace(law, live=harmed), tmp_path / "model")
    with pytest.warns(DataWarning, match="has gone back"):
        law = jaxprice.update(jaxprice.load_model(tmp_path / "model"), book[:100])
    clean = jaxprice.update(current, book[:100])
    assert_frame_equal(*(jaxprice.price(book[150:], x) for x in (law, clean)))


def test_a_feed_that_resumes_after_a_gap_moves_the_time(current):
    resumed = slowed(380, 1, SPLIT + 100 * DAY, 3)
    with pytest.warns(DataWarning, match="dated well after"):
        law = jaxprice.update(current, resumed[:5])
    law = jaxprice.update(law, resumed[5:60])
    assert time_of(law) == ends(resumed[:60]).max()


def test_a_second_update_waits_for_the_first(current, book, tmp_path, monkeypatch):
    model, (first, second) = tmp_path / "model", (book[:50], book[50:100])
    jaxprice.save_model(current, model)
    second.to_parquet(tmp_path / "second.parquet")
    (tmp_path / "link").symlink_to(model)
    arguments = (
        tmp_path / "link",
        [str(tmp_path / "second.parquet")],
        tmp_path / "link",
        ReadFlags(),
    )
    other = threading.Thread(target=update_command, args=arguments)
    with exclusive(model):
        with monkeypatch.context() as patch:
            patch.setitem(exclusive.__wrapped__.__globals__, "LOCK_WAIT", 0.01)
            with pytest.raises(InputError, match="was not changed"):
                update_command(*arguments)
        other.start()
        law = jaxprice.update(jaxprice.load_model(model), first)
        other.join(0.5)
        jaxprice.save_model(law, model)
    other.join()
    both = jaxprice.update(current, book[:100])
    assert_frame_equal(*(jaxprice.price(book[150:], x) for x in (jaxprice.load_model(model), both)))


@pytest.mark.parametrize("division", ["renumbered", "overlapping", "mid-trip"])
@pytest.mark.slow
def test_files_of_edges_count_as_they_would_one_by_one(city, law_of, tmp_path, division):
    law, trips = law_of("mixture"), city[city.trip_id < 60]
    trips = trips.assign(entry_time=trips.entry_time + 28 * DAY)
    cut = np.flatnonzero(trips.trip_id == 30)[2]
    parts = {
        "renumbered": [
            trips[trips.trip_id < 30],
            trips[trips.trip_id >= 30].eval("trip_id = trip_id - 30"),
        ],
        "overlapping": [trips[trips.trip_id <= 40], trips[trips.trip_id >= 20]],
        "mid-trip": [trips[:cut], trips[cut:]],
    }[division]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet")
    with heard() as said:
        found = jaxprice.update(law, tmp_path)
    assert any("21 repeat trips" in x for x in said) == (division == "overlapping")
    with heard():
        whole = jaxprice.update(law, trips)
    jax.tree.map(partial(assert_allclose, rtol=1e-12), found.live.pending, whole.live.pending)


@pytest.mark.slow
def test_edge_samplers_draw_under_the_traffic(city, law_of):
    law = law_of("mixture")
    jam = city.assign(entry_time=city.entry_time + 28 * DAY, duration_s=1.3 * city.duration_s)
    trips = jam[jam.trip_id.isin(jam.groupby("trip_id").entry_time.min().nlargest(40).index)]
    with heard():
        live, alone = (
            jaxprice.simulate(trips, x, sampler="full", history=history)
            for x, history in ((law, jam), (replace(law, live=None), None))
        )
        quoted = jaxprice.price(trips, law, history=jam)
        usual = jaxprice.price(trips, replace(law, live=None))
    assert quoted.mean_s.sum() > 1.2 * usual.mean_s.sum()
    assert_allclose(
        live.mean_s.sum() / alone.mean_s.sum(), quoted.mean_s.sum() / usual.mean_s.sum(), 0.01
    )
    assert_allclose(
        live.premium.sum() / alone.premium.sum(), quoted.premium.sum() / usual.premium.sum(), 0.1
    )


@pytest.mark.parametrize(
    ("night", "zoned"), [("2025-03-09", True), ("2025-03-09", False), ("2024-11-03", True)]
)
@pytest.mark.parametrize("lead", [0, 1800])
def test_quotes_keep_to_real_time_when_the_clocks_change(live_law, night, zoned, lead):
    law, trips = (
        replace(live_law, timezone="America/Toronto"),
        slowed(1500, 1, pd.Timestamp(night), 4),
    )
    real = trips.start_time.dt.tz_localize("UTC")
    local = real.dt.tz_convert("America/Toronto")
    trips["start_time"] = local if zoned else local.dt.tz_localize(None)
    finish, quoted = (
        real + pd.to_timedelta(trips.duration_s, "s"),
        real - pd.Timedelta(seconds=lead),
    )

    def quotes(changed):
        history = trips.assign(duration_s=trips.duration_s + changed)
        with heard():
            return jaxprice.price(trips, law, history=history, lead=lead).premium

    usual = quotes(0)
    for hour in (5.5, 6.1, 6.6, 7.1, 7.4):
        now = real[0].normalize() + hour * HOUR
        assert (quotes(finish > now) == usual)[quoted <= now].all()
        just_ended = finish.between(now - HOUR / 4, now)
        assert (quotes(just_ended) != usual)[quoted.between(now + HOUR / 5, now + HOUR)].all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_week_in_random_order_agrees_with_the_plain_rule(live_law, seed, tmp_path):
    random, week = np.random.default_rng(seed), slowed(7 * 380, 7, SPLIT + HOUR, 10 + seed)
    week = week.iloc[np.argsort(ends(week))].reset_index(drop=True)
    law, known, waiting, position = live_law, [week[:0]], week[:0], 0
    now = time_of(live_law)

    def reference(rides, moments):
        """The first model with all that was fed, at each moment or else at the model's time."""
        replay = forecaster_for(live_law, Hardware(), History.of(pd.concat(known)), 0.0)
        table = read_for(rides, law)
        live = replay(table, milliseconds(np.maximum(moments.to_numpy(), now.to_numpy()))).duration
        alone = jaxprice.forecast(rides, replace(live_law, live=None))
        old = (rides.start_time < now - 4 * HOUR).to_numpy()
        mixture = jaxprice.Mixture(
            *(np.where(old[:, None], *x) for x in zip(alone, live, strict=True))
        )
        tariff = jaxprice.Tariff(3.17, 0.31, 0.9)
        return jaxprice.mixture_premium(
            mixture, table["distance_m"], 10.0, tariff=tariff
        ), old.sum()

    while position < len(week):
        action = random.choice(
            ["update"] * 3 + ["repeat", "late", "misdate", "save", "quote", "risk"]
        )
        rides = week.sample(20, random_state=random).assign(trip_id=range(20), strike=10.0)
        rides["start_time"] = now + pd.to_timedelta(random.integers(-8 * 3600, 2 * 86_400, 20), "s")
        expected = None
        with heard() as said:
            if action == "update":
                new = week[position : position + random.choice([1, 5, 40, 500])]
                held = new[:-1][ends(new[:-1]) > ends(new).max() - HOUR][::3]  # to arrive next time
                fed, waiting = pd.concat([waiting, new.drop(held.index)]), held
                law, position = (
                    jaxprice.update(law, fed.sample(frac=1, random_state=0)),
                    new.index[-1] + 1,
                )
                known.append(fed)
                now = max(now, ends(fed).max())
            elif action == "repeat" and position:
                law, expected = jaxprice.update(law, known[-1][-3:]), "were not used"
            elif action == "late":
                stale = rides[:3].assign(start_time=now - 10 * DAY)
                law, expected = jaxprice.update(law, stale), "3 trips ended on days"
            elif action == "misdate":
                wrong = rides[: random.integers(1, 20)].drop(columns="strike")
                wrong["start_time"] += random.uniform(20, 9000) // 1 * DAY
                law, expected = jaxprice.update(law, wrong), "dated well after"
            elif action == "save":
                jaxprice.save_model(law, tmp_path / "model")
                law = jaxprice.load_model(tmp_path / "model")
            elif action in ("quote", "risk"):
                lead = random.choice([0, 600, 86_400, 10**6])
                began = rides.start_time if action == "quote" else rides.start_time.dt.normalize()
                premiums, old = reference(rides, began - pd.Timedelta(seconds=lead))
                if action == "quote":
                    found = jaxprice.price(rides, law, lead=lead).premium
                else:
                    found = jaxprice.risk(rides, law, lead=lead, draws=400).premium
                    premiums = pd.Series(premiums).groupby(began.to_numpy()).sum()
                assert_allclose(found, premiums, rtol=1e-8)
                expected = f"{old} trips {OLD}" if old else None
        assert time_of(law) == now
        assert [expected in x for x in said] == [True] if expected else not said
