"""Commands that explore a contract, and write a folder of tables and plots."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxprice_cli.display import BOOK_CVAR, RIDE_CVAR, Summary, records
from jaxprice_cli.flags import (
    HistoryFlag,
    Input,
    OptionalModel,
    ReadFlags,
    Seed,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.members import MemberFlags, covered

if TYPE_CHECKING:
    from jaxprice.pricing import Terms

OutputFolder = Annotated[
    Path | None, Option("--output", "-o", help="A folder for the tables and plots.")
]


def _inside(folder: Path | None, *names: str) -> list[Path]:
    return [folder / name for name in names] if folder else []


def surface_terms(pricing: dict[str, Any], terms: "Terms") -> dict[str, Any]:
    """A table's terms for `greeks_surface`, which has its own cutoffs and one lead time."""
    return {name: x for name, x in pricing.items() if name != "zeta"} | {"lead": terms.lead}


def frontier(
    trips: Input,
    terms: TermFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: OutputFolder = None,
    history: HistoryFlag = None,
    seed: Seed = 0,
) -> Summary:
    """Cap against premium and tail loss, and the Greeks over strike, cutoff and variance."""
    from jaxprice import products
    from jaxprice.errors import require
    from jaxprice.files import own_files, write_table
    from jaxprice.pricing import forecast_trips
    from jaxprice_cli import plots
    from jaxprice_cli.settings import job

    paths = _inside(output, "frontier.csv", "frontier.png", "greeks.csv", "greeks.png")
    with job(trips, reading, paths, [model], history=history) as run, own_files(paths):
        contract_terms, (law, table) = run.terms(terms), run.load(model)
        require(len(table), "there are no trips to price")
        duration, distance, *_ = forecast_trips(table, law, run.history, contract_terms.lead)
        own: dict[str, Any] = contract_terms.on_table(table, distance) | {
            "lead": contract_terms.for_trips(table).lead
        }
        line = products.frontier(
            duration, distance, seed=seed, shocks=run.shocks(table, law, contract_terms.lead), **own
        )
        if paths:
            surface = products.greeks_surface(
                duration, distance, **surface_terms(own, contract_terms)
            )
            write_table(line, paths[0])
            plots.save(plots.frontier(line), paths[1])
            write_table(surface, paths[2])
            plots.save(plots.greeks(surface), paths[3])
    facts = {
        "trips": len(table),
        "cvar_95_is": RIDE_CVAR,
        "book_cvar_95_is": BOOK_CVAR if "book_cvar_95" in line else None,
    }
    return Summary(
        facts | run.account() | run.describe(contract_terms) | {"folder": output},
        {"frontier": records(line)},
    )


def abuse(
    trips: Input,
    member: MemberFlags,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: OutputFolder = None,
    utilisation: Annotated[
        float, Option(min=0.01, max=1, help="The use that the premium assumes.")
    ] = 0.8,
    members: Annotated[int, Option(min=2, max=20_000, help="How many months to simulate.")] = 1000,
    seed: Seed = 0,
) -> Summary:
    """Stress a membership with breakage, selective exercise and a shift toward long rides."""
    import jax

    from jaxprice import products
    from jaxprice.files import own_files, write_table
    from jaxprice_cli import plots
    from jaxprice_cli.settings import job

    names = ("curves", "break_even", "threshold", "long_rides")
    paths = _inside(output, *(f"{name}.csv" for name in names), "abuse.png")
    with job(trips, reading, paths, [model], history=member.finished) as run, own_files(paths):
        contract_terms = run.terms(terms, strike)
        rides, cap, pricing, _ = covered(run, model, member, contract_terms, seed)
        use = member.use(1.0)
        sold = {"count": round(use["count"] * use["utilisation"]), **pricing}
        premium = float(products.membership(rides, cap, utilisation=utilisation, **sold).premium)
        month_key, signal_key = jax.random.split(jax.random.key(seed))
        months = products.simulate_months(month_key, rides, cap, members=members, **sold)
        found = products.selective_exercise(signal_key, months, premium)
        frames = [
            found.curves(),
            found.break_even(),
            found.threshold(),
            products.long_ride_exposure(rides, cap, **sold),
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
    return Summary(
        facts | run.account() | run.describe(contract_terms) | {"folder": output}, tables
    )
