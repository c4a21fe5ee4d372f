"""Every flag of every command changes what it gives, or is reported."""

import functools
import io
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

import calibrate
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
    "demand": f"{PRICED} -o out.json --take-up 0.3 --elasticity 1.5 --foresight 0.2",
    "offer": f"{PRICED} -d stated -o out.csv",
    "evaluate": "log.csv -m model -d stated",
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
    "--unit": "distance_m=ft",
    "--rejects": "rejects.csv",
    "--precision": "float32",
    "--quantiles": "0.3",
    "--strike": "9",
    "--minimum-fare": "9",
    "--lead": "7200",
    "--at": "2024-05-15T17:00",
    "--now": "2024-05-13T17:00",
    "--split-at": "2024-04-03",
    "--weights": ",".join(map(str, range(40))),
    "--sampler": "none",
    "--kind": "discount",
    "--law": "route",
    "--by": "hour",
    "risk --by": "all",
    "prepare --unit": "length_m=km",
    "prepare --config": "kilometres.toml",
    "fit --unit": "length_m=ft",
    "--segment-by": "origin",
    "--contributions": "parts.csv",
    "--report": "page.html",
    "--draws": "2048",
    "--strike-ratio": "1.05",
    "--surge": "1.5",
    "--fee": "9",
    "--demand": "keener",
    "--max-loss-ratio": "0.4",
    "--min-take-up": "0.4",
    "--min-fee": "0.5",
    "--max-fee": "0.3",
    "evaluate --strike-ratio": "1.01",
    "--budget": "4",
    "--book-cvar-limit": "9",
    "--feature": "destination:category",
    "--holidays": "US",
    "--steps": "1",
    "--similar": "2",
    "--max-gap-s": "15",
    "--max-idle-s": "5",
    "--min-median-kmh": "500",
    "--min-top-kmh": "500",
    "--min-distance-m": "1e9",
    "--idle-kmh": "500",
    "--trim-kmh": "30",
}
ROUTED = "edges.csv -m roads"
NO_TARGET = f"{PRICED} -o out.csv"
OTHER_ARGUMENTS = {  # for flags that have no meaning beside the usual ones
    "frontier --history": PRICED,
    "simulate --sampler": f"{ROUTED} -o out.csv --draws 64",
    "optimize --strike": f"{COMMANDS['optimize']} --implied-variance",
    "optimize --strike-ratio": f"{COMMANDS['optimize']} --implied-variance",
    "optimize --segment-by": f"{NO_TARGET} --budget 4",
    "optimize --premium-share": "targets.csv -m model -o out.csv",
    "optimize --fee": "targets.csv -m model -o out.csv",
    "optimize --budget": "targets.csv -m model -o out.csv",
    "optimize --book-cvar-limit": f"{NO_TARGET} --budget 4",
    "risk --segment-by": f"{COMMANDS['risk']} --contributions parts.csv",
    "backtest --law": "edges.csv --law population --folds 2",
    "backtest --split-at": "edges.csv --law population --folds 2",
    "backtest --refine": "edges.csv --law population --folds 2",
    "quote membership --similar": ROUTED,
    "abuse --similar": f"{ROUTED} --members 50",
}
ELSEWHERE = (
    "--chunk-rows",
    "--scheduler",
    "--fare",
    "--cvar-limit",
    "fit --feature",
    "evaluate --strike",
)
"""Flags whose effect takes more to show, and that have tests of their own."""

NEW_PROGRAMS = ("--rate", "--minimum-fare", "--max-payout", "--band")
"""Slow to compile, so walked for three commands. test_fares takes them through the others."""


def spelled(table, pattern):
    """The table as CSV, moved to the first days of June and with its times in some pattern."""
    time = next(x for x in table if x.endswith("time"))
    shift = pd.Timestamp("2024-06-01") - pd.Timestamp(table[time].min()).normalize()
    times = pd.to_datetime(table[time], format="ISO8601") + shift
    return table.assign(**{time: times.dt.strftime(pattern)}).to_csv(index=False).encode()


def two_sheets(table):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as book:
        table[:5].to_excel(book, sheet_name="old")
        table.to_excel(book, sheet_name="new")
    return stream.getvalue()


