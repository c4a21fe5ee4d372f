"""Each command, from its files to its summary."""

import hashlib
import http.server
import io
import json
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice import products
from jaxprice.files import downloads
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.pricing.stream import CHUNK_ROWS
from jaxprice_cli import flags
from jaxprice_cli.data import CleaningFlags

CONFIG = """
timezone = "Europe/Paris"
rest_bin = "calm"
[tariff]
base = 2
per_minute = 0.5
per_km = 1
[bins]
"[red]<b>rush" = ["Mon-Fri 07:00-09:30"]
[columns]
duration_s = "Elapsed"
[units]
duration_s = "min"
"""


@pytest.fixture
def summary(cli, city):
    city[city.trip_id < 300].to_csv("trips.csv", index=False)
    return lambda *arguments: json.loads(cli(*arguments, "--json").stdout)


@pytest.mark.slow
def test_fit_then_price_all_of_quebec(cli, shared):
    path = shared("data/quebec_trips.rda")
    cli("fit", path, "-o", "model")
    assert "Quebec" in cli("price", path, "-m", "model", "--greeks", "-o", "quotes.csv").stdout
    quotes = pd.read_csv("quotes.csv")
    assert quotes.shape == (5000, 14)
    assert np.isfinite(quotes).all(axis=None)


@pytest.mark.slow
def test_a_config_file_reaches_fit_price_and_backtest(cli, summary, tmp_path, city):
    (tmp_path / "city.toml").write_text(CONFIG)
    city.assign(Elapsed=city.duration_s / 60).drop(columns="duration_s").to_parquet("own.parquet")
    fitted = summary(
        "fit", "own.parquet", "-o", "model", "--law", "route", "--by-bin", "--config", "city.toml"
    )
    assert {"edge_mean[[red]<b>rush]", "variance_scale[calm]"} < {
        row["parameter"] for row in fitted["estimates"]
    }
    assert jaxprice.load_model("model").timezone == "Europe/Paris"
    priced = summary("price", "own.parquet", "-m", "model", "-o", "q.csv", "--config", "city.toml")
    assert priced["tariff"] == {"base": 2, "per_minute": 0.5, "per_km": 1}
    assert pd.read_csv("q.csv").mean_s.sum() == pytest.approx(city.duration_s.sum(), rel=0.1)
    judged = cli("backtest", "own.parquet", "-m", "model", "--config=city.toml", "--report=r.html")
    assert "[red]<b>rush" in judged.stdout
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;rush" in page
    assert "<b>rush" not in page
    assert "http" not in page.split("data:image")[0]


def test_flags_default_to_the_librarys_values():
    """The flags repeat them, so that `--help` need not import JAX."""
    assert vars(CleaningFlags()) == vars(jaxprice.Cleaning())
    assert flags.CHUNK_ROWS == CHUNK_ROWS


def test_standard_input_to_standard_output(cli, city, law_of, model_of):
    result = cli(
        "price", "-", "-m", model_of("route"), "--quantiles", "0.1,0.9", stdin=city[:900].to_csv()
    )
    expected = jaxprice.price(city[:900], law_of("route"), quantiles=[0.1, 0.9])
    assert_frame_equal(pd.read_csv(io.StringIO(result.stdout)), expected)
    assert "mean premium" in result.stderr


@pytest.mark.parametrize("name", ["out.tsv", "out.csv.gz", "out.parquet", "out.xlsx"])
@pytest.mark.parametrize("rows", [0, 3])
def test_a_quotes_table_prices_again_as_a_forecast_table(cli, name, rows):
    table = pd.DataFrame(
        {"trip_id": ["007", "x", "9" * 19], "mean_s": 600, "sd_s": 60, "distance_m": 5000}
    )[:rows]
    table.to_csv("in.csv", index=False)
    cli("price", "in.csv", "-o", name, "--strike", 11)
    assert_frame_equal(jaxprice.price(name), jaxprice.price("in.csv", strike=11))


def test_backtest_compares_laws(summary):
    found = summary(
        "backtest", "trips.csv", "--law", "population,route", "--split-at", "2024-04-05"
    )
    assert [row["law"] for row in found["laws"]] == ["population", "route"]
    assert len(found["by_strike"]) == 6


