"""`jaxprice fit` as a whole process, with nothing cached."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from benchmarks.harness import COLD, COMMAND, KNOWN_DISTANCE, Row, process, shared_file
from jaxprice.files import load, table_writer, write_table
from jaxprice.tables import screen


def _trip_records(scale: float) -> Iterator[Row]:
    """Green taxis of January and February, drawn again and again with their starts jittered."""
    months = load(
        [shared_file("green_2023") / f"green_tripdata_2023-0{k}.parquet" for k in (1, 2)],
        "fit",
        KNOWN_DISTANCE,
    )
    months, random = months.take(screen(months)[0]), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for size in (100_000, 1_000_000, 20_000_000)[: 3 if scale >= 1 else 1]:
            with table_writer(f"{folder}/trips.parquet") as write:
                for first in range(0, size, 100_000):
                    drawn = months.take(random.permutation(len(months))[:100_000])
                    start = drawn["start_time"] + random.integers(0, 600, len(drawn)).astype(
                        "m8[s]"
                    )
                    ids = pa.array(first + np.arange(len(drawn)))
                    write(drawn.with_columns(trip_id=ids, start_time=start).to_table())
            command = (*COMMAND, "fit", f"{folder}/trips.parquet", "-o", f"{folder}/model")
            for unit, cost in zip(("s", "MB"), process(*command, **COLD), strict=True):
                yield Row(f"Fit {size:,} trip records, with traffic", unit, cost)


def run(scale: float) -> Iterator[Row]:
    """Trip records in three sizes, then edge tables in two. Below scale 1, only the smallest."""
    yield from _trip_records(scale)
    if scale >= 1:
        yield from _edge_tables()


def _edge_tables() -> Iterator[Row]:
    """Quebec as published, then one and ten copies of it, each copy on streets of its own."""
    published = shared_file("quebec_trips.rda")
    table = load(published, "fit").to_table()

    def copy(index: int) -> pa.Table:
        moved = {name: np.asarray(table[name]) + index * 10**5 for name in ("trip_id", "edge_id")}
        return pa.table({name: moved.get(name, table[name]) for name in table.column_names})

    with tempfile.TemporaryDirectory() as folder:

        def fit(path: object) -> tuple[float, float]:
            return process(*COMMAND, "fit", path, "-o", f"{folder}/model", **COLD)

        yield Row("Fit Quebec from the .rda", "s", fit(published)[0])
        costs = []
        for copies in (1, 10):
            write_table(pa.concat_tables(map(copy, range(copies))), f"{folder}/trips.parquet")
            costs.append(fit(f"{folder}/trips.parquet"))
    for unit, small, large in zip(("s", "MB"), *costs, strict=True):
        yield Row("Fit ten times the trips and edges", unit, large, "Quebec's size", small)
