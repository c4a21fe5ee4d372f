"""Timing, and the rows that benchmarks report."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax

from jaxprice import ReadOptions

ROUNDS = 7
COMMAND = (sys.executable, "-m", "jaxprice_cli")
COLD = {"JAX_ENABLE_COMPILATION_CACHE": "0"}
"""The environment of a process that finds no compiled program."""

KNOWN_DISTANCE = ReadOptions(columns={"distance_m": "trip_distance"})
"""Takes New York's odometer for a planned distance, as if a quote knew the route to be driven."""


class Row(NamedTuple):
    """One of our figures, beside a peer's. Smaller is better."""

    figure: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def repeated(call: Callable[[], object], times: int) -> Callable[[], object]:
    """A runner for a call that is too quick to time alone."""
    return lambda: [jax.block_until_ready(call()) for _ in range(times)]


def race(runners: Mapping[str, Callable[[], object]], rounds: int = ROUNDS) -> dict[str, float]:
    """Each runner's best time. They take turns, so that a noisy machine slows all alike."""
    times: list[dict[str, float]] = []
    for _ in range(rounds + 1):  # the first compiles
        times.append({})
        for name, work in runners.items():
            time.sleep(0.02)  # OpenMP's threads spin for a moment after their work
            times[-1][name] = seconds(work)
    return {name: min(turn[name] for turn in times[1:]) for name in runners}


def process(*arguments: object, **environment: str) -> tuple[float, float]:
    """A whole process's wall seconds and peak megabytes."""
    # A child's peak starts at its parent's, so a small go-between does the measuring.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, *map(str, arguments)]
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, env=os.environ | environment
    )
    wall, peak = map(float, output.stdout.split())
    return wall, peak / (2**20 if sys.platform == "darwin" else 2**10)


def timed_script(set_up: str, work: str) -> float:
    """The seconds of some work with pyarrow, in a process whose imports and set-up do not count."""
    lines = [
        "import time, pandas, pyarrow.dataset, pyarrow.csv as csv, pyarrow.parquet as pq",
        set_up,
        "start = time.perf_counter()",
        work,
        "print(time.perf_counter() - start)",
    ]
    return float(subprocess.check_output([sys.executable, "-c", "\n".join(lines)]))


def shared_file(name: str) -> Path:
    """A real data set. Benchmarks that need a missing one are skipped."""
    path = Path(os.environ.get("JAXPRICE_DATA", "../shared")) / "data" / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is absent; set JAXPRICE_DATA")
    return path
