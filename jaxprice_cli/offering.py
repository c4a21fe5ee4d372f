"""The commands that learn who buys, choose the cap and the fee, and judge that choice."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxprice_cli.display import Summary, progress, records
from jaxprice_cli.flags import (
    CHUNK_ROWS,
    ChunkRows,
    DeviceFlags,
    HistoryFlag,
    Input,
    OptionalModel,
    Output,
    ReadFlags,
    Scheduler,
    Seed,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.streaming import on_cluster, write_stream

if TYPE_CHECKING:
    from calibrate.offers import Stated
    from jaxprice.laws import Law
    from jaxprice.offers import Demand
    from jaxprice.pricing import Terms
    from jaxprice_cli.settings import Job

Log = Annotated[
    list[str], Argument(metavar="LOG", help="Offers, with strike, fee, bought and the fare.")
]
DemandFlag = Annotated[Path, Option("--demand", "-d", help="A file from `jaxprice demand`.")]
Fare = Annotated[
    str | None, Option(metavar="COLUMN", help="The fares charged. Default: the model's, or `fare`.")
]
_PER_RIDE = "fees less payouts, for each ride"
_STATED_SAMPLE = 4000


@dataclass(frozen=True)
class PolicyFlags:
    """Limits on the book, and on its offers."""

    max_loss_ratio: Annotated[float | None, Option(help="The most payouts over fees.")] = None
    min_take_up: Annotated[float | None, Option(help="The least share of rides sold.")] = None
    cvar_limit: Annotated[
        float | None, Option(help="Limit the mean payout less fee of the worst 5% of rides.")
    ] = None
    min_fee: Annotated[float | None, Option(help="The lowest fee.")] = None
    max_fee: Annotated[float | None, Option(help="The highest fee.")] = None
    fee_step: Annotated[float | None, Option(help="Every fee is a multiple of this.")] = None
    segment_by: Annotated[
        str | None,
        Option(
            metavar="GROUP",
            help="One fee and strike ratio for all, or each origin, destination, hour or COLUMN.",
        ),
    ] = None


def _checks(demand: "Demand") -> dict[str, Any]:
    """What its own log said of a demand's best offers, to stand beside any claim."""
    if demand.check is None:
        return {"checked": "by no log. Make offers with --explore, and fit a demand to them"}
    return {"best_offers_on_its_log": demand.check._asdict()}


def _from_beliefs(
    run: "Job", law: "Law | None", terms: "Terms", stated: "Stated"
) -> tuple["Demand", Summary]:
    import numpy as np

    from calibrate.offers import stated_demand, what_if
    from jaxprice.compute import Hardware
    from jaxprice.offers import Offering, sample_of
    from jaxprice.pricing import ReadSettings, read_parts, warn_of_quotes

    demand = replace(stated_demand(*stated), tariff=terms.tariff)
    offering = Offering.of(demand, terms, Hardware())
    trips, count = sample_of(
        read_parts(run.source, law, ReadSettings(**run.reading)), _STATED_SAMPLE
    )
    forecaster = offering.forecaster(law, run.history)
    rides = offering.rides(forecaster, trips)
    warn_of_quotes(forecaster.tally)
    rows, even = what_if(stated, offering, trips, rides)
    facts = {
        "trips": count,
        "mean_strike": float(np.mean(rides.contract.strike)),
        **{name: rows[0][name] for name in ("mean_fee", "take_up")},
        "claimed_profit": rows[0]["profit"],
        "profit_is": _PER_RIDE,
        "break_even_foresight": even or "none up to 0.9",
    }
    return demand, Summary(facts | _checks(demand), {"what_if": rows})


