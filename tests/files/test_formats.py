"""Files as people save them give the clean file's quotes, or a message that names the fix."""

import gzip
import io
import lzma
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pytest
import rdata
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice import DataWarning, InputError, ReadOptions

ZONE = "America/Toronto"


@pytest.fixture(scope="module", params=["edge", "trip", "forecast"])
def case(request, city, taxi_trips, law_of):
    """A clean table whose dates pass the 12th, and a function from any source to its quotes."""
    forecasts = pd.DataFrame(
        {
            "trip_id": [3, 1, 2],
            "mean_s": [1200.5, 600, 90.25],
            "variance_s2": [40_000, 2500.5, 0],
            "distance_m": [15_000, 1234.5, 800],
        }
    )
    table, law = {
        "edge": lambda: (city[city.trip_id % 200 == 199], law_of("route")),
        "trip": lambda: (taxi_trips[199::200], law_of("distance")),
        "forecast": lambda: (forecasts, None),
    }[request.param]()
    table = table.round(dict.fromkeys(table.select_dtypes("float"), 2)).reset_index(drop=True)
    table = table.assign(
        **{name: table[name].dt.floor("s") for name in table.select_dtypes("datetime")}
    )

    def quotes(source, **options):
        return jaxprice.price(source, law, options=ReadOptions(**options))

    return table, quotes


def csv(table, **how):
    return table.to_csv(index=False, lineterminator="\n", **how)


def with_times(table, change):
    return table.assign(**{name: change(table[name]) for name in table.select_dtypes("datetime")})


def spelled(pattern):
    return lambda table: csv(with_times(table, lambda times: times.dt.strftime(pattern)))


def epoch(unit):
    return lambda table: csv(
        with_times(table, lambda times: times.astype(f"M8[{unit}]").astype("int64"))
    )


def grouped(table, thousands, decimal, **how):
    def text(number):
        return f"{number:,.2f}".translate({ord(","): thousands, ord("."): decimal})

    return csv(
        table.assign(**{name: table[name].map(text) for name in table.select_dtypes("float")}),
        **how,
    )


def binary(write):
    def form(table):
        stream = io.BytesIO()
        write(table, stream)
        return stream.getvalue()

    return form


FORMS = {
    "csv": csv,
    "tsv": lambda t: csv(t, sep="\t"),
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    "xz": lambda t: lzma.compress(csv(t).encode()),
    "parquet": binary(lambda t, stream: t.to_parquet(stream, row_group_size=7)),
    "xlsx": binary(lambda t, stream: t.to_excel(stream, index=False, startrow=2, startcol=1)),
    "bom": lambda t: csv(t).encode("utf-8-sig"),
    "utf16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "utf16 without a mark": lambda t: csv(t).encode("utf-16-be"),
    "code page": lambda t: csv(t.assign(note="déjà vu")).encode("cp1252"),
    "decimal commas": lambda t: "sep=;\n" + csv(t, sep=";", decimal=","),
    "thousands": lambda t: grouped(t, ",", "."),
    "dotted thousands": lambda t: grouped(t, ".", ",", sep=";"),
    "spaced thousands": lambda t: grouped(t, "\u202f", ",", sep=";"),
    "crlf": lambda t: csv(t).replace("\n", "\r\n"),
    "cr": lambda t: csv(t).replace("\n", "\r").rstrip(),
    "header case": lambda t: csv(t.rename(columns=lambda x: f" {x.replace('_', ' ').title()} ")),
    "title": lambda t: "Trips, April\n\nby the pricing team\n" + csv(t),
    "blank rows": lambda t: csv(t).replace("\n", "\n\n,,\n"),
    "extra columns": lambda t: csv(t.assign(note='a "b",\nc', x=1).iloc[:, ::-1]),
    "stray quotation mark": lambda t: csv(t.assign(note="x")).replace(",x\n", ',5" nail\n', 1),
    "padded cells": lambda t: csv(t).replace(",", " , "),
    "other units": lambda t: csv(
        t.assign(**{x: t[x] / 1000 for x in t.filter(regex="_m$")}).rename(
            columns=lambda x: x.replace("_m", " (km)") if x.endswith("_m") else x
        )
    ),
    "ids saved as decimals": lambda t: csv(
        t.astype(dict.fromkeys(t.filter(["edge_id", "origin"]), float))
    ),
    "iso": spelled("%Y-%m-%dT%H:%M:%S"),
    "slashes": spelled("%Y/%m/%d %H:%M:%S"),
    "month first": spelled("%m/%d/%Y %I:%M:%S %p"),
    "day first": spelled("%d/%m/%y %H:%M:%S"),
    "dotted": spelled("%d.%m.%Y %H:%M:%S"),
    "month name": spelled("%a, %d %b %Y %H:%M:%S"),
    "month name first": spelled("%B %d, %Y %I:%M:%S %p"),
    "compact": spelled("%Y%m%d%H%M%S"),
    "epoch": epoch("s"),
    "epoch ms": epoch("ms"),
}
OPTIONS_NEEDED = {
    "code page": {"encoding": "cp1252"},
    "epoch": {"wall_clock": True},
    "epoch ms": {"wall_clock": True},
}


