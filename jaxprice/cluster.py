"""Price on a Dask cluster: partitioned Parquet, or a Dask DataFrame.

The model is one node of the task graph, so it reaches each worker once, and can be made again if
a worker is lost. Workers open it once.
"""

import hashlib
import io
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from importlib.metadata import version
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from jaxprice.batch.forecasts import Forecaster, kinds_for, warn_if_lost
from jaxprice.batch.partitions import Outline, RowGroups, id_column, outline, plan, row_groups
from jaxprice.batch.stream import Reading
from jaxprice.data.columns import recognise
from jaxprice.data.options import ReadOptions
from jaxprice.data.reader import in_zone
from jaxprice.data.sources import Source, files, frame_table
from jaxprice.data.writer import atomic, reject_writer, table_writer
from jaxprice.errors import InputError, require
from jaxprice.laws import Law
from jaxprice.model_file import read_model, write_model
from jaxprice.pricing import Pricing, price, totals

try:
    import dask
    import distributed
except ImportError:
    raise InputError('clusters need the dask extra: pip install ".[dask]"') from None

__all__ = ["price_dataframe"]

_MANIFEST, _LEDGER, REJECTS, _FINISHED = "_jaxprice.json", "_done", "_rejects", "_SUCCESS"


def _packed(law: Law | None) -> bytes:
    stream = io.BytesIO()
    if law:
        write_model(law, stream)
    return stream.getvalue()


def _node(packed: bytes) -> Any:
    return dask.delayed(packed, name=f"model-{hashlib.sha256(packed).hexdigest()}", traverse=False)


@lru_cache(maxsize=1)
def _opened(packed: bytes) -> Law | None:
    return read_model(io.BytesIO(packed), "the model") if packed else None


def _outline_frame(frame: Any, index: int, ids: str | None, ragged: bool) -> Outline:
    return outline(f"partition {index}", len(frame), ids and frame_table(frame)[ids], ragged)


def _price_frames(
    frames: list[Any],
    spans: list[tuple[int, int]],
    first: int,
    packed: bytes,
    named: bool,
    terms: dict[str, Any],
) -> Any:
    table = pa.concat_tables(
        [frame_table(x)[a:b] for x, (a, b) in zip(frames, spans, strict=True)],
        promote_options="permissive",
    )
    quotes = price(table, _opened(packed), **terms)
    return quotes if named else quotes.assign(trip_id=quotes["trip_id"] + first)


def price_dataframe(trips: Any, law: Law | None = None, **terms: Any) -> Any:
    """`jaxprice.price` for a Dask DataFrame, with its keyword arguments. The result is lazy.

    The ids are scanned at once, so that a trip which straddles partitions is priced whole and
    rows that are not grouped by trip are refused.
    """
    import dask.dataframe as dd

    options = in_zone(terms.get("options"), law.timezone if law else None)
    empty = frame_table(trips._meta)
    ids, ragged = id_column("the table", empty.column_names, kinds_for(law), options)
    parts, model = trips.to_delayed(), _node(_packed(law))
    outlines = dask.compute(
        *(dask.delayed(_outline_frame)(x, i, ids, ragged) for i, x in enumerate(parts))
    )
    firsts = accumulate((x.rows for x in outlines), initial=0)
    quotes = [
        dask.delayed(_price_frames)(
            [parts[piece.partition] for piece in task],
            [piece[1:] for piece in task],
            first,
            model,
            bool(ids),
            dask.delayed(terms, traverse=False),
        )
        for task, first in zip(plan(outlines), firsts, strict=False)
    ]
    return dd.from_delayed(quotes, meta=price(empty, law, **terms), verify_meta=False)


class Job(NamedTuple):
    """What every partition of a run has in common."""

    pricing: Pricing
    options: ReadOptions
    skip: bool  # faulty rows, rather than stop
    output: Path


def _outline_file(part: RowGroups, kinds: Any, options: ReadOptions) -> Outline:
    ids, ragged = id_column(str(part.path), part.header(), kinds, options)
    column = (
        ids and pa.concat_tables(sheet.table for sheet in part.sheets(0, part.rows, [ids]))[ids]
    )
    return outline(str(part.path), part.rows, column, ragged)


