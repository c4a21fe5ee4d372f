"""Tables as people really keep them are read rightly, or the cause is named."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from made_up import taxis

import jaxprice
from jaxprice import InputError, ReadOptions
from jaxprice.learning import Calendar
from jaxprice.tables import rush_hours

RIDES = pd.DataFrame({"start_time": ["2024-04-01 10:00"] * 3, "distance_km": 5, "duration_min": 15})


def read(table, **options):
    return jaxprice.read_trips(table, options=ReadOptions(**options))


def fares(*cells, **options):
    return read(RIDES.assign(paid=cells), columns={"fare": "paid"}, **options).fare.tolist()


@pytest.mark.parametrize(
    ("cells", "amounts"),
    [
        (["R$ 12,50", "R$ 1.208,00", "-R$ 7,25"], [12.5, 1208, -7.25]),
        (["CA$12.39", "CA$1,200.00", "(CA$3.00)"], [12.39, 1200, -3]),
        (["14.10 zł", "9 zł", "1 200.50 zł"], [14.1, 9, 1200.5]),
        (["Rp 15000", "Rp. 9500", "Rp120000"], [15_000, 9500, 120_000]),
        (["USD 9.10", "8 USD", "7.5"], [9.1, 8, 7.5]),
        (["$15.000", "$950", "$8.700"], [15_000, 950, 8700]),
    ],
)
def test_money(cells, amounts):
    assert fares(*cells) == amounts


def test_money_that_could_be_read_two_ways_is_asked_about():
    with pytest.raises(InputError, match=r"row 1, column 'paid'.*thousands"):
        fares("Rp 15.000", "Rp 9.500", "Rp 12.250")
    assert fares("Rp 15.000", "Rp 9.500", "Rp 12.250", decimal=",") == [15_000, 9500, 12_250]
    assert fares("KD 1.500", "KD 9.500", "KD 2.250", decimal=".") == [1.5, 9.5, 2.25]
    with pytest.raises(InputError, match=r"row 3.*in €, and an earlier one in \$"):
        fares("$5", "$6", "€7")


def test_a_twelve_hour_clock_needs_its_am_and_pm():
    trips = taxis(100, 2)
    spelled = lambda spelling: trips.assign(start_time=trips.start_time.dt.strftime(spelling))  # noqa: E731
    with pytest.raises(InputError, match="could be AM or PM"):
        read(spelled("%Y-%m-%d %I:%M:%S"))
    assert (read(spelled("%Y-%m-%d %I:%M:%S %p")).start_time == trips.start_time).all()
    morning = trips.start_time.dt.hour.between(7, 12)
    assert len(read(spelled("%Y-%m-%d %H:%M:%S")[morning])) == morning.sum()


def test_an_unused_column_may_hold_anything():
    for table in (
        RIDES.assign(cab=[17, "17B", None]),
        {**RIDES.to_dict("list"), "x": [1, "a", {}]},
    ):
        assert read(table).distance_m.tolist() == [5000] * 3


def test_none_is_a_category_and_a_blank_is_not(tmp_path):
    RIDES.assign(promo=["None", "", "N/A"]).to_csv(tmp_path / "in.csv")
    promo = read(tmp_path / "in.csv", features={"promo": None}).promo
    assert (promo[0], promo.isna().tolist()) == ("None", [False, True, True])


def test_only_an_outcome_is_refused_as_a_feature():
    for name in ("route_has_tolls", "passengers_total", "driver_total_trips", "base_fare"):
        assert read(RIDES.assign(**{name: [0, 1, 0]}), features={name: None})[name].sum() == 1
    for name in ("tolls_amount", "total", "Tip", "actual_duration"):
        with pytest.raises(InputError, match="outcome"):
            read(RIDES.assign(**{name: [0, 1, 0]}), features={name: None})


def test_an_integer_category_is_one_in_a_frame_and_in_its_file(tmp_path):
    table = RIDES.assign(vendor=pd.Categorical([7, 20, 7]))
    table.to_parquet(tmp_path / "in.parquet")
    for source in (table, tmp_path / "in.parquet"):
        vendor = read(source, features={"vendor": None}).vendor
        assert (vendor.dtype.kind, vendor.tolist()) == ("i", [7, 20, 7])


def test_a_code_page_must_be_named(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text(RIDES.assign(origin=["Ely", "Évry", "Ayr"]).to_csv(index=False), "cp1252")
    with pytest.raises(InputError, match=r"row 3: this is not utf-8.*cp1252"):
        read(path)
    assert read(path, encoding="cp1252").origin[1] == "Évry"


@pytest.mark.parametrize(("country", "days"), [("US", (5, 6)), ("EG", (4, 5)), ("IL", (4, 5))])
def test_the_weekend_is_the_calendars(country, days):
    weekend = Calendar.of(country, date(2024, 4, 1)).weekend
    mornings = np.datetime64("2024-04-01T08:00") + np.arange(7).astype("m8[D]")
    assert weekend == days
    assert tuple(np.flatnonzero(rush_hours(weekend).of(mornings) != 0)) == days
