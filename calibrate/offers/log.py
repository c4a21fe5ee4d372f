"""Logged offers, beside what was known of each ride and the fare that it came to."""

from typing import NamedTuple

import jax
import numpy as np

from calibrate.settling import unrecorded
from jaxprice.compute import Hardware
from jaxprice.errors import keyword, require
from jaxprice.files import Source, load, with_usual_fare
from jaxprice.kernel import Scalar, Tensor
from jaxprice.laws import Law
from jaxprice.learning import Features
from jaxprice.offers import Ride, feature_rows, for_each_ride, rides_of
from jaxprice.pricing import (
    History,
    Terms,
    forecaster_for,
    kinds_for,
    known_at_quote,
    options_for,
    warn_of_quotes,
)
from jaxprice.tables import OnReject, ReadOptions, Trips, driven, first_broken

FEWEST_SALES = 30  # and as many offers turned down
_UNEVEN = 0.1  # between the shares of buyers and of others whose fares are not on record
_FAR_FROM_FORECAST = 1.5


class Described(NamedTuple):
    """Each ride under some cap."""

    raw: np.ndarray  # see `Ride.cover`
    score: np.ndarray  # of its real fare
    paid: np.ndarray  # on that fare, if it was sold


def _described(ride: Ride, strike: Scalar, fare: Scalar) -> tuple[Tensor, ...]:
    return ride.cover(strike)[1], ride.ladder.score_of(fare), ride.paid(strike, fare)


class OfferLog(NamedTuple):
    """The rides that had an offer and an outcome. A plain price test has no `rides` or `fare`."""

    trips: Trips
    rides: Ride | None  # whose contracts have the caller's cap, and not the logged one
    fare: np.ndarray | None
    set_aside: dict[str, int]
    knew: str  # see `known_at_quote`

    def take(self, rows: np.ndarray) -> "OfferLog":
        """Some of its rides."""
        rides, fare = jax.tree.map(lambda x: x[rows], (self.rides, self.fare))
        return self._replace(trips=self.trips.take(rows), rides=rides, fare=fare)

    def sample(self, most: int) -> "OfferLog":
        """At most so many of its rides, drawn evenly."""
        count = len(self.trips)
        if count <= most:
            return self
        return self.take(np.sort(np.random.default_rng(0).permutation(count)[:most]))

    def with_features(self, features: Features) -> "OfferLog":
        """As a demand of these features takes it."""
        rows = feature_rows(features, self.trips)
        return self._replace(rides=self.rides and self.rides._replace(features=rows))

    def under(self, strike: np.ndarray, hardware: Hardware) -> Described:
        """Its rides under these caps."""
        assert self.rides is not None
        rows = self.rides._replace(features=None), strike, self.fare
        return Described(
            *(np.asarray(x, float) for x in for_each_ride(_described, rows, (), hardware))
        )


def _usable(trips: Trips, law: Law | None) -> tuple[Trips, dict[str, int]]:
    """Without the rides that had no offer, or whose fares are not on record."""
    rules, bought = {"no offer": np.isnan(trips["fee"])}, trips["bought"] == 1
    if trips.kind != "price test":
        require(
            trips.columns.keys() & {"fare", "duration_s"},
            f"{trips.name} has no fares, without which it cannot show who buys. Name their column "
            f"with {keyword('fare')}, or give each ride's duration_s",
        )
        rules |= unrecorded(trips, [law] if law else [])
    kept, set_aside = first_broken(rules)
    require(np.nansum(trips["fee"]) or not kept.any(), f"every fee in {trips.name} is 0")
    sides = bought, ~bought & ~rules["no offer"]
    lost = [1 - kept[x].sum() / max(x.sum(), 1) for x in sides]
    require(
        min(x.sum() for x in sides) >= FEWEST_SALES,
        f"{trips.name} has {sides[0].sum():,} sales and {sides[1].sum():,} offers turned down. It "
        f"needs at least {FEWEST_SALES} of each, so log every offer that is made",
    )
    require(
        abs(lost[0] - lost[1]) <= _UNEVEN and max(lost) < 0.5,
        f"{trips.name} lacks the fares of {lost[0]:.0%} of the rides that were sold, and of "
        f"{lost[1]:.0%} of the others. Log the fare of every ride that had an offer",
    )
    return trips.take(kept), set_aside


def read_log(
    source: Source,
    law: Law | None,
    terms: Terms,
    options: ReadOptions,
    on_reject: OnReject | None,
    history: History | None,
    hardware: Hardware,
) -> OfferLog:
    """Read a log whole, and forecast its rides."""
    if law is not None and law.meter is not None and not terms.has_tariff:
        options = with_usual_fare(options, law.meter.column)
    kinds = kinds_for(law) if law else (*kinds_for(law), "price test")
    table = load(source, "log", options_for(law, terms.reading(options)), on_reject, kinds)
    trips, set_aside = _usable(table, law)
    if trips.kind == "price test":
        return OfferLog(trips, None, None, set_aside, "")
    asked, forecaster = trips.without("strike"), forecaster_for(law, hardware, history, terms.lead)
    own = terms.for_trips(asked)
    rides: Ride = forecaster.run(rides_of, asked, own, with_meter=not terms.has_tariff)
    warn_of_quotes(forecaster.tally)
    if (fare := trips.columns.get("fare")) is None:
        require(not terms.uses_meter_of(law), f"name the column of fares with {keyword('fare')}")
        fare = np.asarray(own.contract(driven(trips)).fare(trips["duration_s"]))
    ratio = np.median(fare / np.maximum(rides.ladder.mean, 1e-9))
    require(
        1 / _FAR_FROM_FORECAST < ratio < _FAR_FROM_FORECAST,
        f"the fares in {trips.name} are typically {ratio:.3g} times those expected. Give the "
        f"{keyword('tariff')} that they were charged by, or a model that was fitted to them",
    )
    return OfferLog(trips, rides, fare, set_aside, known_at_quote(law) if law else "its forecast")
