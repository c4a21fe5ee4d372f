"""The mixture that users hold: the kernel's arrays, with methods that take any numbers."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.compute.dispatch import elementwise
from jaxprice.compute.loops import together
from jaxprice.compute.precision import in_own_precision
from jaxprice.kernel import (
    Gaussians,
    PerTrip,
    Tensor,
    Term,
    as_floats,
    as_numbers,
    crps,
    namespace,
    quantile,
    sample_durations,
    survival,
)


class Mixture(Gaussians):
    """A law of duration for each trip. The last axis runs over components; weights sum to 1.

    >>> law = Mixture([0.5, 0.5], [500.0, 700.0], [100.0, 100.0])
    >>> float(law.mean), float(law.variance)
    (600.0, 10100.0)
    """

    __slots__ = ()

    @classmethod
    def normal(cls, mean: Term, variance: Term) -> "Mixture":
        """The mixture of one component."""
        given = as_numbers(mean), as_numbers(variance)
        xp = namespace(*given)
        dtype = xp.result_type(*given, 1.0)
        means, variances = (
            x[..., None] for x in xp.broadcast_arrays(*(xp.asarray(x, dtype) for x in given))
        )
        return cls(xp.broadcast_to(xp.ones((), dtype), means.shape), means, variances)

    def survival(self, duration: Term) -> PerTrip:
        """The chance of taking at least `duration` seconds."""
        return elementwise(survival, self, duration)

    def quantile(self, level: Term) -> PerTrip:
        """The duration that a trip stays under with probability `level`; differentiable.

        A normal has no floor, so a very low quantile can be negative. Tables show those as zero.
        """
        return elementwise(quantile, self, level, join=together)

    def crps(self, observed: PerTrip) -> PerTrip:
        """The continuous ranked probability score E|T − y| − E|T − T′|/2, in seconds."""
        return elementwise(crps, self, observed)

    @in_own_precision
    def sample(
        self, key: Array, draws: int, *, mirrored: bool = False
    ) -> Float[Tensor, " draws *trips"]:
        """Durations. The same key `mirrored` gives their antithetic twins."""
        return sample_durations(
            key, Mixture(*jnp.broadcast_arrays(*map(as_floats, self))), draws, mirrored
        )
