"""How the distance driven differs from the one planned, beside the duration's own error."""

from typing import NamedTuple

from jaxtyping import Float

from jaxprice.kernel import Distances, PerTrip, Tensor, exp_arsinh, namespace


class Detour(NamedTuple):
    """The ratio of the two distances, within each component of a `Tail`."""

    centre: Float[Tensor, ""]  # of the planned log distance
    unit: Float[Tensor, ""]  # a typical error in the ratio
    offsets: Float[Tensor, " components"]
    log_sds: Float[Tensor, " components"]
    tilts: Float[Tensor, " components"]  # whose tanh is the correlation with the duration
    slopes: Float[Tensor, "2"]  # of the mean and of the log scale, in log distance

    def around(self, planned: PerTrip) -> Distances:
        """The distribution of each trip's distance driven, in NumPy or JAX."""
        xp = namespace(planned, self.offsets)
        far = (xp.log(xp.maximum(planned, 1)) - self.centre).clip(-2.5, 2.5)[:, None]
        scale = self.unit * xp.exp(self.slopes[1] * far)
        middle = planned[:, None] * xp.exp(self.unit * self.slopes[0] * far)
        means = middle * exp_arsinh(scale * self.offsets)
        variances = (planned[:, None] * scale * xp.exp(self.log_sds)) ** 2
        return Distances(means, variances, xp.broadcast_to(xp.tanh(self.tilts), means.shape))
