"""A membership's flags, and the rides and cap that they describe."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Option

from jaxprice.terms import METER_TERMS

if TYPE_CHECKING:
    from jaxprice.kernel import Term
    from jaxprice.laws import Law
    from jaxprice.pricing import Terms
    from jaxprice.products import Rides
    from jaxprice.tables import Trips
    from jaxprice_cli.settings import Job

Utilisation = Annotated[float, Option(min=0, max=1, help="The expected share of rides taken.")]
Days = Annotated[int, Option(min=1, max=3660, help="The horizon.")]


@dataclass(frozen=True)
class MemberFlags:
    """What a membership covers."""

    kind: Annotated[
        Literal["flat", "discount", "commuter"],
        Option(help="One cap on any ride; a cap below each ride's expected fare; or one commute."),
    ] = "flat"
    rides: Annotated[int, Option(min=1, help="The most rides, M.")] = 30
    days: Days = 30
    discount: Annotated[
        float | None,
        Option(min=0, max=1, help="Off the expected fare. Default: 0.1 for --kind discount."),
    ] = None
    at: Annotated[
        list[str] | None,
        Option(
            metavar="TIME", help="A commute's first pickup; or, repeated, equally likely pickups."
        ),
    ] = None
    history: Annotated[
        list[str] | None,
        Option(
            metavar="FINISHED|H",
            help="The city's finished trips; or a number, to price a commute on its last H trips.",
        ),
    ] = None
    similar: Annotated[int, Option(min=0, help="Use this many similar routes for each trip.")] = 0
    match_length: Annotated[
        bool, Option(help="Similar routes match on length as well as time.")
    ] = True
    counterfactual: Annotated[
        bool,
        Option(
            "--counterfactual", help="The paper's rider: 40 of 60 rides, equally in each time bin."
        ),
    ] = False

    @property
    def finished(self) -> list[str]:
        """The files that `--history` names."""
        return [x for x in self.history or () if not x.isdecimal()]

    @property
    def last_trips(self) -> int | None:
        """The number that `--history` gives."""
        return next((int(x) for x in reversed(self.history or ()) if x.isdecimal()), None)

    def use(self, utilisation: float) -> dict[str, Any]:
        """The count of rides and the chance that each is taken, as a product's arguments."""
        from jaxprice.products import COUNTERFACTUAL

        most = COUNTERFACTUAL if self.counterfactual else {"count": self.rides, "utilisation": 1}
        return most | {"utilisation": utilisation * most["utilisation"]}


class Covered(NamedTuple):
    """A contract's rides, and terms that are each one number, or one for each ride."""

    rides: "Rides"
    cap: "Term"
    pricing: dict[str, Any]
    law: "Law | None"


def on_rides(
    rides: "Rides",
    trips: "Trips",
    law: "Law | None",
    terms: "Terms",
    discount: float | None = None,
    *,
    each: bool = False,
) -> Covered:
    """Terms for rides made from `trips`. A discount is off the mean fare, or off `each` ride's."""
    import numpy as np

    from jaxprice.errors import warn

    def by_ride(x: "Term") -> "Term":  # rides run through all the trips at each pickup in turn
        return np.resize(x, len(rides.weight)) if isinstance(x, np.ndarray) else x

    own = terms.on_table(trips.without("lead_s"), rides.distance)
    pricing = {name: by_ride(x) for name, x in own.items()}
    if "strike" in trips.columns:
        if discount is not None:
            warn("the table's strike column is used, not the discount")
        return Covered(rides, by_ride(trips["strike"]), pricing, law)
    meter = {name: pricing.get(name) for name in METER_TERMS}
    fares = rides.expected_fares(own["tariff"], **meter)
    ratio = (1 - (discount or 0)) * (1.0 if terms.strike_ratio is None else terms.strike_ratio)
    cap = ratio * (fares if each else float(rides.average(fares)))
    return Covered(rides, cap if terms.strike is None else terms.strike, pricing, law)


def covered(
    run: "Job", model: Path | None, member: MemberFlags, terms: "Terms", seed: int
) -> Covered:
    """A membership's rides, with its terms."""
    import jax
    import numpy as np

    from jaxprice.errors import require
    from jaxprice.products import Rides, future_pickups
    from jaxprice.sampling import Matcher, similar_trips
    from jaxprice_cli.settings import needed

    law, trips = run.load(model)
    require(len(trips), "there are no trips to price from")
    capped = terms.strike is not None or terms.strike_ratio is not None
    require(not (capped and member.discount is not None), "give a strike or a discount, not both")
    require(
        not (capped and member.kind == "discount"), "--kind discount takes --discount, not a strike"
    )
    if (last := member.last_trips) is not None:
        require(member.kind == "commuter", "--history with a number needs --kind commuter")
        require(0 < last <= len(trips), f"--history is {last}, but there are {len(trips)} trips")
        trips = trips.take(np.argsort(trips["start_time"], kind="stable")[-last:])
    if member.similar:
        matcher = Matcher.of(needed(law), match_length=member.match_length)
        trips = similar_trips(jax.random.key(seed), needed(law), trips, member.similar, matcher)
    if member.kind == "commuter":
        require(len(member.at or ()) < 2, "a commute has one --at, its first pickup")
        first = member.at[0] if member.at else trips["start_time"].max()
        rides = Rides.commute(
            trips, needed(law), first, days=member.days, lead=terms.lead, finished=run.history
        )
    elif member.at:
        pickups = future_pickups(member.at, needed(law), run.history, terms.lead)
        rides = Rides.at(trips, needed(law), pickups, lead=terms.lead, history=run.history)
    elif member.counterfactual:
        rides = Rides.counterfactual(
            trips, needed(law), days=member.days, lead=terms.lead, history=run.history
        )
    else:
        rides = Rides.of(trips, law, days=member.days, lead=terms.lead, history=run.history)
    each = member.kind == "discount"
    off = 0.1 if each and member.discount is None else member.discount
    return on_rides(rides, trips, law, terms, off, each=each)
