"""The shocks that a book's rides share: one normal score for each slot of time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import Hardware, padded_size
from jaxprice.errors import A_NEW_FIT, require
from jaxprice.files import Source
from jaxprice.kernel import PerTrip, Tensor, Term, namespace
from jaxprice.laws import Law
from jaxprice.learning import (
    HOUR_MS,
    TICK_HOURS,
    Dynamics,
    Live,
    News,
    level_covariance,
    milliseconds,
    stationary,
)
from jaxprice.pricing import Forecast, History, forecaster_for, read_for, warn_of_quotes

SLOT_MS = 1_800_000
MOST_SLOTS = 336


class Shocks(NamedTuple):
    """How the durations of a book's rides move together. Get one from `shocks_of`.

    Time is cut into slots, each with one standard normal shock. Each ride keeps its own forecast:
    this only says how much of its variance is shared.

    Attributes:
        sd: the SD of the shared part of each ride's duration, relative to its mean, `[trips]`.
        slot: the slot that each ride starts in, `[trips]`.
        root: the Cholesky factor of the correlation between the slots' shocks, `[slots, slots]`.
    """

    sd: Float[Tensor, " trips"]
    slot: Int[Tensor, " trips"]
    root: Float[Tensor, "slots slots"]


class Span(NamedTuple):
    """A stretch of time in equal slots, in milliseconds."""

    start: float
    width: float
    slots: int

    @classmethod
    def between(cls, start: float, end: float) -> "Span":
        """In slots of half an hour, or as much longer as keeps them few."""
        slots = min(padded_size(math.ceil((end - start) / SLOT_MS), 48, 7), MOST_SLOTS)
        return cls(start, max((end - start) / slots, SLOT_MS), slots)

    @property
    def end(self) -> float:
        """Of the last slot."""
        return self.start + self.width * self.slots

    def root(self, traffic: Live | None, news: News | None) -> np.ndarray:
        """The Cholesky factor of the slots' correlation, given the `news` at the time of sale."""
        if traffic is None:
            return np.eye(self.slots)
        hours = (self.start + self.width * (np.arange(self.slots) + 0.5)) / HOUR_MS
        if news is None:
            dynamics = _within_training(traffic)
            covariance = level_covariance(dynamics, stationary(dynamics), hours - hours[0])
        else:
            later = hours - news.tick * TICK_HOURS
            covariance = level_covariance(traffic.dynamics, news.city, later)
        scale = np.diag(covariance) ** -0.5
        return np.linalg.cholesky(covariance * scale * scale[:, None] + 1e-9 * np.eye(self.slots))


def _within_training(traffic: Live) -> Dynamics:
    """The factors whose swings are part of a law's fitted spread: all but the slowest."""
    hours, sd, noise = traffic.dynamics
    return Dynamics(hours[:-1], sd[:-1], noise)


def usual_sd(traffic: Live | None) -> float:
    """The SD of shocks for a ride whose forecast knew nothing of the traffic."""
    return 0.0 if traffic is None else float(np.linalg.norm(_within_training(traffic).sd))


def shared_sd(forecast: Forecast, usual: Term) -> PerTrip:
    """Each ride's `Shocks.sd`, in NumPy or JAX."""
    xp, own = namespace(forecast.planned), forecast.shared_sd
    return 0 * forecast.planned if own is None else xp.where(xp.isnan(own), usual, own)


def shocks_of(
    trips: Source, law: Law, *, history: Source | History | None = None, lead: float = 0.0
) -> Shocks:
    """The city-wide shocks that a table's trips share, to go with `forecast` on the same arguments.

    They are correlated as if the whole book were sold at its first quote.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a model that was fitted with traffic.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.

    Returns:
        `Shocks`, for `products.optimize_strikes` and `products.frontier`.
    """
    require(law.live, f"this model has no shared shocks. Refit it with {A_NEW_FIT}")
    table = read_for(trips, law)
    require(len(table), "there are no trips")
    forecaster = forecaster_for(law, Hardware(), History.of(history, fares=False), lead)
    sd, start = shared_sd(forecaster(table), usual_sd(law.live)), milliseconds(table["start_time"])
    news = forecaster.news(
        (start - 1000 * forecaster.leads(table))[start == start.min()].max(), start.max()
    )
    warn_of_quotes(forecaster.tally)
    span = Span.between(start.min(), start.max() + 1)
    slot = ((start - span.start) // span.width).astype(np.int32)
    return Shocks(sd, slot, span.root(law.live, news))
