"""Premiums and Greeks on ten million trips."""

import subprocess
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxprice
from benchmarks import kernel_peers as peers
from benchmarks.books import THREE, book
from benchmarks.harness import Row, race, seconds
from jaxprice.kernel import QUEBEC


def run(scale: float) -> Iterator[Row]:
    """Every peer is first checked to give our answers."""
    trips = int(1e7 * scale)
    host = book(trips)
    device, single = jax.device_put((host, [x.astype(np.float32) for x in host]))
    few = [x[: trips // 100] for x in host]
    premium = partial(jaxprice.premium, tariff=QUEBEC, zeta=peers.ZETA)
    greeks = partial(jaxprice.greeks, tariff=QUEBEC, zeta=peers.ZETA)
    cold = {"premium": seconds(lambda: premium(*host)), "greeks": seconds(lambda: greeks(*host))}

    agree = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-12)
    agree(peers.with_numpy(*few), premium(*few))
    agree(peers.with_numba(*few, greeks=True), np.stack(greeks(*few)[:4]))
    agree(peers.with_quantlib(*few), premium(*few, zeta=0.0))
    add, jitted = jax.jit(lambda a, b, c, d: a + b + c + d), jax.jit(premium)
    runners: dict[str, Any] = {
        "host": lambda: premium(*host),
        "host three": lambda: greeks(*host, only=THREE),
        "greeks": lambda: greeks(*host),
        "device": lambda: premium(*device),
        "device three": lambda: greeks(*device, only=THREE),
        "jitted": lambda: jitted(*device),
        "single": lambda: premium(*single),
        "NumPy": lambda: peers.with_numpy(*host),
        "Numba": lambda: peers.with_numba(*host),
        "Numba three": lambda: peers.with_numba(*host, greeks=True),
        "QuantLib": lambda: peers.with_quantlib(*few),
        "floor": lambda: add(*device),
    }
    try:
        with_c = peers.build_c_loop()
        agree(with_c(*few), premium(*few))
        runners["C"] = lambda: with_c(*host)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"No C peer: {error}\n")
    best = race(runners)
    ns = {name: time / trips * 1e9 for name, time in best.items()}

    def row(figure: str, ours: str, peer: str, theirs: str) -> Row:
        return Row(figure, "ns/trip", ns[ours], peer, ns.get(theirs))

    ns["QuantLib"] *= 100
    yield row("Premium, NumPy to NumPy", "host", "Numba", "Numba")
    yield row("Premium, NumPy to NumPy", "host", "NumPy and SciPy", "NumPy")
    yield row("Premium, NumPy to NumPy", "host", "QuantLib", "QuantLib")
    yield row("With three Greeks, NumPy to NumPy", "host three", "Numba", "Numba three")
    yield row("With all six Greeks, NumPy to NumPy", "greeks", "Numba, three Greeks", "Numba three")
    yield row("Premium, on the device", "device", "C loop", "C")
    yield row("Premium, on the device", "device", "adding the inputs in JAX", "floor")
    yield row("Premium, inside the caller's `jit`", "jitted", "C loop", "C")
    yield row("With three Greeks, on the device", "device three", "our premium", "device")
    yield row("Premium in float32, on the device", "single", "our float64", "device")
    yield Row("Compiling the premium", "s", cold["premium"] - best["host"])
    yield Row("Compiling all Greeks", "s", cold["greeks"] - best["greeks"])
