"""The mixture that users hold: the kernel's arrays, with methods that take any numbers."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.arrays.dispatch import elementwise
from jaxprice.arrays.precision import in_own_precision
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
    """The distribution of each trip's duration, as a mixture of normals.

    It is a named tuple, and so a pytree.

    Attributes:
        weights: `[*trips, components]`, which sum to 1 over the components.
        means: seconds, `[*trips, components]`.
        variances: seconds², `[*trips, components]`.

    Examples:
        >>> duration = Mixture([0.5, 0.5], [500.0, 700.0], [100.0, 100.0])
        >>> float(duration.mean), float(duration.variance)
        (600.0, 10100.0)
    """

    __slots__ = ()

    @classmethod
    def normal(cls, mean: Term, variance: Term) -> "Mixture":
        """A normal distribution, as a mixture of one component.

        Args:
            mean: the expected duration in seconds, `[*trips]`.
            variance: the duration's variance in seconds², `[*trips]`.

        Returns:
            A mixture of `[*trips, 1]`.
        """
        given = as_numbers(mean), as_numbers(variance)
        xp = namespace(*given)
        dtype = xp.result_type(*given, 1.0)
        means, variances = (
            x[..., None] for x in xp.broadcast_arrays(*(xp.asarray(x, dtype) for x in given))
        )
        return cls(xp.broadcast_to(xp.ones((), dtype), means.shape), means, variances)

    def survival(self, duration: Term) -> PerTrip:
        """The chance of taking at least so long.

        Args:
            duration: seconds, `[*trips]`.

        Returns:
            Probabilities, `[*trips]`.
        """
        return elementwise(survival, self, duration)

    def quantile(self, level: Term) -> PerTrip:
        """The duration that a trip stays under with some probability. It is differentiable.

        A normal has no floor, so a very low quantile can be negative. Tables show those as zero.

        Args:
            level: the probability, between 0 and 1.

        Returns:
            Seconds, `[*trips]`.
        """
        return elementwise(quantile, self, level)

    def crps(self, observed: PerTrip) -> PerTrip:
        """The continuous ranked probability score E|T − y| − E|T − T′|/2. Lower is better.

        Args:
            observed: the seconds that each trip took (y), `[*trips]`.

        Returns:
            The score in seconds, `[*trips]`.
        """
        return elementwise(crps, self, observed)

    @in_own_precision
    def sample(
        self, key: Array, draws: int, *, mirrored: bool = False
    ) -> Float[Tensor, " draws *trips"]:
        """Draw durations.

        Args:
            key: a JAX random key.
            draws: how many to draw for each trip.
            mirrored: give the antithetic twins of the draws that this key would give.

        Returns:
            Seconds, `[draws, *trips]`.
        """
        return sample_durations(
            key, Mixture(*jnp.broadcast_arrays(*map(as_floats, self))), draws, mirrored
        )
