"""The shocks that a book's rides share: one normal score for each slot of time."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import Hardware, Mixture, padded_size
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import Tensor, Term
from jaxprice.laws import (
    HOUR_MS,
    Belief,
    Beliefs,
    Dynamics,
    Law,
    Traffic,
    ignorance,
    level_covariance,
    milliseconds,
)
from jaxprice.pricing import Forecaster, History, read_for

SLOT_MS = 1_800_000
MOST_SLOTS = 336


class Shocks(NamedTuple):
    """How rides move together. Each keeps its own law: this only says how much of it is shared."""

    sd: Float[Tensor, " trips"]  # of the city's part in a ride's duration, relative to that
    slot: Int[Tensor, " trips"]
    root: Float[Tensor, "slots slots"]  # turns independent normals into the slots' scores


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

    def root(self, traffic: Traffic | None, known: tuple[float, Belief] | None) -> np.ndarray:
        """See `Shocks`. `known` is the hour of the last news, and the belief then."""
        if traffic is None:
            return np.eye(self.slots)
        hours = (self.start + self.width * (np.arange(self.slots) + 0.5)) / HOUR_MS
        dynamics = traffic.dynamics if known else _within_training(traffic)
        last, belief = known or (hours[0], ignorance(dynamics))
        covariance = level_covariance(dynamics, belief, (hours - last).clip(0))
        scale = np.diag(covariance) ** -0.5
        return np.linalg.cholesky(covariance * scale * scale[:, None] + 1e-9 * np.eye(self.slots))


def _within_training(traffic: Traffic) -> Dynamics:
    """The factors that a law without its state has averaged over: all but the slowest."""
    hours, sd, noise = traffic.dynamics
    return Dynamics(hours[:-1], sd[:-1], noise)


def shared_sd(traffic: Traffic | None, law: Mixture, sd: np.ndarray) -> Float[np.ndarray, " trips"]:
    """A `Forecaster`'s SD of shocks, with the usual one where it knew nothing of the traffic."""
    usual = 0.0 if traffic is None else np.linalg.norm(_within_training(traffic).sd)
    most = 0.99 * (np.sqrt(law.variances) / np.maximum(law.means, 1e-9)).min(-1)
    return np.minimum(np.where(np.isnan(sd), usual, sd), most)


def given_score(law: Mixture, sd: Term, score: Term) -> Mixture:
    """Each ride's law once its slot's score is known. Averaged over the score, it is `law`."""
    sd, score = jnp.asarray(sd)[..., None], jnp.asarray(score)[..., None]
    own = jnp.maximum(law.variances - (law.means * sd) ** 2, 0)
    return Mixture(
        *jnp.broadcast_arrays(law.weights, law.means * jnp.maximum(1 + sd * score, 0), own)
    )


def shocks_of(
    trips: Source, law: Law, *, history: Source | History | None = None, lead: float = 0.0
) -> Shocks:
    """The shocks shared by a table's trips, to go with `forecast` on the same arguments.

    They are correlated as if the whole book were sold at its first quote.
    """
    require(law.live, "this model has no shared shocks. Refit it with `jaxprice fit`")
    table, forecaster = read_for(trips, law), Forecaster(law, Hardware(), History.of(history), lead)
    require(len(table), "there are no trips")
    forecasts, sd = forecaster.with_shocks(table)
    start, beliefs = milliseconds(table["start_time"]), Beliefs()
    forecaster.with_shocks(table.take(np.array([start.argmin()])), None, beliefs)
    span = Span.between(start.min(), start.max() + 1)
    slot = ((start - span.start) // span.width).astype(np.int32)
    root = span.root(law.live, next(iter(beliefs.values()), None))
    return Shocks(shared_sd(law.live, forecasts, sd), slot, root)