@pytest.mark.slow
def test_quote_commands_agree_with_the_library(summary, law_of, model_of, city):
    def quote(words, law="mixture"):
        return summary("quote", *words.split(), "-m", model_of(law))

    rides = products.Rides.of("trips.csv", law_of("mixture"), days=30)
    flat = quote("membership trips.csv --fee 9 --utilisation 0.8 --loading 1")
    terms = {"count": 30, "utilisation": 0.8, "loading": 1, "tariff": QUEBEC}
    terms["shared_variance"] = rides.shared_variance(law_of("mixture"))
    assert flat["premium"] == pytest.approx(9)
    assert flat["total"] == pytest.approx(products.membership(rides, flat["strike"], **terms).total)
    assert quote("membership trips.csv --kind discount --counterfactual")["expected_rides"] == 40
    commute = quote("membership trips.csv --kind commuter --history 2 --similar 3 --discount 0.1")
    assert commute["strike"] == pytest.approx(0.9 * commute["expected_fare"])
    assert quote("discount trips.csv --amount 2")["expected_cost"] == pytest.approx(60)

    first, last = city[city.trip_id == city.trip_id.mode()[0]].edge_id.iloc[[0, -1]]
    pickup = "scheduled --at 2024-05-07T08:00"
    ride = f"{pickup} --origin {first} --destination {last} --strike 8 --rate 0.5"
    jaxprice.save_model(replace(law_of("mixture"), live=None), "frozen")
    today, ahead = (
        summary("quote", *f"{ride} {now} -m frozen".split())
        for now in ("", "--now 2023-05-08T08:00")
    )
    assert len(today["routes"]) == 5
    assert ahead["premium"] == pytest.approx(today["premium"] * np.exp(-0.5))
    assert quote(f"{pickup} --distance 3000", "distance")["premium"] > 0


@pytest.mark.slow
def test_optimize(summary, model_of):
    def solved(*words):
        facts = summary("optimize", "trips.csv", "-m", model_of("mixture"), "-o", "out.csv", *words)
        return facts, pd.read_csv("out.csv")

    quotes = solved("--premium-share", 0.01, "--greeks")[1]
    assert_allclose(quotes.premium / quotes.expected_fare, 0.01, rtol=1e-9)
    facts, quotes = solved("--fee", 180)
    assert facts["status"].keys() == {"solved", "target_too_high"}
    assert list(quotes.strike.isna()) == list(quotes.expected_fare < 6)
    quotes = solved("--implied-variance", "--premium", 0.1)[1]
    assert_allclose(quotes.implied_variance_s2, 2 * np.pi * (0.1 * 60 / 0.31) ** 2)
    assert solved("--budget", 5, "--segment-by", "time-bin")[1].premium.sum() == pytest.approx(
        5, rel=1e-5
    )


@pytest.mark.slow
def test_frontier_and_abuse_write_tables_and_plots(summary, model_of, tmp_path):
    assert (
        len(summary("frontier", "trips.csv", "-m", model_of("mixture"), "-o", "out")["frontier"])
        == 16
    )
    found = summary("abuse", "trips.csv", "-m", model_of("mixture"), "-o", "out", "--members", 200)
    assert found["loss_ratio_at_full_use"] == pytest.approx(1 / 0.8, rel=0.1)
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {
        "frontier.png",
        "greeks.png",
        "abuse.png",
    }


def test_fetch_checks_the_hash_caches_and_explains_being_offline(cli, tmp_path, monkeypatch):
    class Mirror(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.path.encode())

        def log_message(self, *_):
            pass

    monkeypatch.setenv("JAXPRICE_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Mirror) as server:
        threading.Thread(target=server.serve_forever).start()
        url = f"http://127.0.0.1:{server.server_port}"
        dataset = downloads.Dataset(
            "trips.rda", f"{url}/good", hashlib.sha256(b"/good").hexdigest(), ""
        )
        monkeypatch.setitem(downloads.DATASETS, "quebec", dataset)
        try:
            assert "SHA-256" in cli("fetch", "quebec", "--url", f"{url}/bad", code=2).stderr
            assert not (tmp_path / "trips.rda").exists()
            cli("fetch", "quebec")
        finally:
            server.shutdown()
    assert "trips.rda" in cli("fetch", "quebec").stdout
    (tmp_path / "trips.rda").write_bytes(b"damaged")
    assert "offline" in cli("fetch", "quebec", code=2).stderr
