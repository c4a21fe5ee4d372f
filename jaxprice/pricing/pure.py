"""The pass: from a model and a batch to quotes, as pure JAX functions.

    law → learner → meter → terms, premium and Greeks

Every function of a table runs these in blocks, so no two can disagree.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from jaxprice.arrays import Mixture, elementwise
from jaxprice.compute import compiled, tracing
from jaxprice.errors import require
from jaxprice.kernel import (
    Distance,
    Distances,
    Greeks,
    Meter,
    Metered,
    PerTrip,
    Tensor,
    all_greeks,
    expect,
    expected_fare,
    fare_quantile,
    fuse_outputs,
    gaussian,
    in_tiles,
    quantile,
)
from jaxprice.laws import Coded, Law, PickupLaw, law_alone
from jaxprice.learning import (
    DISTANCE,
    NO_PLACES,
    Corrected,
    Corrections,
    Joint,
    Live,
    card_known,
    corrected,
    described,
    live_of,
    places_of,
    rate_codes,
)
from jaxprice.meters import RateTables, for_quotes, with_log_odds
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.terms import Terms
from jaxprice.tables import COMPONENT_COLUMNS

Tree = TypeVar("Tree")
_TILE_TRIPS = 4096  # for which the memory of the corrections is small enough to be reused
_METERED_TILE_TRIPS = 1024

COLUMNS = (
    "mean_s",
    "variance_s2",
    "distance_m",
    "expected_fare",
    "strike",
    "premium",
    "exercise_probability",
)


class Forecast(NamedTuple):
    """What a model expects of each trip, with its traffic."""

    duration: Mixture
    distance: Distance  # as planned, or with the `Distances` and the meter that were learned
    planned: PerTrip  # metres; for a trip with no plan, those expected
    shared_sd: PerTrip | None = None  # see `learning.Corrected`; None with no traffic


class Outputs(NamedTuple):
    """The optional columns of a quotes table."""

    greeks: bool = False
    quantiles: tuple[float, ...] = ()
    components: bool = False
    fare_quantiles: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls,
        greeks: bool,
        quantiles: Sequence[float],
        components: bool,
        fare_quantiles: Sequence[float],
    ) -> "Outputs":
        """From a caller's keywords."""
        levels, of_fares = (tuple(map(float, x)) for x in (quantiles, fare_quantiles))
        require(
            all(0 < x < 1 for x in levels + of_fares), "quantile levels must lie between 0 and 1"
        )
        return cls(bool(greeks), levels, bool(components), of_fares)

    @property
    def quantile_names(self) -> list[str]:
        """The column for each level, first of the duration and then of the fare."""
        return [*(f"q{x}_s" for x in self.quantiles), *(f"q{x}_fare" for x in self.fare_quantiles)]

    def in_order(self, found: dict[str, Tree]) -> dict[str, Tree]:
        """The results of `quotes` in the order of the table's columns. JAX sorts a dict's keys."""
        components = range(len(found) if self.components else 0)
        numbered = [name.format(k + 1) for k in components for name in COMPONENT_COLUMNS]
        names = [*COLUMNS, *Greeks._fields[1:], *self.quantile_names, *numbered]
        return {name: found[name] for name in names if name in found}


def _in_precision_of(like: PerTrip, tree: Tree) -> Tree:
    """A tree with its floats in the dtype of `like`. The batch decides, and the model follows."""

    def cast(x: jax.Array) -> jax.Array:
        return x.astype(like.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    found: Tree = jax.tree.map(cast, tree)
    return found


@compiled
def _law_alone(
    law: Law, arrays: Coded, planned: PerTrip
) -> tuple[Joint, Bool[Tensor, " trips"] | None]:
    law, arrays = _in_precision_of(planned, (law, arrays))
    duration, distance = law.forecast_both(arrays)
    require(
        isinstance(duration, Mixture),
        f"{type(law).__name__}.forecast must return a Mixture, not a {type(duration).__name__}",
    )
    # A law may give all trips one set of weights.
    shape = (*planned.shape, jnp.broadcast_shapes(*map(jnp.shape, duration))[-1])
    found = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (duration, distance))
    return Joint(*_in_precision_of(planned, found)), law.has_eta(arrays)


@compiled
def _corrected(planned: PerTrip, rows: PyTree, shared: PyTree) -> Corrected:
    rows, shared = _in_precision_of(planned, (rows, shared))
    return in_tiles(lambda own, model: corrected(*model, *own), rows, shared, _TILE_TRIPS)


