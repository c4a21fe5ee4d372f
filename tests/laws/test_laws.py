"""The built-in laws, against known truth and their authors' own forecasts."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError, TimeBins
from jaxprice.laws import forecast_loss
from jaxprice.tables.bins import FIVE_BINS

EDGE_LAWS = ["population", "route", "mixture"]


def walk_by_hand(train, trip, law):
    """MODEL.md's route law, one edge at a time."""
    train = train.assign(
        following=train.groupby("trip_id").edge_id.shift(-1, fill_value=-1),
        bin=law.bins.of(train.entry_time),
        pace=train.duration_s / train.length_m,
    )
    clock, mean, sds = trip.entry_time.iloc[0], 0.0, []
    for edge, following, length in zip(
        trip.edge_id, [*trip.edge_id[1:], -1], trip.length_m, strict=True
    ):
        in_bin = train[train.bin == law.bins.of([clock + pd.Timedelta(seconds=mean)])[0]]
        on_edge = in_bin[in_bin.edge_id == edge]
        pace = next(
            x.pace
            for x in (on_edge[on_edge.following == following], on_edge, in_bin)
            if len(x) >= 5
        )
        mean += length * pace.mean()
        sds.append(length * pace.std())
    sds = np.array(sds)
    return mean, law.variance_scale * (sds @ sds + 2 * law.correlation * sds[1:] @ sds[:-1])


@pytest.mark.parametrize("start", ["2024-04-01 06:58", "2024-04-05 17:57", "2024-04-07 23:58"])
def test_route_law_walks_the_clock(city, start):
    bins = TimeBins(
        {"rush": ["Mon-Fri 7-9", "Mon-Fri 15-18"], "weekend": "Sat-Sun 0-24", "blip": "Mon 6:59-7"}
    )
    city = pd.concat(
        [
            city,
            city[:200].assign(
                trip_id=-1,
                entry_time=pd.Timestamp("2024-04-01 06:59:30")
                + pd.to_timedelta(np.arange(200), "ms"),
            ),
        ]
    )
    law = calibrate.fit(city, "route", bins=bins).law
    trip = city[
        city.trip_id == city[city.trip_id >= 0].trip_id.value_counts().index[0]
    ].reset_index(drop=True)
    trip["entry_time"] += pd.Timestamp(start) - trip.entry_time[0]
    quote = jaxprice.price(trip, law)
    assert_allclose([quote.mean_s[0], quote.variance_s2[0]], walk_by_hand(city, trip, law))


