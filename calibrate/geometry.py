"""Place zones as points, from the distances between those pairs that have had trips."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int

from jaxprice.compute import HOST, compiled, pad, padded_size
from jaxprice.kernel import Tensor, exp, log
from jaxprice.laws import DIMENSIONS

_STEPS, _RATE = 500, 0.08
_MOST_PAIRS = 1 << 15
_MISFIT = 0.15  # the error in a pair's log distance beyond which its pull stops growing
_RADIUS, _RADIUS_SD = 0.15, 0.7  # a typical zone's over a typical pair's distance, and its log's SD
_SPREAD = 3.0  # of the points, likewise


class Spans(NamedTuple):
    """The distances between some pairs of zones."""

    first: Int[Tensor, " pairs"]
    last: Int[Tensor, " pairs"]
    log_distance: Float[Tensor, " pairs"]
    weight: Float[Tensor, " pairs"]  # from 0 to 1


def _loss(zones: Float[Tensor, "zones columns"], spans: Spans) -> Tensor:
    points, log_radius = zones[:, :-1], zones[:, -1]
    rows = jnp.concatenate([points, _RADIUS**2 * exp(2 * log_radius[:, None])], 1)
    first, last = rows[spans.first], rows[spans.last]
    squared = ((first - last)[:, :-1] ** 2).sum(1) + first[:, -1] + last[:, -1]
    error = (0.5 * log(squared) - spans.log_distance) / _MISFIT
    prior = 0.5 * ((points / _SPREAD) ** 2).sum() + 0.5 * ((log_radius / _RADIUS_SD) ** 2).sum()
    return (spans.weight * jnp.sqrt(1 + error**2)).sum() + prior


@compiled
def _descended(start: Float[Tensor, "zones columns"], spans: Spans) -> Tensor:
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))

    def step(_: int, carry: tuple[Tensor, optax.OptState]) -> tuple[Tensor, optax.OptState]:
        move, state = optimizer.update(jax.grad(_loss)(carry[0], spans), carry[1])
        return carry[0] + move, state

    found: Tensor = jax.lax.fori_loop(0, _STEPS, step, (start, optimizer.init(start)))[0]
    return found


def _fewer(spans: Spans, zones: int) -> Spans:
    """At most so many pairs. Those of zones that have few come first."""
    degree = np.bincount(np.append(spans.first, spans.last), np.tile(spans.weight, 2), zones)
    luck = np.random.default_rng(0).random(len(spans.first))
    kept = np.argsort(luck * np.minimum(degree[spans.first], degree[spans.last]))[:_MOST_PAIRS]
    return Spans(*(x[np.sort(kept)] for x in spans))


def zones_as_points(
    spans: Spans, zones: int
) -> tuple[Float[np.ndarray, "zones dimensions"], Float[np.ndarray, " zones"]]:
    """Each zone's point and its squared radius, in metres.

    Two zones are √(the squared distance between their points + both squared radii) apart. A zone
    with no trips could be anywhere, so it is as large as the city.
    """
    spans = _fewer(spans, zones)
    placed = np.isin(np.arange(zones), spans[:2])
    count, size = len(spans.first), padded_size(len(spans.first), 1024, 2)
    unit = spans.weight @ spans.log_distance / (spans.weight.sum() + 1e-30)
    spans = Spans(*(pad(x, size) for x in spans._replace(log_distance=spans.log_distance - unit)))
    spans = spans._replace(weight=spans.weight * (np.arange(size) < count))
    shape = padded_size(zones, 64, 2), DIMENSIONS + 1
    start = 0.1 * np.random.default_rng(0).standard_normal(shape)
    in_32_bits = jax.tree.map(lambda x: x.astype(x.dtype.kind + "4"), (start, spans))
    with HOST.scope():
        found = np.array(_descended(*in_32_bits), float)[:zones]
    points, radius_squared = (
        found[:, :-1] * np.exp(unit),
        (_RADIUS * np.exp(unit + found[:, -1])) ** 2,
    )
    if placed.any():
        points[~placed] = points[placed].mean(0)
        radius_squared[~placed] = points[placed].var(0).sum() + radius_squared[placed].mean()
    return points, radius_squared
