"""What was known of the traffic when each trip was quoted.

With a history, a replay on the host finds that. Without one it is looked up on the device, in the
model's own `Snapshots`.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import PerTrip, Tensor, namespace
from jaxprice.laws.refinement.perceptron import Perceptron
from jaxprice.laws.refinement.reshaping import Corrections
from jaxprice.laws.traffic.city import Belief
from jaxprice.laws.traffic.clock import DAY_TICKS, HOUR_TICKS, TICK_MS, Time

RECENT_HOURS = 4
SNAPSHOTS = 3

Tree = TypeVar("Tree")


class News(NamedTuple):
    """The city filter's estimate, as of the latest finished trip."""

    tick: Float[Tensor, "*times"]  # in which the last finished trip ended
    city: Belief  # at that tick
    volatility: Float[Tensor, "*times"]  # see `next_volatility`


class Evidence(NamedTuple):
    """What a replay knew at each trip's quote."""

    applies: Bool[Tensor, " trips"]  # see `moment_known`
    news: News
    lasting: Float[Tensor, "trips 2"]  # see `lasting_errors`
    recent: Float[Tensor, "trips crosses row"]
    corrections: Corrections | None = None  # by the layer's network of that day


class Snapshots(NamedTuple):
    """The tables that quotes read, from the model's own time on.

    There are three: for the rest of the tick in which the latest trip ended, which does not see
    that tick's trips; for the rest of that day; and from midnight on, when the lasting errors have
    learned from the day. They follow from the model's state and its pending trips.
    """

    first_tick: Float[Tensor, " snapshots"]  # from which each holds
    first_offset: Float[Tensor, ""]  # milliseconds from the first of those to the model's time
    news: News
    lasting: Float[Tensor, "snapshots cells 2"]
    recent: Float[Tensor, "snapshots recent_cells row"]
    network: Perceptron | None = None  # `Learner.quoting`, stacked likewise

    @staticmethod
    def ticks_for(time: float) -> Int[np.ndarray, " snapshots"]:
        """The `first_tick` of each, for a model whose time is this."""
        known = -(-int(time) // TICK_MS)
        return np.array([int(time) // TICK_MS, known, (known // DAY_TICKS + 1) * DAY_TICKS])

    @property
    def time(self) -> Time:
        """The model's time."""
        return Time(self.first_tick[0].astype(np.int32), self.first_offset.astype(np.int32))

    def chosen(self, tick: Int[Tensor, " trips"], tables: Tree) -> Tree:
        """From arrays with a row for each snapshot, the row that holds at each tick."""
        begun = [tick >= first.astype(np.int32) for first in self.first_tick[1:]]

        def row(each: Tensor) -> Tensor:  # by selection, which vectorises where a gather may not
            found = jnp.broadcast_to(each[0], (*tick.shape, *each.shape[1:]))
            for later, own in zip(begun, each[1:], strict=True):
                found = jnp.where(jnp.expand_dims(later, range(1, each.ndim)), own[None], found)
            return found

        rows: Tree = jax.tree.map(row, tables)
        return rows

    def at(self, tick: Int[Tensor, " trips"]) -> tuple[Int[Tensor, " trips"], News]:
        """Which snapshot holds at each tick, and its news."""
        return self.chosen(tick, (jnp.arange(SNAPSHOTS, dtype=np.int32), self.news))


def moment_known(
    model_time: Time, start: Time, lead: PerTrip
) -> tuple[Int[Tensor, " trips"], Bool[Tensor, " trips"]]:
    """The tick whose traffic each quote knows, and whether it knows any, in NumPy or JAX.

    A quote is made `lead` seconds before its trip starts, and knows the traffic of that moment. A
    model cannot go back, so an earlier moment than its own time gets its latest state. That stands
    for trips that began up to `RECENT_HOURS` before. An older one gets no traffic.
    """
    tick = namespace(*model_time, *start, lead).maximum(start.before(lead).tick, model_time.tick)
    oldest = model_time.tick - RECENT_HOURS * HOUR_TICKS
    just_recent = (start.tick == oldest) & (start.offset >= model_time.offset)
    return tick, (start.tick > oldest) | just_recent
