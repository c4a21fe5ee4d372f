"""`python -m benchmarks [NAME ...]`: print each figure beside its peer, as Markdown."""

import argparse
import importlib
import os
import platform

import jax

from benchmarks.harness import Row

NAMES = (
    "trips",
    "kernel",
    "mixture",
    "choices",
    "solving",
    "sampling",
    "fitting",
    "files",
    "laws",
    "forward",
    "buyer",
    "fares",
    "pickup",
    "offers",
    "risk",
    "upfront",
    "budget",
)


def _line(row: Row) -> str:
    peer = ["", "", ""]
    if row.theirs is not None:
        peer = [row.peer, f"{row.theirs:.4g}", f"{row.ours / row.theirs:.2f}"]
    return "| " + " | ".join([row.figure, row.unit, f"{row.ours:.4g}", *peer]) + " |"


def main() -> None:
    """Run the benchmarks named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrink the inputs, for a quick look"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark {unknown}; choose from {', '.join(NAMES)}")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {os.cpu_count()} {platform.machine()} cores")
    for name in arguments.names or NAMES:
        print(f"\n### {name}\n", flush=True)
        try:
            rows = list(importlib.import_module(f"benchmarks.{name}").run(arguments.scale))
        except FileNotFoundError as error:
            print(f"Skipped: {error}")
            continue
        if rows:
            print("| Figure | Unit | jaxprice | Peer | Peer's | Ratio |\n" + "|---" * 6 + "|")
            print("\n".join(map(_line, rows)), flush=True)


if __name__ == "__main__":
    main()
