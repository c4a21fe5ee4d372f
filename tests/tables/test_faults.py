"""Bad input is reported by file, row and column, and nothing is lost."""

import gzip
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice import InputError, limits
from jaxprice.files import encoding, writer

FORECASTS = "A title\ntrip_id,mean_s,sd_s,distance_m,zeta\na,600,60,5000,0\n\n{}\nc,700,60,5000,0\n"
EDGES = (
    "trip_id,edge_id,entry_time,length_m\n"
    "a,1,2024-04-02 08:00,9\nb,1,2024-04-02 08:00,9\n"
    "{}\nb,3,2024-04-02 08:02,9\nc,1,2024-04-02 08:00,9\n"
)
TRIPS = "trip_id,start_time,distance_m\na,2024-04-02 08:00,900\n{}\nc,2024-04-02 08:00,900\n"
pytestmark = pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")


@pytest.mark.parametrize(
    ("table", "line", "row", "column", "cause"),
    [
        (FORECASTS, "b,,60,5000,0", 5, "mean_s", "is missing"),
        (FORECASTS, "b,600,-1,5000,0", 5, "sd_s", "is negative"),
        (FORECASTS, "b,600,60,inf,0", 5, "distance_m", "is infinite"),
        (FORECASTS, "b,600,60,5 km,0", 5, "distance_m", "is not a number"),
        (FORECASTS, "b,600,60,5000,-0.1", 5, "zeta", "is negative"),
        (FORECASTS, "a,600,60,5000,0", 5, "trip_id", "is a duplicate"),
        (FORECASTS, "1.23457E+18,600,60,5000,0", 5, "trip_id", "lost digits"),
        (FORECASTS, "b,600,60,5,000,0", 5, None, "as many cells"),
        (TRIPS, "b,2024-02-30 08:00,900", 3, "start_time", "is not a date"),
        (TRIPS, "b,,900", 3, "start_time", "is missing"),
        (TRIPS, "b,2024-04-02 08:00,-9", 3, "distance_m", "is negative"),
        (EDGES, "b,2,2024-04-02 08:01,NaN", 4, "length_m", "is missing"),
        (EDGES, "b,,2024-04-02 08:01,9", 4, "edge_id", "is missing"),
        (EDGES, ",2,2024-04-02 08:01,9", 4, "trip_id", "is missing"),
        (EDGES, "b,1,2024-04-02 08:00,9", 4, "edge_id", "is a duplicate"),
    ],
)
def test_faulty_rows_stop_pricing_or_are_set_aside(
    cli, tmp_path, model_of, table, line, row, column, cause
):
    (tmp_path / "in.csv").write_text(table.format(line))
    model = {
        FORECASTS: lambda: [],
        TRIPS: lambda: ["-m", model_of("distance"), "--column=origin=", "--column=destination="],
        EDGES: lambda: ["-m", model_of("route")],
    }[table]()
    message = cli("price", "in.csv", *model, "-o", "out.csv", code=2).stderr
    assert f"in.csv, row {row}" + (f", column {column!r}" if column else ":") in message
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]

    cli("price", "in.csv", *model, "-o", "out.csv", "--on-error", "skip", "--chunk-rows", 2)
    assert list(pd.read_csv("out.csv").trip_id) == ["a", "c"]
    rejects = pd.read_csv("out.rejects.csv", index_col="row")
    assert list(rejects.index) == ([3, 4, 5] if table is EDGES else [row])
    assert cause in rejects.reason[row]


@pytest.mark.parametrize(
    "flags",
    [
        ["--zeta", "-0.1"],
        ["--tariff", "1,-1,1"],
        ["--tariff", "1,2"],
        ["--strike", "nan"],
        ["--quantiles", "1"],
        ["--device", "abacus"],
        ["--timezone", "Mars"],
        ["--strike", 1, "--strike-ratio", 1],
    ],
)
def test_bad_terms(cli, tmp_path, flags):
    (tmp_path / "in.csv").write_text(FORECASTS.format(""))
    assert cli("price", "in.csv", *flags, code=2).stdout == ""


