"""Commands that design and stress contracts."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from jaxprice_cli.display import Summary, records
from jaxprice_cli.flags import (
    ChunkRows,
    DeviceFlags,
    Greeks,
    Input,
    OptionalModel,
    Output,
    ReadFlags,
    Seed,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.pricing import write_stream
from jaxprice_cli.quoting import MemberFlags, Utilisation, covered

if TYPE_CHECKING:
    from jaxprice.pricing import Pricing
    from jaxprice_cli.settings import Job

Folder = Annotated[Path | None, Option("--output", "-o", help="A folder for the tables and plots.")]


def _inside(folder: Path | None, *names: str) -> list[Path]:
    return [folder / name for name in names] if folder else []


def _within_budget(
    run: "Job", model: Path | None, pricing: "Pricing", output: Path | None, by: str, **limits: Any
) -> dict[str, Any]:
    import numpy as np

    from jaxprice import forecast, products
    from jaxprice.data.ids import fingerprints
    from jaxprice.data.writer import write_table
    from jaxprice.errors import require

    law, trips = run.load(model)
    column = {"time-bin": "start_time", "length": "distance_m"}.get(by, by)
    require(by == "trip" or column in trips.columns, f"segments by {by} need a {column} column")
    require(len(trips), "there are no trips to price")
    segments = None
    if by == "time-bin":
        segments = (run.bins if "bins" in run.config else law.bins).of(trips[column])
    elif by == "length":
        segments = np.quantile(trips[column], np.arange(1, 10) / 10).searchsorted(trips[column])
    elif by != "trip":
        segments = fingerprints(trips[column])
    forecasts, contract = forecast(trips, law), pricing.terms.offer(trips).contract
    terms: dict[str, Any] = pricing.terms.pricing | {"zeta": contract.zeta, "lead": contract.lead}
    book, _, tail, converged, steps = products.optimize_strikes(
        forecasts, contract.distance, segments=segments, **terms, **limits
    )
    write_table(pricing.table(trips.with_columns(strike=book.strike), forecasts), output)
    totals = {"mean_strike": float(book.strike.mean()), "total_premium": float(book.premium.sum())}
    return {
        "trips": len(trips),
        **run.account(),
        **totals,
        "cvar_95": tail,
        "converged": converged,
        "steps": steps,
    }


def optimize(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    premium_share: Annotated[
        float | None, Option(help="Each premium, as a share of the expected fare.")
    ] = None,
    premium: Annotated[
        float | None, Option(help="Each premium; a target_premium column comes first.")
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
        float | None, Option(help="Limit the mean loss in the worst 5% of rides.")
    ] = None,
    segment_by: Annotated[
        Literal["trip", "time-bin", "length", "origin", "destination"],
        Option(help="Within a budget, give each such segment one strike ratio."),
    ] = "trip",
    greeks: Greeks = False,
    seed: Seed = 0,
    chunk_rows: ChunkRows = 1_000_000,
) -> Summary:
    """Solve for each trip's strike, or choose a book's strikes within a budget."""
    from jaxprice import load_model
    from jaxprice.batch.blocks import Hardware
    from jaxprice.errors import require, warn
    from jaxprice.pricing import Pricing
    from jaxprice.products.tables import solved_quotes
    from jaxprice.terms import check_number
    from jaxprice_cli.settings import describe, job

    whole_book = budget is not None or cvar_limit is not None
    targets = [x for x in (premium_share, premium, fee) if x is not None]
    check_number("the target", targets)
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
    with job(trips, reading, [output], [model]) as run:
        pricing = Pricing(run.terms(terms, strike), greeks, (), Hardware(**asdict(device)))
        if whole_book:
            facts = _within_budget(
                run,
                model,
                pricing,
                output,
                segment_by,
                budget=budget,
                cvar_limit=cvar_limit,
                seed=seed,
            )
        else:
            goal: Any = (
                "variance" if implied_variance else "premium" if premium_share is None else "share"
            )
            target = next(iter(targets), None) if fee is None else fee / (rides * utilisation)
            law, statuses = load_model(model) if model else None, Counter[str]()

            def tables(how: Any) -> Iterator[Any]:
                for table in solved_quotes(run.source, law, how, pricing, goal, target):
                    statuses.update(
                        {
                            x["values"]: x["counts"]
                            for x in table["status"].value_counts().to_pylist()
                        }
                    )
                    yield table

            facts = write_stream(tables, run, output, chunk_rows) | {"status": dict(statuses)}
            if unsolved := statuses.total() - statuses["solved"]:
                warn(f"{unsolved:,} trips have no solution; the status column says why")
    return Summary(facts | describe(pricing.terms) | {"output": output})


def frontier(
    trips: Input,
    terms: TermFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Folder = None,
    seed: Seed = 0,
) -> Summary:
    """Cap against premium and tail loss, and the Greeks over strike, cutoff and variance."""
    from jaxprice import plots, products
    from jaxprice.data.writer import write_table
    from jaxprice_cli.settings import describe, job

    paths = _inside(output, "frontier.csv", "frontier.png", "greeks.csv", "greeks.png")
    with job(trips, reading, paths, [model]) as run:
        agreed, (law, table) = run.terms(terms), run.load(model)
        book = products.Rides.of(table, law, lead=agreed.lead)
        own: dict[str, Any] = agreed.pricing | {
            "zeta": table.columns.get("zeta", agreed.zeta),
            "lead": book.lead,
        }
        line = products.frontier(book.law, book.distance, seed=seed, **own)
        if paths:
            surface = products.greeks_surface(
                book.law, book.distance, tariff=agreed.tariff, rate=agreed.rate, lead=agreed.lead
            )
            write_table(line, paths[0])
            plots.save(plots.frontier(line), paths[1])
            write_table(surface, paths[2])
            plots.save(plots.greeks(surface), paths[3])
    return Summary(
        {"trips": len(table), **run.account(), **describe(agreed), "folder": output},
        {"frontier": records(line)},
    )


def abuse(
    trips: Input,
    member: MemberFlags,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Folder = None,
    utilisation: Annotated[
        float, Option(min=0.01, max=1, help="The use that the premium assumes.")
    ] = 0.8,
    members: Annotated[int, Option(min=2, max=20_000, help="How many months to simulate.")] = 1000,
    seed: Seed = 0,
) -> Summary:
    """Stress a membership with breakage, selective exercise and a shift toward long rides."""
    import jax
    import numpy as np

    from jaxprice import plots, products
    from jaxprice.data.writer import write_table
    from jaxprice_cli.settings import describe, job

    names = ("curves", "break_even", "threshold", "long_rides")
    paths = _inside(output, *(f"{name}.csv" for name in names), "abuse.png")
    with job(trips, reading, paths, [model]) as run:
        agreed = run.terms(terms, strike)
        rides, cap = covered(run, model, member, agreed, seed)
        sold: dict[str, Any] = {
            "count": 40 if member.counterfactual else member.rides,
            **agreed.pricing,
        }
        premium = float(products.membership(rides, cap, utilisation=utilisation, **sold).premium)
        month_key, signal_key = jax.random.split(jax.random.key(seed))
        months = products.simulate_months(month_key, rides, cap, members=members, **sold)
        found = products.selective_exercise(signal_key, months, premium)
        flat = float(rides.average(np.asarray(cap)))  # type: ignore[arg-type]
        frames = [
            found.curves(),
            found.break_even(),
            found.threshold(),
            products.long_ride_exposure(rides, flat, **sold),
        ]
        if paths:
            for frame, path in zip(frames, paths, strict=False):
                write_table(frame, path)
            figure, (left, right) = plots.panels(("", ""), ("", ""))
            plots.exercise(left, frames[0])
            plots.exposure(right, frames[3])
            plots.save(figure, paths[-1])
    facts = {
        "members": members,
        "premium": premium,
        "loss_ratio_at_full_use": float(frames[0].loss_ratio.iloc[-1]),
    }
    tables = dict(zip(names[1:], map(records, [frames[1][::5], *frames[2:]]), strict=True))
    return Summary(facts | run.account() | describe(agreed) | {"folder": output}, tables)