def _price_files(
    name: str, pieces: Sequence[Any], first: int, job: Job, packed: bytes
) -> dict[str, Any]:
    """Price one task's rows. Its entry in the ledger is written last, and marks it done."""
    (pricing, options, skip, output), law = job, _opened(packed)
    tally: Counter[str] = Counter()

    def sheets(part: RowGroups, start: int, stop: int) -> Iterator[Any]:
        layout = recognise(str(part.path), part.header(), kinds_for(law), "price", options)
        return part.sheets(
            start, stop, None if skip else [x.header for x in layout.columns.values()]
        )

    with ExitStack() as stack:
        write = stack.enter_context(table_writer(output / f"{name}.parquet"))
        on_reject = (
            stack.enter_context(reject_writer(output / REJECTS / f"{name}.csv", tally))
            if skip
            else None
        )
        reading = Reading(
            options, on_reject, on_rows=lambda count: tally.update(rows=count), position=first
        )
        forecaster = Forecaster(law, pricing.hardware)
        for table in pricing.stream(
            chain.from_iterable(sheets(*piece) for piece in pieces), forecaster, reading
        ):
            write(table)
            tally.update(totals(table))
    entry = dict(tally) | forecaster.tally
    with atomic(output / _LEDGER / f"{name}.json") as stream:
        stream.write(json.dumps(entry).encode())
    return entry


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A client of the scheduler at an address, or of a new cluster on loopback for "local"."""
    with ExitStack() as stack:
        if scheduler == "local":
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "worker_dashboard_address": "127.0.0.1:0",
            }
            quiet = {"silence_logs": 50, "scheduler_kwargs": {"dashboard": False}}
            scheduler = stack.enter_context(
                distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet)
            )
        try:
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=10, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        yield client


def _claim(output: Path, identity: str) -> None:
    """Make `output` this run's folder, clearing the results of any different run."""
    require(
        output.is_dir() or not output.exists(),
        f"{output} must be a folder, for one file per partition",
    )
    manifest = output / _MANIFEST
    if manifest.exists():
        if manifest.read_text() == identity:
            return
        for pattern in (_FINISHED, f"{_LEDGER}/part-*", f"{REJECTS}/part-*", "part-*.parquet"):
            for path in output.glob(pattern):
                path.unlink()
    else:
        require(
            not any(output.glob("[!.]*")), f"{output} holds other files; choose an empty folder"
        )
    with atomic(manifest) as stream:
        stream.write(identity.encode())


def price_partitions(
    scheduler: str,
    source: Source,
    law: Law | None,
    job: Job,
    on_progress: Callable[[int, int], None],
) -> Counter[str]:
    """Price Parquet files into a folder of them, resuming an identical run. Returns totals."""
    paths, output = [path.resolve() for path in files(source)], job.output.resolve()
    require(paths, "a cluster reads Parquet files, not standard input")
    require(
        not any(output in path.parents for path in paths),
        f"refusing to write into {output}, which holds the input",
    )
    job = job._replace(output=output, options=in_zone(job.options, law.timezone if law else None))
    parts, packed = [part for path in paths for part in row_groups(path)], _packed(law)
    identity = {
        "jaxprice": version("jaxprice"),
        "model": hashlib.sha256(packed).hexdigest(),
        "terms": repr(job[:3]),
        "input": [
            (str(path), path.stat().st_size, path.stat().st_mtime_ns, path.stat().st_ctime_ns)
            for path in paths
        ],
        "partitions": len(parts),
    }
    tally: Counter[str] = Counter(partitions=len(parts))
    with connect(scheduler) as client:
        outlines = client.map(
            partial(_outline_file, kinds=kinds_for(law), options=job.options), parts, pure=False
        )
        tasks = plan(outlines.pop(0).result() for _ in parts)
        _claim(output, json.dumps(identity, indent=1))
        model, waiting = _node(packed), []
        for index, (task, first) in enumerate(
            zip(tasks, accumulate((x.rows for x in parts), initial=0), strict=False)
        ):
            name = f"part-{index:06d}"
            entry = output / _LEDGER / f"{name}.json"
            if entry.exists() and (output / f"{name}.parquet").exists():
                tally.update(json.loads(entry.read_text()), resumed=1)
            else:
                pieces = [(parts[piece.partition], *piece[1:]) for piece in task]
                waiting.append(
                    dask.delayed(partial(_price_files, name, pieces, first, job), pure=False)(model)
                )
        for done, future in enumerate(
            distributed.as_completed(client.compute(waiting), loop=client.loop), 1
        ):
            tally.update(future.result())
            on_progress(tally["resumed"] + done, len(parts))
    for leftover in output.rglob(".part-*.partial"):  # from workers that were killed
        leftover.unlink(missing_ok=True)
    (output / _FINISHED).touch()
    warn_if_lost(tally)
    return tally
