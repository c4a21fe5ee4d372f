"""`jaxprice quote`: the price of one contract."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxprice.terms import PAYOUT_TERMS
from jaxprice_cli.display import Summary
from jaxprice_cli.flags import (
    HistoryFlag,
    Input,
    Model,
    OptionalModel,
    ReadFlags,
    Seed,
    Slower,
    StrikeFlags,
    TermFlags,
)
from jaxprice_cli.members import Days, MemberFlags, Utilisation, covered, on_rides

if TYPE_CHECKING:
    from jaxprice.laws import Law
    from jaxprice.pricing import Terms
    from jaxprice.products import Quote
    from jaxprice_cli.settings import Job

Loading = Annotated[float, Option(min=0, help="A charge for risk, in SDs of the payout.")]


def _facts(quote: "Quote", terms: "Terms", run: "Job") -> dict[str, Any]:
    from jaxprice.errors import require

    require(float(quote.total) < float("inf"), "these terms give no finite price")
    names = ("expected_fare", "strike", "premium", "payout_sd", "loading", "total")
    return (
        {name: float(getattr(quote, name)) for name in names} | run.account() | run.describe(terms)
    )


def _ends(law: "Law", origin: str | None, destination: str | None) -> dict[str, list[Any]]:
    """A ride's two places, as the columns that its model reads."""
    from jaxprice.errors import require
    from jaxprice.tables import POINTS
    from jaxprice_cli.settings import numbers

    found: dict[str, list[Any]] = {}
    for (end, coordinates), given in zip(POINTS.items(), (origin, destination), strict=True):
        point = numbers(f"--{end}", given) if law.schema.cells_for_zones and given else [None] * 2
        require(
            len(point) == 2, f"this model goes by coordinates, so --{end} takes LATITUDE,LONGITUDE"
        )
        found |= {end: [given or ""]} | {k: [x] for k, x in zip(coordinates, point, strict=True)}
    return found


def scheduled(
    model: Model,
    at: Annotated[str, Option(metavar="TIME", help="The pickup, as in 2024-01-19T08:30.")],
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    trips: Annotated[
        list[str] | None, Argument(metavar="ROUTES", help="A table of candidate routes.")
    ] = None,
    origin: Annotated[
        str | None, Option(help="The first edge; or a zone, or LATITUDE,LONGITUDE.")
    ] = None,
    destination: Annotated[str | None, Option(help="The last edge, zone or point.")] = None,
    distance: Annotated[
        float | None, Option(min=0, help="The planned metres, if not by edges.")
    ] = None,
    routes: Annotated[int, Option(help="How many of the fastest routes to find.")] = 5,
    weights: Annotated[
        str, Option(help="observed, uniform, or one number for each route.")
    ] = "observed",
    now: Annotated[
        str | None, Option(metavar="TIME", help="The time of sale, in place of --lead.")
    ] = None,
    loading: Loading = 0.0,
    history: HistoryFlag = None,
    slower: Slower = 0.0,
) -> Summary:
    """One future ride, averaged over its routes and discounted."""
    import numpy as np

    from jaxprice import products
    from jaxprice.errors import require
    from jaxprice.laws import trips_for
    from jaxprice.pricing import read_for
    from jaxprice.sampling import fastest_trips
    from jaxprice.tables import parse_moment
    from jaxprice_cli.settings import job, needed, numbers

    with job(trips or [], reading, [], [model], history=history) as run:
        contract_terms = run.terms(terms, strike, slower)
        law = needed(run.law(model))
        table = read_for(run.source, law, **run.reading) if trips else None
        pickup = parse_moment(at, law.timezone)
        if table is None and (distance is not None or not law.schema.needs_distance):
            require(distance or origin or destination, "give --origin and --destination")
            ride = {"start_time": [str(pickup)]} | _ends(law, origin, destination)
            table = trips_for(law, ride if distance is None else ride | {"distance_m": [distance]})
        elif table is None:
            require(law.network, "this model knows no routes, so give the --distance")
            require(
                origin and destination,
                "give --origin and --destination, --distance, or a table of routes",
            )
            table = fastest_trips(law, origin, destination, pickup, routes, "observed")
        lead = contract_terms.lead
        if now:
            lead = np.subtract(pickup, parse_moment(now, law.timezone)) / np.timedelta64(1, "s")
        named = {"observed": None, "uniform": np.ones(len(table))}
        given = named[weights] if weights in named else numbers("--weights", weights)
        rides = products.Rides.at(
            table, law, [pickup], weights=given, lead=lead, history=run.history
        )
        _, cap, pricing, _ = on_rides(rides, table, law, contract_terms)
        quote = products.scheduled(rides.slower(slower), cap, loading=loading, **pricing)
    columns: dict[str, Any] = {
        "route": np.array(table["trip_id"].to_pylist()),
        "weight": rides.weight,
        "distance_m": rides.metres,
        "mean_s": rides.law.mean,
    }
    rows = [
        dict(zip(columns, row, strict=True))
        for row in zip(*(x.tolist() for x in columns.values()), strict=True)
    ]
    return Summary(
        {"pickup": str(pickup)[:19]} | _facts(quote, contract_terms, run) | {"lead_s": lead},
        {"routes": rows[:100]},
    )


