"""`jaxprice price` on edge and forecast tables, as a whole process."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import calibrate
import jaxprice
from benchmarks.books import book
from benchmarks.harness import COLD, COMMAND, Row, process, shared_file, timed_script
from jaxprice.files import load
from jaxprice.tables import Trips


def write_routes(source: Trips, trips: int, path: Path) -> None:
    """Real routes drawn at random, each at a new time, in pyarrow's default Parquet."""
    random, writer = np.random.default_rng(0), None
    for first in range(0, trips, 100_000):
        count = min(100_000, trips - first)
        drawn = source.take(random.integers(0, len(source), count))
        later = random.integers(0, 7 * 86_400, count).astype("m8[s]")
        columns = drawn.edges | {
            "entry_time": drawn.edges["entry_time"] + later[drawn.trip_of_edge]
        }
        table = pa.table({"trip_id": first + drawn.trip_of_edge.astype(np.int64)} | columns)
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()


def _routes(folder: Path, quebec: Trips, trips: int) -> Iterator[Row]:
    source = folder / "routes.parquet"
    price = (*COMMAND, "price", "-m", folder / "model", "--greeks")
    write_routes(quebec, trips, source)
    turns = [
        (
            *process(*price, source, "-o", folder / "quotes.parquet"),
            timed_script("", f"table = pq.read_table({str(source)!r})"),
        )
        for _ in range(3)
    ]
    (wall, _, read), peak = np.min(turns, 0), np.max(turns, 0)[1]
    yield Row(f"{trips:,} routes with Greeks", "s", wall, "pyarrow's read", read)
    first = process(*price, source, "-o", folder / "quotes.parquet", **COLD)[0]
    yield Row("The same, first run", "s", first, "pyarrow's read", read)
    yield Row("Their peak memory", "MB", peak)
    if shutil.disk_usage(folder).free < 12 * source.stat().st_size:
        print("Too little disk for ten times the routes.\n")
        return
    write_routes(quebec, 10 * trips, source)
    more_wall, more_peak = process(*price, source, "-o", folder / "quotes.parquet")
    yield Row("Ten times the routes", "s", more_wall, "one million", wall)
    yield Row("Their peak memory", "MB", more_peak, "one million", peak)
    source.unlink()


def _forecasts(folder: Path, trips: int) -> Iterator[Row]:
    source, quotes, copy = (
        str(folder / f"{name}.parquet") for name in ("forecasts", "quotes", "copy")
    )
    columns = dict(zip(("mean_s", "variance_s2", "distance_m"), book(trips), strict=False))
    pq.write_table(pa.table({"trip_id": np.arange(trips)} | columns), source)
    both = f"table = pq.read_table({source!r}); pq.write_table(quotes, {copy!r}{{}})"
    turns = [
        [process(*COMMAND, "price", source, "-o", quotes)[0]]
        + [
            timed_script(f"quotes = pq.read_table({quotes!r})", both.format(how))
            for how in ("", ", use_dictionary=False, compression='none'")
        ]
        for _ in range(3)
    ]
    ours, default, plain = np.min(turns, 0)
    yield Row(f"{trips:,} forecast rows", "s", ours, "pyarrow's read and write", default)
    yield Row(f"{trips:,} forecast rows", "s", ours, "the same, written plain as ours are", plain)


def run(scale: float) -> Iterator[Row]:
    """Quebec's routes, about 74 edges each, under the default law."""
    quebec = load(shared_file("quebec_trips.rda"), "fit")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jaxprice.save_model(calibrate.fit(quebec).law, folder / "model")
        yield from _forecasts(folder, int(2e7 * scale))
        yield from _routes(folder, quebec, int(1e6 * scale))