def test_totals_and_other_scripts_are_not_guessed_at(tmp_path):
    (tmp_path / "in.csv").write_text(FORECASTS.format("") + "Total,1300,120,10000,0")
    with pytest.warns(jaxprice.DataWarning, match=r"row 7.*totals"):
        assert list(jaxprice.price(tmp_path / "in.csv").trip_id) == ["a", "c"]
    (tmp_path / "in.csv").write_text(FORECASTS.format("поездка,600,60,5000,0"), "cp1251")
    with pytest.raises(InputError, match="encoding="):
        jaxprice.price(tmp_path / "in.csv")
    quotes = jaxprice.price(tmp_path / "in.csv", options=jaxprice.ReadOptions(encoding="cp1251"))
    assert quotes.trip_id[1] == "поездка"


def test_an_overflowing_quote_is_a_fault():
    with pytest.raises(InputError, match=r"row 1.*overflows"):
        jaxprice.price({"trip_id": [1], "mean_s": [1], "sd_s": [1e12], "distance_m": [1]}, rate=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["green_tripdata_2025-11.parquet", "nyc_taxis_2019-03.csv"])
def test_new_york_files_fit_and_price_as_they_are(cli, shared, name):
    path = shared(f"data/{name}")
    rows = len(pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path))
    planned = "--column", "distance_m=trip_distance"
    fitted = json.loads(cli("fit", path, *planned, "-o", "model", "--json").stdout)
    assert fitted["trips"] + fitted["trips_set_aside"] == rows
    cli("price", path, "-m", "model", "-o", "quotes.parquet", "--greeks", "--on-error", "skip")
    quotes, rejects = pd.read_parquet("quotes.parquet"), pd.read_csv("quotes.rejects.csv")
    assert len(quotes) + len(rejects) == rows
    assert set(rejects.column) == {"trip_distance"}
    assert (quotes.strike > 0).all()
    assert np.isfinite(quotes).all(axis=None)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch, law_of, failure):
    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    for name, write in [
        ("model", lambda path: jaxprice.save_model(law_of("route"), path)),
        ("a.parquet", lambda path: writer.write_table(pd.DataFrame({"a": [1]}), path)),
    ]:
        (tmp_path / name).write_text("earlier")
        with pytest.raises((KeyboardInterrupt, InputError)):
            write(tmp_path / name)
        assert (tmp_path / name).read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_a_command_never_overwrites_its_input(cli, tmp_path):
    (tmp_path / "in.csv").write_text(FORECASTS.format(""))
    (tmp_path / "link.csv").symlink_to("in.csv")
    for command in (
        ["price", "in.csv", "-o", "link.csv"],
        ["price", ".", "-o", "in.csv"],
        ["fit", "*.csv", "-o", "in.csv"],
    ):
        assert "refusing to overwrite" in cli(*command, code=2).stderr
    assert (tmp_path / "in.csv").read_text() == FORECASTS.format("")


