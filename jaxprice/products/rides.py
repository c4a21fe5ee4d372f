"""The rides that a contract may cover, each with its chance."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxprice.compute import Mixture, in_own_precision
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import (
    Contract,
    Distances,
    PerTrip,
    Tariff,
    Tensor,
    Term,
    expected_fare,
    mean_distance,
    slowed,
)
from jaxprice.laws import Law, at_rest, level_covariance
from jaxprice.pricing import History, check_number, forecast, forecast_distance, read_for
from jaxprice.tables import Moment, Trips, parse_moment
from jaxprice.terms import Amount

Weights = Sequence[float] | np.ndarray
DAY = 86_400.0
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


class Rides(NamedTuple):
    """A distribution over rides, along the last axis. Any axes before it are separate contracts."""

    law: Mixture  # [*contracts, rides, components]
    distance: Float[Tensor, "*contracts rides"] | Distances  # metres
    weight: Float[Tensor, "*contracts rides"]  # summing to 1
    lead: Term = 0.0  # seconds from the sale to pickup
    days: int = 1  # a ride is equally likely to come 0, 1, …, days − 1 days after that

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
        """A table's trips at their own times of the week, on any of `days` days.

        Weights come from `weights`, or else a `route_weight` column, or else are equal.
        `history` holds finished trips, as in `jaxprice.price`.
        """
        table = read_for(trips, law)
        check_number("the number of days", days, 1)
        check_number("the lead time", lead)
        shares = _route_shares(table, weights)
        leads = np.broadcast_to(table.columns.get("lead_s", lead), len(table))
        forecasts = forecast(table, law, history=history, lead=lead)
        distance = cast(Tensor | Distances, forecast_distance(table, law))
        return cls(forecasts, distance, shares, leads, days)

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
        """Every route at every pickup time. The earliest pickup is `lead` seconds away."""
        table = read_for(routes, law)
        check_number("the lead time", lead)
        by_route = _route_shares(table, weights)
        by_time = _shares(pickup_weights, len(pickups), "pickup")
        times = np.repeat([parse_moment(x, law.timezone) for x in pickups], len(table))
        pairs = table.take(np.tile(np.arange(len(table)), len(pickups)))
        leads = lead + (times - times.min()) / np.timedelta64(1, "s")
        pairs = pairs.with_columns(start_time=times, lead_s=leads)
        return cls.of(pairs, law, weights=np.outer(by_time, by_route).ravel(), history=history)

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
        """A commuter's past routes, at the time of day of the `first` pickup.

        A commute that begins on a weekday keeps to weekdays, and one at a weekend to weekends.
        `finished` is the whole city's trips, which other functions call `history`.
        """
        check_number("the number of days", days, 1, 3660)
        pickups = parse_moment(first, law.timezone) + np.arange(days).astype("m8[D]")
        weekday = np.is_busday(pickups.astype("M8[D]"))
        return cls.at(
            history,
            law,
            pickups[weekday == weekday[0]],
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
        """The paper's rider, who picks a time bin at random, then a trip by its `route_weight`."""
        table = read_for(trips, law)
        bins = law.bins.of(table["start_time"])
        shares = _route_shares(table, None)
        shares /= np.maximum(np.bincount(bins, shares), np.finfo(float).tiny)[bins]
        return cls.of(table, law, weights=shares, lead=lead, days=days, history=history)

    @property
    def metres(self) -> Term:
        """Each ride's expected distance."""
        return mean_distance(self.law, self.distance)

    @in_own_precision
    def expected_fares(self, tariff: Tariff, **fare: Amount) -> PerTrip:
        """Each ride's fare, on average."""
        return expected_fare(self.law, Contract.of(self.distance, 0.0, tariff, **fare))

    def slower(self, share: Term) -> "Rides":
        """The same rides if each takes this share longer."""
        return self._replace(law=slowed(self.law, 1 + share))

    def shared_variance(self, law: Law | None) -> float:
        """The covariance of the city's slowdown between two of these rides, if they are sold now.

        It is zero for a law that does not follow traffic.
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
        hours += 24 * self.days * (self.days > 1) * (np.arange(500) * 0.618034 % 1)
        covariance = level_covariance(law.live.dynamics, at_rest(law.live).latest_belief(), hours)
        return float(covariance[~np.eye(500, dtype=bool)].mean() * law.live.state.volatility**2)

    def average(self, per_ride: Term) -> Float[Tensor, "*contracts"]:
        """The weighted sum over rides."""
        return (self.weight * per_ride).sum(-1)
