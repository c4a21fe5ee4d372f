"""Commands that fit laws and judge them."""

import shutil
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from jaxprice_cli.display import RIDE_CVAR, Records, Summary, progress, records
from jaxprice_cli.flags import Input, ReadFlags, Seed, StrikeFlags, TermFlags

if TYPE_CHECKING:
    from calibrate import Backtest, Fit

_BRIEF = ("trips", "premium_over_fare", "win_rate", "loss_ratio", "crps_s", "coverage_95")


FeatureFlag = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN",
        help="Anything else known at the quote; repeatable. COLUMN:category reads codes.",
    ),
]
Holidays = Annotated[
    str | None,
    Option(metavar="PLACE", help="Learn the public holidays of a country or region, as US-NY."),
]
Refine = Annotated[
    bool | None,
    Option(
        help="Correct the law with a small network. Default: for mixture and distance.",
        show_default=False,
    ),
]


def _feature_facts(fitted: "Fit") -> dict[str, Any]:
    """How each feature was read, and any calendar."""
    from jaxprice.learning import features_of

    features = features_of(fitted.law)
    return {
        "features": features.kinds or None,
        "holidays": features.calendar and features.calendar.code,
    }


def _fare_facts(fitted: "Fit") -> dict[str, Any]:
    """What a fit learned of the meter, if it was given fares."""
    if fitted.fares is None:
        return {}
    rates = fitted.fares.rates
    flat = sorted({x["flat_fare"] for x in rates if x["flat_fare"]})
    return {
        "fares_used": fitted.fares.used,
        "fares_set_aside": fitted.fares.set_aside,
        "nearest_tariff": fitted.fares.nearest_tariff._asdict(),
        "minimum_fare": rates[0]["minimum"],
        "flat_fares": flat or None,
        "new_tariff_on": fitted.fares.new_tariff_on,
    }


def fit(
    trips: Input,
    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")],
    reading: ReadFlags,
    law: Annotated[
        Literal["population", "route", "mixture", "distance", "pickup"] | None,
        Option(
            help="Default: mixture for edges, distance for trips with one planned, or else pickup."
        ),
    ] = None,
    by_bin: Annotated[
        bool, Option("--by-bin", help="Fit the paper's parameters by time bin.")
    ] = False,
    steps: Annotated[int, Option(min=1, help="The most optimiser steps in each stage.")] = 2000,
    traffic: Annotated[
        bool, Option(help="Also learn to follow traffic, for update and --history.")
    ] = True,
    fare: Annotated[
        str | None, Option(metavar="COLUMN", help="Learn the meter from the fares really charged.")
    ] = None,
    feature: FeatureFlag = None,
    holidays: Holidays = None,
    refine: Refine = None,
) -> Summary:
    """Fit a travel-time law to trips with durations."""
    import calibrate
    from jaxprice import save_model
    from jaxprice.files import replace_only
    from jaxprice.pricing import known_at_quote
    from jaxprice_cli.settings import job, traffic_facts

    with job(trips, reading, [output]) as run, progress("Fitting") as advance:
        replace_only("model", output)
        fitted = calibrate.fit(
            run.source,
            law,
            bins=run.bins,
            by_bin=by_bin,
            steps=steps,
            traffic=traffic,
            fare=fare,
            features=feature or (),
            holidays=holidays,
            refine=refine,
            on_stage=lambda stage: advance(0, doing=stage),
            **run.reading,
        )
        save_model(fitted.law, output)
    facts = {
        "law": fitted.law.name,
        "quotes_know": known_at_quote(fitted.law),
        "trips": fitted.trips,
        "sampled_from": None if fitted.usable == fitted.trips else fitted.usable,
        "trips_set_aside": sum(fitted.set_aside.values()),
        **run.account(),
        "converged": fitted.converged,
        "timezone": fitted.law.timezone,
        **traffic_facts(fitted.law),
        **_feature_facts(fitted),
        **_fare_facts(fitted),
        "model": str(output),
    }
    tables: dict[str, Records] = {
        "set_aside": [{"rule": rule, "trips": count} for rule, count in fitted.set_aside.items()],
        **({"rates": fitted.fares.rates} if fitted.fares else {}),
        "estimates": [{"parameter": name} | x._asdict() for name, x in fitted.estimates.items()],
        "convergence": [{"stage": name} | x._asdict() for name, x in fitted.convergence.items()],
    }
    return Summary(facts, tables)


def update(
    model: Annotated[Path, Argument(help="A file from `jaxprice fit` or `update`.")],
    finished: Annotated[list[str], Argument(metavar="FINISHED", help="Trips with durations.")],
    output: Annotated[
        Path,
        Option(
            "--output", "-o", help="The model to write. If it is MODEL, MODEL.previous is kept."
        ),
    ],
    reading: ReadFlags,
) -> Summary:
    """Fold finished trips into a model's traffic."""
    from jaxprice import load_model, save_model
    from jaxprice.files import atomic, exclusive, replace_only
    from jaxprice.pricing import updated
    from jaxprice_cli.settings import job, traffic_facts

    in_place = output.resolve() == model.resolve()
    previous = output.with_name(f"{output.name}.previous") if in_place else None
    with (
        job([], reading, [output, previous], [] if in_place else [model], history=finished) as run,
        exclusive(output),  # from before the model is read, or another update's trips could be lost
        progress("Updating"),
    ):
        assert run.history is not None
        for path in (output, previous):
            replace_only("model", path)
        law = updated(load_model(model), run.history)
        if previous:
            with model.open("rb") as old, atomic(previous) as copy:
                shutil.copyfileobj(old, copy)
            shutil.copymode(model, previous)
        save_model(law, output)
    files, rates = {"model": output, "previous_model": previous}, None
    if law.meter:
        from calibrate.wording import latest_rates

        rates = latest_rates(law)
    facts = {"law": law.name, **run.account(), **traffic_facts(law), **files}
    return Summary(facts, {"rates": rates.rows} if rates else {})


