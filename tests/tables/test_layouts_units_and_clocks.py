"""A table's layout, units and clock are read as its author meant them, or are asked about."""

import gzip
import io
import lzma
import os
import subprocess
import sys
import warnings
import zipfile

import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import taxis
from pandas.testing import assert_frame_equal
from pyarrow import feather

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError, ReadOptions

ZONE = "America/Toronto"
CLEAN = taxis(12, 6, first=pd.Timestamp("2024-03-04")).drop(columns="true_mean")
FORECASTS = pd.DataFrame({"trip_id": [1, 2, 3], "mean_s": 600.0, "sd_s": 60.0, "distance_m": 5e3})


def read(source, **options):
    found = jaxprice.read_trips(source, options=ReadOptions(**options))
    return found.assign(start_time=found.start_time.dt.tz_localize(None))


def same(found, expected, rtol=1e-9):
    assert_frame_equal(found, expected[list(found)], check_dtype=False, rtol=rtol)
    assert {"start_time", "distance_m", "duration_s"} <= set(found)


FAULTS = {
    "mapped_miles.csv": {"columns": {"distance_m": "MilesDriven"}},
    "day_first_tlc.csv": {"date_order": "dmy"},
    **{
        name: {"timezone": ZONE}
        for name in ("spark_int96.parquet", "zoneless_and_utc", "offset_then_utc.csv")
    },
    **{
        name: {}
        for name in (
            *("difftime_minutes.rds", "posixlt.rds", "hive", "no_extensions", "no_trip_id.csv"),
            *("tlc_2009.csv", "tlc_2014.csv", "interval_duration.csv", "timedelta.parquet"),
            *("split_date_time.csv", "serial_dates.csv", "units_row.csv", "zipped.csv.zip"),
            *("zstd.csv.zst", "arrow.feather"),
        )
    },
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_shared_faults(shared, name):
    clean, found = read(shared("faults/clean.csv")), read(shared(f"faults/{name}"), **FAULTS[name])
    same(found.rename(columns={"driven_m": "distance_m"} if "tlc" in name else {}), clean)
    assert "tlc" in name or set(found) == set(clean)


def test_the_shared_faults_that_need_a_word(shared):
    clean = read(shared("faults/clean.csv"))
    for decimal in (None, ","):
        same(read(shared("faults/one_text_cell.xlsx"), decimal=decimal), clean, 0.01)
    with pytest.warns(DataWarning, match="row 14.*totals"):
        same(read(shared("faults/totals_row.csv")), clean)
    with pytest.raises(InputError, match="date_order="):
        read(shared("faults/day_first_tlc.csv"))
    with pytest.raises(InputError, match="wall_clock=True"):
        read(shared("faults/false_utc.csv"), timezone="America/Chicago")
    found = read(shared("faults/false_utc.csv"), timezone="America/Chicago", wall_clock=True)
    assert list(found.start_time.dt.strftime("%H:%M")) == ["08:15", "17:30"]


def utc(times):
    return times.dt.tz_localize(ZONE).dt.tz_convert("UTC")


TIMES = {
    "plain": lambda t: (t, {}),
    "utc": lambda t: (t.assign(start_time=utc(t.start_time).astype(str)), {"timezone": ZONE}),
    "false utc": lambda t: (
        t.assign(start_time=t.start_time.astype(str) + " UTC"),
        {"wall_clock": True},
    ),
    "serial": lambda t: (
        t.assign(start_time=(t.start_time - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
        {},
    ),
    "split": lambda t: (
        t.assign(
            start_time=t.start_time.dt.time.astype(str), date=t.start_time.dt.strftime("%Y%m%d")
        ),
        {},
    ),
    "day first": lambda t: (
        t.assign(start_time=t.start_time.dt.strftime("%d/%m/%Y %H:%M:%S")),
        {"date_order": "dmy"},
    ),
}
DURATIONS = {
    "seconds": lambda x: {"duration_s": x},
    "minutes": lambda x: {"Duration (min)": x / 60},
    "interval": lambda x: {"duration": pd.to_timedelta(x, "s").astype(str)},
    "clock": lambda x: {"trip_duration": pd.to_datetime(x, unit="s").dt.strftime("%H:%M:%S")},
    "iso": lambda x: {"duration": [f"PT{int(s // 60)}M{int(s % 60)}S" for s in x]},
}


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("data/part", content)
    return stream.getvalue()


def written(write):
    def form(table):
        stream = io.BytesIO()
        write(table, stream)
        return stream.getvalue()

    return form


def markdown(table):
    header, *rows = table.to_csv(index=False, sep="|").splitlines()
    lines = [header, "|".join(["---"] * table.shape[1]), *rows]
    return (
        "```markdown\n" + "".join(f"| {x.replace('|', ' | ')} |\n" for x in lines) + "```\n"
    ).encode()


FORMATS = {
    "csv": lambda t: t.to_csv(index=False).encode(),
    "semicolons": lambda t: t.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
    "fenced": lambda t: f"```csv\n{t.to_csv(index=False)}```\n".encode(),
    "totals": lambda t: f"{t.to_csv(index=False)}Total{',' * (t.shape[1] - 1)}\n".encode(),
    "markdown": markdown,
    "parquet": lambda t: t.to_parquet(index=False),
    "feather": written(lambda t, stream: feather.write_feather(t.reset_index(drop=True), stream)),
    "polars": written(lambda t, stream: polars.from_pandas(t).write_ipc_stream(stream)),
    "xlsx": written(lambda t, stream: t.to_excel(stream, index=False)),
}
PACKINGS = {
    "none": bytes,
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "zstd": lambda x: pa.compress(x, "zstd", asbytes=True),
    "zip": zipped,
}


def one_of(choices):
    return st.sampled_from(list(choices))


@pytest.mark.slow
@settings(max_examples=250)
@given(
    time=one_of(TIMES),
    duration=one_of(DURATIONS),
    form=one_of(FORMATS),
    packing=one_of(PACKINGS),
    ids=st.booleans(),
    miles=st.booleans(),
    parts=st.booleans(),
    told=st.booleans(),
)
def test_random_mixes_of_layouts(
    tmp_path_factory, time, duration, form, packing, ids, miles, parts, told
):
    clean = CLEAN.sort_values("origin", kind="stable", ignore_index=True).assign(trip_id=range(12))
    table, options = TIMES[time](clean.drop(columns=["duration_s", *["trip_id"] * (not ids)]))
    table = table.assign(**DURATIONS[duration](clean.duration_s))
    if not told and time == "day first":
        options = {}
    if miles:
        table = table.assign(MilesDriven=table.distance_m / 1609.344).drop(columns="distance_m")
        options["columns"] = {"distance_m": "MilesDriven"}
    folder = tmp_path_factory.mktemp("shapes")
    for origin, rows in table.groupby("origin") if parts else [(None, table)]:
        path = folder / (f"origin={origin}/part-0" if parts else "part-0")
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(PACKINGS[packing](FORMATS[form](rows.drop(columns=["origin"] * parts))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*totals")
        if time == "day first" and not told:
            with pytest.raises(InputError, match="date_order="):
                read(folder, **options)
        else:
            found = read(folder, **options)
            assert set(found) == set(clean)
            same(found, clean)


def test_a_row_of_units_is_used_unless_the_header_disagrees(tmp_path):
    rows = "\n,(km),min\n2024-03-04 08:00,2.5,10\n"
    (tmp_path / "a").write_text("start_time,distance,duration" + rows)
    assert list(read(tmp_path / "a").iloc[0, 2:]) == [2500, 600]
    (tmp_path / "a").write_text("start_time,distance_m,duration" + rows)
    with pytest.raises(InputError, match="disagree"):
        read(tmp_path / "a")


def test_ambiguous_units_are_asked_for_or_warned_of():
    short = CLEAN.assign(duration_s="12:30")
    with pytest.raises(InputError, match="minutes or hours"):
        read(short)
    assert (read(short, units={"duration_s": "min"}).duration_s == 750).all()
    with pytest.warns(DataWarning, match="not a road trip's"):
        read(CLEAN.assign(far=CLEAN.distance_m / 1000), columns={"distance_m": "far"})


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_workbooks_numbers_are_never_text(tmp_path, decimal):
    table = CLEAN.assign(distance_km=[6.431] * 11 + [f"2{decimal}5"]).drop(columns="distance_m")
    table.to_excel(tmp_path / "a.xlsx", index=False)
    assert list(read(tmp_path / "a.xlsx", decimal=decimal).distance_m) == [6431] * 11 + [2500]


def test_each_files_clock_is_its_own(tmp_path):
    CLEAN[:4].to_parquet(tmp_path / "a.parquet")
    CLEAN[4:8].assign(start_time=utc(CLEAN.start_time)).to_parquet(tmp_path / "b.parquet")
    spark = pa.table(CLEAN[8:].assign(start_time=utc(CLEAN.start_time).dt.tz_localize(None)))
    pq.write_table(
        spark, tmp_path / "c.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    same(read(tmp_path, timezone=ZONE), CLEAN)
    with pytest.raises(InputError, match="timezone="):
        read(tmp_path)


@pytest.mark.slow
def test_trips_across_a_change_of_the_clocks():
    starts = ["2024-03-10 01:50", "2024-11-03 01:50", "2024-11-03 00:50", "2024-11-03 00:50"]
    ends = ["2024-03-10 03:10", "2024-11-03 01:10", "2024-11-03 02:10", "2024-11-03 01:10"]
    table = {"start_time": starts, "end_time": ends, "distance_m": [9e3] * 4}
    assert list(read(table, timezone=ZONE).duration_s.fillna(-1)) == [1200, 1200, 8400, -1]
    fitted = calibrate.fit(table, options=ReadOptions(timezone=ZONE), traffic=False)
    assert fitted.set_aside == {"ambiguous across a change of the clocks": 1}
    overnight = {
        "date": ["2024-03-04"],
        "start_time": ["23:50"],
        "end_time": ["00:10"],
        "distance_m": [9e3],
    }
    assert read(overnight).duration_s[0] == 1200


def test_a_fit_warns_when_the_city_sleeps_by_day(city):
    shifted = city.assign(entry_time=city.entry_time - pd.Timedelta(hours=6))
    with pytest.warns(DataWarning, match="not at night"):
        calibrate.fit(shifted, "population", traffic=False)


@pytest.mark.slow
def test_time_zones_need_no_database_on_the_machine():
    script = (
        "import jaxprice; table = {'start_time': ['2024-07-01T12:00Z'], 'distance_m': [9]}\n"
        f"found = jaxprice.read_trips(table, options=jaxprice.ReadOptions(timezone={ZONE!r}))\n"
        "assert found.start_time[0].hour == 8"
    )
    subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONTZPATH": "", "TZDIR": "/none"},
        check=True,
    )


def test_new_yorks_layouts_mix_in_one_folder(tmp_path):
    row = "2024-03-04 08:00:00,2024-03-04 08:10:00,2,7"
    headers = [
        "Trip_Pickup_DateTime,Trip_Dropoff_DateTime,Trip_Distance,vendor_name",
        "pickup_datetime,dropoff_datetime,trip_distance,vendor_id",
        "tpep_pickup_datetime,tpep_dropoff_datetime,trip_distance,PULocationID",
    ]
    for year, header in enumerate(headers):
        (tmp_path / f"{year}.csv").write_text(f"{header}\n{row}\n")
    found = read(tmp_path).fillna(-1)
    assert found[["trip_id", "driven_m", "duration_s", "origin"]].to_numpy().tolist() == [
        [k, 3218.688, 600, origin] for k, origin in enumerate([-1, -1, 7])
    ]


@pytest.mark.parametrize("kind", [pa.binary(), pa.binary(2), pa.large_binary()])
def test_binary_ids_survive(cli, kind):
    ids = [b"\xff\x00", b"\xfe\x01", b"\x80a"]
    pq.write_table(pa.table(FORECASTS).set_column(0, "trip_id", pa.array(ids, kind)), "in.parquet")
    for name in ("out.parquet", "out.csv"):
        cli("price", "in.parquet", "-o", name)
    assert list(pd.read_parquet("out.parquet").trip_id) == ids
    assert list(pd.read_csv("out.csv").trip_id) == ["ff00", "fe01", "8061"]


def test_a_faulty_row_in_a_polars_frame_gets_its_message():
    frame = polars.from_pandas(FORECASTS.assign(trip_id=list("abc"), sd_s=[1, -1, 1])).with_columns(
        tags=polars.lit(["x"])
    )
    with pytest.raises(InputError, match="row 2, column 'sd_s'"):
        jaxprice.price(frame)
    rejected = []
    assert len(jaxprice.price(frame, on_reject=rejected.append)) == 2
    assert rejected[0]["trip_id"].to_pylist() == ["b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "trip_id,mean_s,sd_s,distance_m\né,600,60,5000\nb".encode() + b"\xe9,600,60,5000\n",
            "row 3: this is not utf-8 text.*cp1252",
        ),
        (b"link_id,time,speed\n1,2024-03-04 08:00,20\n", "no trip_id or length_m column"),
        (b'[{"trip_id": 1}]', "is JSON"),
    ],
)
def test_messages_name_the_true_cause(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        jaxprice.read_trips(tmp_path / "a")


def test_urls_are_refused_and_make_no_folder(cli, tmp_path):
    FORECASTS.to_csv("in.csv")
    for words in (
        ["in.csv", "-o", "mock://b/out.csv"],
        ["mock://b/in.csv"],
        ["in.csv", "-m", "mock://b/m"],
    ):
        assert "is a URL" in cli("price", *words, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


@pytest.mark.slow
def test_a_cluster_reads_partition_columns_and_numbers_rows(cli):
    FORECASTS.drop(columns="trip_id").assign(strike=[9.5, 11.0, 11.0]).to_parquet(
        "in", partition_cols=["strike"]
    )
    cli("price", "in", "-o", "out", "--scheduler", "local")
    found = pd.read_parquet("out")
    assert_frame_equal(found, jaxprice.price("in"))
    assert (list(found.trip_id), list(found.strike)) == ([0, 1, 2], [9.5, 11, 11])
