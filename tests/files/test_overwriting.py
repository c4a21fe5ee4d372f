"""No file of the user's is replaced, and none of ours is left half written."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxprice
from jaxprice import InputError
from jaxprice.files import atomic, own_files, write_table


@pytest.mark.parametrize(
    ("mine", "words"),
    [
        ("out/trips.csv", "demo -o out"),
        ("out/report.html", "demo -o out"),
        ("notes.csv", "fit feed.csv -o notes.csv"),
        ("notes.csv", "update model feed.csv -o notes.csv"),
        ("model.previous", "update model feed.csv -o model"),
        ("notes.html", "backtest feed.csv -m model --report notes.html"),
        ("frontier.csv", "frontier feed.csv -m model -o ."),
        ("curves.csv", "abuse feed.csv -m model -o ."),
        ("out.rejects.csv", "price feed.csv -m model -o out.csv --on-error skip"),
    ],
)
def test_a_command_leaves_the_users_file(cli, live_law, shocked, mine, words):
    jaxprice.save_model(live_law, "model")
    shocked[-100:].to_csv("feed.csv")
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("mine\n")
    assert f"refusing to overwrite {mine}" in cli(*words.split(), code=2).stderr
    assert Path(mine).read_text() == "mine\n"


def test_an_update_in_place_keeps_the_model_before(cli, live_law, shocked):
    jaxprice.save_model(live_law, "model")
    later = shocked[shocked.start_time >= "2024-05-13"]
    for feed in (later[:100], later[100:200]):
        before = Path("model").read_bytes()
        feed.to_csv("feed.csv")
        cli("update", "model", "feed.csv", "-o", "model")
        assert Path("model.previous").read_bytes() == before != Path("model").read_bytes()


def test_our_own_files_are_replaced_until_the_user_edits_them(tmp_path):
    path = tmp_path / "curves.csv"
    for text in ("first", "second"):
        with own_files([path]):
            path.write_text(text)
    path.write_text("second, with a note")
    with pytest.raises(InputError, match="not as jaxprice wrote it"), own_files([path]):
        pass


def test_the_partial_file_of_a_killed_run_is_cleared_but_not_that_of_a_live_one(tmp_path):
    script = (
        "import os, sys; from jaxprice.files import atomic\n"
        "with atomic(sys.argv[1]) as stream: stream.write(b'half'); stream.flush(); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "killed.csv"], check=False)
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    with atomic(tmp_path / "live.csv") as stream:
        stream.write(b"whole")
        stream.flush()
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "other.csv")
    assert sorted(os.listdir(tmp_path)) == ["live.csv", "other.csv"]  # noqa: PTH208
    assert (tmp_path / "live.csv").read_bytes() == b"whole"
