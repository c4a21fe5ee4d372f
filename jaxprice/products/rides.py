"""The rides that a contract may cover, each with its chance."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture, in_own_precision
from jaxprice.compute import Hardware
from jaxprice.errors import require, warn
from jaxprice.files import Source
from jaxprice.kernel import (
    Contract,
    Distances,
    Metered,
    PerTrip,
    Tariff,
    Tensor,
    Term,
    expected_fare,
    mean_distance,
    slowed,
)
from jaxprice.laws import Law
from jaxprice.learning import level_covariance, milliseconds
from jaxprice.pricing import (
    Forecaster,
    History,
    check_number,
    forecaster_for,
    quote_times,
    read_for,
    warn_of_quotes,
)
from jaxprice.tables import (
    DAY_MS,
    WEEK_MS,
    Moment,
    Trips,
    is_weekend,
    parse_moment,
    planned_or_zero,
    week_clock,
)
from jaxprice.terms import Amount

Weights = Sequence[float] | np.ndarray
DAY = 86_400.0
_GOLDEN_RATIO = 0.618034  # less one; its multiples spread evenly between whole numbers
COUNTERFACTUAL = {"count": 60, "utilisation": 2 / 3}
"""The paper's rider has two chances on each of 30 days and takes two in three: 40 rides."""


def _shares(weights: Weights | None, size: int, what: str) -> np.ndarray:
    given = np.ones(size) if weights is None else np.asarray(weights, float)
    require(size, f"there are no {what}s to price")
    require(given.shape == (size,), f"there are {size} {what}s but {given.size} weights")
    check_number(f"each {what}'s weight", given)
    require(given.sum() > 0, f"the {what}s' weights are all zero")
    return given / given.sum()


def _route_shares(routes: Trips, weights: Weights | None) -> np.ndarray:
    given = routes.columns.get("route_weight") if weights is None else weights
    return _shares(given, len(routes), "route")


def _next_weekly(times: np.ndarray, earliest: Term) -> np.ndarray:
    """The first times, from `earliest` on, at the same times of the week. All are in ms."""
    return times + np.ceil((earliest - times) / WEEK_MS) * WEEK_MS


def _brought_forward(
    trips: Trips, forecaster: Forecaster, days: int
) -> tuple[Trips, Float[np.ndarray, " trips"]]:
    """Move past trips by whole weeks into the coming days, and give each one's quote time."""
    law, leads = forecaster.law, forecaster.leads(trips)
    assert law is not None
    assert law.live is not None
    start, opens = milliseconds(trips["start_time"]), forecaster.now + 1000 * np.asarray(leads)
    first = _next_weekly(start, opens)
    weeks = np.ceil((opens + days * DAY_MS - first) / WEEK_MS).clip(1)
    # Spread evenly over those weeks, by a number that does not depend on the order of the rows.
    spread = _GOLDEN_RATIO * (start % WEEK_MS / 1000 + planned_or_zero(trips)) % 1
    past, moved = start < law.live.time, first + np.floor(spread * weeks) * WEEK_MS
    times = np.where(past, moved.astype("M8[ms]"), trips["start_time"])
    quoted_at = np.where(past, forecaster.now, quote_times(trips, law, leads))
    return trips.with_columns(start_time=times), quoted_at


def future_pickups(
    pickups: Sequence[Moment], law: Law, history: History | None, lead: float
) -> np.ndarray:
    """Pickups that stand for rides to come. If any is past, all move on by the same whole weeks."""
    times = np.array([parse_moment(x, law.timezone) for x in pickups])
    first = milliseconds(times).min()
    if law.live is None or first >= law.live.time:
        return times
    opens = forecaster_for(law, Hardware(), history, lead).now + 1000 * lead
    return times + np.timedelta64(int(_next_weekly(first, opens) - first), "ms")