@pytest.mark.slow
def test_route_means_match_the_authors_package(quebec, shared):
    law = calibrate.fit(quebec[quebec.trip_id % 5 != 0], "route", bins=FIVE_BINS).law
    theirs = pd.read_csv(shared("reference/quebec_route_forecasts.csv"), index_col="trip_id").mean_s
    ours = jaxprice.price(quebec, law).set_index("trip_id").mean_s[theirs.index]
    assert ((ours / theirs - 1).abs() < 0.02).mean() >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "field"),
    [("route", x) for x in ("correlation", "variance_scale", "pace_mean", "pace_sd")]
    + [("mixture", "turn_factor"), ("distance", "coefficients"), ("population", "edge_sd")],
)
def test_premiums_are_differentiable_in_the_law(city, taxi_trips, law_of, x64, name, field):
    law = law_of(name)
    arrays = law.encode(taxi_trips[:20] if name == "distance" else city[city.trip_id < 20])

    def total(factor):
        forecast = replace(law, **{field: getattr(law, field) * factor}).forecast(arrays)
        return jaxprice.mixture_premium(forecast, 2e3, 6.5, tariff=jaxprice.Tariff(3, 0.3, 1)).sum()

    assert_allclose(jax.grad(total)(1.0), (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("name", EDGE_LAWS)
def test_quotes_use_only_what_is_known_at_pickup(city, law_of, name):
    blank = city.assign(
        entry_time=city.entry_time.mask(city.trip_id.duplicated()), duration_s=np.nan
    )
    slower = city.assign(
        entry_time=city.entry_time + pd.to_timedelta(city.groupby("trip_id").cumcount(), "h"),
        duration_s=-1.0,
    )
    first, *others = (jaxprice.price(x, law_of(name), greeks=True) for x in (city, blank, slower))
    for other in others:
        assert_frame_equal(first, other, check_exact=True)


def test_distance_quotes_ignore_durations(taxi_trips, law_of):
    quotes = [
        jaxprice.price(x, law_of("distance"))
        for x in (taxi_trips, taxi_trips.assign(duration_s=None))
    ]
    assert_frame_equal(*quotes, check_exact=True)


@pytest.mark.parametrize("name", EDGE_LAWS)
def test_unseen_edges_and_one_edge_trips_get_finite_quotes(city, law_of, name):
    odd = pd.DataFrame(
        {
            "trip_id": ["one", "new", "new", "new"],
            "edge_id": [str(city.edge_id[0]), "x", "y", "z"],
            "entry_time": pd.Timestamp("2024-04-02 08:00"),
            "length_m": [100, 200, 3e4, 0],
        }
    )
    with pytest.warns(DataWarning, match="75% of the edges .* another city"):
        quotes = jaxprice.price(odd, law_of(name), greeks=True, quantiles=[0.9])
    assert np.isfinite(quotes.drop(columns="trip_id")).all(axis=None)
    assert (quotes.premium[:2] > 0).all()


def test_unseen_zones_fall_back(taxi_trips, law_of):
    taxi_trips = taxi_trips[:90]  # more would be refused as another city's
    known = jaxprice.price(taxi_trips, law_of("distance"))
    with pytest.warns(DataWarning, match="zones"):
        unseen = jaxprice.price(taxi_trips.assign(origin="x", destination="y"), law_of("distance"))
    blank = taxi_trips.assign(origin=None, destination=None)
    assert_allclose(unseen.mean_s, jaxprice.price(blank, law_of("distance")).mean_s, rtol=0.05)
    assert 0.85 < (unseen.mean_s / known.mean_s).median() < 1.15


def test_quantiles_and_exercise_probability_agree(city, law_of):
    first = jaxprice.price(city, law_of("mixture"), quantiles=[0.9])
    strike = jaxprice.Tariff(3.17, 0.31, 0.9).fare(first["q0.9_s"], first.distance_m) * np.exp(-0.1)
    struck = city.assign(strike=city.trip_id.map(strike), zeta=0.1)
    assert_allclose(jaxprice.price(struck, law_of("mixture")).exercise_probability, 0.1, rtol=1e-9)


def test_table_terms_reach_the_kernel():
    table = pd.DataFrame(
        {
            "trip_id": [2, 1],
            "mean_s": 900,
            "sd_s": [100, 300],
            "distance_m": 5e3,
            "lead_s": [0, 1e7],
        }
    )
    tariff = jaxprice.Tariff(2, 0.5, 1)
    quotes = jaxprice.price(
        table, tariff=tariff, strike_ratio=1.02, zeta=0.01, rate=0.2, greeks=True
    )
    direct = jaxprice.greeks(
        900,
        table.sd_s**2.0,
        5e3,
        14.5 * 1.02,
        tariff=tariff,
        zeta=0.01,
        rate=0.2,
        lead=table.lead_s,
    )
    assert list(quotes.trip_id) == [2, 1]
    assert_allclose(quotes[list(direct._fields)].T, direct, rtol=1e-12)
    assert_allclose(
        jaxprice.price(table, precision="float32").premium, jaxprice.price(table).premium, rtol=1e-5
    )


def test_five_bins_are_the_authors():
    hours = np.arange(7 * 24)
    day, hour = np.divmod(hours, 24)
    night = (hour < np.where(day < 5, 6, 9)) | (hour >= np.take([19, 19, 19, 19, 20, 21, 19], day))
    cases = [night, day >= 5, (hour >= 7) & (hour < 9), (hour >= 15) & (hour < 18)]
    expected = np.select(cases, ["night", "weekend_day", "morning_rush", "evening_rush"], "weekday")
    found = FIVE_BINS.of(np.datetime64("2024-04-01T00:00") + hours.astype("m8[h]"))
    assert_array_equal(np.take(FIVE_BINS.names, found), expected)


@pytest.mark.parametrize(
    "spans", [{"a": "7-9", "b": "Mon 8-10"}, {"a": "25-26"}, {"a": "soon"}, {"other": "1-2"}]
)
def test_bad_bins_are_refused(spans):
    with pytest.raises(InputError, match="time bin"):
        TimeBins(spans)


def test_synthetic_city_is_seeded_connected_and_has_rush_hours(city):
    assert_frame_equal(city, jaxprice.synthetic_trips(1000, size=12))
    crossing, heading = np.divmod(city.edge_id.to_numpy(), 4)
    onward = city.trip_id.duplicated().to_numpy()[1:]
    assert (np.diff(crossing) == np.take([12, -12, 1, -1], heading[:-1]))[onward].all()
    pace = city.duration_s / city.length_m
    rush = FIVE_BINS.of(city.entry_time) < 2
    assert pace[rush].mean() > 1.1 * pace[~rush].mean()
    assert pace.skew() > 1
    assert city.groupby("trip_id").edge_id.agg(tuple).value_counts().max() >= 9


def test_a_component_far_too_narrow_to_matter_leaves_the_loss_finite(x64):
    narrow, narrower = (
        forecast_loss(jaxprice.Mixture(*np.array([[[0.9, 0.1]], [[600, 50]], [[3600, v]]])), [640])
        for v in (1e-20, 1e-60)
    )
    assert np.isfinite(narrower).all()
    np.testing.assert_allclose(narrower, narrow, rtol=1e-9)
