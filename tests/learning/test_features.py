"""A user's features and holidays: reading them, their effects, and grouping by them."""

import json
import sys
from datetime import date

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError
from jaxprice.learning import Calendar, Feature, features_of

JUNE = pd.Timestamp("2024-06-03 06:00")
CLOSED = pd.to_datetime(["2024-01-01", "2024-01-15", "2024-02-19", "2024-05-27", "2024-06-19"])


def described(count, days, seed, first):
    """Scooters are slower and less certain, rain slows everyone, and holidays are quick."""
    trips, random = taxis(count, days, seed=seed, first=first), np.random.default_rng(seed + 100)
    vehicle = random.choice(["car", "scooter", None], count, p=[0.6, 0.3, 0.1])
    rain = (random.exponential(2, count) * (random.random(count) < 0.3)).round(1)
    level = np.where(vehicle == "scooter", 1.3, 1) * (1 + 0.1 * np.sqrt(rain))
    level *= np.where(trips.start_time.dt.normalize().isin(CLOSED), 0.85, 1)
    luck = np.where(vehicle == "scooter", random.lognormal(-0.02, 0.2, count), 1)
    return trips.assign(
        duration_s=(trips.duration_s * level * luck).round(),
        true_mean=trips.true_mean * level,
        vehicle=vehicle,
        rain_mm=np.where(random.random(count) < 0.05, np.nan, rain),
    )


@pytest.fixture(scope="module")
def law():
    past = described(30_000, 154, 0, pd.Timestamp("2024-01-01"))
    return calibrate.fit(past, features=["vehicle", "rain_mm"], holidays="US-NY").law


@pytest.fixture(scope="module")
def later():
    return described(20_000, 6, 1, JUNE)


@pytest.mark.slow
def test_features_act_on_the_level_and_the_spread(law, later):
    quotes = jaxprice.price(later, law).assign(truth=later.true_mean)
    groups = [later.vehicle.fillna("blank"), (later.rain_mm > 1) + 2 * later.rain_mm.isna()]
    sums = quotes.groupby(groups)[["mean_s", "truth"]].sum()
    assert_allclose(sums.mean_s, sums.truth, rtol=0.035)
    spread = (quotes.variance_s2**0.5 / quotes.mean_s).groupby(later.vehicle).mean()
    assert_allclose(spread[["car", "scooter"]], [0.15, 0.25], rtol=0.15)


@pytest.mark.slow
def test_a_holiday_that_the_fit_never_saw_is_foretold(law):
    trips = described(3000, 3, 2, pd.Timestamp("2024-06-18"))
    with pytest.warns(DataWarning, match="stale"):
        found = jaxprice.forecast(trips, law).mean / trips.true_mean
    assert_allclose(found.groupby(trips.start_time.dt.day).mean(), 1, atol=0.05)


@pytest.mark.slow
def test_an_unseen_value_is_reported_and_then_learned(law):
    trips = described(20_000, 20, 3, JUNE)
    van = (trips.index % 5 == 0) & (trips.vehicle == "car")
    trips.loc[van, "vehicle"] = "van"
    trips.loc[van, ["duration_s", "true_mean"]] *= 1.25
    with pytest.warns(DataWarning, match="value of 'vehicle' that the fit did not see"):
        found = jaxprice.forecast(trips, law, history=trips).mean / trips.true_mean
    assert found[van][:50].mean() < 0.9
    assert_allclose([found[x][-500:].mean() for x in (van, ~van)], 1, atol=0.04)


@pytest.mark.slow
def test_every_path_gives_the_same_quotes(law, later, tmp_path, x64):
    fed, book = later[:9000], later[9500:9800].reset_index(drop=True)
    expected = jaxprice.price(book, law, history=fed)
    jaxprice.save_model(jaxprice.update(law, fed[:5000]), tmp_path / "model")
    updated = jaxprice.update(jaxprice.load_model(tmp_path / "model"), fed[5000:])
    book.drop(columns="duration_s").to_csv(tmp_path / "book.csv", index=False)
    assert_frame_equal(jaxprice.price(tmp_path / "book.csv", updated), expected, rtol=1e-9)
    pure = jax.jit(jaxprice.price_arrays)(updated, jaxprice.encode(book, updated))
    assert_allclose(pure["premium"], expected.premium, rtol=1e-9)


