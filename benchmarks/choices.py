"""What each trick for CPUs saves on a whole job. Each is switched off in a process of its own."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import calibrate
import jaxprice
from benchmarks.books import book, skewed
from benchmarks.files import write_routes
from benchmarks.forward import green_year
from benchmarks.harness import Row, seconds, shared_file
from benchmarks.trips import asked
from jaxprice import kernel
from jaxprice.compute import options, runner
from jaxprice.files import load

JOBS = ("trips", "routes", "mixtures")
_NOTHING, _TURNS = "Nothing, to show the noise", 21


def _plain(**forms: Callable[..., object]) -> None:
    """Put plain forms in place of some of the kernel's functions, wherever they are imported."""
    tricks = {name: getattr(kernel, name) for name in forms}
    for module in [x for name, x in sys.modules.items() if name.startswith("jaxprice.")]:
        for name, trick in tricks.items():
            if vars(module).get(name) is trick:
                setattr(module, name, forms[name])


SWITCHES: dict[str, Callable[[], object]] = {
    _NOTHING: lambda: None,
    "`fuse_outputs`": partial(_plain, fuse_outputs=lambda same: same),
    "`unfused` and `materialised`": partial(_plain, unfused=lambda f, *given: f(*given)),
    "`product`": partial(_plain, product=jnp.matmul),
    "`in_tiles`": partial(_plain, in_tiles=lambda f, rows, shared, _: f(rows, shared)),
    "`total_of_rows`": partial(_plain, total_of_rows=kernel.total),
    "`running_total`": partial(_plain, running_total=lambda x: x.cumsum(dtype=x.dtype) - x),
    "`exp`, `log` and `on_circle`": partial(
        _plain,
        exp=lambda x: kernel.namespace(x).exp(x),
        log=lambda x: kernel.namespace(x).log(x),
        on_circle=lambda x: (jnp.cos(x), jnp.sin(x)),
    ),
    "`inverse_sqrt`": partial(_plain, inverse_sqrt=jax.lax.rsqrt),
    **{f"`{name}`": partial(options.OPTIONS["cpu"].pop, name) for name in options.OPTIONS["cpu"]},
    "One thread for each block": options.ONE_THREAD.clear,
    "Recycled memory": partial(setattr, runner, "_MANY_BLOCKS", sys.maxsize),
}


def _switch_off(trick: str) -> None:
    warnings.simplefilter("ignore", jaxprice.DataWarning)
    SWITCHES[trick]()


@cache
def _prepared(job: str, folder: Path, scale: float) -> Callable[[], object]:
    if job == "mixtures":
        mean, variance, *contract = book(int(2e6 * scale))
        forecast = skewed(mean, variance)
        return partial(jaxprice.mixture_greeks, forecast, *contract, tariff=kernel.QUEBEC)
    trips, law = pd.read_parquet(folder / f"{job}.parquet"), jaxprice.load_model(folder / job)
    return partial(jaxprice.price, trips, law)


def _work(job: str, folder: Path, scale: float) -> None:
    _prepared(job, folder, scale)()


def _write_inputs(folder: Path, scale: float) -> None:
    past, future = (x.to_table().to_pandas() for x in green_year())
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    for job, trips in (("trips", past), ("routes", quebec)):
        jaxprice.save_model(calibrate.fit(trips).law, folder / job)
    asked(future, int(1e6 * scale)).to_parquet(folder / "trips.parquet")
    write_routes(quebec, int(5e4 * scale), folder / "routes.parquet")


def _cost(trick: str, usual: ProcessPoolExecutor, folder: Path, scale: float) -> Iterator[float]:
    """Each job's time without a trick over its time with them all, as the median of many turns."""
    with _process(trick) as without:
        for job in JOBS:
            runs = [partial(_work_in, x, job, folder, scale) for x in (without, usual)]
            turns = np.array([[seconds(own) for own in runs] for _ in range(1 + _TURNS)])
            yield float(np.median(np.divide(*turns[1:].T)))


def _process(trick: str) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), _switch_off, (trick,))


def _work_in(process: ProcessPoolExecutor, job: str, folder: Path, scale: float) -> None:
    process.submit(_work, job, folder, scale).result()


def run(scale: float) -> Iterator[Row]:
    """`price` on frames of trips and of routes, and all the Greeks of some mixtures."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        _write_inputs(folder, scale)
        usual = stack.enter_context(_process(_NOTHING))
        print("| Without | Trips | Routes | Mixtures |\n" + "|---" * 4 + "|")
        for trick in SWITCHES:
            ratios = _cost(trick, usual, folder, scale)
            print(" | ".join([f"| {trick}", *(f"{x:.2f}" for x in ratios)]), "|", flush=True)
    yield from ()
