"""Price Parquet files on a cluster, into a folder of them."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import dask
import pyarrow as pa

from jaxprice.cluster.folder import REJECTS, Folder, quotes_file, rejects_file
from jaxprice.cluster.partitions import Outline, Task, id_column, outline, plan
from jaxprice.cluster.row_groups import RowGroups, row_groups
from jaxprice.cluster.workers import Packed, connect, finished, opened, packed
from jaxprice.errors import require
from jaxprice.files import Source, files, reject_writer, table_writer
from jaxprice.laws import Law
from jaxprice.pricing import (
    History,
    Pricing,
    ReadSettings,
    kinds_for,
    options_for,
    warn_of_quotes,
)
from jaxprice.tables import Kind, ReadOptions, Sheet, recognise

Stamp = tuple[str, int, int, int]


class RunSettings(NamedTuple):
    """What every partition of a run has in common."""

    pricing: Pricing
    options: ReadOptions
    skip: bool  # faulty rows, rather than stop
    history: tuple[Stamp, ...] = ()  # files of finished trips, which each worker replays


@lru_cache(maxsize=1)
def _history(job: bytes, model: Packed) -> History | None:
    """A worker reads the finished trips once for each job and model."""
    pricing, options, skip, stamps = pickle.loads(job)
    reading = ReadSettings(options, (lambda rows: None) if skip else None)  # the client keeps those
    paths = [path for path, *_ in stamps]
    return History(paths, reading, fares=not pricing.terms.has_tariff) if paths else None


def _outline(part: RowGroups, kinds: tuple[Kind, ...], options: ReadOptions) -> Outline:
    ids, ragged = id_column(str(part.path), part.header(), kinds, options)
    column = ids and pa.concat_tables(x.table for x in part.sheets(0, part.rows, [ids]))[ids]
    return outline(str(part.path), part.rows, column, ragged)


def _price(
    number: int, task: Task, parts: list[RowGroups], job: RunSettings, staging: Path, model: Packed
) -> dict[str, float]:
    """Price one task's rows, and return their totals."""
    (pricing, options, skip, _), law = job, opened(model)

    def sheets() -> Iterator[Sheet]:
        for part, piece in zip(parts, task.pieces, strict=True):
            layout = recognise(str(part.path), part.header(), kinds_for(law), "price", options)
            yield from part.sheets(piece.start, piece.stop, None if skip else layout.headers)

    tally: Counter[str] = Counter()
    history = _history(pickle.dumps(job), model)
    forecaster = pricing.forecaster(law, history)
    reading = ReadSettings(
        options, on_rows=lambda rows: tally.update(rows=rows), position=task.position
    )
    with ExitStack() as stack:
        write = stack.enter_context(table_writer(quotes_file(staging, number)))
        if skip:
            on_reject = stack.enter_context(reject_writer(rejects_file(staging, number), tally))
            reading = reading._replace(on_reject=on_reject)
        for table in pricing.stream(sheets(), forecaster, reading):
            write(table)
            tally.update(pricing.totals(table))
    return {**tally, **forecaster.tally}


def _stamp(path: Path) -> Stamp:
    status = path.stat()
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def price_partitions(
    scheduler: str,
    source: Source,
    law: Law | None,
    job: RunSettings,
    output: Path,
    on_progress: Callable[[int, int], None],
    history: History | None = None,
) -> Counter[str]:
    """Price each partition that an identical run has not. Returns the totals of all."""
    paths, output = [path.resolve() for path in files(source)], output.resolve()
    require(paths, "a cluster reads Parquet files, not standard input")
    require(
        not any(output in path.parents for path in paths),
        f"refusing to write into {output}, which holds the input",
    )
    past = tuple(_stamp(path.resolve()) for path in files(history.source)) if history else ()
    require(past or not history, "a cluster reads finished trips from files, not standard input")
    job = job._replace(options=options_for(law, job.options), history=past)
    parts, model = [part for path in paths for part in row_groups(path)], packed(law)
    identity = {
        "jaxprice": version("jaxprice"),
        "model": model.key,
        "terms": repr(job),
        "input": list(map(_stamp, paths)),
        "partitions": len(parts),
    }
    tally: Counter[str] = Counter(partitions=len(parts))
    with connect(scheduler) as client:
        scan = partial(_outline, kinds=kinds_for(law), options=job.options)
        outlines = client.map(scan, parts, pure=False)
        tasks = plan(outlines.pop(0).result() for _ in parts)
        folder, waiting = Folder(output, identity), {}
        if history:  # here first, so that its faults are reported and kept once
            with ExitStack() as stack:
                if job.skip:
                    keep = stack.enter_context(
                        reject_writer(output / REJECTS / "history.csv", tally)
                    )
                    history.reading = history.reading._replace(on_reject=keep)
                history.replay(law, job.pricing.hardware)
        for number, task in enumerate(tasks):
            if (known := folder.done(number)) is not None:
                tally.update(known, resumed=1)
                continue
            own = [parts[piece.partition] for piece in task.pieces]
            work = partial(_price, number, task, own, job, folder.staging)
            waiting[number] = dask.delayed(work, pure=False)(model)
        numbers = list(waiting)
        for count, (position, found) in enumerate(finished(client, list(waiting.values())), 1):
            folder.publish(numbers[position], found)
            tally.update(found)
            on_progress(tally["resumed"] + count, len(parts))
    folder.finish()
    warn_of_quotes(tally)
    return tally
