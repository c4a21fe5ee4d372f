"""The path that users take: three components, their own `jit`, and small calls."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxprice
from benchmarks import kernel_peers as peers
from benchmarks.books import THREE, book, skewed
from benchmarks.harness import Row, race, repeated
from jaxprice.kernel import QUEBEC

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


def run(scale: float) -> Iterator[Row]:
    """Five million trips from NumPy arrays; then single ones."""
    yield from _large(int(5e6 * scale))
    add = jax.jit(lambda a, b: a + b)
    scalar = partial(jaxprice.premium, 1200.0, 4e4, 15e3, 22.87, tariff=QUEBEC)
    best = race({"scalar": repeated(scalar, CALLS), "add": repeated(lambda: add(1.0, 2.0), CALLS)})
    yield Row(
        "A scalar premium",
        "µs",
        best["scalar"] / CALLS * 1e6,
        "a jitted addition",
        best["add"] / CALLS * 1e6,
    )
