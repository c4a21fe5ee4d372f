"""The learner's parts of a model: `Law.refinement`, as it was fitted, and `Law.live`."""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Tensor
from jaxprice.laws import Law
from jaxprice.learning.city import Dynamics, News
from jaxprice.learning.clock import TICK_MS, Time
from jaxprice.learning.corrections import DURATION
from jaxprice.learning.features import Features
from jaxprice.learning.finished import PLAIN, Finished
from jaxprice.learning.places import NO_PLACES, Places
from jaxprice.learning.step import Corrector, Parameters, State
from jaxprice.learning.traffic import Traffic
from jaxprice.learning.training import TrainState
from jaxprice.meters import FollowedMeter


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refinement:
    """The corrections as they were fitted, which a quote with no traffic gets."""

    places: Places = field(metadata={"static": True})  # with the user's features
    correctors: dict[str, Corrector] = field(repr=False)  # by the kind of forecast


class Learner(NamedTuple):
    """The learner of one kind of forecast."""

    parameters: Parameters
    closed: State  # before the days that are still open to late trips
    latest: State  # two, stacked: at the last midnight, and after the trips since then

    @classmethod
    def at(cls, parameters: Parameters, state: State) -> "Learner":
        """One that has learned nothing since some state."""
        return cls(
            parameters, state, jax.tree.map(lambda x: np.broadcast_to(x, (2, *np.shape(x))), state)
        )

    @property
    def traffic(self) -> dict[str, Traffic]:
        """After the latest trip, by outcome."""
        found: dict[str, Traffic] = jax.tree.map(itemgetter(1), self.latest.traffic)
        return found

    def for_quotes(self) -> "Learner":
        """With None for each array that only learning reads."""
        nothing: Any = None
        network, lasting, traffic = self.latest
        latest = State(
            network and TrainState(network.network, *[nothing] * (len(network) - 1)),
            lasting._replace(explained=nothing),
            {
                k: x._replace(recent=x.recent._replace(explained=nothing))
                for k, x in traffic.items()
            },
        )
        return Learner(self.parameters, nothing, latest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Live:
    """All that a model learns as trips finish. Every leaf is a float, for `jax.grad`.

    The last week's trips wait in `pending`, and are learned again whenever a late one joins them.
    That table is padded to a few sizes, so an updated model seldom compiles again.
    """

    places: Places = field(metadata={"static": True})
    learners: dict[str, Learner] = field(repr=False)  # by the kind of forecast
    tick: Float[Tensor, ""]  # the model's `time`, in two parts that both survive float32
    offset: Float[Tensor, ""]
    closed_until: Float[Tensor, ""]  # in milliseconds: a trip that had ended by then is too late
    start_rounding: Float[Tensor, ""]  # the milliseconds to which the city rounds its start times
    pending: Finished | None = field(repr=False)
    exposure: Float[Tensor, ""] | None = None  # the share of a city-wide slowdown that ETAs miss
    meter: FollowedMeter | None = field(default=None, repr=False)  # if the law has learned one

    @classmethod
    def starting(
        cls,
        places: Places,
        learners: dict[str, Learner],
        start_rounding: float,
        exposure: Float[Tensor, ""] | None,
        meter: FollowedMeter | None,
    ) -> "Live":
        """Before any trip."""
        zero, rounding = np.zeros(()), np.array(start_rounding, float)
        return cls(places, learners, zero, zero, zero, rounding, None, exposure, meter)

    @property
    def time(self) -> float:
        """How far the feed has come, in milliseconds since 1970. See `feed_time`."""
        return float(self.tick) * TICK_MS + float(self.offset)

    @property
    def now(self) -> Time:
        """The same."""
        return Time(self.tick.astype(np.int32), self.offset.astype(np.int32))

    def at(self, time: float) -> "Live":
        """With another `time`."""
        return replace(self, tick=np.array(time // TICK_MS), offset=np.array(time % TICK_MS))

    @property
    def dynamics(self) -> Dynamics:
        """Of the shocks that all rides' durations share."""
        return self.learners[PLAIN].parameters.traffic[DURATION].city

    @property
    def news(self) -> News:
        """The latest of those shocks."""
        found: News = jax.tree.map(
            itemgetter(1), self.learners[PLAIN].latest.traffic[DURATION].news
        )
        return found

    def for_quotes(self) -> "Live":
        """With None for each array that only learning reads."""
        return replace(
            self,
            learners={name: x.for_quotes() for name, x in self.learners.items()},
            pending=None,
            meter=self.meter and self.meter.for_quotes(),
        )


def live_of(law: Law | None) -> Live | None:
    """What a model learns as trips finish, if it does."""
    return law.live if law else None


def places_of(law: Law | None) -> Places | None:
    """How a model's learner numbers trips; None if it has none."""
    part = law and (law.live or law.refinement)
    return part.places if part else None


def features_of(law: Law | None) -> Features:
    """The user's columns and holidays that a model was fitted with."""
    return (places_of(law) or NO_PLACES).features
