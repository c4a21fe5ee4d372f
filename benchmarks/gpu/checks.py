"""Whether the default device gives the right numbers. Each step takes whether to run small."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

import jaxprice
from benchmarks.gpu.inputs import (
    BY_TARIFF,
    FULL_BLOCKS,
    RELEASED,
    on_the_device,
    requests,
    routes,
    saved,
)
from benchmarks.harness import COMMAND
from jaxprice.threads import Task


class Check(NamedTuple):
    """It holds if the error is within the limit, which NaN never is."""

    check: str
    error: float
    limit: float


def _error(found: PyTree, expected: PyTree) -> float:
    """The largest difference in any array or column, relative to the largest number in it."""
    if isinstance(expected, pd.DataFrame):
        names = expected.select_dtypes("float").columns
        found, expected = ([x[name].to_numpy() for name in names] for x in (found, expected))
    pairs = zip(*map(jax.tree.leaves, (found, expected)), strict=True)
    each = [np.abs(np.subtract(x, y)).max() / (np.abs(y).max() + 1e-9) for x, y in pairs if y.size]
    return float(np.max(each))


def _on_the_cpu(work: Callable[[], PyTree]) -> PyTree:
    with jax.default_device(jax.devices("cpu")[0]):
        return work()


def saved_model(small: bool, name: str) -> Iterator[Check]:
    """A model that a release saved, against that release's quotes and the CPU's."""
    path = RELEASED / f"{name}.model"
    if path.parent.name == "v1":
        trips = path.with_name("trips.csv" if path.stem == "distance" else "edges.csv")
        expected = pd.read_csv(path.with_name("quotes.csv")).query("law == @path.stem")
    else:
        trips = path.with_suffix(".trips.csv")
        expected = pd.read_csv(path.with_suffix(".quotes.csv"))
    work = partial(jaxprice.price, trips, saved(name))
    yield Check(f"{name} against its quotes", _error(work(), expected), 0.02)
    yield Check(f"{name} against the CPU's", _error(work(), _on_the_cpu(work)), 1e-9)


def gradients(small: bool, name: str) -> Iterator[Check]:
    """Of a book's premium in every number of a model, and in the strike ratio."""

    def total(law: jaxprice.Law, ratio: float, batch: PyTree) -> PyTree:
        return jaxprice.price_arrays(law, batch, strike_ratio=ratio)["premium"].sum()

    law, slopes = saved(name), jax.jit(jax.grad(total, (0, 1)))
    trips = requests(name, 1000)
    trips["start_time"] -= pd.Timedelta(hours=12)  # so that some get the network as it was fitted
    work = partial(slopes, law, 1.05, jaxprice.encode(trips, law))
    with jax.enable_x64(True):
        expected = Task(_on_the_cpu, work)  # as compiling both takes minutes
        error = _error(*jax.device_get((work(), expected.result())))
    yield Check(f"Gradients through {name} against the CPU's", error, 1e-6)


def whole_pass(small: bool, name: str) -> Iterator[Check]:
    """`price_arrays` in a caller's `jit`, against `price` on the CPU for some of its trips."""
    with jax.enable_x64(True):
        found = pd.DataFrame(jax.device_get(on_the_device(name, small)()))
    trips = requests(name, len(found))[::41]
    expected = jaxprice.price(trips, saved(name), greeks=True, device="cpu")
    yield Check(f"The pass of {name} against the CPU's", _error(found[::41], expected), 1e-9)


def _jobs(small: bool, count: int = 300_000) -> dict[str, Callable[..., pd.DataFrame]]:
    trips, law = requests(BY_TARIFF, 200 if small else count), saved(BY_TARIFF)
    roads = routes(20 if small else 2000, 12), saved("v1/route")
    return {
        "price": partial(jaxprice.price, trips, law, greeks=True),
        "simulate": partial(jaxprice.simulate, *roads, sampler="full", draws=256),
        "risk": partial(jaxprice.risk, trips, law, draws=2000),
    }