def membership(
    trips: Input,
    member: MemberFlags,
    terms: TermFlags,
    strike: StrikeFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    utilisation: Utilisation = 1.0,
    fee: Annotated[float | None, Option(help="Find the one cap that this fee buys.")] = None,
    loading: Loading = 0.0,
    seed: Seed = 0,
    slower: Slower = 0.0,
) -> Summary:
    """Up to M capped rides. TRIPS are the rides that a member may take, or a commuter's past."""
    from jaxprice import products
    from jaxprice.errors import require
    from jaxprice_cli.settings import job

    use = member.use(utilisation)
    with job(trips, reading, [], [model], history=member.finished) as run:
        contract_terms = run.terms(terms, strike, slower)
        rides, cap, pricing, law = covered(run, model, member, contract_terms, seed)
        shared = rides.shared_variance(law)
        if fee is not None:
            unset = (
                member.kind != "discount" and member.discount is None and strike == StrikeFlags()
            )
            require(
                unset and utilisation > 0,
                "--fee finds one cap, so it takes no strike or discount, and needs some use",
            )
            cap, status = products.cap_for_fee(rides, fee, **use, **pricing)
            require(
                not status,
                f"no cap has a fair premium of {fee}: {products.Status(int(status)).name.lower()}",
            )
        quote = products.membership(
            rides.slower(slower),
            cap,
            loading=loading,
            shared_variance=shared,
            **use,
            **pricing,
        )
    used = {
        "kind": member.kind,
        "shared_sd": shared**0.5,
        "rides": use["count"],
        "expected_rides": use["count"] * use["utilisation"],
    }
    return Summary(used | _facts(quote, contract_terms, run))


def discount(
    trips: Input,
    amount: Annotated[float, Option(help="Taken off each fare, D.")],
    terms: TermFlags,
    reading: ReadFlags,
    model: OptionalModel = None,
    rides: Annotated[int, Option(min=1, help="The most rides, N.")] = 30,
    days: Days = 30,
    utilisation: Utilisation = 1.0,
    history: HistoryFlag = None,
    slower: Slower = 0.0,
) -> Summary:
    """A fixed amount off each of N rides: its expected cost and its bound."""
    import numpy as np

    from jaxprice import products
    from jaxprice.errors import warn
    from jaxprice.pricing import check_number
    from jaxprice_cli.settings import job

    check_number("the amount", amount)
    with job(trips, reading, [], [model], history=history) as run:
        contract_terms, (law, table) = run.terms(terms, None, slower), run.load(model)
        possible = products.Rides.of(
            table, law, days=days, lead=contract_terms.lead, history=run.history
        )
        pricing = on_rides(possible, table, law, contract_terms).pricing
        given = [x for x in ("zeta", *PAYOUT_TERMS) if np.any(pricing.pop(x, None))]
        for name in given + ["strike"] * ("strike" in table.columns):
            warn(f"a fixed discount has no {name}, so that is not used")
        cost = products.fixed_discount(
            possible.slower(slower),
            amount,
            count=rides,
            utilisation=utilisation,
            **pricing,
        )
    facts = {
        "amount": amount,
        "rides": rides,
        "expected_cost": float(cost.expected),
        "bound": float(cost.bound),
    }
    return Summary(facts | run.account() | run.describe(contract_terms))