@pytest.mark.parametrize("form", FORMS)
def test_form(case, tmp_path, form):
    table, quotes = case
    content = FORMS[form](table)
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "(?!.* trips began )", DataWarning)
        found = quotes(tmp_path / "file", **OPTIONS_NEEDED.get(form, {}))
    assert_frame_equal(found, quotes(table), rtol=1e-12)
    assert not caught


def test_frames_folders_globs_and_r_files(case, tmp_path):
    table, quotes = case
    table[:2].to_parquet(tmp_path / "part9.parquet")
    table[2:].to_csv(tmp_path / "part10.csv", index=False)
    plain = with_times(table, lambda times: times.astype(str).astype(object))
    for form in ("xdr", "ascii"):
        rdata.write_rda(tmp_path / f"_{form}.rda", {"trips": plain}, file_format=form)
    sources = [
        pa.table(table),
        polars.from_pandas(table),
        table.set_index("trip_id"),
        tmp_path,
        tmp_path / "part*",
    ]
    for source in (*sources, *tmp_path.glob("*.rda"), jaxprice.read_trips(tmp_path)):
        assert_frame_equal(quotes(source), quotes(table))


def test_shuffled_rows(case):
    table, quotes = case
    shuffled = quotes(table.sample(frac=1, random_state=0))
    assert_frame_equal(
        *(x.sort_values("trip_id", ignore_index=True) for x in (shuffled, quotes(table)))
    )


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "07", "7", "é", "Zoë"],
        [str(2**63 - k) for k in range(5)],
        ["1e5", "NA", "-1", "1.0", "a,b"],
    ],
)
def test_ids_stay_as_typed(case, tmp_path, ids):
    table, quotes = case
    order = pd.factorize(table.trip_id)[0]
    (tmp_path / "file").write_text(csv(table.assign(trip_id=np.take(ids, order))))
    assert list(quotes(tmp_path / "file").trip_id) == ids[: order.max() + 1]


def test_edge_ids_match_across_types(city, law_of):
    trips, law = city[:50], law_of("route")
    padded = trips.assign(edge_id=trips.edge_id.map("{:05}".format))
    for form in (trips.astype({"edge_id": str}), trips.astype({"edge_id": float}), padded):
        assert_frame_equal(jaxprice.price(form, law), jaxprice.price(trips, law))


def test_ambiguities_name_their_option(case, tmp_path):
    table, quotes = case
    distance = "length_m" if "edge_id" in table else "distance_m"
    whole = table.round(dict.fromkeys(table.select_dtypes("float"), 0)).assign(**{distance: 1234.0})
    early = with_times(
        table, lambda times: times - (times.dt.normalize() - pd.Timestamp("2024-04-02"))
    )
    metres, miles = (distance.removesuffix("m") + unit for unit in ("metres", "miles"))
    ambiguous = [
        (
            table,
            csv(table.assign(**{miles: 1}).rename(columns={distance: metres})),
            {"columns": {distance: metres}},
        ),
        (
            table,
            csv(table.rename(columns={distance: "how far"})),
            {"columns": {distance: "How Far"}},
        ),
        (
            whole,
            csv(whole, sep=";", float_format="%.0f").replace(";1234", ";1.234"),
            {"decimal": ","},
        ),
        (
            table.assign(lead_s=60),
            csv(table.assign(lead=1)),
            {"units": {"lead_s": "min"}},
        ),
    ]
    if "mean_s" not in table:
        zoned = with_times(table, lambda times: times.dt.tz_localize(ZONE).dt.tz_convert("+05:30"))
        ambiguous.append((early, spelled("%d/%m/%Y %H:%M:%S")(early), {"date_order": "dmy"}))
        ambiguous.append((table, csv(zoned), {"timezone": ZONE}))
    for clean, text, options in ambiguous:
        (tmp_path / "file").write_text(text)
        with pytest.raises(InputError, match=rf"file.*ReadOptions\({next(iter(options))}="):
            quotes(tmp_path / "file")
        assert_frame_equal(quotes(tmp_path / "file", **options), quotes(clean))


def test_two_durations_matter_only_where_one_is_needed(city, law_of):
    both = city[:30].assign(traveltime=1.0)
    with pytest.raises(InputError, match="'duration_s' and 'traveltime' could each be duration_s"):
        jaxprice.read_trips(both)
    assert len(jaxprice.price(both, law_of("route")))


def test_two_sheets_need_a_choice(case, tmp_path):
    table, quotes = case
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        table[:1].to_excel(book, sheet_name="old")
        table.to_excel(book, sheet_name="new")
    with pytest.raises(InputError, match="sheet="):
        quotes(tmp_path / "book.xlsx")
    assert_frame_equal(quotes(tmp_path / "book.xlsx", sheet="new"), quotes(table))
    assert openpyxl.load_workbook(tmp_path / "book.xlsx").sheetnames == ["old", "new"]


