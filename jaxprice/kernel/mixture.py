"""Gaussian mixtures over a trip's duration, and the weighted sum that prices them."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.kernel import gaussian
from jaxprice.kernel.contract import Contract, Distance, Distances
from jaxprice.kernel.dtypes import in_own_precision, namespace
from jaxprice.kernel.normal import precision, standardise, tail, tail_mean
from jaxprice.kernel.roots import falling_root
from jaxprice.kernel.shapes import PerComponent, PerTrip, Tensor, Term

Component = tuple[PerTrip, PerTrip, PerTrip]  # weight, mean, variance


def weighted_sum(parts: list[Component], kernel: Callable[..., PerTrip], *terms: object) -> PerTrip:
    """Σ weight · kernel(mean, variance, *terms), with each component's part of a contract."""
    summands = (
        weight
        * kernel(mean, var, *(x.component(k) if isinstance(x, Contract) else x for x in terms))
        for k, (weight, mean, var) in enumerate(parts)
    )
    return reduce(operator.add, summands)


class Mixture(NamedTuple):
    """A law of duration for each trip. The last axis runs over components; weights sum to 1.

    >>> import numpy as np
    >>> law = Mixture(np.array([0.5, 0.5]), np.array([500.0, 700.0]), np.array([100.0, 100.0]))
    >>> float(law.mean), float(law.variance)
    (600.0, 10100.0)
    """

    weights: PerComponent
    means: PerComponent  # seconds
    variances: PerComponent  # seconds²

    @classmethod
    def normal(cls, mean: Term, variance: Term) -> "Mixture":
        """The mixture of one component."""
        xp = namespace(mean, variance)
        means, variances = (
            x[..., None] for x in xp.broadcast_arrays(xp.asarray(mean), xp.asarray(variance))
        )
        return cls(xp.broadcast_to(xp.ones((), means.dtype), means.shape), means, variances)

    @property
    def mean(self) -> PerTrip:
        """E[T]."""
        return (self.weights * self.means).sum(-1)

    @property
    def variance(self) -> PerTrip:
        """Var[T]."""
        between = (self.means - self.mean[..., None]) ** 2
        return (self.weights * (self.variances + between)).sum(-1)

    @in_own_precision
    def survival(self, duration: Term) -> PerTrip:
        """The chance of taking at least `duration` seconds."""
        return expect(self, lambda m, v: tail(standardise(duration - m, precision(v)))[0])

    @in_own_precision
    def quantile(self, level: Term) -> PerTrip:
        """The duration that a trip stays under with probability `level`; differentiable."""
        # Work in the nearer tail, where probabilities keep their relative accuracy.
        level = jnp.asarray(level, jnp.result_type(self.means))
        side = jnp.where(level < 0.5, -1, 1).astype(level.dtype)
        beyond = jnp.where(level < 0.5, level, 1 - level)
        flipped = self._replace(means=side[..., None] * self.means)
        score = -jax.scipy.special.ndtri(beyond)[..., None]
        own = flipped.means + score * self.variances * precision(self.variances)
        if self.weights.shape[-1] == 1:
            return side * own[..., 0]
        low, high = jax.lax.stop_gradient((own.min(-1), own.max(-1)))
        return side * falling_root(flipped.survival, beyond, low, high, 0.5 * (low + high))

    @in_own_precision
    def crps(self, observed: PerTrip) -> PerTrip:
        """The continuous ranked probability score E|T − y| − E|T − T′|/2, in seconds."""

        def size(mean: PerTrip, variance: PerTrip) -> PerTrip:
            return 2 * tail_mean(mean, variance, jnp.zeros_like(variance)) - mean

        weights, means, variances = (jnp.moveaxis(jnp.asarray(x), -1, 0) for x in self)
        pairs = size(means[:, None] - means[None], variances[:, None] + variances[None])
        misses = size(means - jnp.asarray(observed)[None], variances)
        return (weights * (misses - 0.5 * (weights[None] * pairs).sum(1))).sum(0)

    @in_own_precision
    def sample(self, key: Array, draws: int, *, mirrored: bool = False) -> PerTrip:
        """Durations, `[draws, *trips]`. The same key `mirrored` gives their antithetic twins."""
        pick, score = _draw(key, self, draws, mirrored)
        return _normal(pick(self.means), pick(self.variances), score)


def components(law: Mixture) -> list[Component]:
    """Each component by itself."""
    size = law.weights.shape[-1]
    return [(law.weights[..., k], law.means[..., k], law.variances[..., k]) for k in range(size)]


