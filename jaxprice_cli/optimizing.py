"""`jaxprice optimize`: solve for each strike, or spend a budget on a whole book."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from jaxprice_cli.display import BOOK_CVAR, RIDE_CVAR, Summary
from jaxprice_cli.flags import (
    CHUNK_ROWS,
    ChunkRows,
    DeviceFlags,
    GreeksFlag,
    HistoryFlag,
    Input,
    OptionalModel,
    Output,
    ReadFlags,
    Seed,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.members import Utilisation
from jaxprice_cli.streaming import write_stream

if TYPE_CHECKING:
    import pyarrow as pa

    from jaxprice.pricing import Pricing, ReadSettings
    from jaxprice_cli.settings import Job


def limits_a_book(*limits: float | None) -> bool:
    """Whether any limit was given, so that the strikes are chosen together."""
    return any(limit is not None for limit in limits)


def _within_budget(
    run: "Job", model: Path | None, pricing: "Pricing", output: Path | None, by: str, **limits: Any
) -> dict[str, Any]:
    import jax
    import numpy as np

    from jaxprice import products
    from jaxprice.errors import require, warn
    from jaxprice.files import write_table
    from jaxprice.pricing import warn_of_quotes
    from jaxprice.risk import book_cvar
    from jaxprice.tables import fingerprints
    from jaxprice_cli.settings import needed

    law, trips = run.load(model)
    column = "start_time" if by == "time-bin" else by
    require(
        by in ("trip", "length") or column in trips.columns,
        f"segments by {by} need a {column} column",
    )
    require(len(trips), "there are no trips to price")
    for name in sorted(trips.columns.keys() & {"strike", "target_premium"}):
        warn(f"the table's {name} column is not used, as the limits decide the strikes")
    forecaster = pricing.forecaster(law, run.history)
    forecasts, distance, metres = jax.tree.map(lambda x: x.astype(float), forecaster(trips)[:3])
    warn_of_quotes(forecaster.tally)
    segments = None
    if by == "time-bin":
        segments = (run.bins if "bins" in run.config else needed(law).bins).of(trips[column])
    elif by == "length":
        segments = np.quantile(metres, np.arange(1, 10) / 10).searchsorted(metres)
    elif by != "trip":
        segments = fingerprints(trips[column])
    contract = pricing.terms.for_trips(trips).contract(distance)
    terms: dict[str, Any] = pricing.terms.on_table(trips, distance) | {"lead": contract.lead}
    shocks = run.shocks(trips, law, pricing.terms.lead)
    book, _, tail, converged, steps = products.optimize_strikes(
        forecasts, distance, segments=segments, shocks=shocks, **terms, **limits
    )
    write_table(pricing.table(forecaster, trips.with_columns(strike=book.strike)), output)
    totals = {"mean_strike": float(book.strike.mean()), "total_premium": float(book.premium.sum())}
    return {
        "trips": len(trips),
        **run.account(),
        **totals,
        "cvar_95": tail,
        "cvar_95_is": RIDE_CVAR,
        "book_cvar_95": shocks
        and book_cvar(forecasts, contract._replace(strike=book.strike), shocks, limits["seed"] + 2)[
            0
        ],
        "book_cvar_95_is": shocks and BOOK_CVAR,
        "converged": converged,
        "steps": steps,
    }


def _trip_by_trip(
    run: "Job", model: Path | None, pricing: "Pricing", output: Path | None, rows: int, **aim: Any
) -> dict[str, Any]:
    from jaxprice.errors import warn
    from jaxprice.products import solved_quotes

    law, statuses = run.law(model), Counter[str]()

    def tables(read_settings: "ReadSettings") -> Iterator["pa.Table"]:
        for table in solved_quotes(
            run.source, law, read_settings, pricing, history=run.history, **aim
        ):
            counts = table["status"].value_counts().to_pylist()
            statuses.update({x["values"]: x["counts"] for x in counts})
            yield table

    facts = write_stream(tables, run, output, rows)
    if unsolved := statuses.total() - statuses["solved"]:
        warn(f"{unsolved:,} trips have no solution; the status column says why")
    return facts | {"status": dict(statuses)}


def optimize(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    history: HistoryFlag = None,
    premium_share: Annotated[
        float | None, Option(help="Each premium, as a share of the expected fare.")
    ] = None,
    premium: Annotated[
        float | None, Option(help="Each premium; 0 with --band is the break-even price.")
    ] = None,
    fee: Annotated[float | None, Option(help="A fee for --rides rides like each trip.")] = None,
    rides: Annotated[int, Option(min=1, help="How many rides the fee covers.")] = 30,
    utilisation: Utilisation = 1.0,
    implied_variance: Annotated[
        bool, Option("--implied-variance", help="Keep the strike, and solve for the variance.")
    ] = False,
    budget: Annotated[
        float | None, Option(help="The lowest caps whose premiums add up to this.")
    ] = None,
    cvar_limit: Annotated[
        float | None, Option(help="Limit the mean payout less premium of the worst 5% of rides.")
    ] = None,
    book_cvar_limit: Annotated[
        float | None,
        Option(help="Limit the book's payout less premiums in its worst 5% of outcomes."),
    ] = None,
    segment_by: Annotated[
        Literal["trip", "time-bin", "length", "origin", "destination"],
        Option(help="Within a budget, give each such segment one strike ratio."),
    ] = "trip",
    greeks: GreeksFlag = False,
    seed: Seed = 0,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """Solve for each trip's strike, or choose a book's strikes within a budget."""
    from jaxprice.compute import Hardware
    from jaxprice.errors import require
    from jaxprice.pricing import Outputs, Pricing, check_number
    from jaxprice_cli.settings import job

    whole_book = limits_a_book(budget, cvar_limit, book_cvar_limit)
    targets = [x for x in (premium_share, premium, fee) if x is not None]
    check_number("the target", targets, 0 if vars(terms)["band"] is None else -1e15)
    require(
        len(targets) + whole_book < 2, "give one of --premium-share, --premium, --fee and --budget"
    )
    require(implied_variance or strike == StrikeFlags(), "the strike is what this solves for")
    require(
        not implied_variance or not (whole_book or premium_share),
        "--implied-variance takes --premium",
    )
    require(whole_book or segment_by == "trip", "--segment-by needs --budget")
    require(utilisation > 0, "--utilisation must be above 0")
    with job(trips, reading, [output], [model], history=history) as run:
        pricing = Pricing(run.terms(terms, strike), Outputs(greeks), Hardware(**asdict(device)))
        if whole_book:
            limits = {
                "budget": budget,
                "cvar_limit": cvar_limit,
                "book_cvar_limit": book_cvar_limit,
                "seed": seed,
            }
            with Hardware(device.device).scope():
                facts = _within_budget(run, model, pricing, output, segment_by, **limits)
        else:
            goal = "premium" if premium_share is None else "share"
            goal = "variance" if implied_variance else goal
            target = next(iter(targets), None) if fee is None else fee / (rides * utilisation)
            facts = _trip_by_trip(run, model, pricing, output, chunk_rows, goal=goal, target=target)
    return Summary(facts | run.describe(pricing.terms) | {"output": output})