def demand(
    log: Log,
    output: Annotated[Path, Option("--output", "-o", help="The demand; its plot goes beside it.")],
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    history: HistoryFlag = None,
    fare: Fare = None,
    feature: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Known at the offer; repeat for more.")
    ] = None,
    take_up: Annotated[
        float | None, Option(help="With no log, and trips in its place: the share who would buy.")
    ] = None,
    elasticity: Annotated[
        float | None, Option(help="With that: the percent of sales lost to a fee 1% higher.")
    ] = None,
    foresight: Annotated[
        float | None, Option(help="And how well riders foresee their fares, from 0 to 0.9.")
    ] = None,
    markup: Annotated[float, Option(help="The fee over the premium at which those hold.")] = 2.0,
) -> Summary:
    """Learn who buys from logged offers; or with no log yet, state it."""
    from calibrate.offers import Stated, fit_demand
    from jaxprice.errors import require
    from jaxprice.files import replace_only
    from jaxprice.offers import save_demand
    from jaxprice_cli import plots
    from jaxprice_cli.settings import job

    beliefs = [x for x in (take_up, elasticity, foresight) if x is not None]
    require(len(beliefs) in (0, 3), "give all of --take-up, --elasticity and --foresight, or none")
    plot = None if beliefs else output.with_name(f"{output.name}.png")
    with job(log, reading, [output, plot], [model], history=history) as run, progress("Fitting"):
        replace_only("demand", output)
        replace_only("plot", plot)
        contract_terms, law = run.terms(terms, strike), run.law(model)
        if plot is None:
            stated = Stated(beliefs[0], -abs(beliefs[1]), beliefs[2], markup)
            found, summary = _from_beliefs(run, law, contract_terms, stated)
        else:
            given: dict[str, Any] = contract_terms.keywords | run.reading | {"history": run.history}
            found, figures, groups, offers, set_aside = fit_demand(
                run.source, law, fare=fare, features=feature or (), **given
            )
            plots.save(plots.take_up(groups), plot)
            facts = {"offers": offers, "set_aside": set_aside, **figures.estimate.to_dict()}
            facts |= _checks(found) | {"profit_is": _PER_RIDE} if found.check else {}
            summary = Summary(facts, {"intervals": records(figures.reset_index())})
        save_demand(found, output)
    is_priced = found.coverage.position is not None or beliefs
    summary.facts |= run.account() | (run.describe(contract_terms) if is_priced else {})
    summary.facts |= {"output": output, "plot": plot}
    return summary


def offer(
    trips: Input,
    demand: DemandFlag,
    policy: PolicyFlags,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    history: HistoryFlag = None,
    explore: Annotated[
        float, Option(metavar="SD", help="Jitter fees and caps, so that their log can teach.")
    ] = 0.0,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """Choose a cap and a fee for each trip, or no offer. A strike fixes the cap."""
    from jaxprice.compute import Hardware
    from jaxprice.errors import warn
    from jaxprice.files import table_format
    from jaxprice.offers import Offering, load_demand
    from jaxprice.pricing import History, ReadSettings
    from jaxprice_cli.settings import job

    inputs = [model, demand]
    with job(trips, reading, [output], inputs, collect=not scheduler, history=history) as run:
        table_format(None if scheduler else output)
        riders = load_demand(demand)
        contract_terms = run.terms(terms, strike, default_tariff=riders.tariff)
        given = riders, contract_terms, Hardware(**asdict(device))
        offering = Offering.of(*given, explore=explore, seed=seed, **asdict(policy))
        law, run.options = run.law(model), offering.options(run.options)
        first, past = ReadSettings(**run.reading), run.history
        if scheduler and run.rejects:  # which the cluster then keeps
            first = first._replace(on_reject=lambda rows: None)
            past = past and History(
                past.source, past.reading._replace(on_reject=first.on_reject), fares=past.fares
            )
        offering, source = offering.planned(run.source, law, first, past)
        if scheduler:
            facts = on_cluster(scheduler, run, reading, law, offering, output)
        else:
            tables = partial(offering.run, source, law, history=run.history)
            facts = write_stream(tables, run, output, chunk_rows, Offering)
    if not facts["offers"]:
        warn("no offer was made, as none that the log covers on these rides would earn anything")
    facts |= {"profit_is": _PER_RIDE} | _checks(offering.demand)
    return Summary(facts | run.describe(offering.terms) | {"output": output})


def evaluate(
    log: Log,
    demand: DemandFlag,
    policy: PolicyFlags,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    history: HistoryFlag = None,
    fare: Fare = None,
    report: Annotated[
        Path | None, Option(metavar="OUT.html", help="Also write a page for whoever decides.")
    ] = None,
    seed: Seed = 0,
) -> Summary:
    """What `offer` would have earned on a log's rides, with an interval."""
    from calibrate import evaluate_offers
    from jaxprice.files import replace_only
    from jaxprice.offers import load_demand
    from jaxprice_cli.settings import job

    with job(log, reading, [report], [model, demand], history=history) as run, progress("Judging"):
        replace_only("report", report)
        riders = load_demand(demand)
        contract_terms = run.terms(terms, strike, default_tariff=riders.tariff)
        given: dict[str, Any] = (
            asdict(policy) | contract_terms.keywords | run.reading | {"history": run.history}
        )
        found = evaluate_offers(run.source, riders, run.law(model), fare=fare, seed=seed, **given)
        if report:
            from jaxprice_cli.decision import write_decision

            write_decision(found, ", ".join(Path(x).name for x in log), report)
    facts = found.summary() | {"profit_is": _PER_RIDE, "quotes_knew": found.quotes_knew}
    return Summary(facts | run.account() | run.describe(contract_terms) | {"report": report})
