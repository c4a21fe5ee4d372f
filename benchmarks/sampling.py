"""The edge sampler, similar routes and variance reduction, on Quebec's ragged routes."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numba
import numpy as np
from numpy import ndarray

import calibrate
import jaxprice
from benchmarks.harness import Row, race, seconds, shared_file
from jaxprice.compute import Hardware
from jaxprice.files import load
from jaxprice.kernel import QUEBEC
from jaxprice.sampling import EdgeSampler, dependence, draw_durations, similar_routes

DRAWS = 1000


def with_numpy(
    routes: Any, location: ndarray, scale: ndarray, steps: Any, by_minute: ndarray
) -> ndarray:
    """The same sampler, vectorised over the draws of a few trips of like length at a time."""
    random, dtype = np.random.Generator(np.random.SFC64(0)), location.dtype
    out = np.empty((len(routes.count), DRAWS), dtype)
    order = np.argsort(-routes.count)
    for tile in np.array_split(order, max(len(order) // 32, 1)):
        elapsed = np.zeros((len(tile), DRAWS), dtype)
        start = (routes.start[tile, None] / 1000).astype(dtype)
        history = [np.zeros_like(elapsed)] * steps.weights.shape[1]
        for i in range(routes.count[tile[0]]):
            on, row = int((routes.count[tile] > i).sum()), min(i, len(steps.scale) - 1)
            z = random.standard_normal((on, DRAWS), dtype) * steps.scale[row]
            for weight, past in zip(steps.weights[row], history, strict=True):
                z += weight * past[:on]
            history = [z, *history[:-1]]
            state = by_minute.take(((start[:on] + elapsed[:on]) / 60).astype(np.int32), mode="wrap")
            state += routes.edge[routes.first[tile[:on]] + i, None] * location.shape[1]
            elapsed[:on] += np.exp(location.take(state) + scale.take(state) * z)
        out[tile] = elapsed
    return out


@numba.njit(fastmath=True, nogil=True)
def _one_trip(
    random: Any,
    start: float,
    edges: ndarray,
    location: ndarray,
    scale: ndarray,
    weights: ndarray,
    noise: ndarray,
    by_minute: ndarray,
    out: ndarray,
) -> None:
    history = np.zeros((weights.shape[1], len(out)), out.dtype)
    for i, edge in enumerate(edges):
        row = min(i, len(noise) - 1)
        z = np.empty_like(out)
        if out.itemsize == 4:
            z[:] = random.standard_normal(len(out), np.float32)
        else:
            z[:] = random.standard_normal(len(out))
        z *= noise[row]
        for lag in range(len(history)):
            weight, past = weights[row, lag], history[(i - 1 - lag) % len(history)]
            for draw in range(len(out)):
                z[draw] += weight * past[draw]
        history[i % len(history)] = z
        for draw in range(len(out)):
            state = by_minute[int((start + out[draw]) / 60) % 10_080]
            out[draw] += math.exp(location[edge, state] + scale[edge, state] * z[draw])


@numba.njit(parallel=True, fastmath=True)
def _all_trips(generators: Any, routes: Any, tables: Any, out: ndarray) -> None:
    (start, first, count, edge), (location, scale, weights, noise, by_minute) = routes, tables
    for thread in numba.prange(len(generators)):
        for trip in range(np.int64(thread), len(start), len(generators)):
            edges = edge[first[trip] : first[trip] + count[trip]]
            random = generators[np.int64(thread)]
            _one_trip(
                random,
                start[trip] / 1000,
                edges,
                location,
                scale,
                weights,
                noise,
                by_minute,
                out[trip],
            )


def with_numba(
    routes: Any, location: ndarray, scale: ndarray, steps: Any, by_minute: ndarray
) -> ndarray:
    """The same sampler, parallel over trips, with NumPy's ziggurat normals."""
    generators = numba.typed.List(
        np.random.Generator(np.random.SFC64(k)) for k in range(numba.get_num_threads())
    )
    out = np.zeros((len(routes.count), DRAWS), location.dtype)
    own = (routes.start, routes.first, routes.count, routes.edge)
    _all_trips(generators, own, (location, scale, steps.weights, steps.scale, by_minute), out)
    return out


def _edge_draws(trips: Any, law: Any, precision: str) -> Iterator[Row]:
    sampler, routes = EdgeSampler.of(law), law.encode(trips)
    hardware = Hardware(precision=precision)
    steps = dependence.steps(jax.numpy.asarray(sampler.correlation), "full", sampler.memory)
    tables = (sampler.location, sampler.scale, steps)
    given = (routes, *jax.tree.map(lambda x: np.array(x, precision), tables), law.bins.by_minute)
    runners = {
        "ours": lambda: draw_durations(trips, law, sampler, DRAWS, 0, hardware),
        "NumPy": lambda: with_numpy(*given),
        "Numba": lambda: with_numba(*given),
    }
    moments = [(x.mean(), np.median(x.std(1))) for x in (run() for run in runners.values())]
    np.testing.assert_allclose(moments[1:], moments[:1] * 2, rtol=0.03)
    ns = {name: t * 1e9 / (DRAWS * routes.count.sum()) for name, t in race(runners, 3).items()}
    for peer in ("NumPy", "Numba"):
        yield Row(f"Full sampler in {precision}", "ns/edge draw", ns["ours"], peer, ns[peer])


def run(scale: float) -> Iterator[Row]:
    """Only real edges count as draws, and none is antithetic."""
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    law = calibrate.fit(quebec).law
    trips = quebec.take(np.arange(int(len(quebec) * scale)))
    for precision in ("float32", "float64"):
        yield from _edge_draws(trips, law, precision)

    sources = quebec.take(np.arange(int(4800 * scale)))
    took = seconds(lambda: similar_routes(jax.random.key(0), law, sources, 15))
    yield Row(f"{15 * len(sources):,} similar routes, with set-up and compiling", "s", took)

    # At the sampler's own expected fare, and by the spread over seeds, not the reported error.
    few = quebec.take(np.arange(int(200 * scale) + 1))
    mean = draw_durations(few, law, EdgeSampler.of(law), 4000, 99).mean(1)
    few = few.with_columns(strike=QUEBEC.fare(mean, few["distance_m"]))

    def spread(on: bool) -> ndarray:
        simulate = partial(jaxprice.simulate, few, law, sampler="full", antithetic=on, control=on)
        return np.var([simulate(seed=seed).premium for seed in range(30)], 0)

    ratio = np.median(spread(True) / spread(False))
    yield Row("Variance at the money, over that of plain draws", "median", ratio)