class Rides(NamedTuple):
    """The rides that a contract may cover, each with its forecast and its chance.

    Rides run along the last axis. Any axes before it are separate contracts. Build one from a table
    with `of`, `at`, `commute` or `counterfactual`.

    Attributes:
        law: each ride's duration in seconds, as a `Mixture` of `[*contracts, rides, components]`.
        distance: metres, `[*contracts, rides]`; or the result of `jaxprice.forecast_distance`.
        weight: each ride's chance, `[*contracts, rides]`. They sum to 1 over the rides.
        lead: the seconds from the sale to each pickup.
        days: a ride is equally likely to come 0, 1, …, days − 1 days after its `lead`.
    """

    law: Mixture
    distance: Float[Tensor, "*contracts rides"] | Distances | Metered
    weight: Float[Tensor, "*contracts rides"]
    lead: Term = 0.0
    days: int = 1

    @classmethod
    def of(
        cls,
        trips: Source,
        law: Law | None = None,
        *,
        weights: Weights | None = None,
        lead: float = 0.0,
        days: int = 1,
        history: Source | History | None = None,
    ) -> "Rides":
        """A table's trips at their own times of the week, on any day of a horizon.

        A trip from before the model's time stands for one to come, and is forecast within the
        horizon from the latest traffic.

        Args:
            trips: a path or frame of trips, as `jaxprice.read_trips` takes it.
            law: a fitted model, or None for a forecast table.
            weights: each one's relative chance. The default is a `route_weight` column, or else
                equal chances.
            lead: the seconds from the sale to the first day's rides.
            days: the horizon in days, over which the rides are spread evenly.
            history: the city's finished trips, as in `jaxprice.price`.

        Returns:
            One ride for each trip.
        """
        table = read_for(trips, law)
        check_number("the number of days", days, 1)
        check_number("the lead time", lead)
        if lead and "lead_s" in table.columns:
            warn("the table's lead_s column is used, not the value given for all trips")
        forecaster, quoted_at = forecaster_for(law, Hardware(), History.of(history), lead), None
        if law is not None and law.live is not None:
            table, quoted_at = _brought_forward(table, forecaster, days)
        return cls._forecast(table, forecaster, _route_shares(table, weights), days, quoted_at)

    @classmethod
    def _forecast(
        cls,
        trips: Trips,
        forecaster: Forecaster,
        shares: np.ndarray,
        days: int = 1,
        quoted_at: np.ndarray | None = None,
    ) -> "Rides":
        found = forecaster(trips, quoted_at)
        warn_of_quotes(forecaster.tally)
        leads = np.broadcast_to(forecaster.leads(trips), len(trips))
        return cls(
            found.duration, cast(Tensor | Distances | Metered, found.distance), shares, leads, days
        )

    @classmethod
    def at(
        cls,
        routes: Source,
        law: Law,
        pickups: Sequence[Moment] | np.ndarray,
        *,
        weights: Weights | None = None,
        pickup_weights: Weights | None = None,
        lead: float = 0.0,
        history: Source | History | None = None,
    ) -> "Rides":
        """Every route at every pickup time.

        Args:
            routes: a table with a trip for each route, whose own times are not used.
            law: a fitted model.
            pickups: times on the city's wall clock, as text or as objects.
            weights: each route's relative chance. The default is a `route_weight` column, or else
                equal chances.
            pickup_weights: each pickup's relative chance. The default is equal chances.
            lead: the seconds from the sale to the earliest pickup.
            history: the city's finished trips, as in `jaxprice.price`.

        Returns:
            A ride for each pickup and route, with the routes running fastest.
        """
        table = read_for(routes, law)
        check_number("the lead time", lead)
        if "lead_s" in table.columns:
            warn("the table's lead_s column is not used, as the pickups and the lead decide that")
        by_route = _route_shares(table, weights)
        by_time = _shares(pickup_weights, len(pickups), "pickup")
        times = np.repeat([parse_moment(x, law.timezone) for x in pickups], len(table))
        pairs = table.take(np.tile(np.arange(len(table)), len(pickups)))
        leads = lead + (times - times.min()) / np.timedelta64(1, "s")
        pairs = pairs.with_columns(start_time=times, lead_s=leads)
        forecaster = forecaster_for(law, Hardware(), History.of(history), lead)
        return cls._forecast(pairs, forecaster, np.outer(by_time, by_route).ravel())

    @classmethod
    def commute(
        cls,
        history: Source,
        law: Law,
        first: Moment,
        *,
        days: int = 30,
        weights: Weights | None = None,
        lead: float = 0.0,
        finished: Source | History | None = None,
    ) -> "Rides":
        """A commuter's past routes, at one time of day on each day of a horizon.

        A commute that begins on a weekday keeps to weekdays, and one at a weekend to weekends.

        Args:
            history: a table of the commuter's own past trips.
            law: a fitted model.
            first: the first pickup. One from before the model's time stands for the same time in
                the week to come.
            days: the horizon in days.
            weights: each one's relative chance. The default is a `route_weight` column, or else
                equal chances.
            lead: the seconds from the sale to the first pickup.
            finished: the whole city's finished trips, which other functions call `history`.

        Returns:
            A ride for each day and route.
        """
        check_number("the number of days", days, 1, 3660)
        finished = History.of(finished)
        pickups = future_pickups([first], law, finished, lead) + np.arange(days).astype("m8[D]")
        at_weekend = is_weekend(week_clock(pickups) // DAY_MS, law.weekend)
        return cls.at(
            history,
            law,
            pickups[at_weekend == at_weekend[0]],
            weights=weights,
            lead=lead,
            history=finished,
        )

    @classmethod
    def counterfactual(
        cls,
        trips: Source,
        law: Law,
        *,
        days: int = 30,
        lead: float = 0.0,
        history: Source | History | None = None,
    ) -> "Rides":
        """The paper's rider, who picks a time bin at random, then a trip by its `route_weight`.

        Args:
            trips: a path or frame of trips, as `jaxprice.read_trips` takes it.
            law: a fitted model.
            days: the horizon in days, over which the rides are spread evenly.
            lead: the seconds from the sale to the first day's rides.
            history: the city's finished trips, as in `jaxprice.price`.

        Returns:
            One ride for each trip, weighted so that the time bins are equally likely.
        """
        table = read_for(trips, law)
        bins = law.bins.of(table["start_time"])
        shares = _route_shares(table, None)
        shares /= np.maximum(np.bincount(bins, shares), np.finfo(float).tiny)[bins]
        return cls.of(table, law, weights=shares, lead=lead, days=days, history=history)

    @property
    def metres(self) -> Term:
        """Each ride's expected distance in metres, `[*contracts, rides]`."""
        return mean_distance(self.law, self.distance)

    @in_own_precision
    def expected_fares(self, tariff: Tariff | None = None, **fare: Amount) -> PerTrip:
        """Each ride's mean fare, with no cap.

        Args:
            tariff: the fare's formula. It may be left out if the rides bring a learned meter.
            **fare: any `surge` and `minimum_fare`, as in `jaxprice.premium`.

        Returns:
            Fares, `[*contracts, rides]`.
        """
        return expected_fare(self.law, Contract.of(self.distance, 0.0, tariff, **fare))

    def slower(self, share: Term) -> "Rides":
        """A scenario in which every ride takes longer.

        Args:
            share: how much longer, as in 0.1 for 10%. It may be negative.

        Returns:
            The same rides with their forecasts stretched.
        """
        return self._replace(law=slowed(self.law, 1 + share))

    def shared_variance(self, law: Law | None) -> float:
        """The covariance of the city's slowdown between two of these rides, if sold now.

        Args:
            law: the model that the rides were forecast by.

        Returns:
            The `shared_variance` for `membership`. It is zero for a model without traffic.
        """
        if law is None or law.live is None:
            return 0.0
        weight = np.asarray(self.weight).reshape(-1, self.weight.shape[-1]).mean(0)
        lead = np.broadcast_to(self.lead, self.weight.shape).reshape(-1, len(weight)).mean(0)
        # Rides at evenly spaced ranks of lead time, spread over the days by the golden ratio.
        rank, order = (np.arange(500) + 0.5) / 500, np.argsort(lead)
        hours = (
            lead[order][weight[order].cumsum().searchsorted(rank).clip(max=len(order) - 1)] / 3600
        )
        hours += 24 * self.days * (self.days > 1) * (np.arange(500) * _GOLDEN_RATIO % 1)
        covariance = level_covariance(law.live.dynamics, law.live.news.city, hours)
        return float(covariance[~np.eye(500, dtype=bool)].mean() * law.live.news.volatility**2)

    def average(self, per_ride: Term) -> Float[Tensor, "*contracts"]:
        """The mean of something over the rides, weighted by their chances.

        Args:
            per_ride: one number, or `[*contracts, rides]`.

        Returns:
            One value for each contract, `[*contracts]`.
        """
        return (self.weight * per_ride).sum(-1)