@pytest.mark.slow
def test_a_missing_or_faulty_feature_is_named(law, later, tmp_path):
    for call in (jaxprice.price, lambda trips, law: jaxprice.update(law, trips)):
        with pytest.raises(InputError, match="no column for the feature 'rain_mm'"):
            call(later[:9].drop(columns="rain_mm"), law)
    renamed, options = later[:9].rename(columns={"rain_mm": "wet"}), {"rain_mm": "wet"}
    found = jaxprice.price(renamed, law, options=jaxprice.ReadOptions(columns=options))
    assert_frame_equal(found, jaxprice.price(later[:9], law))
    later[:3].assign(rain_mm=["1", "heavy", "2"]).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)bad\.csv.*3.*rain_mm.*heavy"):
        jaxprice.price(tmp_path / "bad.csv", law)


@pytest.mark.parametrize("name", ["duration_s", "fare_amount", "tip", "clock", "pace"])
def test_an_outcome_is_refused(later, name):
    trips = later[:2000].assign(fare_amount=9.0, tip=1.0)
    trips["clock"] = (trips.duration_s / 60).round(1)
    trips["pace"] = trips.duration_s / trips.distance_m
    with pytest.raises(InputError, match=f"'{name}'.* outcome"):
        calibrate.fit(trips, features=name)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"features": "nothing"}, "blank for every"),
        ({"features": "vehicle", "refine": False}, "refine=False"),
        ({"features": "vehicle:number"}, "vehicle"),
        ({"holidays": "Narnia"}, "country's code"),
        ({"holidays": "US-XX"}, "regions of US"),
    ],
)
def test_what_cannot_be_learned_is_refused(later, keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        calibrate.fit(later[:300].assign(nothing=np.nan), **keywords)


@pytest.mark.slow
def test_only_a_fit_needs_the_holidays_package(law, later, tmp_path, monkeypatch):
    jaxprice.save_model(law, tmp_path / "model")
    monkeypatch.setitem(sys.modules, "holidays", None)
    opened = jaxprice.load_model(tmp_path / "model")
    assert_frame_equal(jaxprice.price(later[:9], opened), jaxprice.price(later[:9], law))
    with pytest.raises(InputError, match=r"jaxprice\[holidays\]"):
        calibrate.fit(later[:300], holidays="US")


def test_the_calendar_names_each_day():
    days = np.array(
        ["2030-07-03", "2030-07-04", "2030-07-05", "2030-07-06", "1900-07-04"], "M8[ms]"
    )
    expected = ["day before", "Independence Day", "day after", "ordinary", "ordinary"]
    assert Calendar.of("us-ny", date(2024, 1, 1)).groups(days).to_pylist() == expected


def test_a_number_with_few_values_has_a_knot_at_each():
    assert Feature.of("seats", np.array([4, 2, np.nan, 4, 6])).knots == (2, 4, 6)


@pytest.mark.slow
def test_features_are_groups(law, later, cli):
    jaxprice.save_model(law, "model")
    trips = later[:3000]
    trips.to_parquet("trips.parquet")
    by_hour = jaxprice.sensitivity(trips, law, by="hour")
    cli("sensitivity", "trips.parquet", "-m", "model", "--by", "vehicle", "-o", "out.parquet")
    found = pd.read_parquet("out.parquet").set_index("vehicle")
    assert found.trips["scooter"] == (trips.vehicle == "scooter").sum()
    for table in (found, jaxprice.sensitivity(trips, law, by="rain_mm")):
        assert table.d_slower.sum() == pytest.approx(by_hour.d_slower.sum())
    refusal = cli("sensitivity", "trips.parquet", "-m", "model", "--by", "colour", code=2)
    assert "vehicle, rain_mm, holiday" in refusal.stderr

    result = cli("backtest", "trips.parquet", "-m", "model", "--feature", "destination", "--json")
    groups = pd.DataFrame(json.loads(result.stdout)["by_feature"])
    totals = groups.groupby("feature").trips.sum().to_dict()
    assert totals == dict.fromkeys(["destination", "holiday", "rain_mm", "vehicle"], len(trips))
    counts = groups[groups.feature == "vehicle"].set_index("value").trips.to_dict()
    assert counts == trips.vehicle.fillna("(blank)").value_counts().to_dict()


@pytest.mark.slow
def test_an_edge_table_takes_features_from_each_trips_first_row(city, cli):
    slow = city.trip_id % 3 == 0
    edges = city.assign(kind=np.where(slow, 7, 3), duration_s=city.duration_s * (1 + 0.3 * slow))
    edges.to_csv("edges.csv", index=False)
    cli("fit", "edges.csv", "--feature", "kind:category", "--no-traffic", "-o", "model")
    law = jaxprice.load_model("model")
    assert features_of(law).kinds == {"kind": "category"}
    means = [jaxprice.forecast(edges.assign(kind=kind), law).mean for kind in (7, 3)]
    assert (means[0] / means[1]).mean() == pytest.approx(1.3, abs=0.05)