@pytest.mark.parametrize(
    "names",
    [
        "trip linkId time length tt",
        "tripID linkID entry_time distance_meters duration_secs",
        "tripID linkID time length traveltime",
    ],
)
def test_the_authors_spellings(city, names):
    assert_frame_equal(jaxprice.read_trips(city.set_axis(names.split(), axis=1)), city)


def test_todays_r_package_has_zoned_times(quebec, shared):
    zoned = jaxprice.read_trips(shared("data/quebec_40_package_columns.rda"))
    assert str(zoned.entry_time.dt.tz) == ZONE
    local = zoned.assign(entry_time=zoned.entry_time.dt.tz_localize(None))
    assert_frame_equal(
        local.drop(columns="entry_time"), quebec[: len(local)].drop(columns="entry_time")
    )
    assert (local.entry_time - quebec.entry_time[: len(local)]).abs().max() < pd.Timedelta("1s")


CHICAGO = (
    "Trip ID,Trip Start Timestamp,Trip End Timestamp,Trip Seconds,Trip Miles,"
    "Pickup Community Area,Dropoff Community Area"
)


@pytest.mark.parametrize(
    "text",
    [
        f'{CHICAGO}\n0,01/02/2024 05:00:00 PM,,"1,200",2,8,',
        f"{CHICAGO.lower().replace(' ', '_')}\n0,2024-01-02T17:00:00.000,,1200,2,8,",
        "tpep_pickup_datetime,tpep_dropoff_datetime,trip_distance,PULocationID,DOLocationID\n"
        "2024-01-02 17:00,2024-01-02 17:20,2,8,",
        "hvfhs_license_num,request_datetime,pickup_datetime,dropoff_datetime,"
        "PULocationID,DOLocationID,trip_miles,trip_time\n"
        "HV3,2024-01-02 16:50,2024-01-02 17:00,2024-01-02 17:21,8,,2,1200",
    ],
)
def test_published_layouts(tmp_path, text):
    (tmp_path / "file").write_text(text)
    trip = jaxprice.read_trips(tmp_path / "file").iloc[0]
    assert (trip.trip_id, trip.start_time, trip.duration_s) == (
        0,
        pd.Timestamp("2024-01-02 17:00"),
        1200,
    )
    assert (trip.driven_m, float(trip.origin), pd.isna(trip.destination)) == (3218.688, 8, True)


@pytest.mark.parametrize("start", ["2024-03-10 06:58", "2024-11-03 05:58", "2024-04-08 03:58"])
def test_clock_changes_and_the_weeks_end(city, law_of, start):
    """In UTC, these are just before Toronto's clocks go on, go back, and begin a new week."""
    trip = city[city.trip_id == city.trip_id.mode()[0]]
    instants = (trip.entry_time - trip.entry_time.iloc[0] + pd.Timestamp(start)).dt.tz_localize(
        "UTC"
    )
    local = instants.dt.tz_convert(ZONE)
    law = type(law_of("route"))(**vars(law_of("route")) | {"timezone": ZONE, "live": None})
    expected = jaxprice.price(
        trip.assign(entry_time=local.dt.tz_localize(None).mask(trip.trip_id.duplicated())), law
    )
    epochs = instants.astype("int64") / 1e6
    for times in (instants, local.astype(str), epochs):
        assert_frame_equal(jaxprice.price(trip.assign(entry_time=times)[::-1], law), expected)
    assert_frame_equal(
        jaxprice.price(trip.assign(entry_time=local.dt.tz_localize(None)), law), expected
    )


def test_new_york_durations_span_a_clock_change():
    times = {
        "lpep_pickup_datetime": ["2024-03-10 01:55", "2024-11-03 01:55"],
        "lpep_dropoff_datetime": ["2024-03-10 03:05", "2024-11-03 01:05"],
    }
    assert list(jaxprice.read_trips(times | {"trip_distance": [1, 1]}).duration_s) == [600, 600]


@pytest.mark.parametrize("cell", ["1704214800", "2024-01-02 17:00:00 UTC", "2024-01-02T17:00:00Z"])
def test_chicagos_times_in_utc_may_be_its_wall_clock(tmp_path, cell):
    (tmp_path / "file").write_text(f"{CHICAGO}\n0,{cell},,1200,2,8.0,")

    def hour(**options):
        options = ReadOptions(timezone="America/Chicago", **options)
        return jaxprice.read_trips(tmp_path / "file", options=options).start_time[0].hour

    with pytest.raises(InputError, match="wall_clock=True"):
        hour()
    assert (hour(wall_clock=True), hour(wall_clock=False)) == (17, 11)
    (tmp_path / "file").write_text(f"{CHICAGO}\n0,2024-01-02T17:00:00-06:00,,1200,2,8.0,")
    assert hour() == 17
