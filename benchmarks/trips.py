"""The whole path from trips to quotes, under the default model of New York's green taxis."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import lightgbm
import numpy as np
import pandas as pd

import calibrate
import jaxprice
from benchmarks import own_script
from benchmarks.books import book, skewed
from benchmarks.forward import green_year
from benchmarks.harness import (
    COLD,
    COMMAND,
    KNOWN_DISTANCE,
    Row,
    process,
    race,
    repeated,
    seconds,
    shared_file,
    timed_script,
)
from benchmarks.kernel_peers import build_c_loop

_LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)
_CALLS = 100


def asked(future: pd.DataFrame, count: int) -> pd.DataFrame:
    """Real trips drawn at random, at new times in the three days after the fit."""
    random = np.random.default_rng(0)
    drawn = future[["distance_m", "origin", "destination"]].sample(
        count, replace=True, random_state=0
    )
    later = np.sort(random.integers(4 * 3600, 3 * 86_400, count)).astype("m8[s]")
    return drawn.reset_index(drop=True).assign(start_time=np.datetime64("2023-03-01") + later)


def _quantile_models(past: pd.DataFrame) -> list[lightgbm.Booster]:
    data = lightgbm.Dataset(own_script.features(past), np.log(past.duration_s))
    settings = own_script.SETTINGS | {"objective": "quantile"}
    return [lightgbm.train(settings | {"alpha": x}, data, own_script.TREES) for x in _LEVELS]


def _fitting(folder: Path, past: pd.DataFrame) -> Iterator[Row]:
    past.to_parquet(folder / "past.parquet")
    fit = partial(process, *COMMAND, "fit", folder / "past.parquet", "-o", folder / "model")
    first, name = fit(JAXPRICE_CACHE=str(folder))[0], f"Fit {len(past):,} trips"
    turns = [
        (fit(JAXPRICE_CACHE=str(folder))[0], seconds(partial(_quantile_models, past)))
        for _ in range(3)
    ]
    later, peer = np.min(turns, 0)
    yield Row(f"{name}, first run", "s", first, "nine LightGBM quantile models", peer)
    yield Row(f"{name}, later runs", "s", later, "nine LightGBM quantile models", peer)
    yield Row("The model's file", "MB", (folder / "model").stat().st_size / 2**20)


def _in_memory(law: jaxprice.Law, frame: pd.DataFrame, past: pd.DataFrame) -> Iterator[Row]:
    mean, variance, distance, strike = book(len(frame))
    in_c = partial(build_c_loop("mixture_premiums", 5), *skewed(mean, variance), distance, strike)
    runners: dict[str, Callable[[], object]] = {
        "`price` on a frame": partial(jaxprice.price, frame, law),
        "`price_arrays` in the caller's `jit`": partial(
            jax.jit(jaxprice.price_arrays), *jax.device_put((law, jaxprice.encode(frame, law)))
        ),
        "C": in_c,
    }
    best = race(runners, 9)
    in_c_ns = best.pop("C") / len(frame) * 1e9
    for name, best_time in best.items():
        yield Row(name, "ns/trip", best_time / len(frame) * 1e9, "C's premium alone", in_c_ns)

    one, median = frame[:1], _quantile_models(past)[len(_LEVELS) // 2]
    calls = {
        "ours": partial(jaxprice.price, one, law),
        "peer": partial(median.predict, own_script.features(one)),
    }
    best = race({name: repeated(call, _CALLS) for name, call in calls.items()})
    ours, peer = (best[name] / _CALLS * 1e3 for name in calls)
    yield Row("`price` on one trip", "ms", ours, "one LightGBM prediction", peer)


def _first_gradients(folder: Path, trips: pd.DataFrame) -> Iterator[Row]:
    """The processor time to trace, compile and run the gradient in a whole model."""
    months = sorted(shared_file("green_2023").glob("*.parquet"))[:2]
    metered = calibrate.fit(months, fare="fare_amount", options=KNOWN_DISTANCE).law
    for name, law in (("tariff", jaxprice.load_model(folder / "model")), ("meter", metered)):
        batch, start = jaxprice.encode(trips, law), time.process_time()
        total = jax.grad(lambda law, batch: jaxprice.price_arrays(law, batch)["premium"].sum())
        jax.block_until_ready(jax.jit(total)(law, batch))
        yield Row(f"A first gradient in the model, by a {name}", "s", time.process_time() - start)


def _price(folder: Path, source: str, target: str, **environment: str) -> tuple[float, float]:
    flags = "-m", folder / "model", "--greeks", "-o", folder / target
    return process(
        *COMMAND, "price", folder / source, *flags, JAXPRICE_CACHE=str(folder), **environment
    )


def _start_up(folder: Path, ten: pd.DataFrame) -> Iterator[Row]:
    ten.to_csv(folder / "ten.csv", index=False)
    price = partial(_price, folder, "ten.csv", "quotes.parquet")
    imports = partial(process, sys.executable, "-c", "import jax, pandas, pyarrow.csv")
    turns = [(price()[0], imports()[0], process(*COMMAND, "--help")[0]) for _ in range(7)]
    later, peer, helping = np.min(turns, 0)
    yield Row("Ten trips, first run", "s", price(**COLD)[0], "importing JAX and pandas", peer)
    yield Row("Ten trips, later runs", "s", later, "importing JAX and pandas", peer)
    yield Row("`jaxprice --help`", "s", helping)


def _files(folder: Path, future: pd.DataFrame, trips: int) -> Iterator[Row]:
    source, quotes, copy = (folder / f"{name}.parquet" for name in ("trips", "quotes", "copy"))
    asked(future, trips).to_parquet(source)
    script = sys.executable, "-m", own_script.__name__, folder, source, copy
    turns = [(*_price(folder, source.name, quotes.name), process(*script)[0]) for _ in range(3)]
    wall, peak, peer = np.min(turns, 0)
    yield Row(f"{trips:,} trips, Parquet", "s", wall, "LightGBM and NumPy", peer)

    asked(future, 10 * trips).to_parquet(source)
    floor = partial(
        timed_script,
        f"quotes = pq.read_table({str(quotes)!r})",
        f"pq.read_table({str(source)!r});"
        f"pq.write_table(quotes, {str(copy)!r}, use_dictionary=False, compression=None)",
    )
    turns = [(*_price(folder, source.name, quotes.name), floor()) for _ in range(3)]
    (more_wall, _, peer), more_peak = np.min(turns, 0), np.max(turns, 0)[1]
    name = f"{10 * trips:,} trips, Parquet"
    yield Row(name, "s", more_wall, "LightGBM and NumPy", process(*script)[0])
    yield Row(name, "s", more_wall, "pyarrow's read and write", peer)
    yield Row(name, "MB", more_peak, "a tenth of them", peak)

    source, quotes, copy = (path.with_suffix(".csv") for path in (source, quotes, copy))
    asked(future, 3 * trips).to_csv(source, index=False)
    floor = partial(
        timed_script,
        f"quotes = csv.read_csv({str(quotes)!r})",
        f"csv.read_csv({str(source)!r}); csv.write_csv(quotes, {str(copy)!r})",
    )
    wall, peer = np.min(
        [(_price(folder, source.name, quotes.name)[0], floor()) for _ in range(3)], 0
    )
    yield Row(f"{3 * trips:,} trips, CSV", "s", wall, "pyarrow's read and write", peer)


def run(scale: float) -> Iterator[Row]:
    """Fit January and February of 2023, then price in memory and from file to file."""
    past, future = (x.to_table().to_pandas() for x in green_year())
    with tempfile.TemporaryDirectory() as name:
        folder, trips = Path(name), int(1e6 * scale)
        yield from _fitting(folder, past)
        own_script.fit(past, folder)
        yield from _files(folder, future, trips)
        yield from _start_up(folder, asked(future, 10))
        yield from _in_memory(jaxprice.load_model(folder / "model"), asked(future, trips), past)
        yield from _first_gradients(folder, asked(future, 2000))
