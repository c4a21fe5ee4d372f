"""The fare by a learned `Meter`, as a mixture of normal pieces.

Each component of the duration is cut into narrower normal slices. The meter is replaced in each by
its least-squares line, and each line is paired with each component of the meter's error. Each fixed
fare is one more piece. A formula for a linear tariff then holds piece by piece.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.kernel.contract import Contract, Distances, NormalFare
from jaxprice.kernel.cpu import fuse_outputs
from jaxprice.kernel.elementary import total
from jaxprice.kernel.fares import Normal, fare_moments, is_valid, nearest_line
from jaxprice.kernel.meter import Meter
from jaxprice.kernel.normal import inverse_sd_of
from jaxprice.kernel.shapes import PerTrip, Tensor, Term

Out = TypeVar("Out")
Tree = TypeVar("Tree")
Weighted = Sequence[tuple[Term, Normal]]
"""The components of a trip's duration, each with its weight."""

_FARTHEST_SLICE = 3.6  # SDs from the mean
_MOST_DISTANCE_SLICES = 5
_SLICE_SD = 0.55  # of the distance between two slices; less would leave ripples in their sum
_FEW_PIECES = 32  # up to which their sum is written out


class Pieces(NamedTuple):
    """Some normal pieces of the fare, along a first axis."""

    weight: Float[Tensor, "pieces ..."]
    mean: Float[Tensor, "pieces ..."]  # of the duration
    variance: Float[Tensor, "pieces ..."]
    fare: NormalFare

    def map(self, formula: Callable[[PerTrip, PerTrip, Contract], Out], contract: Contract) -> Out:
        """A formula on each, times its weight."""

        def one(piece: Pieces) -> Out:
            found = formula(piece.mean, piece.variance, contract._replace(tariff=piece.fare))
            return jax.tree.map(lambda x: piece.weight * x, found)

        return jax.vmap(one)(self)


def _given_score(whole: Normal, with_duration: Term, with_distance: Term, score: Term) -> Normal:
    """The trip's distribution, conditional on the value `score` of a standard normal variable.

    That variable has the correlations `with_duration` and `with_distance` with the trip.
    """
    mean, variance, contract = whole
    if isinstance(contract.distance, Distances):
        metres, distance_variance, correlation = contract.distance
        left = (1 - with_duration**2) * (1 - with_distance**2)
        distance = Distances(
            metres + distance_variance * inverse_sd_of(distance_variance) * with_distance * score,
            distance_variance * (1 - with_distance**2),
            (correlation - with_duration * with_distance) / jnp.sqrt(left),
        )
        contract = contract._replace(distance=distance)
    shift = variance * inverse_sd_of(variance) * with_duration * score
    return Normal(mean + shift, variance * (1 - with_duration**2), contract)


def _stacked(records: Sequence[Tree], like: PerTrip) -> Tree:
    """Stack records along a new first axis, so that a formula mapped over them compiles once."""

    def stack(*each: Term) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*each)).astype(jnp.result_type(like))

    found: Tree = jax.tree.map(stack, *records)
    return found


