"""Commands that stream a file of trips to a file of prices."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxprice_cli.display import Summary, progress
from jaxprice_cli.flags import (
    ChunkRows,
    DeviceFlags,
    Input,
    OptionalModel,
    Output,
    ReadFlags,
    StrikeFlags,
    TermFlags,
)

if TYPE_CHECKING:
    from jaxprice.batch.stream import Reading
    from jaxprice_cli.settings import Job


def write_stream(
    tables: Callable[["Reading"], Iterable[Any]],
    run: "Job",
    output: Path | None,
    chunk_rows: int,
    label: str,
) -> dict[str, Any]:
    """Write results as they come, with progress, and return facts about them."""
    from jaxprice.batch.stream import Reading
    from jaxprice.data.sources import row_count
    from jaxprice.data.writer import table_writer

    totals: Counter[str] = Counter()
    with table_writer(output) as write, progress(label) as advance:
        expected = row_count(run.source)

        def on_rows(count: int) -> None:
            totals["rows"] += count
            advance(totals["rows"], expected)

        for table in tables(Reading(run.options, run.on_reject, chunk_rows, on_rows)):
            write(table)
            totals["trips"] += len(table)
            for name in ("strike", "premium"):
                totals[name] += float(table[name].to_numpy().sum())  # type: ignore[assignment]
    means = {
        f"mean_{name}": totals[name] / max(totals["trips"], 1) for name in ("strike", "premium")
    }
    return {"rows_read": totals["rows"], "trips": totals["trips"], **run.account(), **means}


def price(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    greeks: Annotated[bool, Option("--greeks", help="Add the premium's derivatives.")] = False,
    quantiles: Annotated[
        str | None, Option(metavar="0.1,0.5,0.9", help="Add quantiles of duration.")
    ] = None,
    chunk_rows: ChunkRows = 1 << 20,
) -> Summary:
    """Quote a premium for each trip. A forecast table needs no model."""
    from jaxprice import load_model
    from jaxprice.batch.blocks import Hardware
    from jaxprice.pricing import Pricing
    from jaxprice_cli.settings import describe, job, numbers

    with job(trips, reading, [output], [model]) as run:
        levels = numbers("--quantiles", quantiles)
        pricing = Pricing(run.terms(terms, strike), greeks, levels, Hardware(**asdict(device)))
        law = load_model(model) if model else None
        facts = write_stream(
            lambda how: pricing.stream(run.source, law, how), run, output, chunk_rows, "Rows"
        )
    return Summary({"law": law and law.name} | facts | describe(pricing.terms) | {"output": output})