def sampler(small: bool) -> Iterator[Check]:
    """The edge sampler's moments and premiums. Both devices draw from the same counters."""
    work = _jobs(small)["simulate"]
    yield Check("The sampler against the CPU's", _error(work(), _on_the_cpu(work)), 1e-6)


def repeated(small: bool) -> Iterator[Check]:
    """A GPU adds in no fixed order, which may move only the last digits."""
    for name, work in _jobs(small, FULL_BLOCKS).items():
        yield Check(f"`{name}` run again", _error(work(), work()), 1e-9)


def precisions(small: bool) -> Iterator[Check]:
    """Premiums in float32 and in float64, against the CPU's in float64."""
    for name, work in _jobs(small).items():
        expected = _on_the_cpu(work)[["premium"]]
        for precision, limit in (("float64", 1e-6), ("float32", 2e-3)):
            error = _error(work(precision=precision), expected)
            yield Check(f"`{name}` in {precision} against the CPU's", error, limit)


def single_precision(small: bool) -> Iterator[Check]:
    """On any device, rounding puts a few trips in a million in the learner's next cell."""
    work = _jobs(small, FULL_BLOCKS)["price"]
    error = np.abs(work(precision="float32").premium / work().premium - 1)
    yield Check("The share of premiums that float32 moves by 0.01%", np.mean(~(error < 1e-4)), 1e-5)


def devices(small: bool) -> Iterator[Check]:
    """The command on one device and then on another, with the programs that each run kept."""
    trips = requests(BY_TARIFF, 200 if small else FULL_BLOCKS)
    expected = jaxprice.price(trips, saved(BY_TARIFF), greeks=True, device="cpu")
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "trips.parquet"), Path(folder, "quotes.parquet")
        trips.to_parquet(source)
        model = RELEASED / f"{BY_TARIFF}.model"
        price = [*COMMAND, "price", source, "-m", model, "--greeks", "-o", output]
        for turn, flags in enumerate([[], ["--device", "cpu"]] * (2 - small), 1):
            subprocess.run([*map(str, price), *flags], check=True, stdout=subprocess.DEVNULL)
            name = " ".join(["jaxprice price", *flags])
            yield Check(f"Run {turn}: `{name}`", _error(pd.read_parquet(output), expected), 1e-9)


def offers(small: bool) -> Iterator[Check]:
    """Offers under a limit, whose near ties may go either way; and on a GPU, a demand's fit."""
    import calibrate

    trips, law = requests(BY_TARIFF, 500 if small else 50_000), saved(BY_TARIFF)
    stated = calibrate.stated_demand(0.3, -1.5, 0.2)
    work = partial(jaxprice.offer, trips, stated, law, max_loss_ratio=0.5, explore=0.5)
    tried = work()
    means = [x.mean().to_frame().T for x in (tried, _on_the_cpu(work))]
    yield Check("Mean offers under a limit against the CPU's", _error(*means), 1e-3)
    if small:
        return
    random, fare = np.random.default_rng(0), jaxprice.price(trips, law).expected_fare
    log = trips.assign(
        strike=tried.strike, fee=tried.fee, fare=fare * random.lognormal(0, 0.05, len(fare))
    )
    log["bought"] = random.random(len(log)) < tried.take_up

    def profit() -> np.ndarray:
        demand = calibrate.fit_demand(log, law).demand
        return np.array([jaxprice.offer(trips, demand, law).expected_profit.mean()])

    yield Check(
        "A fitted demand's profit against the CPU's", _error(profit(), _on_the_cpu(profit)), 0.03
    )


def fitting(small: bool) -> Iterator[Check]:
    """A fit's premiums. Rounding sends an optimiser along another path, so they differ a little."""
    import calibrate

    trips = jaxprice.synthetic_trips(600, size=8)

    def premiums() -> pd.DataFrame:
        law = calibrate.fit(trips, "population" if small else "mixture", traffic=not small).law
        return jaxprice.price(trips, law, device="cpu")[["premium"]]

    yield Check("A fit against the CPU's", _error(premiums(), _on_the_cpu(premiums)), 0.03)