def refused_files(table):
    """For each flag that reading takes: a form of the table that needs it, and the flag's value."""
    length = "length_m" if "length_m" in table else "distance_m"
    time = next(x for x in table if x.endswith("time"))
    renamed = table.rename(columns={length: "far"})
    untimely = table.assign(**{time: [*table[time][:-1], "soon"]})
    thousands = table.round().convert_dtypes().assign(**{length: "1.234"})
    return {
        "--column": (lambda: renamed.to_csv(index=False).encode(), [f"{length}=far"]),
        "--on-error": (lambda: untimely.to_csv(index=False).encode(), ["skip"]),
        "--sheet": (lambda: two_sheets(table), ["new"]),
        "--encoding": (lambda: table.assign(note="Москва").to_csv().encode("cp1251"), ["cp1251"]),
        "--decimal": (lambda: thousands.to_csv(index=False, sep=";").encode(), [","]),
        "--date-order": (lambda: spelled(table, "%d/%m/%Y %H:%M:%S"), ["dmy"]),
        "--timezone": (lambda: spelled(table, "%Y-%m-%dT%H:%M:%SZ"), ["Europe/Paris"]),
        "--wall-clock": (lambda: spelled(table, "%Y-%m-%dT%H:%M:%SZ"), []),
    }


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
def folder(cli, live_law, shocked, city, model_of):
    later = shocked[shocked.start_time >= "2024-05-13 03:00"]
    later[:600].to_csv("history.csv", index=False)
    later[300:1100:20].to_csv("trips.csv", index=False)
    later[300:1100:20].assign(target_premium=0.2).to_csv("targets.csv", index=False)
    city[city.trip_id < 200].to_csv("edges.csv", index=False)
    # 125 m every ten seconds, but for a slow start and one halt.
    clock = pd.Timestamp(AT) + pd.to_timedelta(np.cumsum([0, 20, *[10] * 38]), "s")
    step = np.arange(40) - (np.arange(40) > 21)
    along = {"edge_id": step // 4, "offset_m": step % 4 * 125.0, "length_m": 500}
    pd.DataFrame({"trip_id": 1, "time": clock, **along}).to_csv("points.csv", index=False)
    jaxprice.save_model(live_law, "model")
    shutil.copy(model_of("population"), "roads")
    jaxprice.save_model(replace(live_law, live=None), "frozen")
    jaxprice.save_model(jaxprice.update(live_law, later[:200]), "other")
    for name, take_up in (("stated", 0.3), ("keener", 0.5)):
        jaxprice.save_demand(calibrate.stated_demand(take_up, 1.5, 0.2), name)
    log, random = later[300:1100], np.random.default_rng(0)
    fare = (3.17 + 0.0009 * log.distance_m + 0.31 * log.duration_s / 60).mean()
    strike, fee = random.uniform(0, 4 * fare, len(log)), np.exp(random.uniform(-5, 2, len(log)))
    log.assign(strike=strike, fee=fee, bought=random.random(len(log)) > fee).to_csv("log.csv")
    Path("config.toml").write_text("[units]\ndistance_m = 'ft'\nlength_m = 'ft'\n")
    Path("kilometres.toml").write_text("[units]\nlength_m = 'km'\n")
    return set(Path().iterdir())


def test_the_walk_knows_every_command():
    top = typer.main.get_command(app).commands
    names = {*top, *(f"quote {x}" for x in top["quote"].commands)}
    assert names - {"quote", "demo", "fetch"} == set(COMMANDS)


def outcome(command, arguments, inputs, *more):
    """A command's exit code, what it printed, and the files that it made, which are removed."""
    words = [*command.split(), *arguments.split(), *more]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    made = {x: x.is_file() and x.read_bytes() for x in set(Path().iterdir()) - inputs}
    for path in made:
        (shutil.rmtree if path.is_dir() else Path.unlink)(path)
    return result.exit_code, result.output, made


def input_of(command):
    return Path(next(x for x in COMMANDS[command].split() if x.endswith(".csv")))


@pytest.mark.slow
@pytest.mark.filterwarnings("always::calibrate.ConvergenceWarning")  # which `--steps 1` brings
@pytest.mark.parametrize("command", COMMANDS)
def test_each_flag_acts_or_is_reported(command, folder):
    """Both runs must succeed, so a flag that only brings an error has not been shown to act."""
    plain = functools.cache(lambda arguments: outcome(command, arguments, folder))
    assert plain(COMMANDS[command]) == outcome(command, COMMANDS[command], folder)
    passed_over = {*ELSEWHERE, *refused_files(pd.read_csv(input_of(command))), "--device"}
    if command not in ("price", "quote membership", "quote discount"):
        passed_over |= {*NEW_PROGRAMS}
    failures = {}
    for name, words in flags_of(command):
        if not {name, f"{command} {name}"} & passed_over:
            arguments = OTHER_ARGUMENTS.get(f"{command} {name}", COMMANDS[command])
            arguments += " --on-error skip" * (name == "--rejects")
            without, given = plain(arguments), outcome(command, arguments, folder, *words)
            if without[0] or given[0] or given == without:
                failures[name] = (without[1] if without[0] else given[1])[-200:]
    assert failures == {}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_each_reading_flag_makes_a_refused_file_readable(command, folder):
    """All commands share one reader, so two flags show that a command passes on its settings."""
    forms = refused_files(pd.read_csv(path := input_of(command)))
    for flag in forms if command == "price" else ("--column", "--on-error"):
        content, value = forms[flag]
        path.write_bytes(content())
        code, message, _ = outcome(command, COMMANDS[command], folder)
        assert code == 2
        assert flag in message
        code, message, _ = outcome(command, COMMANDS[command], folder, flag, *value)
        assert code == 0, message


@pytest.mark.slow
def test_each_command_computes_on_the_device_named(folder):
    """With one device there is no other to move to, so the name is shown to be looked up."""
    for command in (x for x in COMMANDS if "--device" in dict(flags_of(x))):
        assert outcome(command, COMMANDS[command], folder, "--device", "cpu:0")[0] == 0
        assert "no device" in outcome(command, COMMANDS[command], folder, "--device", "cpu:9")[1]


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


def test_a_network_that_cannot_be_trained_is_reported(cli, city):
    city[city.trip_id < 150].to_csv("few.csv", index=False)
    said = cli("fit", "few.csv", "-o", "model", "--law", "population", "--no-traffic", "--refine")
    assert "--refine needs 200 trips" in said.stderr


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