@compiled
def _meters(
    fitted: RateTables,
    live: Live | None,
    batch: Batch,
    alone: Mixture,
    log_odds: Corrections,
) -> Meter:
    """Each trip's meter, as it was known at the quote. `alone` is by the law alone."""
    fitted, live, batch = _in_precision_of(batch.distance, (fitted, live, batch))
    pickups, first = batch.pickups, jnp.zeros(batch.distance.shape, np.int32)
    if batch.known is not None:
        meter = batch.known.meter
    elif live is not None and live.meter is not None and pickups is not None:
        card = card_known(live, pickups, batch.lead_on_clock)
        meter = live.meter.tables.meters_of(card, rate_codes(pickups))
    else:
        meter = fitted.meters_of(first, rate_codes(pickups) if pickups else {})
    assert meter is not None
    metres = pickups.distance if pickups else batch.distance
    return with_log_odds(for_quotes(meter, alone.mean, metres), log_odds)


@compiled
def _planned_or_expected(planned: PerTrip, forecast: Joint) -> PerTrip:
    return jnp.where(planned > 0, planned, forecast.marginal(DISTANCE).mean)


def forecasts(law: Law | None, batch: Batch) -> Forecast:
    """Each trip's forecast, from what was known at its quote."""
    planned, live, shared_sd, log_odds = batch.distance, live_of(law), None, Corrections()
    if law is None:
        forecast, has_eta = Joint(*batch.arrays), None
    else:
        forecast, has_eta = _law_alone(
            replace(law_alone(law), statistics=None), batch.arrays, planned
        )
    alone = forecast.duration
    if law is not None and (places := places_of(law)):
        require(batch.pickups, "this batch was encoded for a law alone; encode it again")
        assert batch.pickups is not None
        live = live and replace(live.for_quotes(), places=NO_PLACES)
        trips = described(batch.pickups, forecast, places=places)
        batch = batch._replace(pickups=trips.pickups)
        rows = trips, has_eta, batch.lead_on_clock, batch.known
        shared = law.refinement and law.refinement.correctors, live
        forecast, shared_sd, log_odds = _corrected(planned, rows, shared)
    distance = planned if forecast.distance is None else forecast.distance
    if isinstance(law, PickupLaw):
        planned = _planned_or_expected(planned, forecast)
    if law is None or law.meter is None:
        return Forecast(forecast.duration, distance, planned, shared_sd)
    meter = _meters(law.meter.tables, live, batch._replace(arrays=None), alone, log_odds)
    return Forecast(forecast.duration, Metered(distance, meter), planned, shared_sd)


def unchanged(forecast: Forecast) -> Forecast:
    """The identity, as the last stage for a caller who wants the forecast itself."""
    return forecast


def _quotes(
    duration: Mixture, distance: Distance, terms: Terms, outputs: Outputs
) -> dict[str, PerTrip]:
    duration, distance, terms = _in_precision_of(duration.means, (duration, distance, terms))
    duration, contract = terms.on(duration, distance)
    fare = expected_fare(duration, contract)
    found = {
        "mean_s": duration.mean,
        "variance_s2": duration.variance,
        "expected_fare": fare,
        "strike": jnp.broadcast_to(contract.strike, fare.shape),
    }
    formulas = {"exercise_probability": gaussian.exercise_probability}
    if outputs.greeks:
        found |= all_greeks(duration, contract)._asdict()
    else:
        formulas["premium"] = gaussian.premium
    found |= expect(duration, lambda *own: {k: x(*own) for k, x in formulas.items()}, contract)
    found = fuse_outputs(found)
    quantiles: list[PerTrip] = []
    for levels, at_level in (
        (outputs.quantiles, lambda level: quantile(duration, level).clip(0)),
        (outputs.fare_quantiles, lambda level: fare_quantile(duration, contract, level) + 0 * fare),
    ):
        quantiles += [*jax.lax.map(at_level, jnp.asarray(levels, fare.dtype))] if levels else []
    found |= dict(zip(outputs.quantile_names, quantiles, strict=True))
    if outputs.components:
        parts = [
            *duration,
            *(contract.distance if isinstance(contract.distance, Distances) else ()),
        ]
        for name, part in zip(COMPONENT_COLUMNS, parts, strict=False):
            found |= {name.format(k + 1): part[..., k] for k in range(part.shape[-1])}
    return found


def _in_cache(
    duration: Mixture, distance: Distance, terms: Terms, outputs: Outputs
) -> dict[str, PerTrip]:
    """`_quotes`, for few enough trips at a time that a meter's pieces stay in a CPU's cache."""
    if not isinstance(distance, Metered) or terms.has_tariff:
        return _quotes(duration, distance, terms, outputs)
    given = duration, distance, terms
    quoted = partial(_quotes, outputs=outputs)
    return in_tiles(lambda own, _: quoted(*own), given, (), _METERED_TILE_TRIPS)


def quotes(forecast: Forecast, terms: Terms, *, outputs: Outputs) -> dict[str, PerTrip]:
    """The numbers in a quotes table, for terms from `Terms.with_columns`."""
    given = forecast.duration, forecast.distance, terms
    # Row by row under a caller's `grad`, an invalid trip spoils no other's gradient.
    each = partial(elementwise, _quotes) if tracing(given) else compiled(_in_cache)
    found = each(*given, outputs=outputs)
    return found | {"distance_m": forecast.planned}
