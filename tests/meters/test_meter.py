"""Learning the meter from fares, through dirty files and new tariffs."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up import taxis, time_or_distance
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError, ReadOptions, Tariff
from jaxprice.files import load
from jaxprice_cli.settings import traffic_facts

TARIFF = Tariff(2.5, 0.45, 1.4)
FARES = ReadOptions(columns={"fare": "charged"})
SPLIT = "2024-05-13"


def linear(trips):
    return TARIFF.fare(trips.duration_s, trips.distance_m)


def noisy(trips, seed=0):
    random = np.random.default_rng(seed)
    return time_or_distance(trips.duration_s.values, trips.distance_m.values, random).round(2)


@pytest.fixture(scope="module")
def past(shocked):
    return shocked[shocked.start_time < SPLIT]


@pytest.fixture(scope="module")
def future(shocked):
    return shocked[shocked.start_time >= SPLIT].reset_index(drop=True)


def learn(trips, *, traffic=True):
    """A model with no network, which is quicker to fit, and what it found in the fares."""
    fitted = calibrate.fit(trips, fare="charged", refine=False, traffic=traffic)
    return fitted.law, fitted.fares


@pytest.fixture(scope="module")
def law(past):
    return learn(past.assign(charged=noisy(past)))[0]


@pytest.mark.slow
def test_a_linear_meter_is_recovered_with_no_error(past, future):
    law, found = learn(past.assign(charged=linear(past)))
    assert_allclose(found.nearest_tariff, TARIFF, rtol=1e-6)
    assert (found.set_aside, found.new_tariff_on, law.meter.card.meters[0].minimum) == (
        {},
        None,
        None,
    )
    history = future.assign(charged=linear(future))
    ours = jaxprice.price(future, law, history=history, strike_ratio=1.05)
    given = jaxprice.price(future, law, history=future, strike_ratio=1.05, tariff=TARIFF)
    assert_frame_equal(ours, given, rtol=1e-4)


def dirtied(trips):
    """With a surge and a minimum of 11, and 50 each of five kinds of fare that are not metered."""
    surge = np.random.default_rng(1).choice([1, 1, 1.3, 2], len(trips))
    fare = np.maximum(surge * linear(trips).to_numpy(), 11).round(2)
    rows = np.arange(250).reshape(50, 5).T * (len(trips) // 250)
    fare[rows[0]], fare[rows[1]], fare[rows[2]] = np.nan, -fare[rows[1]], 0
    fare[rows[3]], fare[rows[4]] = 52, 100 * fare[rows[4]]
    fare[rows[4, 0]] = 429_490
    return trips.assign(charged=fare, surge=surge)


ASIDE = {"no fare": 50, "refunded": 50, "a fare of zero": 50}


@pytest.mark.slow
def test_dirty_fares_are_counted_and_leave_the_meter_alone(past, future):
    law, found = learn(dirtied(past))
    assert found.set_aside.items() >= ASIDE.items()
    assert found.used + sum(found.set_aside.values()) == len(past)
    assert_allclose(found.nearest_tariff, TARIFF, atol=0.005)  # fares were rounded to a cent
    assert [x["minimum"] for x in found.rates] == [11]

    # The premium covers the stray fares of 52, but not the mistakes of a hundred times the fare.
    finished = dirtied(future)
    ours = jaxprice.price(finished, law, history=finished)
    given = jaxprice.price(finished, law, history=future, tariff=TARIFF, minimum_fare=11)
    # They are twice as common as they were, and the premium is catching up.
    paid = (52 - ours.strike[finished.charged == 52]).clip(0).sum()
    assert paid * len(future) / len(past) < (ours.premium - given.premium).sum() < paid

    result = calibrate.backtest(finished, law, live=True)
    assert result.set_aside == {"no fare": 50, "a refund": 50}
    assert_allclose(
        result.ledger("distance").fare,
        finished.charged[result.trips["trip_id"].to_numpy() - future.trip_id[0]],
    )
    by_outcome = result.by_outcome().query("law == 'distance'").set_index("outcome")
    assert by_outcome.payout["odd: over 4 times the meter"] > 50 * 1100 - 50 * 52
    assert by_outcome.trips["odd: over 4 times the meter"] in range(50, 101)


@pytest.mark.slow
@pytest.mark.parametrize("by_tenths", [False, True])
def test_premiums_agree_with_simulation_of_a_meter_of_time_or_distance(past, future, by_tenths):
    random = np.random.default_rng(2)
    within = random if by_tenths else None
    fares = time_or_distance(past.duration_s.values, past.distance_m.values, within)
    law, trips = learn(past.assign(charged=fares.round(2)), traffic=False)[0], future[:60]
    weights, means, variances = jaxprice.forecast(trips, law)
    part = (random.random((40_000, 60, 1)) > weights.cumsum(1)[:, :-1]).sum(-1)
    rows = np.arange(60)
    durations = random.normal(means[rows, part], variances[rows, part] ** 0.5)
    fares = time_or_distance(durations, trips.distance_m.values + 0 * durations, within)
    for ratio in (1, 1.1):
        quotes = jaxprice.price(trips, law, strike_ratio=ratio)
        paid = (fares - quotes.strike.values).clip(0).mean(0)
        assert_allclose(quotes.expected_fare, fares.mean(0), rtol=0.005)
        # Random speeds add an error that is not normal, which tells on a high strike.
        allowed = 0.05 if by_tenths and ratio > 1 else 0.02
        assert np.abs(quotes.premium - paid).sum() < allowed * paid.sum()


def fairness(law, finished, since):
    quotes, later = jaxprice.price(finished, law, history=finished), finished.start_time >= since
    return finished.charged[later].sum() / quotes.expected_fare[later].sum()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.8, 1.05, 1.2, 3])
def test_a_new_tariff_is_followed_from_the_second_day(law, future, factor):
    rise = np.where(future.start_time >= "2024-05-20", factor, 1)
    finished = future.assign(charged=noisy(future) * rise)
    steady = fairness(law, future.assign(charged=noisy(future)), "2024-05-22")
    assert fairness(law, finished, "2024-05-22") == pytest.approx(steady, abs=0.004)


@pytest.mark.slow
def test_a_new_tariff_of_another_shape_is_followed(law, future):
    changed = future.start_time >= "2024-05-16 11:00"
    finished = future.assign(charged=np.where(changed, 1.2 * linear(future), noisy(future)))
    later = future.start_time >= "2024-05-27"
    ours = jaxprice.price(future, law, history=finished)[later]
    given = jaxprice.price(future, law, history=future, tariff=TARIFF, surge=1.2)[later]
    assert_allclose(ours.expected_fare, given.expected_fare, rtol=0.01)
    assert ours.premium.sum() == pytest.approx(given.premium.sum(), rel=0.04)


@pytest.mark.slow
def test_slow_drift_is_followed(law, future):
    drift = np.linspace(1, 1.03, len(future))
    steady = fairness(law, future.assign(charged=noisy(future)), "2024-05-27")
    drifting = fairness(law, future.assign(charged=noisy(future) * drift), "2024-05-27")
    assert drifting == pytest.approx(steady, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("day", ["2024-04-08", "2024-04-22", "2024-05-11"])
def test_a_fit_across_a_new_tariff_ends_with_the_new_one(law, past, future, day):
    rise = np.where(past.start_time >= day, 1.25, 1)
    changed, found = learn(past.assign(charged=noisy(past) * rise))
    assert found.new_tariff_on == day
    ours, before = (jaxprice.price(future[:500], x) for x in (changed, law))
    assert_allclose(ours.expected_fare, 1.25 * before.expected_fare, rtol=0.025)
    assert ours.premium.sum() == pytest.approx(1.25 * before.premium.sum(), rel=0.04)


@pytest.mark.slow
def test_a_restart_as_the_trips_begin_is_not_reported_as_a_new_tariff(past):
    old = np.where(past.start_time < "2024-04-02", 0.8, 1)
    law, found = learn(past.assign(charged=noisy(past) * old))
    assert found.new_tariff_on is None
    assert "new_tariff_on" not in traffic_facts(law)


def negotiated(trips, zone):
    """A third of the trips to one zone pay about half as much again, as do a few of the rest."""
    random = np.random.default_rng(len(trips))
    off = random.random(len(trips)) < np.where(trips.destination == zone, 0.33, 0.02)
    markup = np.where(off, random.normal(1.5, 0.1, len(trips)), 1)
    return trips.assign(charged=(noisy(trips) * markup).round(2))


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "since"), [(0, SPLIT), (3, "2024-05-27")])
def test_a_zone_of_negotiated_fares_pays_for_them_alone(past, future, zone, since):
    """The fit sees them in zone 0. If they move, the finished trips show where."""
    law, finished = learn(negotiated(past, 0))[0], negotiated(future, zone)
    quotes = jaxprice.price(finished, law, history=finished)
    found = quotes.assign(paid=(finished.charged - quotes.strike).clip(0))
    found = found[finished.start_time >= since].groupby(finished.destination == zone)
    assert_allclose(found.paid.sum() / found.premium.sum(), 1, atol=0.15)
    assert found.premium.mean()[True] > 2 * found.premium.mean()[False]


@pytest.mark.slow
def test_records_closed_late_tilt_the_meter(past):
    late = np.arange(len(past)) % 100 == 0
    trips = past.assign(charged=noisy(past), duration_s=past.duration_s + 900 * late)
    law, slow = learn(trips)[0], trips.duration_s > trips.true_mean

    def slow_less_fast(meter):
        error = trips.charged - meter.fare(trips.duration_s.values, trips.distance_m.values)
        return error[slow].mean() - error[~slow].mean()

    likeliest = slow_less_fast(law.live.meter.closed.meters[0].posterior.meter)
    assert likeliest < -0.05
    assert abs(slow_less_fast(law.meter.card.meters[0])) < 0.5 * abs(likeliest)


@pytest.mark.slow
def test_updates_give_what_a_history_gives_and_look_no_further(law, future, tmp_path):
    finished = future.assign(charged=1.1 * noisy(future))
    end = finished.start_time + pd.to_timedelta(finished.duration_s, "s")
    now = pd.Timestamp("2024-05-16 09:00")
    asked = future[future.start_time.between(now, now + pd.Timedelta(days=2))]
    known, stepped = finished[end <= now], law
    for _, piece in known.groupby(end.dt.floor("7h")):
        jaxprice.save_model(jaxprice.update(stepped, piece), tmp_path / "model")
        stepped = jaxprice.load_model(tmp_path / "model")
    replayed = jaxprice.price(asked, law, history=known)
    assert_frame_equal(jaxprice.price(asked, stepped), replayed, rtol=1e-9)
    assert_frame_equal(jaxprice.price(asked, jaxprice.update(law, known)), replayed, rtol=1e-9)
    other = finished.assign(charged=finished.charged.where(end <= now, 2 * finished.charged))
    first = (jaxprice.price(asked[:100], law, history=x) for x in (finished, other))
    assert_frame_equal(*first, check_exact=True)


@pytest.mark.slow
def test_pricing_never_reads_the_fare(law, future):
    trips = future[:50]
    for given in (trips.assign(charged="abc"), trips.assign(charged=1e6, fare=0)):
        assert_frame_equal(jaxprice.price(given, law), jaxprice.price(trips, law))


@pytest.mark.slow
def test_an_explicit_tariff_wins_even_if_it_is_quebecs(law, future):
    trips, quebec = future[:50], Tariff(3.17, 0.31, 0.90)
    quotes = jaxprice.price(trips, law, tariff=quebec)
    assert_allclose(quotes.expected_fare, quebec.fare(quotes.mean_s, quotes.distance_m))


@pytest.mark.slow
def test_finished_trips_without_fares_or_in_cents_are_refused(law, live_law, future):
    trips = future[:300]
    with pytest.raises(InputError, match="no column 'charged'"):
        jaxprice.update(law, trips)
    without_fares = ReadOptions(columns={"fare": ""})
    assert jaxprice.update(law, trips, options=without_fares).live.time > law.live.time
    with pytest.raises(InputError, match="most of its 300 fares cannot be right"):
        jaxprice.update(law, trips.assign(charged=100 * noisy(trips)))
    with pytest.warns(DataWarning, match="no meter"):
        jaxprice.update(live_law, trips.assign(charged=9.0), options=FARES)
    jaxprice.update(
        law, trips.assign(paid=noisy(trips)), options=ReadOptions(columns={"fare": "paid"})
    )


def test_fares_are_read_as_people_write_them(tmp_path):
    cells = ['"$1,012.50"', "7.5 $", "($4.00)", "-$3", "", "N/A"]
    rows = [f"2024-04-01 08:00,5000,600,{cell}" for cell in cells]
    path = tmp_path / "trips.csv"
    path.write_text("\n".join(["start_time,distance_m,duration_s,charged", *rows]))
    assert_allclose(load(path, "fit", FARES)["fare"], [1012.5, 7.5, -4, -3, np.nan, np.nan])
    path.write_text(path.read_text().replace("N/A", "cash"))
    with pytest.raises(InputError, match=r"trips.csv, row 7, column 'charged'.*not a number"):
        load(path, "fit", FARES)


def test_a_routes_fare_may_be_on_any_row_but_must_be_one(city):
    edges = city[city.trip_id < 3]
    last = ~edges.trip_id.duplicated(keep="last")
    fares = (10.0 + edges.trip_id).where(last)
    assert list(load(edges.assign(charged=fares), "fit", FARES)["fare"]) == [10, 11, 12]
    with pytest.raises(InputError, match="differs from the fare on another row"):
        load(edges.assign(charged=fares.fillna(1)), "fit", FARES)


@pytest.mark.parametrize(
    ("fare", "message"), [(np.nan, "too few to learn a meter"), (0, "a fare of zero")]
)
def test_a_column_with_no_usable_fares_is_refused(past, fare, message):
    with pytest.raises(InputError, match=message):
        learn(past.assign(charged=fare), traffic=False)


def test_one_fare_for_every_trip_is_a_meter_too(past, future):
    quotes = jaxprice.price(future[:50], learn(past.assign(charged=12.0), traffic=False)[0])
    assert_allclose(quotes.expected_fare, 12, rtol=1e-4)
    assert quotes.premium.max() < 1e-3


@pytest.mark.slow
def test_a_damaged_meter_is_refused(law, tmp_path):
    tables = law.meter.tables
    wrong = tables._replace(meters=replace(tables.meters, typical_fare=np.ones(2)))
    jaxprice.save_model(replace(law, meter=replace(law.meter, tables=wrong)), tmp_path / "model")
    with pytest.raises(InputError, match="damaged"):
        jaxprice.load_model(tmp_path / "model")


@pytest.mark.slow
def test_from_a_file_to_a_backtest_and_its_report(cli, tmp_path):
    trips = taxis(6000, 28)
    trips = dirtied(trips).replace({"charged": {52: np.nan}})
    trips.loc[(trips.origin == 0) & (trips.destination == 5), "charged"] = 52
    trips = trips.rename(columns={"charged": "Fare ($)"})
    trips[:4000].to_csv("past.csv", index=False)
    trips[4000:].to_csv("new.csv", index=False)

    def facts(*arguments):
        with warnings.catch_warnings(action="ignore"):
            return json.loads(cli(*arguments, "--json").stdout)

    assert "no column 'Fair'" in cli("fit", "past.csv", "-o", "m", "--fare", "Fair", code=2).output
    fitted = facts("fit", "past.csv", "-o", "m", "--fare", "Fare ($)")
    assert_allclose(list(fitted["nearest_tariff"].values()), TARIFF, rtol=2e-3)
    assert (fitted["minimum_fare"], fitted["flat_fares"]) == (11, [52])
    price = ("price", "new.csv", "-m", "m", "-o", "quotes.csv")
    assert facts(*price)["tariff_source"] == "the meter learned from fares"
    assert facts(*price, "--tariff", "1,1,1")["tariff_source"].startswith("as given")
    updated = facts("update", "m", "new.csv", "-o", "m2")
    assert updated["fares_used"] + sum(updated["fares_set_aside"].values()) == 2000

    tested = facts("backtest", "new.csv", "-m", "m", "--live", "--report", "report.html")
    assert tested["settled_on"] == "the fares in 'Fare ($)'"
    assert tested["by_outcome"][0]["outcome"] == "ordinary"
    assert tested["by_outcome"][0]["loss_ratio"] == pytest.approx(1, abs=0.12)
    assert tested["laws"][0]["loss_ratio"] > 10  # as the fares in cents were charged too
    assert "<h2>The meter</h2>" in (tmp_path / "report.html").read_text()
    assert "settled_on" not in facts("backtest", "new.csv", "-m", "m", "--tariff", "1,1,1")
    for design in (("--folds", 2), ("--split-at", "2024-04-15", "--tariff", "2.5,0.225,1.4")):
        found = facts("backtest", "past.csv", "--fare", "Fare ($)", *design)["by_outcome"][0]
        assert (
            found["loss_ratio"] > 3 if "--tariff" in design else abs(found["loss_ratio"] - 1) < 0.1
        )
