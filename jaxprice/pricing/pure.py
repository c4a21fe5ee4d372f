"""The pass: from a model and a batch to quotes, as pure JAX functions.

    law → refinement → traffic → meter → terms, premium and Greeks

Every function of a table runs these in blocks, so no two can disagree.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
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
    fuse_outputs,
    gaussian,
    mixture,
    quantile,
)
from jaxprice.laws import (
    Coded,
    Law,
    MeterChanges,
    RecentEffects,
    Traffic,
    adjust_all,
    candidates,
    law_alone,
    locate,
    meter_changes,
    refine,
)
from jaxprice.pricing.batch import Batch
from jaxprice.pricing.terms import Terms
from jaxprice.tables import COMPONENT_COLUMNS

Tree = TypeVar("Tree")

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
    planned: PerTrip  # metres
    shared_sd: PerTrip | None = None  # see `laws.traffic.layer.Adjusted`; None with no traffic


class Outputs(NamedTuple):
    """The optional columns of a quotes table."""

    greeks: bool = False
    quantiles: tuple[float, ...] = ()
    components: bool = False

    @classmethod
    def checked(cls, greeks: bool, quantiles: Sequence[float], components: bool) -> "Outputs":
        """From a caller's keywords."""
        levels = tuple(map(float, quantiles))
        require(all(0 < level < 1 for level in levels), "quantile levels must lie between 0 and 1")
        return cls(bool(greeks), levels, bool(components))

    @property
    def quantile_names(self) -> list[str]:
        """The column for each level."""
        return [f"q{level}_s" for level in self.quantiles]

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
) -> tuple[Mixture, Distances | None, Bool[Tensor, " trips"] | None]:
    law, arrays = _in_precision_of(planned, (law, arrays))
    duration = law.forecast(arrays)
    require(
        isinstance(duration, Mixture),
        f"{type(law).__name__}.forecast must return a Mixture, not a {type(duration).__name__}",
    )
    # A law may give all trips one set of weights.
    shape = (*planned.shape, jnp.broadcast_shapes(*map(jnp.shape, duration))[-1])
    found = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape), (duration, law.forecast_distance(arrays))
    )
    duration, driven = _in_precision_of(planned, found)
    return duration, driven, law.has_eta(arrays)


@compiled
def _located(planned: PerTrip, *arguments: Any) -> PyTree:
    return locate(*_in_precision_of(planned, arguments))


@compiled
def _refined(planned: PerTrip, *arguments: Any) -> tuple[Mixture, Distances | None]:
    return refine(*_in_precision_of(planned, arguments))


@compiled
def _adjusted(planned: PerTrip, *arguments: Any) -> tuple[Mixture, Distances | None, PerTrip]:
    return adjust_all(*_in_precision_of(planned, arguments))


@compiled
def _meters(fitted: Meter, traffic: Traffic | None, batch: Batch) -> Meter:
    """Each trip's meter, as it was known at the quote."""
    fitted, traffic, batch = _in_precision_of(batch.distance, (fitted, traffic, batch))
    changes = batch.meter_changes
    if changes is None and traffic is not None and batch.pickups is not None:
        changes = meter_changes(traffic, batch.pickups, batch.lead_on_clock)
    if changes is None:
        changes = MeterChanges(jax.tree.map(lambda _: jnp.zeros_like(batch.distance), fitted), None)
    return changes.applied(fitted)


def forecasts(
    law: Law | None, batch: Batch, effects: dict[str, RecentEffects] | None = None
) -> Forecast:
    """Each trip's forecast under the traffic known at its quote. See `adjust` for `effects`."""
    planned, shared_sd, traffic = batch.distance, None, None
    if law is None:
        duration, driven = batch.arrays
    else:
        alone = replace(law_alone(law), statistics=None)
        duration, driven, has_eta = _law_alone(alone, batch.arrays, planned)
    if law is not None and (law.live or law.refinement):
        require(batch.pickups, "this batch was encoded for a law alone; encode it again")
        traffic = law.live and law.live.for_quotes(replayed=batch.evidence is not None)
        known = batch.pickups, batch.lead_on_clock, batch.evidence
    if law is not None and law.refinement is not None:
        where = _located(planned, law.refinement, traffic, *known)
        given = candidates(law.refinement, traffic), duration, driven, has_eta, batch.pickups
        duration, driven = _refined(planned, *given, *where)
    if traffic is not None:
        duration, driven, shared_sd = _adjusted(
            planned, traffic, duration, driven, has_eta, *known, effects
        )
    distance = planned if driven is None else driven
    if law is None or law.meter is None:
        return Forecast(duration, distance, planned, shared_sd)
    meters = _meters(law.meter.fitted, traffic, batch._replace(arrays=None, evidence=None))
    return Forecast(duration, Metered(distance, meters), planned, shared_sd)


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
        "exercise_probability": expect(duration, gaussian.exercise_probability, contract),
    }
    if outputs.greeks:
        found |= all_greeks(duration, contract)._asdict()
    else:
        found["premium"] = mixture.premium(duration, contract)
    found = fuse_outputs(found)
    if outputs.quantiles:
        levels = jnp.asarray(outputs.quantiles, fare.dtype)
        each = jax.lax.map(lambda level: quantile(duration, level).clip(0), levels)
        found |= dict(zip(outputs.quantile_names, each, strict=True))
    if outputs.components:
        parts = [
            *duration,
            *(contract.distance if isinstance(contract.distance, Distances) else ()),
        ]
        for name, part in zip(COMPONENT_COLUMNS, parts, strict=False):
            found |= {name.format(k + 1): part[..., k] for k in range(part.shape[-1])}
    return found


def quotes(forecast: Forecast, terms: Terms, *, outputs: Outputs) -> dict[str, PerTrip]:
    """The numbers in a quotes table, for terms from `Terms.with_columns`."""
    given = forecast.duration, forecast.distance, terms
    # Row by row under a caller's `grad`, an invalid trip spoils no other's gradient.
    each = partial(elementwise, _quotes) if tracing(given) else compiled(_quotes)
    found = each(*given, outputs=outputs)
    return found | {"distance_m": forecast.planned}
