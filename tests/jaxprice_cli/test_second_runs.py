"""Each command runs twice, in separate processes, so the second loads the programs of the first."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import riders
import typer

import calibrate
import jaxprice
from jaxprice_cli.app import app

TRIPS = "trips.csv -m model"
COMMANDS = [
    "demo -o out --trips 100",
    "prepare points.csv -o out/edges.csv",
    "fit trips.csv -o out/model --law route",
    "update model trips.csv -o out/model",
    f"price {TRIPS} --greeks -o out/quotes.csv",
    f"risk {TRIPS} -o out/days.csv",
    f"sensitivity {TRIPS} -o out/hours.csv",
    f"backtest {TRIPS} --live",
    f"simulate {TRIPS} --draws 20 -o out/draws.csv",
    "simulate forecasts.csv -o out/draws.csv",
    f"quote membership {TRIPS}",
    f"quote discount {TRIPS} --amount 2",
    f"quote scheduled {TRIPS} --at 2024-05-07T08:00",
    f"optimize {TRIPS} --budget 1 -o out/strikes.csv",
    "demand log.csv --tariff 0,60,0 -o out/demand",
    f"offer {TRIPS} -d stated --explore 0.2 -o out/offers.csv",
    "evaluate log.csv -d stated --tariff 0,60,0",
    f"frontier {TRIPS} -o out",
    f"abuse {TRIPS} --members 20 -o out",
]


def test_only_the_download_is_left_out():
    commands = typer.main.get_command(app).commands
    assert commands.keys() - {words.split()[0] for words in COMMANDS} == {"fetch"}


@pytest.mark.slow
@pytest.mark.parametrize("words", COMMANDS)
def test_a_second_run_gives_what_the_first_did(words, tmp_path, law_of):
    jaxprice.save_model(law_of("route"), tmp_path / "model")
    trips = jaxprice.synthetic_trips(60, size=12, days=2, seed=1)
    trips.assign(entry_time=trips.entry_time + pd.Timedelta(days=28)).to_csv(tmp_path / "trips.csv")
    (tmp_path / "forecasts.csv").write_text("mean_s,sd_s,distance_m\n900,100,8000\n")
    jaxprice.save_demand(calibrate.stated_demand(0.3, -1.5, 0.2), tmp_path / "stated")
    riders.log(2000).to_csv(tmp_path / "log.csv", index=False)
    points = (f"1,2024-04-01T08:0{k}:00,{k},10,900\n" for k in range(5))
    (tmp_path / "points.csv").write_text(
        "trip_id,time,edge_id,offset_m,length_m\n" + "".join(points)
    )

    def run():
        command = [sys.executable, "-m", "jaxprice_cli", *words.split()]
        environment = os.environ | {"PYTHONPATH": str(Path(jaxprice.__file__).parents[1])}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout, {path.name: path.read_bytes() for path in tmp_path.glob("out/*.csv")}

    assert run() == run()
