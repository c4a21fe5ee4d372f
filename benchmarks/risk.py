"""What a book's risk and its sensitivities cost, beside pricing it."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

import calibrate
import jaxprice
from benchmarks.harness import COMMAND, Row, process, race, shared_file
from jaxprice.files import load, write_table
from jaxprice.tables import screen


def run(scale: float) -> Iterator[Row]:
    """Every edge of Quebec; then a day of a million green-taxi rides, drawn at random."""
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    law = calibrate.fit(quebec).law
    best = race(
        {
            "edges": lambda: jaxprice.sensitivity(quebec, law),
            "price": lambda: jaxprice.price(quebec, law),
        }
    )
    yield Row("Sensitivity to every edge of Quebec", "s", best["edges"], "pricing", best["price"])

    month = load(shared_file("green_2023") / "green_tripdata_2023-02.parquet", "fit")
    month, random, rides = month.take(screen(month)[0]), np.random.default_rng(0), int(1e6 * scale)
    day = month.take(random.integers(0, len(month), rides))
    clock = day["start_time"] - day["start_time"].astype("M8[D]")
    day = day.with_columns(
        trip_id=pa.array(np.arange(rides)), start_time=np.datetime64("2023-03-03") + clock
    )
    with tempfile.TemporaryDirectory() as folder:
        jaxprice.save_model(calibrate.fit(month).law, f"{folder}/model")
        write_table(day.to_table(), f"{folder}/day.parquet")
        given = (f"{folder}/day.parquet", "-m", f"{folder}/model", "-o", f"{folder}/out.parquet")
        turns = [[process(*COMMAND, name, *given) for name in ("risk", "price")] for _ in range(2)]
    for unit, ours, pricing in zip(("s", "MB"), *np.min(turns, 0), strict=True):
        yield Row(f"Risk of {rides:,} rides, file to file", unit, ours, "pricing", pricing)
