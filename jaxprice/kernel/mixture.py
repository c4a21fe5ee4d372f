"""Gaussian mixtures over a trip's duration, and the weighted sum that prices them."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxprice.kernel import gaussian
from jaxprice.kernel.contract import Contract, Distance, Distances, unmetered
from jaxprice.kernel.elementary import all_non_negative, total
from jaxprice.kernel.fares import Normal, fare_moments
from jaxprice.kernel.meter import Meter
from jaxprice.kernel.normal import inverse_sd_of, tail_mean
from jaxprice.kernel.numbers import as_floats, namespace
from jaxprice.kernel.pieces import Weighted, all_pieces, piecewise
from jaxprice.kernel.shapes import PerComponent, PerTrip, Tensor, Term
from jaxprice.kernel.tariff import Tariff

Out = TypeVar("Out")
Component = tuple[PerTrip, PerTrip, PerTrip]  # weight, mean, variance


_WEIGHT_ERROR = 0.004  # in their sum; half precision rounds by this much


def weighted(parts: list[Component], contract: Contract) -> Weighted:
    """Each component's weight, and the component with its part of a contract."""
    return [(x[0], Normal(*x[1:], contract.component(k))) for k, x in enumerate(parts)]


def weighted_sum(parts: list[Component], kernel: Callable[..., Out], *terms: object) -> Out:
    """Σ weight · kernel(mean, variance, *terms), with each component's part of a contract.

    A contract comes first among the terms. If it has a meter, the sum is over the fare's pieces.
    """
    if terms and isinstance(terms[0], Contract):
        each, terms = weighted(parts, terms[0]), terms[1:]
        if isinstance(each[0][1].contract.tariff, Meter):
            return piecewise(lambda *piece: kernel(*piece, *terms), each)
        values = [kernel(*own, *terms) for _, own in each]
    else:
        values = [kernel(mean, variance, *terms) for _, mean, variance in parts]
    weights = [weight for weight, *_ in parts]
    found: Out = jax.tree.map(lambda *x: total(map(operator.mul, weights, x)), *values)
    return found


def moments(parts: list[Component]) -> tuple[PerTrip, PerTrip]:
    """A mixture's mean and variance."""
    middle = weighted_sum(parts, lambda mean, _: mean)
    return middle, weighted_sum(parts, lambda mean, variance: variance + (mean - middle) ** 2)


class Gaussians(NamedTuple):
    """The arrays of a `jaxprice.Mixture`. The last axis runs over components; weights sum to 1."""

    weights: PerComponent
    means: PerComponent  # seconds
    variances: PerComponent  # seconds²

    @property
    def mean(self) -> PerTrip:
        """The expected duration in seconds, `[*trips]`."""
        return expect(self, lambda mean, _: mean)

    @property
    def variance(self) -> PerTrip:
        """The duration's variance in seconds², `[*trips]`."""
        return moments(components(self))[1]


Same = TypeVar("Same", bound=Gaussians)


def components(forecast: Gaussians) -> list[Component]:
    """The (weight, mean, variance) of each component. An invalid mixture gets a NaN weight."""
    fields = [as_floats(x) for x in forecast]
    size = max(x.shape[-1] for x in fields)
    weights, means, variances = (
        [*namespace(x).unstack(x, axis=-1)] * (1 if x.shape[-1] > 1 else size) for x in fields
    )
    whole = total(weights)
    valid = (whole > 1 - _WEIGHT_ERROR) & (whole < 1 + _WEIGHT_ERROR)
    valid = valid & all_non_negative([*weights, *variances])
    weights[0] = namespace(*fields).where(valid, weights[0], math.nan)
    return list(zip(weights, means, variances, strict=True))


def expect(forecast: Gaussians, kernel: Callable[..., Out], *terms: object) -> Out:
    """The mean of `kernel(mean, variance, *terms)` over components."""
    return weighted_sum(components(forecast), kernel, *terms)


def premium(forecast: Gaussians, contract: Contract) -> PerTrip:
    """The premium under a mixture."""
    return expect(forecast, gaussian.premium, contract)


def mean_deviation(forecast: Gaussians) -> PerTrip:
    """E|T − E[T]|, to which the premium at the expected fare is proportional."""
    return 2 * expect(forecast, lambda m, v: tail_mean(m - forecast.mean, v, jnp.zeros_like(v)))


def slowed(forecast: Same, factor: Term) -> Same:
    """The distribution of the duration times `factor`."""
    each = namespace(factor, forecast.means).asarray(factor)[..., None]
    return forecast._replace(means=forecast.means * each, variances=forecast.variances * each**2)


def sample_durations(
    key: Array, forecast: Gaussians, draws: int, mirrored: bool
) -> Float[Array, " draws *trips"]:
    """Draw durations in seconds. They are NaN for an invalid mixture."""
    uniform, score, _ = _noise(key, forecast, draws, mirrored)
    mean, variance = (_pick(forecast, uniform, x) for x in (forecast.means, forecast.variances))
    return _normal(mean, variance, score + 0 * forecast.mean[None])


