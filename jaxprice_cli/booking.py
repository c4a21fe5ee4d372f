"""Commands on a whole book: what it can lose, and where its premium comes from."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jaxprice_cli.display import BOOK_CVAR, PAYOUT_CVAR, Summary, records
from jaxprice_cli.flags import (
    CHUNK_ROWS,
    ChunkRows,
    Device,
    DeviceFlags,
    HistoryFlag,
    Input,
    Model,
    OptionalModel,
    Output,
    ReadFlags,
    Seed,
    Slower,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.streaming import counted

_SHOWN = 12


def risk(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    device: DeviceFlags,
    model: OptionalModel = None,
    output: Output = None,
    by: Annotated[Literal["day", "week", "all"], Option(help="The period.")] = "day",
    quantiles: Annotated[
        str, Option(metavar="LEVELS", help="Of the total payout.")
    ] = "0.025,0.975",
    history: HistoryFlag = None,
    slower: Slower = 0.0,
    contributions: Annotated[
        Path | None, Option(help="Also write each segment's part of the CVaR here.")
    ] = None,
    segment_by: Annotated[
        Literal["origin", "destination", "hour"] | None,
        Option(help="For --contributions. Default: hour."),
    ] = None,
    draws: Annotated[int, Option(help="Of the shared shocks.")] = 10_000,
    seed: Seed = 0,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """The distribution of a book's payout, and with fees of its profit, under shared shocks."""
    from jaxprice.compute import Hardware
    from jaxprice.errors import require
    from jaxprice.files import table_format, write_table
    from jaxprice.risk import book_risk
    from jaxprice_cli.settings import job, numbers

    require(contributions or not segment_by, "--segment-by needs --contributions")
    for path in (output, contributions):
        table_format(path)
    with job(trips, reading, [output, contributions], [model], history=history) as run:
        contract_terms = run.terms(terms, strike, slower)
        with counted(run, chunk_rows) as (read_settings, _):
            found = book_risk(
                run.source,
                run.law(model),
                contract_terms,
                read_settings,
                run.history,
                by=by,
                segments=(segment_by or "hour") if contributions else None,
                quantiles=numbers("--quantiles", quantiles),
                draws=draws,
                seed=seed,
                hardware=Hardware(**asdict(device)),
            )
        periods, parts = (x.assign(period=x.period.dt.date) if len(x) else x for x in found)
        write_table(periods, output)
        if contributions:
            write_table(parts, contributions)
    shown = [
        "period",
        "trips",
        "premium",
        "payout_sd",
        "cvar_95",
        "cvar_95_se",
        "book_cvar_95",
        "independent_cvar_95",
    ]
    facts = {
        "periods": len(periods),
        "trips": int(periods.trips.sum()),
        "premium": float(periods.premium.sum()),
        "cvar_95_is": PAYOUT_CVAR,
        "book_cvar_95_is": BOOK_CVAR,
    }
    riskiest = periods.nlargest(_SHOWN, "cvar_95")[shown]
    if "profit" in periods:
        del facts["cvar_95_is"], facts["book_cvar_95_is"]
        facts |= {name: float(periods[name].sum()) for name in ("sales", "fees", "profit")}
        facts["bad_profit_is"] = "a period's mean fees less payouts, in its worst 5% of outcomes"
        shown = ["period", "trips", "sales", "fees", "profit", "profit_sd", "bad_profit"]
        riskiest = periods.nsmallest(_SHOWN, "bad_profit")[shown]
    return Summary(
        facts | run.account() | run.describe(contract_terms) | {"output": output},
        {"riskiest": records(riskiest)},
    )


def sensitivity(
    trips: Input,
    model: Model,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    output: Output = None,
    by: Annotated[
        str | None,
        Option(
            metavar="GROUP",
            help="edge, origin, destination, hour, holiday or a feature. Default: the finest.",
        ),
    ] = None,
    history: HistoryFlag = None,
    device: Device = None,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """How the premium moves with slower trips, longer routes and the fare's rates, by group."""
    from jaxprice.compute import Hardware
    from jaxprice.files import write_table
    from jaxprice.pricing import forecaster_for
    from jaxprice.risk import SLOPES, book_sensitivity
    from jaxprice_cli.settings import job

    with (
        job(trips, reading, [output], [model], history=history) as run,
        counted(run, chunk_rows) as (read_settings, _),
    ):
        contract_terms = run.terms(terms, strike)
        forecaster = forecaster_for(
            run.law(model), Hardware(device), run.history, contract_terms.lead
        )
        table = book_sensitivity(run.source, forecaster, contract_terms, read_settings, by)
        write_table(table, output)
    facts = {"groups": len(table)} | {name: float(table[name].sum()) for name in SLOPES}
    return Summary(
        facts | run.account() | run.describe(contract_terms) | {"output": output},
        {"largest": records(table[:_SHOWN])},
    )
