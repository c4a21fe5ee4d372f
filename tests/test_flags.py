"""Every flag of every command changes what it gives, or is reported."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from made_up import taxis
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxprice
from jaxprice.products import Rides
from jaxprice_cli.app import app

FORECASTS = pd.DataFrame(
    {
        "trip_id": [1, 2],
        "mean_s": [600.0, 1200],
        "variance_s2": [1e4, 4e4],
        "distance_m": [5e3, 15e3],
    }
)
AT = "2024-05-14T08:30"
PRICED = "trips.csv -m model"
COMMANDS = {
    "price": f"{PRICED} -o out.csv",
    "simulate": f"{PRICED} -o out.csv --draws 64",
    "optimize": f"{PRICED} -o out.csv --premium 0.2",
    "risk": f"{PRICED} -o out.csv --draws 1000",
    "sensitivity": f"{PRICED} -o out.csv",
    "backtest": PRICED,
    "frontier": "trips.csv -m frozen",
    "abuse": f"{PRICED} --members 50",
    "quote scheduled": f"{PRICED} --at {AT}",
    "quote membership": PRICED,
    "quote discount": f"{PRICED} --amount 9",
    "update": "model history.csv -o out.model",
    "fit": "edges.csv -o out.model --law population --no-traffic",
    "prepare": "points.csv -o out.csv",
}
VALUES = {
    "--model": "other",
    "--output": "elsewhere.csv",
    "--history": "history.csv",
    "--tariff": "1,1,1",
    "--config": "config.toml",
    "--column": "distance_m=true_mean",
    "--unit": "distance_m=ft",
    "--on-error": "skip",
    "--rejects": "rejects.csv",
    "--sheet": "absent",
    "--encoding": "utf-16",
    "--device": "tpu",
    "--precision": "float32",
    "--scheduler": "tcp://",
    "--quantiles": "0.3",
    "--strike": "9",
    "--minimum-fare": "9",
    "--lead": "7200",
    "--at": "2024-05-15T17:00",
    "--now": "2024-05-13T17:00",
    "--split-at": "2024-05-14",
    "--weights": "1,2",
    "--sampler": "none",
    "--kind": "discount",
    "--law": "route",
    "--by": "hour",
    "risk --by": "all",
    "prepare --unit": "length_m=km",
    "prepare --column": "offset_m=length_m",
    "fit --column": "length_m=duration_s",
    "fit --unit": "length_m=ft",
    "--segment-by": "origin",
    "--contributions": "parts.csv",
    "--report": "page.html",
    "--draws": "2048",
    "--strike-ratio": "1.05",
    "--surge": "1.5",
    "--min-median-kmh": "500",
    "--min-top-kmh": "500",
    "--min-distance-m": "1e9",
    "--idle-kmh": "500",
    "--trim-kmh": "500",
}
ELSEWHERE = {
    "--chunk-rows": "changes memory and not the result: test_scale",
    "--decimal": "settles doubtful cells only: test_forms",
    "--date-order": "settles doubtful cells only: test_forms",
    "--wall-clock": "acts on times that name a zone: test_shapes",
    "--steps": "acts when a fit needs more: test_calibrate",
    "--timezone": "acts on times that name a zone: test_forms",
    "--trim-kmh": "acts on trips with slow ends: test_prepare",
    "--max-idle-s": "acts on trips that idle: test_prepare",
}


NEW_PROGRAMS = ("--rate", "--minimum-fare", "--max-payout", "--band")
"""Slow to compile, so walked for three commands. test_fares takes them through the others."""


def flags_of(command):
    found = typer.main.get_command(app)
    for word in command.split():
        found = found.commands[word]
    for flag in (x for x in found.params if x.opts[0].startswith("--")):
        name = flag.opts[0]
        if flag.is_flag:
            yield name, [flag.secondary_opts[0] if flag.default and name != "--traffic" else name]
        else:
            usual = "3" if type(flag.default) is int else "0.05"
            yield name, [name, VALUES.get(f"{command} {name}", VALUES.get(name, usual))]


@pytest.fixture
def folder(cli, live_law, shocked, city):
    later = shocked[shocked.start_time >= "2024-05-13 03:00"]
    later[:600].to_csv("history.csv", index=False)
    later[300:1100:20].to_csv("trips.csv", index=False)
    city[city.trip_id < 200].to_csv("edges.csv", index=False)
    clock = pd.Timestamp(AT) + pd.to_timedelta(10 * np.arange(40), "s")
    along = {"edge_id": np.arange(40) // 4, "offset_m": np.arange(40) % 4 * 125.0, "length_m": 500}
    pd.DataFrame({"trip_id": 1, "time": clock, **along}).to_csv("points.csv", index=False)
    jaxprice.save_model(live_law, "model")
    jaxprice.save_model(replace(live_law, live=None), "frozen")
    jaxprice.save_model(jaxprice.update(live_law, later[:200]), "other")
    Path("config.toml").write_text("[units]\ndistance_m = 'ft'\nlength_m = 'ft'\n")
    return set(Path().iterdir())


def test_the_walk_knows_every_command():
    top = typer.main.get_command(app).commands
    names = {*top, *(f"quote {x}" for x in top["quote"].commands)}
    assert names - {"quote", "demo", "fetch"} == set(COMMANDS)


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_each_flag_acts_or_is_reported(command, folder):
    def outcome(*more):
        result = CliRunner().invoke(
            app, [*f"{command} {COMMANDS[command]}".split(), *more], catch_exceptions=False
        )
        made = {x: x.is_file() and x.read_bytes() for x in set(Path().iterdir()) - folder}
        for path in made:
            (shutil.rmtree if path.is_dir() else Path.unlink)(path)
        return result.exit_code, result.output, made

    plain = outcome()
    assert plain[0] == 0, plain[1]
    assert plain == outcome()
    flags = [(name, words) for name, words in flags_of(command) if name not in ELSEWHERE]
    if command not in ("price", "quote membership", "quote discount"):
        flags = [(name, words) for name, words in flags if name not in NEW_PROGRAMS]
    assert [name for name, words in flags if outcome(*words) == plain] == []


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("quote membership --counterfactual --rides 5", "--rides"),
        (f"quote membership --at {AT} --days 5", "--days"),
        ("quote membership --fee 9 --loading 1", "--loading"),
        (f"quote scheduled --at {AT} --origin 3", "--origin"),
        ("quote discount --amount 2 --zeta 0.1", "zeta"),
        ("simulate --draws 64 --sampler law --correlation 0.5", "correlation"),
        ("optimize --premium 0.2 --rides 5", "--rides"),
        ("backtest --folds 3", "--folds"),
    ],
)
@pytest.mark.slow
def test_a_flag_without_a_meaning_is_reported(cli, folder, command, flag):
    warnings = [
        x for x in cli(*f"{command} {PRICED}".split()).stderr.splitlines() if "warning" in x
    ]
    assert any(flag in x and "not used" in x for x in warnings)


def test_a_flag_is_reported_even_at_its_default(cli):
    FORECASTS.to_csv("trips.csv", index=False)
    assert "--seed is not used" in cli("quote", "membership", "trips.csv", "--seed", 0).stderr
    assert not cli("quote", "membership", "trips.csv").stderr


def test_columns_of_terms_reach_a_membership(cli):
    table = FORECASTS.assign(strike=[10.5, 23.0], zeta=[0.0, 0.05])
    table.to_csv("trips.csv", index=False)
    quote = json.loads(cli("quote", "membership", "trips.csv", "--json").stdout)
    assert_allclose(quote["premium"], 30 * jaxprice.price(table).premium.mean())
    cli("abuse", "trips.csv", "--kind", "discount", "--discount", 10, code=2)


def test_route_weights_act_within_a_counterfactual_riders_bins(law_of):
    trips = taxis(3, 1).assign(
        start_time=pd.to_datetime(["2024-04-02 07:30"] * 2 + ["2024-04-02 12:00"]),
        route_weight=[3.0, 1, 7],
    )
    rides = Rides.counterfactual(trips, law_of("distance"))
    assert_allclose(rides.weight, [3 / 8, 1 / 8, 1 / 2])


def test_simulate_draws_what_price_prices(city, law_of):
    drawn, exact = (f(city, law_of("mixture")) for f in (jaxprice.simulate, jaxprice.price))
    assert abs((drawn.premium - exact.premium).sum()) < 4 * np.linalg.norm(drawn.premium_se)