def _variates(
    sample: Callable[..., Array], key: Array, shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """`sample(key, shape, dtype)`. A TPU cannot make a float64 from random bits, so it widens."""
    return jax.lax.platform_dependent(
        key,
        tpu=lambda key: sample(key, shape, jnp.float32).astype(dtype),
        default=lambda key: sample(key, shape, dtype),
    )


def _noise(
    key: Array, forecast: Gaussians, draws: int, mirrored: bool
) -> tuple[Array, Array, Array]:
    """The uniform, and the normals for the duration and the distance, that `trip_at` takes."""
    component_key, duration_key = jax.random.split(key)
    shape, dtype = (draws, *forecast.weights.shape[:-1]), jnp.result_type(forecast.means)
    normals = (
        _variates(jax.random.normal, x, shape, dtype)
        for x in (duration_key, jax.random.fold_in(key, 2))
    )
    duration, distance = (-x if mirrored else x for x in normals)
    return _variates(jax.random.uniform, component_key, shape, dtype), duration, distance


def _normal(mean: Tensor, variance: Tensor, score: Tensor) -> Array:
    return jnp.asarray(mean + variance * inverse_sd_of(variance) * score)


def _pick(forecast: Gaussians, uniform: Tensor, values: PerComponent) -> Array:
    """For each uniform number, the entry of `values` for the component that it selects."""
    values, passed = jnp.broadcast_to(values, forecast.weights.shape), jnp.zeros_like(uniform)
    found = jnp.broadcast_to(values[..., 0], uniform.shape)
    for k in range(1, values.shape[-1]):
        passed += jnp.broadcast_to(forecast.weights[..., k - 1], uniform.shape)
        found = jnp.where(uniform >= passed, jnp.broadcast_to(values[..., k], found.shape), found)
    return found


def trip_at(
    forecast: Gaussians,
    contract: Contract,
    uniform: Tensor,
    score_of: Callable[[Tensor, Tensor], Tensor],
    distance_score: Tensor,
    error_noise: Callable[[], tuple[Tensor, Tensor]],
) -> tuple[Array, Contract]:
    """The duration that some random numbers stand for, and the contract with the distance driven.

    Args:
        uniform: chooses the component.
        score_of: from that component's mean and variance to the duration's normal score in it.
        distance_score: a normal for the part of the distance that the duration does not decide.
        error_noise: gives a uniform and a normal for the error of a `Meter`, if there is one.
    """
    mean, variance = (_pick(forecast, uniform, x) for x in (forecast.means, forecast.variances))
    score = score_of(mean, variance)
    if isinstance(contract.distance, Distances):
        metres, distance_variance, correlation = (
            _pick(forecast, uniform, x) for x in contract.distance
        )
        joint_score = correlation * score + jnp.sqrt(1 - correlation**2) * distance_score
        contract = contract._replace(distance=_normal(metres, distance_variance, joint_score))
    if isinstance(contract.tariff, Meter):
        contract = contract._replace(tariff=contract.tariff.drawn(contract.metres, *error_noise()))
    return _normal(mean, variance, score), contract


def draw_trips(
    key: Array, forecast: Gaussians, contract: Contract, draws: int, *, mirrored: bool = False
) -> tuple[Float[Tensor, " draws *trips"], Contract]:
    """The durations that `sample_durations` gives, and the contract with the distances driven."""
    uniform, score, distance_score = _noise(key, forecast, draws, mirrored)

    def error_noise() -> tuple[Array, Array]:
        return _noise(jax.random.fold_in(key, 3), forecast, draws, mirrored)[:2]

    return trip_at(
        forecast,
        contract,
        uniform,
        lambda *_: score + 0 * forecast.mean[None],
        distance_score,
        error_noise,
    )


def draw_payouts(
    key: Array, forecast: Gaussians, contract: Contract, draws: int
) -> Float[Tensor, " draws *trips"]:
    """Discounted payouts on simulated trips."""
    return gaussian.payout(*draw_trips(key, forecast, contract, draws))


def mean_distance(forecast: Gaussians, distance: Distance) -> Term:
    """The metres expected."""
    own = unmetered(distance)
    return (forecast.weights * own.means).sum(-1) if isinstance(own, Distances) else own


def _above_minimum(mean: PerTrip, variance: PerTrip, contract: Contract) -> PerTrip:
    """The mean of the fare less any minimum."""
    fare, fare_variance, _ = fare_moments(mean, variance, contract)
    if contract.minimum_fare is None:
        return fare
    return tail_mean(fare - contract.minimum_fare, fare_variance, jnp.zeros_like(fare_variance))


def expected_fare(forecast: Gaussians, contract: Contract) -> PerTrip:
    """The mean of the fare, with any minimum, undiscounted."""
    if contract.minimum_fare is not None:
        # In this form no rounding can take it under the minimum, where a guarantee always pays.
        return contract.minimum_fare + expect(forecast, _above_minimum, contract)
    if not isinstance(contract.tariff, Tariff):
        fare = expect(forecast, _above_minimum, contract)
        # A meter can turn negative far beyond the trips that it learned from.
        return fare * jnp.where(fare < 0, jnp.nan, 1)
    return contract.tariff.fare(forecast.mean, mean_distance(forecast, contract.distance))


def metered_fare(forecast: Gaussians, contract: Contract) -> Gaussians:
    """The fare's distribution before any minimum. A `Meter` gives a component for each piece."""
    parts = weighted(components(forecast), contract)
    if not isinstance(contract.tariff, Meter):
        each = zip(*(fare_moments(*part)[:2] for _, part in parts), strict=True)
        return Gaussians(forecast.weights, *(jnp.stack(jnp.broadcast_arrays(*x), -1) for x in each))
    found = zip(*((x.weight, *x.fare[:2]) for x in all_pieces(parts)), strict=True)
    return Gaussians(*(jnp.moveaxis(jnp.concatenate(x), 0, -1) for x in found))
