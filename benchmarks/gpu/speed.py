"""Speed on the default device, in float64. Each step takes whether to run small.

A peer that is not installed is left out. With no GPU, one that is installed is only compiled.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import jaxprice
from benchmarks.books import THREE, book, skewed
from benchmarks.gpu.inputs import BY_METER, BY_TARIFF, RELEASED, requests, routes, saved
from benchmarks.harness import COMMAND, Row, process, race, timed_script
from jaxprice.kernel import QUEBEC
from jaxprice.laws import routes_of
from jaxprice.pricing import read_for
from jaxprice.sampling import EdgeSampler, dependence, draw_durations

jax.config.update("jax_enable_x64", True)
_ZETA, _DRAWS = 0.02, 1024
_BYTES_A_TRIP = 8 * (3 * 3 + 2 + 4)  # that the premium and three Greeks read and write


def _copying(size: int) -> Callable[[], object]:
    """A call that reads and writes so many bytes in all."""
    return partial(jax.jit(jnp.negative), jnp.ones(size // 16))


def copy(small: bool) -> Iterator[Row]:
    """The bandwidth of the device's memory, counting reads and writes."""
    size = 1 << (22 if small else 33)
    yield Row("Copy bandwidth", "GB/s", size / race({"copy": _copying(size)})["copy"] / 1e9)


def kernel(small: bool) -> Iterator[Row]:
    """A mixture's premium with three Greeks, on arrays that are already there."""
    trips = 1 << (12 if small else 25)
    mean, variance, distance, strike = book(trips)
    given = skewed(mean, variance), distance, strike
    greeks = partial(jaxprice.mixture_greeks, tariff=QUEBEC, zeta=_ZETA, only=THREE)
    ours = partial(greeks, *jax.device_put(given))
    runners: dict[str, Callable[[], object]] = {"ours": ours}
    runners["copying its bytes"] = _copying(_BYTES_A_TRIP * trips)
    if find_spec("cupy"):
        from benchmarks.gpu import cupy_peer

        cupy_peer.compile_for_an_h100()
        if not small:
            theirs = runners["CUDA"] = cupy_peer.greeks(jax.tree.leaves(given), QUEBEC, _ZETA)
            some = [x[:9999] for x in ours()[:4]]
            np.testing.assert_allclose(theirs()[:, :9999].get(), some, rtol=1e-7, atol=1e-12)
    ns = {name: time / trips * 1e9 for name, time in race(runners).items()}
    for peer in list(ns)[1:]:
        yield Row("A mixture's premium with three Greeks", "ns/trip", ns["ours"], peer, ns[peer])


def whole_pass(small: bool) -> Iterator[Row]:
    """From a batch that is already there to quotes with Greeks, and from a frame to a frame."""
    for name, by in [(BY_TARIFF, "a tariff")] + [(BY_METER, "a learned meter")] * (not small):
        law, trips = saved(name), requests(name, 200 if small else 1 << 21)
        given = jax.device_put((law, jaxprice.encode(trips, law)))
        work = partial(jax.jit(partial(jaxprice.price_arrays, greeks=True)), *given)
        yield Row(f"The pass by {by}", "ns/trip", race({"": work})[""] / len(trips) * 1e9)
        if name == BY_TARIFF:
            price = partial(jaxprice.price, trips, law, greeks=True)
            best = race({"ours": price, "cpu": partial(price, device="cpu")}, 3)
            ours, cpu = (time / len(trips) * 1e9 for time in best.values())
            yield Row("`price` on a frame", "ns/trip", ours, "all the CPU's cores", cpu)


def sampler(small: bool) -> Iterator[Row]:
    """Ragged routes' durations, from and to the host. Padding counts for nothing."""
    law = saved("v1/route")
    trips, edges = read_for(routes(20 if small else 20_000, 75), law), EdgeSampler.of(law)
    coded, ours = routes_of(law, trips), partial(draw_durations, trips, law, edges, _DRAWS, 0)
    runners: dict[str, Callable[[], object]] = {"ours": ours}
    if find_spec("numba_cuda"):
        from benchmarks.gpu import numba_peer

        steps = dependence.steps(jnp.asarray(edges.correlation), "full", edges.memory)
        tables = edges.location, edges.scale, steps.weights, steps.scale, law.bins.by_minute
        arrays = [np.array(x) for x in (coded.start, coded.first, coded.count, coded.edge, *tables)]
        numba_peer.compile_for_an_h100(arrays)
        if not small:
            theirs = runners["numba-cuda"] = numba_peer.durations(arrays, _DRAWS)
            moments = [(x.mean(), np.median(x.std(1))) for x in (ours(), theirs())]
            np.testing.assert_allclose(moments[0], moments[1], rtol=0.02)
    ps = {
        name: t * 1e12 / (_DRAWS * int(coded.count.sum())) for name, t in race(runners, 3).items()
    }
    yield Row("A correlated edge draw", "ps", ps["ours"], "numba-cuda", ps.get("numba-cuda"))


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