def rezipped(path, name, change):
    stream = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(stream, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return stream.getvalue()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_bad_model_files_are_refused(tmp_path, model_of, monkeypatch):
    good = model_of("route")
    for content, message in [
        (good.read_bytes()[:-100], "truncated"),
        (b"trip_id,mean_s\n", "not a jaxprice model"),
        (rezipped(good, "manifest.json", lambda _: b"{}"), "not a jaxprice model"),
        (
            rezipped(good, "manifest.json", lambda x: x.replace(b'"version": ', b'"version":9')),
            "newer jaxprice",
        ),
        (rezipped(good, "pace_sd.npy", lambda _: npy(np.ones((2, 2)))), "pace_sd has shape"),
        (rezipped(good, "network.edges.npy", lambda _: npy(np.array([7, 3]))), "out of order"),
        (rezipped(good, "correlation.npy", lambda _: npy(np.nan)), "finite"),
        (rezipped(good, "correlation.npy", lambda _: npy(np.array([{}]))), "holds object"),
    ]:
        (tmp_path / "model").write_bytes(content)
        with pytest.raises(InputError, match=message):
            jaxprice.load_model(tmp_path / "model")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        jaxprice.load_model(good)


def test_limits(tmp_path, law_of):
    (tmp_path / "long.csv.gz").write_bytes(
        gzip.compress(FORECASTS.format("x" * 3_000_000).encode())
    )
    with pytest.raises(InputError, match="row 5: the line exceeds"):
        jaxprice.price(tmp_path / "long.csv.gz")
    endless = pd.DataFrame(
        {
            "trip_id": 1,
            "edge_id": np.arange(100_001),
            "entry_time": pd.Timestamp("2024-04-02 08:00"),
            "length_m": 1,
        }
    )
    with pytest.raises(InputError, match="100,000 edges"):
        jaxprice.price(endless, law_of("route"))
    with pytest.raises(InputError, match="draws must be"):
        jaxprice.simulate(endless[:2], law_of("route"), draws=10**9)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "limited to 200 tables"),
        ("a" + ".a" * 50_000 + " = 1", "limited to 16 KiB"),
        ("a" + ".a" * 5000 + " = 1", "unknown setting"),
        ("[tariff]\nper_minute = 1\nper_km = 1\nbase = " + "9" * 400, r"at most 1e+15"),
    ],
    ids=["nested", "long", "dotted", "digits"],
)
def test_limits_of_a_config_file(cli, tmp_path, config, cause):
    (tmp_path / "in.csv").write_text(FORECASTS.format(""))
    (tmp_path / "city.toml").write_text(config)
    assert cause in cli("price", "in.csv", "--config", "city.toml", code=2).stderr


def test_limits_of_numbers_and_columns(cli, tmp_path):
    (tmp_path / "in.csv").write_text(FORECASTS.format(""))
    huge = "9" * 400
    assert "at most 1e+15" in cli("simulate", "in.csv", "--tariff", f"{huge},1,1", code=2).stderr
    assert "4294967295" in cli("simulate", "in.csv", "--seed", huge, code=2).stderr
    with pytest.raises(InputError, match="too many digits"):
        jaxprice.price("in.csv", tariff=jaxprice.Tariff(10**400, 1, 1))
    names = ["mean_s", "sd_s", "distance_m", *map(str, range(99_997))]
    (tmp_path / "in.csv").write_text(",".join(names) + "\n" + ",".join("1" * 100_000))
    for table in ("in.csv", dict.fromkeys(names, (1,))):
        with pytest.raises(InputError, match="100,000 columns, over the limit of 5,000"):
            jaxprice.price(table)


def test_users_text_stays_text(cli, tmp_path):
    ids = ["=1+1", "@cmd", "-2+3|cmd", "+1+1", "-2+3", "-5", "[bold]x"]
    pd.DataFrame({"trip_id": ids, "mean_s": 600, "sd_s": 60, "distance_m": 5000}).to_csv("in.csv")
    cli("price", "in.csv", "-o", "out.xlsx")
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(x, "s") for x in ids]
    cli("price", "in.csv", "-o", "out.csv")
    assert list(pd.read_csv("out.csv").trip_id) == [f"'{x}" for x in ids[:5]] + ids[5:]
    assert list(jaxprice.price("out.csv").trip_id) == ids
    (tmp_path / "[red]\x1b[2J.csv").write_text("x\n")
    assert "[red]\\x1b[2J.csv" in cli("price", "[red]\x1b[2J.csv", code=2).stderr


