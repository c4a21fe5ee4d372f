"""What a book's risk and its sensitivities cost, beside pricing it."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

import calibrate
import jaxprice
from benchmarks.harness import COMMAND, KNOWN_DISTANCE, Row, process, race, shared_file
from jaxprice.files import load, write_table
from jaxprice.tables import Trips, screen

BOOKS = ((20, 365), (1000, 365), (1_000_000, 1))  # rides a day, and days
STRIKE_RATIOS = (1.0, 1.5)


def _book(trips: Trips, rides: int, days: int) -> Trips:
    """Some trips drawn at random for each day, at their own times of day."""
    book = trips.take(np.random.default_rng(0).integers(0, len(trips), rides * days))
    clock = book["start_time"] - book["start_time"].astype("M8[D]")
    dates = np.datetime64("2023-03-03") + np.arange(days).repeat(rides)
    return book.with_columns(trip_id=pa.array(np.arange(len(book))), start_time=dates + clock)


def run(scale: float) -> Iterator[Row]:
    """Every edge of Quebec; then books of green-taxi rides, drawn at random."""
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    law = calibrate.fit(quebec).law
    best = race(
        {
            "edges": lambda: jaxprice.sensitivity(quebec, law),
            "price": lambda: jaxprice.price(quebec, law),
        }
    )
    yield Row("Sensitivity to every edge of Quebec", "s", best["edges"], "pricing", best["price"])

    month = load(
        shared_file("green_2023") / "green_tripdata_2023-02.parquet", "fit", KNOWN_DISTANCE
    )
    month = month.take(screen(month)[0])
    with tempfile.TemporaryDirectory() as folder:
        jaxprice.save_model(calibrate.fit(month).law, f"{folder}/model")
        given = (f"{folder}/book.parquet", "-m", f"{folder}/model", "-o", f"{folder}/out.parquet")
        for rides, days in BOOKS:
            rides, days = (
                (rides, max(int(days * scale), 1)) if days > 1 else (int(rides * scale), 1)
            )
            write_table(_book(month, rides, days).to_table(), given[0])
            for ratio in STRIKE_RATIOS:
                terms = (*given, "--strike-ratio", ratio)
                turns = [
                    [process(*COMMAND, x, *terms) for x in ("risk", "price")] for _ in range(3)
                ]
                (seconds, memory), (pricing, its_memory) = np.min(turns, 0)
                name = f"Risk by day: {rides:,} rides × {days}, strike ratio {ratio}"
                yield Row(name, "s", seconds, "pricing", pricing)
        yield Row(name, "MB", memory, "pricing", its_memory)
