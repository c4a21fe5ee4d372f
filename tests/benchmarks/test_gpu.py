"""The check for a GPU, as far as it goes without one."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.gpu import __main__ as driver


@pytest.mark.slow
def test_it_runs_small_on_a_cpu_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = [sys.executable, "-m", "benchmarks.gpu", "--output", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "There is no GPU" in (tmp_path / "summary.md").read_text()
    entries = [*map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())]
    with_figures = {x["step"] for x in entries if "seconds" not in x}
    assert len(with_figures) == len(driver.checks(small=True)) + len(driver.SPEEDS)


@pytest.mark.parametrize(
    "entry",
    [
        {"check": "too far", "error": 2.0, "limit": 1.0},
        {"check": "no number", "error": float("nan"), "limit": 1.0},
        {"step": "speed.kernel", "seconds": 60.0, "failure": "out of time"},
    ],
)
def test_one_failure_fails_the_run_and_loses_no_other_figure(entry):
    timed = {"figure": "Copy", "unit": "s", "ours": 3.0, "peer": "theirs", "theirs": 2.0}
    text, passed = driver._summary("", [entry, timed])
    assert not passed
    assert "| Copy | s | 3 | theirs | 2 | 1.50 |" in text
