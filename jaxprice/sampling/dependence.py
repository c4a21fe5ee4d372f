"""Correlated normals along a route, one step at a time, so that cost is linear in its length.

Normals with correlation 2·sin(π·ρ/6) have rank correlation ρ. Full dependence asks for
ρ = ξ^lag, and gets it from a short autoregression. First and second order cut that off after one
or two lags, which makes them moving averages.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.errors import require
from jaxprice.kernel import Tensor, namespace

Dependence = Literal["full", "first", "second", "none"]
LAGS = {"none": 0, "first": 1, "second": 2}
ERROR = 1e-4
"""The most that the autoregression may miss any correlation by. It takes 10⁸ draws to see."""

_LONGEST = 128
_STEADY_STEPS = 64  # steps after which a moving average's weights no longer change


def normal_correlations(correlation: Float[Tensor, ""], lags: int) -> Float[Tensor, " lags_from_0"]:
    """The Pearson correlations of normals whose rank correlations are ξ⁰ to ξ^lags."""
    xp = namespace(correlation)
    powers = xp.cumprod(xp.concatenate([xp.ones(1, correlation.dtype), xp.full(lags, correlation)]))
    return 2 * xp.sin(np.pi / 6 * powers)


def memory(correlation: float, dependence: str) -> int:
    """How many past values the recursion needs. Refuses a ξ that gives no valid correlation."""
    require(dependence in ("full", *LAGS), "dependence must be full, first, second or none")
    require(-1 < correlation < 1, f"the correlation must lie between -1 and 1, not {correlation}")
    wanted = normal_correlations(np.asarray(correlation, float), 8 * _LONGEST)
    if dependence != "full":
        lags = np.arange(1, LAGS[dependence] + 1)
        spectrum = 1 + 2 * np.cos(np.linspace(0, np.pi, 1001)[:, None] * lags) @ wanted[lags]
        require(
            spectrum.min() >= 0,
            f"{dependence}-order dependence is not a valid correlation at ξ = {correlation:.3g}; "
            "use full dependence or a smaller ξ",
        )
        return len(lags)
    for order in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, _LONGEST):
        lags = np.arange(order)
        weights = np.linalg.solve(wanted[np.abs(lags[:, None] - lags)], wanted[1 : order + 1])
        implied = wanted.copy()
        for lag in range(order + 1, len(wanted)):
            implied[lag] = weights @ implied[lag - 1 - lags]
        if np.abs(implied - wanted).max() < ERROR:
            break
    return order


class Step(NamedTuple):
    """zᵢ = weights · history + scale · εᵢ. History holds past z, or past ε for a moving average."""

    weights: Tensor  # [memory]
    scale: Tensor
    history_covariance: Tensor  # [memory] the covariance of zᵢ with the history after it

    def predict(self, history: tuple[Tensor, ...]) -> Tensor:
        """The part of zᵢ that is already known."""
        return sum((self.weights[lag] * past for lag, past in enumerate(history)), 0 * self.scale)


def steps(correlation: Tensor, dependence: str, order: int) -> Step:
    """The recursion's coefficients for a route's first edges. Later edges repeat the last row.

    The first rows differ so that the sequence starts in its stationary distribution.
    """
    size = order + 1 if dependence == "full" else _STEADY_STEPS
    wanted = (
        jnp.zeros(size, correlation.dtype)
        .at[: order + 1]
        .set(normal_correlations(correlation, order))
    )
    index = np.arange(size)
    factor = jnp.linalg.cholesky(wanted[np.abs(index[:, None] - index)])
    scale = jnp.diag(factor)

    def band(matrix: Tensor, first: int) -> Tensor:
        column = index[:, None] - np.arange(first, first + order)
        return jnp.where(column >= 0, matrix[index[:, None], column], 0)

    if dependence != "full":
        return Step(band(factor, 1), scale, band(factor, 0))
    inverse = jax.scipy.linalg.solve_triangular(
        factor, jnp.eye(size, dtype=factor.dtype), lower=True
    )
    return Step(
        -scale[:, None] * band(inverse, 1),
        scale,
        band(jnp.matmul(factor, factor.T, precision="highest"), 0),
    )
