"""Write results as they come, and total them for the summary."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxprice_cli.display import progress

if TYPE_CHECKING:
    import pyarrow as pa

    from jaxprice.pricing import ReadSettings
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
) -> dict[str, Any]:
    """Write results as they come, and return facts about them."""
    from jaxprice.files import table_writer
    from jaxprice.pricing import totals

    with table_writer(output) as write, counted(run, chunk_rows) as (reading, tally):
        for table in tables(reading):
            write(table)
            tally.update(totals(table))
    return tallied(tally) | run.account()


def tallied(tally: Counter[str]) -> dict[str, Any]:
    """Facts from the totals of some quotes."""
    means = {
        f"mean_{name}": tally[name] / max(tally["quoted"], 1) for name in ("strike", "premium")
    }
    return {"rows_read": tally["rows"], "trips": tally["trips"], **means}
