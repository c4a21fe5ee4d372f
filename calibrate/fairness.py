"""A penalty that holds a fit to fair prices, which the best score alone does not give."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.kernel import Gaussians, PerTrip, Scalar, expect, tail_mean

STRIKES = (0.0, 1.2, 2.4)
"""In SDs above each trip's mean."""

_FIRMNESS = 10.0  # how many times its own statistical weight each condition gets


def unfairness(law: Gaussians, outcome: PerTrip, count: Scalar) -> Float[Array, ""]:
    """How far the first `count` trips' mean and premiums are from what happened, as a mean loss."""
    used, mean = jnp.arange(len(outcome)) < count, law.mean
    strikes = mean + jnp.array(STRIKES, mean.dtype)[:, None] * jnp.sqrt(law.variance)
    premiums = expect(law, lambda m, v: tail_mean(m - strikes, v + 0 * strikes, 0 * strikes))
    errors = used * jnp.vstack([outcome - mean, jnp.maximum(outcome - strikes, 0) - premiums])
    return 0.5 * _FIRMNESS * (errors.sum(1) ** 2 / ((errors**2).sum(1) + 1e-9)).sum() / count