def test_cells_and_line_endings_may_span_blocks(tmp_path, monkeypatch):
    table = pd.DataFrame(
        {
            "trip_id": [f"é\n{k}" if k > 40 else f"é{k}" for k in range(60)],
            "mean_s": 600,
            "sd_s": 60,
            "distance_m": 5000,
        }
    )
    (tmp_path / "in.csv").write_bytes(table.to_csv(index=False, lineterminator="\r\n").encode())
    for size in range(60, 70):
        monkeypatch.setattr(encoding, "BLOCK_CHARACTERS", size)
        assert_frame_equal(jaxprice.price(tmp_path / "in.csv"), jaxprice.price(table))


def mutated(content, edits):
    for position, removed, added in edits:
        position = int(position * len(content))
        content = content[:position] + added + content[position + removed :]
    return content


SCRAPS = [
    b",",
    b";",
    b"\n",
    b"\r",
    b'"',
    b"-",
    b".",
    b"e400",
    b"nan",
    b"\xff",
    b"\0",
    b" ",
    b"/",
    b"9" * 25,
    b"Z",
    b"",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(SCRAPS) | st.binary(max_size=4)),
    min_size=1,
    max_size=4,
)


@settings(max_examples=400)
@given(edits=EDITS, kind=st.sampled_from(["route", "distance", None]), parquet=st.booleans())
def test_damaged_tables_give_finite_quotes_or_a_message(
    tmp_path_factory, law_of, edits, kind, parquet
):
    content = {"route": EDGES, "distance": TRIPS, None: FORECASTS[8:]}[kind].format("").encode()
    content = pd.read_csv(io.BytesIO(content)).to_parquet() if parquet else content
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(mutated(content, edits))
    try:
        quotes = jaxprice.price(path, kind and law_of(kind), on_reject=lambda rows: None)
    except InputError as error:
        message = str(error)
    else:
        message = str(path)
        assert np.isfinite(quotes.drop(columns="trip_id")).all(axis=None)
    assert str(path) in message or "model" in message


@settings(max_examples=150)
@given(
    edits=EDITS, member=st.sampled_from([None, "manifest.json", "edge_sd.npy", "network.edges.npy"])
)
def test_damaged_models_give_finite_quotes_or_a_message(
    tmp_path_factory, model_of, city, edits, member
):
    good, path = model_of("population"), tmp_path_factory.getbasetemp() / "damaged model"
    path.write_bytes(
        rezipped(good, member, lambda x: mutated(x, edits))
        if member
        else mutated(good.read_bytes(), edits)
    )
    try:
        quotes = jaxprice.price(city[:20], jaxprice.load_model(path))
    except InputError:
        return
    assert np.isfinite(quotes).all(axis=None)


def test_a_damaged_sparse_table_is_refused(tmp_path):
    good, name = (
        Path(__file__).parents[1] / "released/v7/many_zones.model",
        "live.state.recent.sums",
    )
    with np.load(good) as arrays:
        at = arrays[f"{name}.at"]
    for member, change, message in [
        (f"{name}.at.npy", lambda _: npy(at[1:]), "do not match"),
        (f"{name}.at.npy", lambda _: npy(at + np.uint32(10**6)), "damaged"),
        ("manifest.json", lambda x: x.replace(b"[3, 3, 9200]", b"[3, 3, 92000000000]"), "limit"),
        ("manifest.json", lambda x: x.replace(b"[3, 3, 9200]", b"[3, 9200, 3]"), "damaged"),
    ]:
        (tmp_path / "model").write_bytes(rezipped(good, member, change))
        with pytest.raises(InputError, match=message):
            jaxprice.load_model(tmp_path / "model")


def test_a_forecasts_distance_must_suit_its_duration_only_if_it_is_charged_for():
    ride = {"mean_s": [5.0], "sd_s": [1.0], "distance_m": [6000.0]}
    with pytest.raises(InputError, match=r"row 1, column 'distance_m'.*give a speed outside"):
        jaxprice.price(ride)
    by_time = jaxprice.price(ride, tariff=jaxprice.Tariff(0, 60, 0))
    assert by_time.premium[0] == pytest.approx(1 / np.sqrt(2 * np.pi))
