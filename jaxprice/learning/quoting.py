"""A law's forecasts under the corrections that were known at each quote, as pure JAX functions."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxprice.kernel import Meter, PerTrip, Tensor, clip, exp, materialised
from jaxprice.learning.clock import DAY_TICKS, moment_known
from jaxprice.learning.conditions import Conditions
from jaxprice.learning.corrections import DURATION, Corrections, Joint, added, reshaped
from jaxprice.learning.finished import PLAIN, WITH_ETA
from jaxprice.learning.inputs import Described, Rows
from jaxprice.learning.models import Live
from jaxprice.learning.perceptron import Perceptron
from jaxprice.learning.places import Pickups
from jaxprice.learning.step import Corrector, conditions_for, response_to
from jaxprice.meters import ODDS

_NONE = -1  # as a choice of corrector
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


def _one_of(
    stacked: Corrector, which: Int[Tensor, ""] | int, trips: Described
) -> tuple[Corrector, Described]:
    """One of some stacked correctors. It keeps the tables of all, end to end, to avoid a copy."""

    def end_to_end(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[2:])

    def shifted(rows: PyTree, table: Tensor) -> PyTree:
        return jax.tree.map(lambda row: row + which * table.shape[1], rows)

    network, rows = stacked.network, trips.rows
    if network is not None:
        standard, features = shifted((rows.standard, rows.features), network.embeddings)
        route, pair = shifted((rows.route, rows.pair), network.lengths)
        rows = Rows(standard, features, rows.beyond, route, pair)
        dense, centre, scale = jax.tree.map(itemgetter(which), (network.dense, *network[-2:]))
        embeddings, routes, lengths = jax.tree.map(end_to_end, network[1:-2])
        network = Perceptron(dense, embeddings, routes, lengths, centre, scale)
    trips = trips._replace(rows=rows, lasting_rows=shifted(trips.lasting_rows, stacked.lasting))
    return replace(stacked, network=network, lasting=end_to_end(stacked.lasting)), trips


def _put_in(
    corrector: Corrector, trips: Described, wanted: Bool[Tensor, " trips"], found: Corrections
) -> Corrections:
    own = corrector(trips)
    return {name: jnp.where(wanted, own.get(name, 0), x) for name, x in found.items()}


def _those_wanted(
    stacked: Corrector, choice: Int[Tensor, " trips"], trips: Described, found: Corrections
) -> Corrections:
    """`_chosen` for a CPU. In most blocks all trips make the same choice."""

    def one(found: Corrections, which: Int[Tensor, ""]) -> tuple[Corrections, None]:
        put_in = partial(_put_in, *_one_of(stacked, which, trips), choice == which)
        return jax.lax.cond((choice == which).any(), put_in, lambda same: same, found), None

    return jax.lax.scan(one, found, jnp.arange(len(stacked.lasting), dtype=np.int32))[0]


def _all_in_turn(
    stacked: Corrector, choice: Int[Tensor, " trips"], trips: Described, found: Corrections
) -> Corrections:
    """`_chosen` for an accelerator, which would wait for the host at each loop or branch."""
    for which in range(len(stacked.lasting)):
        # The barrier makes each network wait for the one before, so that it can reuse its memory.
        rows, found = jax.lax.optimization_barrier((trips.rows, found))
        one = _one_of(stacked, which, trips._replace(rows=rows))
        found = _put_in(*one, choice == which, found)
    return found


def _chosen(
    stacked: Corrector, choice: Int[Tensor, " trips"], trips: Described, others: Corrections
) -> Corrections:
    """Each trip's corrections by its `choice` of some correctors, or if `_NONE`, from `others`."""
    start = dict.fromkeys(stacked.names, jnp.zeros_like(trips.pickups.distance)) | others
    given = stacked, choice.astype(np.int32), trips, start
    return jax.lax.platform_dependent(*given, cpu=_those_wanted, default=_all_in_turn)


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
    live: Live, kinds: list[str], trips: Described, lead: PerTrip, known: Known | None
) -> tuple[dict[str, Corrections], Bool[Tensor, " trips"]]:
    """The corrections for each kind of forecast, with its "shared_sd"; and where they apply."""
    tick, applies = materialised(moment_known(live.now, trips.pickups.start, lead))
    choice = jnp.where(applies, _is_past_midnight(live, tick), _NONE)
    found, by_traffic, ages = {}, {}, {}
    for kind in kinds:
        parameters, _, latest = learner = live.learners[kind]
        if known is None:
            found[kind] = _chosen(Corrector.of(parameters, latest), choice, trips, {})
            own = conditions_for(parameters, learner.traffic, trips, tick)
        else:
            found[kind], own = known.corrections[kind], known.conditions[kind]
        shared_sd = parameters.responses[DURATION].shared_sd(own[DURATION], trips.covariates)
        by_traffic[kind] = response_to(own, trips.covariates, parameters) | {"shared_sd": shared_sd}
        ages[kind] = own[DURATION].age
    if WITH_ETA in kinds:
        assert live.exposure is not None
        behind = ages[WITH_ETA] - ages[PLAIN]
        by_traffic[WITH_ETA] = _around_eta(
            by_traffic[WITH_ETA], by_traffic[PLAIN], behind, live.exposure
        )
    return {kind: added(found[kind], by_traffic[kind]) for kind in kinds}, applies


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
    if live is not None:
        found, applies = _learned(live, kinds, trips, lead, known)
        found = jax.tree.map(lambda x: jnp.where(applies, x, 0), found)
    if fitted is not None:
        stacked, choice = jax.tree.map(lambda x: x[None], fitted), jnp.where(applies, _NONE, 0)
        found = {kind: _chosen(stacked[kind], choice, trips, x) for kind, x in found.items()}
    own = found[PLAIN]
    if tells_etas:
        own = jax.tree.map(partial(jnp.where, has_eta), found[WITH_ETA], own)
    shared_sd = None if live is None else jnp.where(applies, own["shared_sd"], jnp.nan)
    log_odds = {name: own[name] for name in ODDS if name in own}
    return Corrected(reshaped(trips.forecast, own), shared_sd, log_odds)


def card_known(live: Live, pickups: Pickups, lead: PerTrip) -> Int[Tensor, " trips"]:
    """Which of the `FollowedMeter.tables` each quote knew."""
    assert live.meter is not None
    tick, applies = moment_known(live.now, pickups.start, lead)
    applies = applies | live.meter.has_moved_on(pickups.start.tick / DAY_TICKS)
    return applies * (1 + _is_past_midnight(live, tick).astype(np.int32))
