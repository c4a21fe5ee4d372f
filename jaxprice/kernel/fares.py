"""The metered fare within one normal component of a trip's duration.

Under a linear tariff that fare is normal too. Under a learned `Meter` it is a mixture of normal
pieces. The component is cut into narrower normal slices, the meter is replaced in each by its
least-squares line, and each line is paired with each component of the meter's error. A formula for
a linear tariff then holds piece by piece.
"""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxprice.kernel.contract import Contract, Distances
from jaxprice.kernel.elementary import all_non_negative
from jaxprice.kernel.meter import Error, Meter, excess
from jaxprice.kernel.normal import inverse_sd_of, tail_moment
from jaxprice.kernel.shapes import PerTrip, Tensor, Term
from jaxprice.kernel.tariff import Tariff, scaled

Rest = ParamSpec("Rest")
Out = TypeVar("Out")
Tree = TypeVar("Tree")

_FARTHEST_SLICE = 3.6  # SDs from the mean
_MOST_DISTANCE_SLICES = 5
_SLICE_SD = 0.55  # of the distance between two slices; less would leave ripples in their sum


class Normal(NamedTuple):
    """A normal duration, and the contract within it."""

    mean: PerTrip
    variance: PerTrip
    contract: Contract


def is_valid(mean: PerTrip, variance: PerTrip, contract: Contract) -> Bool[Array, "*#trips"]:
    """True for each trip whose numbers are finite and within their ranges.

    A piece of a learned meter may have negative charges, so only its strike is checked here.
    `piecewise` checks the whole meter.
    """
    largest = 0.5 * float(jnp.finfo(jnp.result_type(mean)).max)  # quicker to test for than infinity
    tariff = contract.tariff
    if contract.error_variance is not None:
        return jnp.abs(contract.strike) <= largest
    charges = [tariff.typical_fare] if isinstance(tariff, Meter) else tariff
    sizes = [*charges, contract.zeta, contract.lead, jnp.abs(contract.strike), contract.metres]
    if isinstance(contract.distance, Distances):
        sizes += [contract.distance.variances, 1 - jnp.abs(contract.distance.correlations)]
    if contract.band is not None:
        sizes += [contract.strike, -contract.zeta]
    for name, size in contract.fare_terms.items():  # an infinite cap stands for none
        sizes.append(jnp.minimum(size, 1) if name == "max_payout" else size)
    # A component's own numbers come last, so that a mixture's components share the rest's check.
    return jnp.asarray(all_non_negative([*sizes, mean, variance], largest))


def fare_moments(
    mean: PerTrip, variance: PerTrip, contract: Contract
) -> tuple[PerTrip, PerTrip, PerTrip]:
    """The fare's mean and variance under a linear tariff, and its covariance with the duration."""
    tariff, distance = contract.tariff, contract.distance
    assert isinstance(tariff, Tariff)
    covariance = tariff.per_second * variance
    fare_variance = tariff.per_second * covariance
    if isinstance(distance, Distances):
        per_metre, product = tariff.per_km * 1e-3, variance * distance.variances
        cross_term = per_metre * distance.correlations * product * inverse_sd_of(product)
        fare_variance += 2 * tariff.per_second * cross_term + per_metre**2 * distance.variances
        covariance += cross_term
    if contract.error_variance is not None:
        fare_variance += contract.error_variance
    return tariff.fare(mean, contract.metres), fare_variance, covariance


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


def nearest_line(mean: PerTrip, variance: PerTrip, contract: Contract) -> Contract:
    """The contract with the linear tariff that is nearest to its meter, over this normal trip.

    By Stein's lemma, that line has the meter's mean, and the meter's mean slopes.
    """
    meter = contract.tariff
    if not isinstance(meter, Meter):
        return contract

    def bend(rate: Term, line: Tariff) -> tuple[PerTrip, PerTrip, PerTrip]:
        beyond, excess_variance, _ = fare_moments(mean, variance, contract._replace(tariff=line))
        chance, size = (
            tail_moment(beyond, excess_variance, jnp.zeros_like(excess_variance), k) for k in (0, 1)
        )
        return rate * size, rate * chance * line.per_minute, rate * chance * line.per_km

    bends = [(rate, excess(name, knot)) for name, (rate, knot) in sorted(meter.bends.items())]
    straight = meter.tariff.fare(mean, contract.metres), *meter.tariff[1:]
    bent = jax.vmap(bend)(*_stacked(bends, mean))
    reading, per_minute, per_km = (
        own + each.sum(0) for own, each in zip(straight, bent, strict=True)
    )
    base = reading - Tariff(0.0, per_minute, per_km).fare(mean, contract.metres)
    return contract._replace(tariff=Tariff(base, per_minute, per_km), error_variance=0.0)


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


def pieces(formula: Callable[..., Out], whole: Normal) -> tuple[Tensor, Out]:
    """The weight of each piece of a meter's fare, and `formula` on it, along a new first axis.

    `formula` takes a mean, a variance and a contract.
    """
    meter = whole.contract.tariff
    assert isinstance(meter, Meter)

    def in_slice(weight: Term, part: Normal) -> tuple[Tensor, Out]:
        mean, variance, contract = part._replace(contract=nearest_line(*part))
        reading = fare_moments(mean, variance, contract)[0]

        def with_error(error: Error) -> tuple[Tensor, Out]:
            growth, slope = meter.growth(mean, contract.metres, reading, error)
            base, *rates = scaled(cast(Tariff, contract.tariff), 1 + error.mean * slope)
            line = Tariff(base + error.mean * (growth - slope * reading), *rates)
            own = contract._replace(tariff=line, error_variance=(error.sd * growth) ** 2)
            share = jnp.broadcast_to(weight * error.weight, reading.shape)
            return share, formula(mean, variance, own)

        return jax.vmap(with_error)(_stacked(meter.errors_at(contract.metres), mean))

    found = _map_slices(in_slice, whole, meter.slices)
    flat: tuple[Tensor, Out] = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
    return flat


def piecewise(
    formula: Callable[Concatenate[PerTrip, PerTrip, Contract, Rest], PerTrip],
) -> Callable[Concatenate[PerTrip, PerTrip, Contract, Rest], PerTrip]:
    """Extend an expectation under a linear tariff to a `Meter`, as the sum over its `pieces`."""

    @wraps(formula)
    def extended(
        mean: PerTrip,
        variance: PerTrip,
        contract: Contract,
        /,
        *rest: Rest.args,
        **named: Rest.kwargs,
    ) -> PerTrip:
        if not isinstance(contract.tariff, Meter):
            return formula(mean, variance, contract, *rest, **named)
        parts = pieces(lambda *own: formula(*own, *rest, **named), Normal(mean, variance, contract))
        total = jax.vmap(jnp.multiply)(*parts).sum(0)
        return total * jnp.where(is_valid(mean, variance, contract), 1, jnp.nan)

    return extended
