"""A law's forecasts under the corrections that were known at each quote, as pure JAX functions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import Meter, PerTrip, Tensor, clip, ends_kernel, exp, materialised
from jaxprice.learning.choosing import NO_CHOICE, chosen
from jaxprice.learning.clock import DAY_TICKS, moment_known
from jaxprice.learning.conditions import Conditions
from jaxprice.learning.corrections import DURATION, Corrections, Joint, added, reshaped
from jaxprice.learning.finished import PLAIN, WITH_ETA
from jaxprice.learning.inputs import Described
from jaxprice.learning.models import Live
from jaxprice.learning.places import Pickups
from jaxprice.learning.step import Corrector, conditions_for, response_to
from jaxprice.meters import ODDS

_ETA_FORGOTTEN_HOURS = 24.0


class Known(NamedTuple):
    """What a replay knew at each trip's quote, by the kind of forecast."""

    applies: Bool[Tensor, " trips"]  # see `moment_known`
    corrections: dict[str, Corrections]  # by the network and the lasting cells
    conditions: dict[str, dict[str, Conditions]]
    meter: Meter | None  # see `RateTables.meters_of`


class Corrected(NamedTuple):
    """Forecasts as they are quoted."""

    forecast: Joint
    shared_sd: PerTrip | None  # see `Response.shared_sd`; NaN for a trip that gets no traffic
    log_odds: Corrections  # of the unusual kinds of fare


def _is_past_midnight(live: Live, tick: Int[Tensor, " trips"]) -> Bool[Tensor, " trips"]:
    """Which quotes come after the day of the model's time, and know what that day taught."""
    return tick // DAY_TICKS > (live.now.tick + (live.now.offset > 0)) // DAY_TICKS


def _around_eta(
    own: Corrections, plain: Corrections, hours_behind: PerTrip, exposure: Float[Tensor, ""]
) -> Corrections:
    """The traffic around an ETA, allowing for finished trips that come without one.

    As the last trip with an ETA grows old, the level moves toward `exposure` times the plain one.
    """
    share = 1 - exp(clip(hours_behind, 0) * (-1 / _ETA_FORGOTTEN_HOURS))
    level = own["duration_level"]
    return own | {"duration_level": level + share * (exposure * plain["duration_level"] - level)}


def _learned(
    live: Live, kinds: list[str], trips: Described, tick: Int[Tensor, " trips"], known: Known | None
) -> dict[str, Corrections]:
    """By the kind of forecast: the traffic's corrections, its "shared_sd", and any `known` ones."""
    found, ages = {}, {}
    for kind in kinds:
        learner = live.learners[kind]
        parameters = learner.parameters
        own = (
            known.conditions[kind]
            if known
            else conditions_for(parameters, learner.traffic, trips, tick)
        )
        shared_sd = parameters.responses[DURATION].shared_sd(own[DURATION], trips.covariates)
        found[kind] = response_to(own, trips.covariates, parameters) | {"shared_sd": shared_sd}
        ages[kind] = own[DURATION].age
    if WITH_ETA in kinds:
        assert live.exposure is not None
        behind = ages[WITH_ETA] - ages[PLAIN]
        found[WITH_ETA] = _around_eta(found[WITH_ETA], found[PLAIN], behind, live.exposure)
    return {kind: added(known.corrections[kind] if known else {}, found[kind]) for kind in kinds}


def corrected(
    fitted: dict[str, Corrector] | None,
    live: Live | None,
    trips: Described,
    has_eta: Bool[Tensor, " trips"] | None,
    lead: PerTrip,
    known: Known | None,
) -> Corrected:
    """A law's forecasts, corrected for quotes that are made `lead` seconds ahead.

    Args:
        fitted: for the trips that get no traffic.
        known: what a replay knew at each quote. Without it, `live`'s own tables are read.
    """
    tells_etas = has_eta is not None and WITH_ETA in (live.learners if live else fitted or {})
    kinds = [PLAIN, WITH_ETA] if tells_etas else [PLAIN]
    applies: Tensor = jnp.zeros(lead.shape, bool)
    found = {kind: Corrections() for kind in kinds}
    stacks: dict[str, list[Corrector]] = {kind: [] for kind in kinds}
    choice, count = jnp.full(lead.shape, NO_CHOICE), 0
    if live is not None:
        tick, applies = materialised(moment_known(live.now, trips.pickups.start, lead))
        found = _learned(live, kinds, trips, tick, known)
        found = jax.tree.map(lambda x: jnp.where(applies, x, 0), found)
        if known is None:
            stacks = {k: [Corrector.of(x.parameters, x.latest)] for k, x in live.learners.items()}
            choice, count = jnp.where(applies, _is_past_midnight(live, tick), NO_CHOICE), 2
    if fitted is not None:
        stacks = {k: [*stacks[k], jax.tree.map(lambda x: x[None], fitted[k])] for k in kinds}
        choice = jnp.where(applies, choice, count)
    found = {kind: added(chosen(stacks[kind], choice, trips), x) for kind, x in found.items()}
    own = found[PLAIN]
    if tells_etas:
        own = jax.tree.map(partial(jnp.where, has_eta), found[WITH_ETA], own)
    shared_sd = None if live is None else jnp.where(applies, own["shared_sd"], jnp.nan)
    log_odds = {name: own[name] for name in ODDS if name in own}
    return Corrected(ends_kernel(reshaped(trips.forecast, own)), shared_sd, log_odds)


def card_known(live: Live, pickups: Pickups, lead: PerTrip) -> Int[Tensor, " trips"]:
    """Which of the `FollowedMeter.tables` each quote knew."""
    assert live.meter is not None
    tick, applies = moment_known(live.now, pickups.start, lead)
    applies = applies | live.meter.has_moved_on(pickups.start.tick / DAY_TICKS)
    return applies * (1 + _is_past_midnight(live, tick).astype(np.int32))
