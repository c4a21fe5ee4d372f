"""Terms, times and ids as platforms export them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxprice
from jaxprice import DataWarning, InputError, Mixture, ReadOptions, products
from jaxprice.files import load
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.laws.distance import Zones

RIDES = pd.DataFrame({"mean_s": [900.0, 900.0], "sd_s": 200.0, "distance_m": 6000.0})
PLAIN = QUEBEC.per_second * 200 * stats.norm.pdf(0)  # the premium at the expected fare


def test_a_surge_of_zero_is_none():
    with pytest.warns(DataWarning, match="surge of 0"):
        assert_allclose(jaxprice.price(RIDES.assign(surge=[0, 2])).premium, [PLAIN, 2 * PLAIN])


@pytest.mark.parametrize(
    ("header", "term", "value"),
    [
        ("surge_multiplier", "surge", 2.0),
        ("Surge (x)", "surge", 2.0),
        ("min_fare", "minimum_fare", 14.0),
        ("Payout Cap", "max_payout", 0.4),
    ],
)
def test_a_column_that_plainly_is_a_term_is_used(header, term, value):
    found = jaxprice.price(RIDES.assign(**{header: value}))
    assert_frame_equal(found, jaxprice.price(RIDES, **{term: value}))
    assert found.premium[0] != pytest.approx(PLAIN)


@pytest.mark.parametrize(
    ("header", "setting"),
    [
        ("surge_amount", "'surge': 'surge_amount'"),
        ("band", "`band`"),
        ("Fare Cap", "'strike': 'Fare Cap'"),
    ],
)
def test_a_column_that_may_be_a_term_is_reported_with_its_setting(header, setting):
    with pytest.warns(DataWarning, match=f"{header}.*not used.*{setting}"):
        assert_allclose(jaxprice.price(RIDES.assign(**{header: 2.0})).premium, PLAIN)


@pytest.mark.parametrize(
    ("term", "value"), [("surge", 2), ("minimum_fare", 14), ("max_payout", 0.4), ("zeta", 0.1)]
)
def test_a_blank_term_is_none(tmp_path, term, value):
    RIDES.assign(**{term: [np.nan, value]}).to_csv(tmp_path / "rides.csv", index=False)
    expected = [PLAIN, jaxprice.price(RIDES, **{term: value}).premium[0]]
    assert_allclose(jaxprice.price(tmp_path / "rides.csv").premium, expected)


def test_an_infinite_cap_is_none_and_a_blank_strike_is_a_fault(cli):
    found = jaxprice.price(RIDES.assign(max_payout=np.inf), greeks=True)
    assert_frame_equal(found, jaxprice.price(RIDES, greeks=True), atol=1e-12)
    RIDES.to_csv("rides.csv", index=False)
    said = cli("price", "rides.csv", "--max-payout", "inf", "-o", "quotes.csv", "--json")
    json.loads(said.stdout, parse_constant=pytest.fail)
    assert_allclose(pd.read_csv("quotes.csv").premium, PLAIN)
    with pytest.raises(InputError, match="strike"):
        jaxprice.price(RIDES.assign(strike=[np.nan, 12]))


@pytest.mark.slow
def test_an_update_reads_no_terms(live_law, shocked):
    later = shocked[shocked.start_time.between("2024-05-13", "2024-05-14")]
    odd = later.assign(surge=0, minimum_fare=np.nan, max_payout="none", strike=np.nan)
    ride = taxis(5, 1, first=pd.Timestamp("2024-05-15"))
    assert_frame_equal(*(jaxprice.price(ride, jaxprice.update(live_law, x)) for x in (odd, later)))


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("strike", [None, 7.0])
def test_a_strike_on_the_minimum_fare_pays_only_above_it(precision, strike):
    metres = np.linspace(400, 3000, 500)
    rides = {"mean_s": metres / 8, "sd_s": 0.15 * metres / 8, "distance_m": metres}
    found = jaxprice.price(rides, minimum_fare=7, strike=strike, precision=precision, greeks=True)
    meter = stats.norm(QUEBEC.fare(metres / 8, metres), QUEBEC.per_second * rides["sd_s"])
    assert_allclose(found.exercise_probability, meter.sf(found.strike), atol=1e-4)
    assert_allclose(found.d_strike, -meter.sf(found.strike), atol=1e-4)


@pytest.mark.parametrize("segments", [None, 4])
def test_a_budget_with_a_minimum_fare_converges(segments):
    metres = np.linspace(600, 9000, 200)
    law = Mixture.normal(metres / 8, (0.2 * metres / 8) ** 2)
    labels = segments and np.arange(200) * segments // 200
    found = products.optimize_strikes(
        law, metres, tariff=QUEBEC, budget=20, minimum_fare=7, segments=labels
    )
    assert found.converged
    assert found.steps < 3000
    assert found.book.premium.sum() == pytest.approx(20, rel=1e-4)
    if not segments:
        free = found.book.strike > 7
        assert found.book.strike.min() == 7
        assert np.ptp(found.book.exercise_probability[free]) < 1e-6


@pytest.mark.slow
def test_a_scheduled_quote_says_that_its_own_lead_wins(cli, taxi_trips, model_of):
    found = []
    for trips in (taxi_trips[:3], taxi_trips[:3].assign(lead_s=9e6)):
        trips.to_csv("routes.csv", index=False)
        when = ("--at", "2030-01-07T08:00", "--lead", 3600, "--rate", 5, "--json")
        found.append(cli("quote", "scheduled", "routes.csv", "-m", model_of("distance"), *when))
    assert "lead_s column is not used" in found[1].stderr
    assert "lead_s column is used" not in found[1].stderr
    assert found[0].stdout == found[1].stdout


@pytest.mark.parametrize("zone", ["America/New_York", "Japan", None])
def test_int96_times_keep_their_zone(tmp_path, zone):
    trips = taxis(20, 1)
    zoned = trips.assign(start_time=trips.start_time.dt.tz_localize(zone))
    zoned.to_parquet(tmp_path / "trips.parquet", flavor="spark")
    found = jaxprice.read_trips(tmp_path / "trips.parquet").start_time
    assert (found.dt.tz_localize(None) == trips.start_time).all()
    assert (found == zoned.start_time).all()


@pytest.mark.parametrize("zone", ["Japan", "CET", "EST5EDT", "Etc/GMT+5", "+05:30", "UTC"])
def test_the_wall_clock_is_that_of_any_zone(zone):
    trips = taxis(20, 1)
    zoned = trips.assign(start_time=trips.start_time.dt.tz_localize(zone))
    found = jaxprice.read_trips(zoned, options=ReadOptions(wall_clock=True))
    assert (found.start_time == trips.start_time).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unknown:jaxprice.errors.DataWarning")
def test_long_zone_ids_survive_a_blank_one(cli, live_law):
    cells = [str(617733122422996991 + row % 3) for row in range(60)]
    trips = taxis(60, 1, first=pd.Timestamp("2024-05-15")).assign(origin=["", *cells[1:]])
    trips.to_csv("trips.csv", index=False)
    jaxprice.save_model(live_law, "model")
    cli("sensitivity", "trips.csv", "-m", "model", "--by", "origin", "-o", "slopes.csv")
    parts = ("--contributions", "parts.csv", "--segment-by", "origin")
    cli("risk", "trips.csv", "-m", "model", "-o", "risk.csv", *parts)
    for name in ("slopes.csv", "parts.csv"):
        assert set(pd.read_csv(name, dtype=str).origin.dropna()) == set(cells)
    assert set(jaxprice.read_trips("trips.csv").origin.dropna().astype(str)) == set(cells)


@pytest.mark.parametrize("spelling", ["LÉVIS", "Lévis.", "Ｌévis"])
def test_a_zone_spelt_another_way_is_reported(spelling):
    trips = taxis(3, 1).assign(origin=["Lévis", "Beauport", None], destination="Beauport")
    zones, other = Zones.of(load(trips, "fit")), trips.assign(destination=spelling)
    with pytest.warns(DataWarning, match=f"'{spelling}' and 'Lévis'"):
        assert (zones.encode(load(other, "price")).destination == 2).all()
    with pytest.warns(DataWarning, match="count as two"):
        assert len(Zones.of(load(other, "fit")).zones) == 3


def test_a_pattern_passes_over_a_jobs_markers(tmp_path):
    taxis(20, 1).to_parquet(tmp_path / "part-0")
    for marker in ("_SUCCESS", "_committed_1", "part-0.crc"):
        (tmp_path / marker).touch()
    assert len(jaxprice.read_trips(f"{tmp_path}/*")) == 20
    assert len(jaxprice.read_trips(sorted(Path(tmp_path).iterdir()))) == 20