@cache
def _slices(count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Split a standard normal into `count` narrower ones that keep its mean and variance.

    The results are their weights, their scores, and the correlation to give `_given_score`.
    """
    if count == 1:
        return np.ones(1), np.zeros(1), 0.0
    scores, step = np.linspace(-1, 1, count, retstep=True)
    reach = min(count**0.5, _FARTHEST_SLICE)
    weights = np.exp(-0.5 * (reach * scores) ** 2)
    weights /= weights.sum()
    between = weights @ scores**2
    correlation = (between / (between + (_SLICE_SD * step) ** 2)) ** 0.5
    return weights, scores / between**0.5, float(correlation)


def _map_slices(function: Callable[[Term, Normal], Out], whole: Normal, count: int) -> Out:
    """`function(weight, slice)` for each slice of a normal trip, along a new first axis."""
    distance, dtype = whole.contract.distance, jnp.result_type(whole.mean)
    uncertain = isinstance(distance, Distances)
    weights, scores, along = _slices(count)
    other_weights, other_scores, across = _slices(
        min(count, _MOST_DISTANCE_SLICES) if uncertain else 1
    )

    def one(weight: Term, score: Term, other_score: Term) -> Out:
        own = distance.correlations if isinstance(distance, Distances) else 0.0
        part = _given_score(whole, along, along * own, score)
        if isinstance(part.contract.distance, Distances):  # for what the duration leaves open
            free = 1 - part.contract.distance.correlations**2
            part = _given_score(part, 0.0, across * free * inverse_sd_of(free), other_score)
        return function(weight, part)

    grid = np.outer(weights, other_weights), *np.meshgrid(scores, other_scores, indexing="ij")
    return jax.vmap(one)(*(jnp.asarray(x.ravel(), dtype) for x in grid))


def _in_slice(weight: Term, part: Normal) -> list[Pieces]:
    """A piece for each component of the meter's error."""
    meter, metres = part.contract.tariff, part.contract.metres
    assert isinstance(meter, Meter)
    line = fare_moments(part.mean, part.variance, nearest_line(*part))
    reading, variance, covariance = fuse_outputs(_alike(line))
    found = []
    for error in meter.errors_at(metres):
        growth, slope = meter.growth(part.mean, metres, reading, error)
        stretch = 1 + error.mean * slope
        spread = stretch**2 * variance + (error.sd * growth) ** 2
        fare = NormalFare(reading + error.mean * growth, spread, stretch * covariance)
        share = jnp.asarray(weight * meter.chance * error.weight)
        found.append(_alike(Pieces(share, part.mean, part.variance, fuse_outputs(_alike(fare)))))
    return found


def _alike(tree: Tree) -> Tree:
    """With all its leaves broadcast to one shape."""
    leaves, structure = jax.tree.flatten(tree)
    found: Tree = jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves))
    return found


def metered_pieces(parts: Weighted) -> list[Pieces]:
    """For each component of the meter's error, a piece for each slice of each component."""
    first = parts[0][1]
    contract, meter = first.contract, first.contract.tariff
    assert isinstance(meter, Meter)
    uncertain = isinstance(contract.distance, Distances)

    def in_component(part: tuple[Term, PerTrip, PerTrip, Any]) -> list[Pieces]:
        weight, mean, variance, own = part
        whole = Normal(mean, variance, contract._replace(distance=own or contract.distance))
        return _map_slices(lambda share, x: _in_slice(weight * share, x), whole, meter.slices)

    each = [(w, x.mean, x.variance, x.contract.distance if uncertain else None) for w, x in parts]
    found = jax.vmap(in_component)(_stacked(each, first.mean))
    flat: list[Pieces] = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
    return flat


def fixed_pieces(parts: Weighted, like: PerTrip) -> Pieces:
    """A piece for each fixed fare. They are discounted as if the duration were its mean."""
    meter = parts[0][1].contract.tariff
    assert isinstance(meter, Meter)
    seconds, zero = total(weight * x.mean for weight, x in parts), jnp.zeros_like(like)
    each = [
        Pieces(
            zero + meter.chance * odds,
            seconds + zero,
            zero,
            NormalFare(mean + zero, sd**2 + zero, zero),
        )
        for _, (odds, mean, sd) in sorted(meter.fixed.items())
    ]
    return _stacked(each, like)


def all_pieces(parts: Weighted) -> list[Pieces]:
    """The `metered_pieces`, and then any `fixed_pieces`."""
    found, meter = metered_pieces(parts), parts[0][1].contract.tariff
    assert isinstance(meter, Meter)
    return [*found, fixed_pieces(parts, found[0].weight[0])] if meter.fixed else found


def _sum(pieces: Float[Array, "pieces ..."]) -> Tensor:
    return total(jnp.unstack(pieces)) if len(pieces) <= _FEW_PIECES else pieces.sum(0)


def piecewise(formula: Callable[[PerTrip, PerTrip, Contract], Out], parts: Weighted) -> Out:
    """The mean of a formula for a linear tariff, over all the pieces of a meter's fare."""
    contract = parts[0][1].contract
    by_size: dict[int, list[Out]] = {}
    for pieces in all_pieces(parts):
        by_size.setdefault(len(pieces.weight), []).append(pieces.map(formula, contract))
    terms = [fuse_outputs(jax.tree.map(lambda *x: total(x), *own)) for own in by_size.values()]
    valid = reduce(jnp.logical_and, (is_valid(*x) for _, x in parts))
    found: Out = jax.tree.map(lambda *x: total(map(_sum, x)) * jnp.where(valid, 1, jnp.nan), *terms)
    return found
