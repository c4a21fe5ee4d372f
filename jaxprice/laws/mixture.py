"""The `mixture` law: shrunk edge times summed along the route, under a skewed tail."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.kernel import PerRow, Tensor, fuse_outputs, log, lookup
from jaxprice.laws.base import Law, Shapes
from jaxprice.laws.routes import Routes
from jaxprice.laws.tail import Tail, TailInputs, tail_shapes
from jaxprice.tables import DAY_MS, Weekend, is_weekend

DAY_SLOTS = 72
SLOTS = 2 * DAY_SLOTS  # 20 minutes each: of a weekday, then of a day of the weekend
SHORTEST_EDGE = 1.0  # metres; anything shorter is timed as this
HALF_DAYS = 14
KNOTS = 12
FEATURES, SHIFTS = 8, 2 * HALF_DAYS


class EdgeTerms(NamedTuple):
    """For each edge of some routes: its mean time as two factors, and the uncertainty of that."""

    seconds: PerRow  # all day
    traffic: PerRow  # the factor for this time of day
    spread: PerRow  # relative variance
    novelty: PerRow  # 1 / (1 + visits)


def baseline(routes: Routes, pace: Float[Tensor, " knots"], knots: Float[Tensor, " 2"]) -> PerRow:
    """Each edge's time judged by its length alone, in NumPy or JAX.

    `pace` is in seconds a metre at evenly spaced log lengths, from `knots[0]` to `knots[1]`.
    """
    length = routes.length.clip(SHORTEST_EDGE)
    position = (log(length) - knots[0]) * ((KNOTS - 1) / (knots[1] - knots[0]))
    ramps = ((pace[k + 1] - pace[k]) * (position - k).clip(0, 1) for k in range(KNOTS - 1))
    return length * sum(ramps, pace[0])


def slots(routes: Routes, seconds: PerRow, weekend: Weekend) -> Int[Tensor, " rows"]:
    """The slot in which each edge is reached at the `baseline` times."""
    slot = routes.clock(seconds) // (DAY_MS // DAY_SLOTS)
    at_weekend = is_weekend(slot // DAY_SLOTS, weekend).astype(np.int32)
    return (slot % DAY_SLOTS).astype(np.int32) + DAY_SLOTS * at_weekend


def tail_inputs_of_routes(routes: Routes, terms: EdgeTerms) -> TailInputs:
    """Sum the edges' times along each route, and compute its features for the `Tail`."""
    seconds = terms.seconds * terms.traffic
    variance = seconds**2 * terms.spread
    parts = (seconds, terms.seconds, variance, seconds * terms.spread, seconds * terms.novelty)
    typical, free, variance, spread, novelty = (routes.total(x) for x in fuse_outputs(parts))
    # The floor keeps logarithms finite for the empty trips that pad a block.
    typical, free = jnp.maximum(typical, 1e-3), jnp.maximum(free, 1e-3)
    congestion = jnp.log(typical / free)
    ratios = [
        typical,
        variance / typical**2,
        spread / typical,
        (routes.total(routes.length) + SHORTEST_EDGE) / typical,
        routes.count.astype(typical.dtype) / typical,
    ]
    features = [*(jnp.log(x + 1e-9) for x in ratios), congestion, congestion**2, novelty / typical]
    # Slots pool the five weekdays. What sets Friday evening apart comes in here.
    half_day = jax.nn.one_hot(routes.start // (DAY_MS // 2), HALF_DAYS, dtype=typical.dtype)
    shifts = jnp.concatenate([half_day, half_day * 5 * congestion[:, None]], 1)
    return TailInputs(typical, jnp.stack(features, 1), shifts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureLaw(Law):
    """The default law for edge tables: edge times summed along the route, under a skewed mixture.

    An edge takes the usual time for its length, times a factor for its turn, times one for the time
    of day. Fit one with `calibrate.fit(trips, "mixture")`. It has the fields and methods of `Law`
    too.

    Attributes:
        pace: the city's seconds a metre, at evenly spaced log lengths of edge, `[knots]`.
        knots: the first and last of those log lengths.
        turn_factor: the all-day factor for each turn, which is an edge with the one after it.
        traffic: each edge's factor in each 20 minutes of a weekday and of a day of the weekend,
            `[edges + 1, 144]`. The last row is for unseen edges.
        spread: each edge's variance over its squared mean, `[edges + 1]`.
        novelty: 1 / (1 + visits) for each edge, `[edges + 1]`.
        tail: turns each route's sums of these into a mixture of three normals.
    """

    name = "mixture"
    pace: Float[Tensor, " knots"] = field(repr=False)
    knots: Float[Tensor, " 2"] = field(repr=False)
    turn_factor: Float[Tensor, " by_turn"] = field(repr=False)
    traffic: Float[Tensor, "edges+1 slots"] = field(repr=False)
    spread: Float[Tensor, " edges+1"] = field(repr=False)
    novelty: Float[Tensor, " edges+1"] = field(repr=False)
    tail: Tail = field(repr=False)

    @jax.jit
    def forecast(self, routes: Routes) -> Mixture:
        """See `Law.forecast`."""
        return self.tail.around(tail_inputs_of_routes(routes, self._terms(routes)))

    def edge_seconds(self, routes: Routes) -> PerRow:
        """See `Law.edge_seconds`."""
        terms = self._terms(routes)
        return terms.seconds * terms.traffic

    def _terms(self, routes: Routes) -> EdgeTerms:
        # Kept apart from the gathers below, which would stop its arithmetic from vectorising.
        seconds = fuse_outputs(baseline(routes, self.pace, self.knots))
        slot = fuse_outputs(slots(routes, seconds, self.weekend))
        return EdgeTerms(
            seconds=seconds * lookup(self.turn_factor, routes.turn),
            traffic=lookup(self.traffic, routes.edge, slot),
            spread=lookup(self.spread, routes.edge),
            novelty=lookup(self.novelty, routes.edge),
        )

    def shapes(self) -> Shapes:
        """See `Law.shapes`."""
        assert self.network is not None
        edges = len(self.network.edges) + 1
        own: Shapes = {
            "pace": [(KNOTS,)],
            "knots": [(2,)],
            "turn_factor": [(len(self.network.edge_of_turn),)],
            "traffic": [(edges, SLOTS)],
            "spread": [(edges,)],
            "novelty": [(edges,)],
        }
        return super().shapes() | own | tail_shapes(FEATURES, SHIFTS)