def _briefly(row: dict[str, Any]) -> dict[str, Any]:
    """A breakdown's labels and main figures."""
    labels = list(row)[: list(row).index("trips")]
    mark = {"unfair": "*" * row["unfair"]} if "unfair" in row else {}
    brief = ("trips", "premium", "payout", "loss_ratio") if "outcome" in row else _BRIEF
    return {name: row[name] for name in (*labels, *brief)} | mark


def backtest_summary(
    result: "Backtest", facts: dict[str, Any], on_stage: Callable[[str], None] = lambda stage: None
) -> Summary:
    """A backtest's tables. A terminal gets the laws side by side, and brief breakdowns."""
    from calibrate.backtesting import bands_held

    on_stage("Settling")
    frames = {
        "laws": result.summary(),
        "by_outcome": result.by_outcome(),
        "by_strike": result.by_strike(),
        "by_time_bin": result.by_time_bin(),
        "by_length": result.by_length(),
        "by_premium": result.by_premium(),
    }
    if "origin" in result.trips.columns:
        frames["by_zone"] = result.by_zone()
    if result.live:
        frames |= {"by_week": result.by_period("week"), "by_month": result.by_period("month")}
    tables = {name: records(frame) for name, frame in frames.items()}
    for name in result.features.names:
        tables.setdefault("by_feature", []).extend(
            {"feature": name} | x for x in records(result.by_feature(name))
        )
    laws, *breakdowns = tables.values()
    side_by_side = [{"figure": k} | {row["law"]: row[k] for row in laws} for k in list(laws[0])[1:]]
    brief = [list(map(_briefly, rows)) for rows in breakdowns]
    held_out = {
        "held_out": result.design,
        "quotes_knew": result.quotes_knew,
        "trips": len(result.trips),
        "set_aside": result.set_aside,
        "cvar_95_is": RIDE_CVAR,
    } | ({"settled_on": f"the fares in {result.fare!r}"} if result.fare else {})
    shown = dict(zip(tables, [side_by_side, *brief], strict=True))
    if "fee" in result.trips.columns:
        earned = result.profit(min(laws, key=lambda row: row["crps_s"])["law"]).summary()
        tables["offers"] = [earned]
        shown["offers"] = [{"figure": name, "value": x} for name, x in earned.items()]
    if result.rates:
        tables["rates"] = shown["rates"] = result.rates.rows
    for law in result.live:
        on_stage("Drawing the book's risk")
        book = result.book(law, ("day", "week"))
        tables.setdefault("book", []).extend({"law": law} | x for x in records(book))
        shown["bands_held"] = tables.setdefault("bands_held", [])
        tables["bands_held"] += [{"law": law} | x for x in records(bands_held(book))]
    return Summary(held_out | facts, tables, shown)


def backtest(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: Annotated[
        list[Path] | None,
        Option("--model", "-m", help="A model fitted to other trips; repeat to compare."),
    ] = None,
    law: Annotated[
        list[str] | None, Option(help="Laws to fit and compare: repeat, or use commas.")
    ] = None,
    folds: Annotated[int, Option(help="Hold out trips by their id modulo this.")] = 5,
    split_at: Annotated[
        str | None, Option(metavar="DATE", help="Or fit before this date and test after.")
    ] = None,
    live: Annotated[
        bool, Option("--live", help="Walk forward as trips finish, beside the frozen law.")
    ] = False,
    report: Annotated[
        Path | None, Option(metavar="OUT.html", help="Also write a self-contained page.")
    ] = None,
    fare: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Settle on the fares really charged. Default: the model's."),
    ] = None,
    feature: FeatureFlag = None,
    holidays: Holidays = None,
    refine: Refine = None,
    seed: Seed = 0,
) -> Summary:
    """Price held-out trips and settle them on their real durations or fares."""
    import calibrate
    from jaxprice import load_model
    from jaxprice.errors import require
    from jaxprice.files import replace_only
    from jaxprice_cli.settings import describe, job

    require(not (model and law), "give models with -m or laws to fit with --law, not both")
    with job(trips, reading, [report], model or []) as run, progress("Reading") as advance:
        replace_only("report", report)
        contract_terms = run.terms(terms, strike)
        fitted = {str(path): load_model(path) for path in model or ()}
        laws = fitted or [name.strip() for item in law or () for name in item.split(",")]
        bins = next(iter(fitted.values())).bins if fitted and "bins" not in run.config else run.bins
        result = calibrate.backtest(
            run.source,
            laws,
            folds=folds,
            split_at=split_at,
            live=live,
            bins=bins,
            fare=fare,
            features=feature or (),
            holidays=holidays,
            refine=refine,
            seed=seed,
            on_fit=lambda done, total: advance(
                done, total, "Fitting" if done < total else "Pricing"
            ),
            **contract_terms.keywords,
            **run.reading,
        )
    facts = run.account() | describe(contract_terms, learned=bool(result.meters))
    with progress("Settling") as advance:
        steps, total = count(), 1 + len(result.live) + bool(report)
        summary = backtest_summary(
            result, facts | {"report": report}, lambda stage: advance(next(steps), total, stage)
        )
        if report:
            from jaxprice_cli.report import write_report

            advance(next(steps), total, "Writing the report")
            write_report(result, summary.tables, ", ".join(Path(x).name for x in trips), report)
    return summary
