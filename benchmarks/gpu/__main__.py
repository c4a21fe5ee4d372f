"""`python -m benchmarks.gpu --output DIR`: check correctness on a GPU, and then measure speed.

Each step is a process, which adds each figure to `results.jsonl` as soon as it has it. So a crash
or a hang loses nothing else. With no GPU, every step runs small on the CPU.
"""

import argparse
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.gpu.inputs import BY_METER, BY_TARIFF, RELEASED
from jaxprice.threads import CORES, on_every_core

BUDGET_S = 570
_CHECKS_S = 330  # of that, at most
SPEEDS = {"copy": 30, "kernel": 60, "whole_pass": 90, "sampler": 90, "files": BUDGET_S}
"""The seconds that each may take. They run alone, and in this order."""

_DESCRIBE = (
    "import jax; device = jax.devices()[0]; print(device.platform);"
    "print(f'JAX {jax.__version__} on {device.device_kind}')"
)


def checks(small: bool) -> list[str]:
    """The steps that check correctness. Several run at once, and the longest start first."""
    models = [BY_TARIFF] if small else [BY_METER, BY_TARIFF]
    saved = sorted(RELEASED.glob("v*/*.model"), key=lambda x: -int(x.parent.name[1:]))
    return [
        *(f"{check}:{name}" for check in ("gradients", "whole_pass") for name in models),
        *("offers", "precisions", "fitting", "devices", "repeated", "single_precision", "sampler"),
        *(f"saved_model:{x.parent.name}/{x.stem}" for x in saved[: 1 if small else None]),
    ]


def _record(output: Path, entry: Mapping[str, object]) -> None:
    with (output / "results.jsonl").open("a") as stream:
        stream.write(json.dumps(entry) + "\n")


def _perform(step: str, output: Path, small: bool) -> None:
    """A step such as `checks.saved_model:v1/route`, in this process."""
    module, _, call = step.partition(".")
    name, *arguments = call.split(":")
    function = getattr(importlib.import_module(f"benchmarks.gpu.{module}"), name)
    for figure in function(small, *arguments):
        _record(output, {"step": step, **figure._asdict()})


def _in_a_process(step: str, output: Path, flags: list[str], deadline: float) -> None:
    command = [sys.executable, "-m", "benchmarks.gpu", "--output", str(output), "--step", step]
    began = time.monotonic()
    with subprocess.Popen(
        [*command, *flags], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            said = process.communicate(timeout=max(deadline - began, 0))[1]
            failure = process.returncode and f"exit code {process.returncode}: {said[-3000:]}"
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGABRT)  # with any command that it started
            failure = f"out of time: {process.communicate()[1][-6000:]}"
    seconds = round(time.monotonic() - began, 1)
    _record(output, {"step": step, "seconds": seconds, "failure": failure or None})
    print(f"{step}: {'FAILED' if failure else 'ran'} in {seconds} s", file=sys.stderr, flush=True)


def _summary(heading: str, entries: list[dict[str, Any]]) -> tuple[str, bool]:
    """Markdown, and whether every step ran and every check held."""
    checks = [x | {"holds": x["error"] <= x["limit"]} for x in entries if "limit" in x]
    failures = [x for x in entries if x.get("failure")]
    lines = [heading, "", "| Check | Error | Limit | Holds |", "|---" * 4 + "|"]
    lines += ["| {check} | {error:.2g} | {limit:.2g} | {holds} |".format(**x) for x in checks]
    lines += ["", "| Figure | Unit | jaxprice | Peer | Peer's | Ratio |", "|---" * 6 + "|"]
    for x in (x for x in entries if "ours" in x):
        peer = f"{x['theirs']:.4g} | {x['ours'] / x['theirs']:.2f}" if x["theirs"] else "|"
        lines.append(f"| {x['figure']} | {x['unit']} | {x['ours']:.4g} | {x['peer']} | {peer} |")
    lines += [f"\n{x['step']} failed:\n\n```text\n{x['failure']}\n```" for x in failures]
    passed = not failures and all(x["holds"] for x in checks)
    return "\n".join([*lines, "", "Passed." if passed else "FAILED.", ""]), passed


def _run_all(output: Path, scratch: str) -> bool:
    began = time.monotonic()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # as checks share the card
    os.environ.setdefault("PYTHONFAULTHANDLER", "1")  # so that a stopped step says where it was
    os.environ.setdefault("JAXPRICE_CACHE", scratch)
    compiled = Path(os.environ["JAXPRICE_CACHE"], "compiled")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(compiled))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    described = subprocess.check_output([sys.executable, "-c", _DESCRIBE], text=True)
    platform, heading = described.splitlines()[-2:]
    small, heading = platform != "gpu", f"{heading}, with {CORES} cores."
    heading += " There is no GPU, so this ran small on the CPU. No figure is a GPU's." * small
    print(heading, file=sys.stderr)
    (output / "results.jsonl").write_text("")

    def attempt(step: str, seconds: float, since: float) -> None:
        deadline = since + 3600 if small else min(since + seconds, began + BUDGET_S)
        _in_a_process(step, output, ["--small"] * small, deadline)

    on_every_core(lambda x: attempt(f"checks.{x}", _CHECKS_S, began), checks(small))
    for name, seconds in SPEEDS.items():
        attempt(f"speed.{name}", seconds, time.monotonic())
    entries = [*map(json.loads, (output / "results.jsonl").read_text().splitlines())]
    text, passed = _summary(heading, entries)
    (output / "summary.md").write_text(text)
    print(text)
    return passed


def main() -> None:
    """Run every step, or the one named."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--step", help="run only this, such as speed.kernel, and add its results")
    parser.add_argument("--small", action="store_true", help="with --step: as for a CPU")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.step:
        _perform(arguments.step, arguments.output, arguments.small)
        return
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if _run_all(arguments.output, scratch) else 1)


if __name__ == "__main__":
    main()
