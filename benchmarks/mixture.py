"""The path that users take: three components, their own `jit`, and small calls."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import calibrate
import jaxprice
from benchmarks import kernel_peers as peers
from benchmarks.harness import Row, race, shared_file
from benchmarks.kernel import THREE, book, skewed
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.tables import screen

CALLS = 200


def _large(trips: int) -> Iterator[Row]:
    mean, variance, distance, strike = book(trips)
    law = skewed(mean, variance)
    host, device = (law, distance, strike), jax.device_put((law, distance, strike))
    premium = partial(jaxprice.mixture_premium, tariff=QUEBEC, zeta=peers.ZETA)
    greeks = partial(jaxprice.mixture_greeks, tariff=QUEBEC, zeta=peers.ZETA)
    in_c, three_in_c = (
        peers.build_c_loop("mixture_premiums", 5),
        peers.build_c_loop("mixture_greeks", 5, 4),
    )
    few = jax.tree.map(lambda x: x[:1000], host)
    np.testing.assert_allclose(
        three_in_c(*few[0], *few[1:]), np.stack(greeks(*few)[:4]), rtol=1e-7, atol=1e-12
    )
    np.testing.assert_allclose(in_c(*few[0], *few[1:]), premium(*few), rtol=1e-7, atol=1e-12)
    own = jax.jit(jax.value_and_grad(lambda *x: premium(*x).sum(), 2))
    runners: dict[str, Callable[[], object]] = {
        "Premium": lambda: premium(*host),
        "A quantile": lambda: law.quantile(0.9),
        "With three Greeks": lambda: greeks(*host, only=THREE),
        "With all six": lambda: greeks(*host),
        "The caller's `jit(value_and_grad)` of the sum": lambda: own(*device),
        "C": lambda: in_c(*law, distance, strike),
        "C with three Greeks": lambda: three_in_c(*law, distance, strike),
    }
    ns = {name: time / trips * 1e9 for name, time in race(runners, 5).items()}
    for index, name in enumerate(list(ns)[:5]):
        peer = "C" if index < 2 else "C with three Greeks"
        yield Row(name, "ns/trip", ns[name], peer, ns[peer])


def _repeated(call: Callable[[], object]) -> Callable[[], object]:
    return lambda: [jax.block_until_ready(call()) for _ in range(CALLS)]


def run(scale: float) -> Iterator[Row]:
    """Five million trips from NumPy arrays; then single ones, and the whole pass."""
    yield from _large(int(5e6 * scale))
    add = jax.jit(lambda a, b: a + b)
    scalar = partial(jaxprice.premium, 1200.0, 4e4, 15e3, 22.87, tariff=QUEBEC)
    best = race({"scalar": _repeated(scalar), "add": _repeated(lambda: add(1.0, 2.0))})
    yield Row(
        "A scalar premium",
        "µs",
        best["scalar"] / CALLS * 1e6,
        "a jitted addition",
        best["add"] / CALLS * 1e6,
    )

    month = load(shared_file("green_tripdata_2025-11.parquet"), "fit")
    month = month.take(screen(month)[0])
    law = calibrate.fit(month).law
    many = month.take(np.resize(np.arange(len(month)), int(1e6 * scale)))
    later = many.with_columns(
        start_time=np.datetime64("2025-12-02")
        + (many["start_time"] - many["start_time"].astype("M8[D]"))
    )
    frame = later.to_table().to_pandas()[["start_time", "distance_m", "origin", "destination"]]
    mean, variance, distance, strike = book(len(frame))
    in_c = partial(
        peers.build_c_loop("mixture_premiums", 5), *skewed(mean, variance), distance, strike
    )
    batch = jax.device_put(jaxprice.encode(frame, law))
    runners = {
        "`price` on a frame, with traffic": partial(jaxprice.price, frame, law),
        "The same without traffic": partial(jaxprice.price, frame, replace(law, live=None)),
        "C": in_c,
    }
    best = race(runners, 5)
    in_c_ns = best.pop("C") / len(frame) * 1e9
    # Timed apart, because C runs several times slower just after this program.
    whole = partial(jax.jit(jaxprice.price_arrays), jax.device_put(law), batch)
    best |= race({"`price_arrays` in the caller's `jit`": whole}, 5)
    for name, time in best.items():
        yield Row(name, "ns/trip", time / len(frame) * 1e9, "C's premium alone", in_c_ns)
    one = race({"one": _repeated(partial(jaxprice.price, frame[:1], law))}, 3)["one"]
    yield Row("`price` on one trip", "ms", one / CALLS * 1e3)
