"""`jaxprice fit` as a whole process, with nothing cached."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from benchmarks.harness import COMMAND, Row, process, shared_file
from jaxprice.files import load, write_table


def run(scale: float) -> Iterator[Row]:
    """Quebec as published, then one and ten copies of it, each copy on streets of its own."""
    published = shared_file("quebec_trips.rda")
    table = load(published, "fit").to_table()

    def copy(index: int) -> pa.Table:
        moved = {name: np.asarray(table[name]) + index * 10**5 for name in ("trip_id", "edge_id")}
        return pa.table({name: moved.get(name, table[name]) for name in table.column_names})

    with tempfile.TemporaryDirectory() as folder:

        def fit(path: object) -> tuple[float, float]:
            return process(
                *COMMAND, "fit", path, "-o", f"{folder}/model", JAX_ENABLE_COMPILATION_CACHE="0"
            )

        yield Row("Fit Quebec from the .rda", "s", min(fit(published)[0] for _ in range(3)))
        costs = []
        for copies in (1, 10):
            write_table(pa.concat_tables(map(copy, range(copies))), f"{folder}/trips.parquet")
            costs.append(fit(f"{folder}/trips.parquet"))
    for unit, small, large in zip(("s", "MB"), *costs, strict=True):
        yield Row("Fit ten times the trips and edges", unit, large, "Quebec's size", small)
