"""Write results as they come, and total them for the summary."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxprice_cli.display import progress
from jaxprice_cli.flags import ReadFlags

if TYPE_CHECKING:
    import pyarrow as pa

    from jaxprice.laws import Law
    from jaxprice.pricing import Pricing, ReadSettings
    from jaxprice_cli.settings import Job


@contextmanager
def counted(run: "Job", chunk_rows: int) -> Iterator[tuple["ReadSettings", Counter[str]]]:
    """How to read a command's input, with progress, and a tally of its rows."""
    from jaxprice.files import row_count
    from jaxprice.pricing import ReadSettings

    tally: Counter[str] = Counter()
    if run.history:
        run.history.reading = run.history.reading._replace(chunk_rows=chunk_rows)
    with progress("Rows") as advance:
        expected = row_count(run.source)

        def note(name: str, count: int) -> None:
            tally[name] += count
            advance(max(tally["rows"], tally["worked"]), expected)

        notes = partial(note, "rows"), partial(note, "worked")
        yield ReadSettings(run.options, run.on_reject, chunk_rows, *notes), tally


def write_stream(
    tables: Callable[["ReadSettings"], Iterable["pa.Table"]],
    run: "Job",
    output: Path | None,
    chunk_rows: int,
    kind: "type[Pricing] | None" = None,
) -> dict[str, Any]:
    """Write results as they come, and return facts about them. By default they are quotes."""
    from jaxprice.files import table_writer
    from jaxprice.pricing import Pricing

    kind = kind or Pricing
    with table_writer(output) as write, counted(run, chunk_rows) as (reading, tally):
        for table in tables(reading):
            write(table)
            tally.update(kind.totals(table))
    return {"rows_read": tally["rows"], **kind.facts(tally)} | run.account()


def on_cluster(
    scheduler: str,
    run: "Job",
    flags: ReadFlags,
    law: "Law | None",
    pricing: "Pricing",
    output: Path | None,
) -> dict[str, Any]:
    """`write_stream` on a Dask cluster, into a folder."""
    from jaxprice import cluster
    from jaxprice.errors import InputError

    if output is None or flags.rejects:
        raise InputError("--scheduler needs -o FOLDER, and keeps rejected rows there, in _rejects")
    run.rejects = run.rejects and output / cluster.REJECTS
    work = cluster.RunSettings(pricing, run.options, bool(run.rejects))
    with progress("Partitions") as advance:
        run.tally = tally = cluster.price_partitions(
            scheduler, run.source, law, work, output, advance, run.history
        )
    parts = {name: tally[name] for name in ("partitions", "resumed")}
    return {"rows_read": tally["rows"], **pricing.facts(tally)} | parts | run.account()
