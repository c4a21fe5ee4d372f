"""Speed on the default device, in float64. Each step takes whether to run small.

A peer that is not installed is left out. With no GPU, one that is installed is only compiled.
"""

import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import jaxprice
from benchmarks.books import THREE, book, skewed
from benchmarks.gpu.inputs import (
    BY_METER,
    BY_TARIFF,
    FULL_BLOCKS,
    RELEASED,
    on_the_device,
    requests,
    routes,
    saved,
)
from benchmarks.harness import COMMAND, Row, process, race, timed_script
from jaxprice.compute import Hardware
from jaxprice.kernel import QUEBEC
from jaxprice.laws import routes_of
from jaxprice.pricing import read_for
from jaxprice.sampling import EdgeSampler, Paths, dependence, trip_times
from jaxprice.sampling.tiles import Tiles

jax.config.update("jax_enable_x64", True)
_ZETA, _DRAWS, _QUEUED = 0.02, 1024, 20
_BYTES_A_TRIP = 8 * (3 * 3 + 2 + 4)  # that the premium and three Greeks read and write


def _copying(size: int) -> Callable[[], object]:
    """A call that reads and writes so many bytes in all."""
    return partial(jax.jit(jnp.negative), jnp.ones(size // 16))


def _in_a_queue(runners: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Seconds a call, for calls of a millisecond or two. JAX's wait for one is half as long."""

    def queued(call: Callable[[], object]) -> object:
        return deque((call() for _ in range(_QUEUED)), maxlen=1).pop()

    best = race({name: partial(queued, call) for name, call in runners.items()})
    return {name: time / _QUEUED for name, time in best.items()}


def copy(small: bool) -> Iterator[Row]:
    """The bandwidth of the device's memory, counting reads and writes."""
    size = 1 << (22 if small else 33)
    yield Row("Copy bandwidth", "GB/s", size / _in_a_queue({"copy": _copying(size)})["copy"] / 1e9)


def kernel(small: bool) -> Iterator[Row]:
    """A mixture's premium with three Greeks, on arrays and terms that are already there.

    XLA gives each thread four trips if their number divides by four, and one if it is odd.
    """
    trips = 1 << (12 if small else 25)
    mean, variance, distance, strike = book(trips)
    given = skewed(mean, variance), distance, strike
    terms = jax.device_put({"tariff": QUEBEC, "zeta": _ZETA})
    greeks = partial(jaxprice.mixture_greeks, **terms, only=THREE)
    ours = partial(greeks, *jax.device_put(given))
    odd = partial(greeks, *jax.device_put(jax.tree.map(lambda x: x[1:], given)))
    peers = {"copying its bytes": _copying(_BYTES_A_TRIP * trips)}
    if find_spec("cupy"):
        from benchmarks.gpu import cupy_peer

        cupy_peer.compile_for_an_h100()
        if not small:
            theirs = peers["CUDA"] = cupy_peer.greeks(jax.tree.leaves(given), QUEBEC, _ZETA)
            some = [x[:9999] for x in ours()[:4]]
            np.testing.assert_allclose(theirs()[:, :9999].get(), some, rtol=1e-7, atol=1e-12)
    own = {"A mixture's premium with three Greeks": ours, "The same, for an odd number": odd}
    ns = {name: time / trips * 1e9 for name, time in _in_a_queue(own | peers).items()}
    yield from (Row(name, "ns/trip", ns[name], peer, ns[peer]) for name in own for peer in peers)


def whole_pass(small: bool) -> Iterator[Row]:
    """From a batch that is already there to quotes with Greeks, and from a frame to a frame."""
    for name, by in [(BY_TARIFF, "a tariff")] + [(BY_METER, "a learned meter")] * (not small):
        work = on_the_device(name, small)
        ns = race({"": work})[""] / len(work()["premium"]) * 1e9
        yield Row(f"The pass by {by}, on the device", "ns/trip", ns)
    trips = requests(BY_TARIFF, 200 if small else 4 * FULL_BLOCKS)
    price = partial(jaxprice.price, trips, saved(BY_TARIFF), greeks=True)
    best = race({"ours": price, "cpu": partial(price, device="cpu")}, 3)
    ours, cpu = (time / len(trips) * 1e9 for time in best.values())
    yield Row("`price` on a frame", "ns/trip", ours, "all the CPU's cores", cpu)


def sampler(small: bool) -> Iterator[Row]:
    """Durations of routes whose edges are already numbered. Padding counts for nothing."""
    law, count = saved("v1/route"), 20 if small else 20_000
    edges = EdgeSampler.of(law)
    steps = dependence.steps(jnp.asarray(edges.correlation), "full", edges.memory)
    tables = edges.location, edges.scale, steps.weights, steps.scale, law.bins.by_minute
    for from_host in (False, True):
        trips = read_for(routes(count, 76, ragged=from_host), law)
        coded = routes_of(law, trips)
        ours: Callable[[], Any] = partial(
            Tiles(trips, coded, _DRAWS, Hardware()).durations, edges, 0
        )
        if not from_host:
            given = jax.random.key(0), replace(edges, short_trips=True), Paths.of(law, trips)
            ours = partial(trip_times, *jax.device_put(given), _DRAWS)
        runners = {"ours": ours}
        if find_spec("numba_cuda"):
            from benchmarks.gpu import numba_peer

            arrays = [*map(np.array, (coded.start, coded.first, coded.count, coded.edge, *tables))]
            numba_peer.compile_for_an_h100(arrays)
            if not small:
                runners["numba-cuda"] = numba_peer.durations(arrays, _DRAWS, from_host=from_host)
                drawn = [np.asarray(x()) for x in runners.values()]
                moments = [(x.mean(), np.median(x.std(1))) for x in drawn]
                np.testing.assert_allclose(moments[0], moments[1], rtol=0.02)
        draws = _DRAWS * int(coded.count.sum())
        ps = {name: time * 1e12 / draws for name, time in race(runners, 5).items()}
        where = "ragged routes, host to host" if from_host else "on the device"
        yield Row(f"An edge draw, {where}", "ps", ps["ours"], "numba-cuda", ps.get("numba-cuda"))


def files(small: bool) -> Iterator[Row]:
    """Whole commands, from Parquet to Parquet with Greeks, once their programs are cached."""
    part = pa.Table.from_pandas(requests(BY_TARIFF, 200 if small else 10**7))
    with tempfile.TemporaryDirectory() as folder:
        source, quotes, floor = (str(Path(folder, f"{x}.parquet")) for x in ("in", "out", "floor"))
        flags = "-m", RELEASED / f"{BY_TARIFF}.model", "--greeks", "-o", quotes

        def price(*more: str) -> float:
            Path(quotes).unlink(missing_ok=True)
            return process(*COMMAND, "price", source, *flags, *more)[0]

        for copies in [1] if small else [1, 10]:
            pq.write_table(pa.concat_tables([part] * copies), source)
            name, turns = f"{copies * len(part):,} trips, file to file", 1 + (copies == 1) - small
            ours, cpu = np.min([(price(), price("--device", "cpu")) for _ in range(turns)], 0)
            yield Row(name, "s", ours, "all the CPU's cores", cpu)
            plain = timed_script(
                f"quotes = pq.read_table({quotes!r})",
                f"pq.read_table({source!r});"
                f"pq.write_table(quotes, {floor!r}, use_dictionary=False, compression=None)",
            )
            yield Row(name, "s", ours, "pyarrow's read and write", plain)
