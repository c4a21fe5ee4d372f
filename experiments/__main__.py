"""`python -m experiments all --data PATH -o DIR`, or one study by name."""

import argparse
import importlib
import sys
import time
from pathlib import Path

from matplotlib.figure import Figure

from experiments.setting import Setting
from jaxprice import InputError
from jaxprice.files import write_table
from jaxprice_cli import plots

STUDIES = (
    "description",
    "fidelity",
    "parameters",
    "strikes",
    "discount",
    "commuters",
    "exercise",
    "flat_cap",
)


def main(arguments: list[str] | None = None) -> int:
    """Write each study's tables and plots, and return the exit code."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("study", choices=("all", *STUDIES))
    parser.add_argument("--data", help="an edge table; default: the synthetic city")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small", action="store_true", help="fewer trips, folds and draws")
    given = parser.parse_args(arguments)
    try:
        setting = Setting.of(given.data, given.seed, given.small)
        print(f"{len(setting.trips):,} trips from {setting.name}")
        for study in STUDIES if given.study == "all" else [given.study]:
            start = time.perf_counter()
            results = importlib.import_module(f"experiments.{study}").run(setting)
            for name, result in results.items():
                if isinstance(result, Figure):
                    plots.save(result, given.output / study / f"{name}.png")
                else:
                    write_table(result, given.output / study / f"{name}.csv")
            print(f"{given.output / study}: {time.perf_counter() - start:.0f} s", flush=True)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
