"""Commands that stream a file of trips to a file of prices."""

from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, Literal

from typer import Option

from jaxprice_cli.display import Summary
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
    Scheduler,
    Seed,
    Slower,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.streaming import on_cluster, write_stream


def price(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    history: HistoryFlag = None,
    slower: Slower = 0.0,
    greeks: GreeksFlag = False,
    quantiles: Annotated[
        str | None, Option(metavar="0.1,0.5,0.9", help="Add quantiles of duration.")
    ] = None,
    fare_quantiles: Annotated[
        str | None, Option(metavar="0.05,0.95", help="Add quantiles of the fare.")
    ] = None,
    components: Annotated[
        bool,
        Option("--components", help="Add each forecast's mixture, to price again with no model."),
    ] = False,
    scheduler: Scheduler = None,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """Quote a premium for each trip. A forecast table needs no model."""
    from jaxprice.compute import Hardware
    from jaxprice.pricing import Outputs, Pricing
    from jaxprice_cli.settings import job, numbers

    with job(trips, reading, [output], [model], collect=not scheduler, history=history) as run:
        levels = numbers("--quantiles", quantiles), numbers("--fare-quantiles", fare_quantiles)
        outputs = Outputs.checked(greeks, levels[0], components, levels[1])
        pricing = Pricing(run.terms(terms, strike, slower), outputs, Hardware(**asdict(device)))
        law = run.law(model)
        if scheduler:
            facts = on_cluster(scheduler, run, reading, law, pricing, output)
        else:
            facts = write_stream(
                partial(pricing.run, run.source, law, history=run.history), run, output, chunk_rows
            )
    return Summary(
        {"law": law and law.name} | facts | run.describe(pricing.terms) | {"output": output}
    )


def simulate(
    trips: Input,
    terms: TermFlags,
    strike: StrikeFlags,
    device: DeviceFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    output: Output = None,
    history: HistoryFlag = None,
    draws: Annotated[int, Option(help="Durations to draw for each trip.")] = 1000,
    sampler: Annotated[
        Literal["full", "first", "second", "none", "law"] | None,
        Option(help="The law's own draws (the default), or the paper's edges with a dependence."),
    ] = None,
    correlation: Annotated[
        float | None, Option(help="Of consecutive edges. Default: as fitted.")
    ] = None,
    antithetic: Annotated[bool, Option(help="Draw in mirrored pairs.")] = True,
    control: Annotated[bool, Option(help="Use control variates.")] = True,
    seed: Seed = 0,
    chunk_rows: ChunkRows = CHUNK_ROWS,
) -> Summary:
    """Price each trip by Monte Carlo, with a standard error."""
    from jaxprice.compute import Hardware
    from jaxprice.sampling import Simulation
    from jaxprice_cli.settings import job

    with job(trips, reading, [output], [model], history=history) as run:
        contract_terms, hardware = run.terms(terms, strike), Hardware(**asdict(device))
        simulation = Simulation(
            contract_terms, draws, seed, sampler, correlation, antithetic, control, hardware
        )
        law = run.law(model)
        facts = write_stream(
            lambda how: simulation.stream(run.source, law, how, run.history),
            run,
            output,
            chunk_rows,
        )
    how: dict[str, Any] = {"sampler": simulation.sampler_name(law), "draws": draws, "seed": seed}
    if how["sampler"] != "law":
        how["note"] = "edges are drawn from the paper's model, not the law; `price` will differ"
    return Summary(how | facts | run.describe(contract_terms) | {"output": output})