def expect(law: Mixture, kernel: Callable[..., PerTrip], *terms: object) -> PerTrip:
    """The mean of `kernel(mean, variance, *terms)` over components."""
    return weighted_sum(components(law), kernel, *terms)


def premium(law: Mixture, contract: Contract) -> PerTrip:
    """The premium under a mixture."""
    return expect(law, gaussian.premium, contract)


def mean_deviation(law: Mixture) -> PerTrip:
    """E|T − E[T]|, to which the premium at the expected fare is proportional."""
    return 2 * expect(law, lambda m, v: tail_mean(m - law.mean, v, jnp.zeros_like(v)))


def slowed(law: Mixture, factor: Term) -> Mixture:
    """The law of the duration times `factor`."""
    each = namespace(factor, law.means).asarray(factor)[..., None]
    return Mixture(law.weights, law.means * each, law.variances * each**2)


def slowing_slope(law: Mixture, contract: Contract) -> PerTrip:
    """Each premium's derivative in the logarithm of its trip's duration, from one reverse pass."""
    ones = jnp.ones_like(jax.eval_shape(premium, law, contract))
    return jax.grad(lambda factor: premium(slowed(law, factor), contract).sum())(ones)


def _draw(
    key: Array, law: Mixture, draws: int, mirrored: bool
) -> tuple[Callable[[PerComponent], Array], Array]:
    """A way to pick each draw's component out of an array, and the draw's score within that."""
    choose, spread = jax.random.split(key)
    shape, dtype = (draws, *law.weights.shape[:-1]), jnp.result_type(law.means)
    passed = jax.random.uniform(choose, (*shape, 1), dtype) >= law.weights.cumsum(-1)[None]
    component = passed[..., :-1].sum(-1, keepdims=True)
    score = jax.random.normal(spread, shape, dtype)

    def pick(x: PerComponent) -> Array:
        return jnp.take_along_axis(jnp.broadcast_to(x, law.weights.shape)[None], component, -1)[
            ..., 0
        ]

    return pick, -score if mirrored else score


def _normal(mean: Array, variance: Array, score: Array) -> Array:
    return mean + variance * precision(variance) * score


def draw_trips(
    key: Array, law: Mixture, contract: Contract, draws: int, *, mirrored: bool = False
) -> tuple[Float[Tensor, " draws *trips"], Contract]:
    """The durations that `Mixture.sample` draws, and the contract with the distances driven."""
    pick, score = _draw(key, law, draws, mirrored)
    if isinstance(contract.distance, Distances):
        mean, variance, correlation = map(pick, contract.distance)
        own = jax.random.normal(jax.random.fold_in(key, 2), score.shape, score.dtype)
        own = correlation * score + jnp.sqrt(1 - correlation**2) * (-own if mirrored else own)
        contract = contract._replace(distance=_normal(mean, variance, own))
    return _normal(pick(law.means), pick(law.variances), score), contract


def draw_payouts(
    key: Array, law: Mixture, contract: Contract, draws: int
) -> Float[Tensor, " draws *trips"]:
    """Discounted payouts on simulated trips."""
    return gaussian.payout(*draw_trips(key, law, contract, draws))


def mean_distance(law: Mixture, distance: Distance) -> Term:
    """The metres expected."""
    return (law.weights * distance.means).sum(-1) if isinstance(distance, Distances) else distance


def expected_fare(law: Mixture, contract: Contract) -> PerTrip:
    """The mean of the fare, with any minimum, undiscounted."""

    def top_up(mean: PerTrip, variance: PerTrip, own: Contract, minimum: Term) -> PerTrip:
        return gaussian.shortfall(*gaussian.metered(mean, variance, own)[:2], minimum)

    fare = contract.tariff.fare(law.mean, mean_distance(law, contract.distance))
    return (
        fare
        if contract.minimum_fare is None
        else fare + expect(law, top_up, contract, contract.minimum_fare)
    )


def metered_fare(law: Mixture, contract: Contract) -> Mixture:
    """The law of the meter's reading."""
    parts = [
        gaussian.metered(mean, var, contract.component(k))[:2]
        for k, (_, mean, var) in enumerate(components(law))
    ]
    means, variances = (jnp.stack(jnp.broadcast_arrays(*x), -1) for x in zip(*parts, strict=True))
    return Mixture(law.weights, means, variances)
