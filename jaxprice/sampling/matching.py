"""For a state (an edge in a time bin), draw one that Welch's test cannot tell from it.

States i and j can match only if their means differ by at most √(rᵢ² + rⱼ²), where a state's reach
r is its standard error times its own critical value. States are grouped by reach and sorted by
mean, so those within range form one interval of each group. A proposal is drawn from these
intervals by visits, and kept if it passes the test. No matrix of pairs is ever made.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.errors import require
from jaxprice.kernel import Tensor
from jaxprice.laws import Law, road_network

LENGTH_BAND = 0.1
"""Edges match on length when they lie in the same band of this width in log metres."""

_GROUPS = 12  # of reach, each spanning a factor of two
_FREEDOMS = 256


class Matcher(NamedTuple):
    """An index of the states that Welch's test cannot tell apart. Build one with `of`.

    A state is an edge in a time bin. The arrays have every observed state on their first axis.

    Attributes:
        edge: each state's edge.
        bin: its time bin.
        mean: its mean log duration, which is near enough normal for the test.
        error: the squared standard error of that mean.
        inverse_freedom: 1 over its degrees of freedom.
        visits_before: the running total of the states' weights, `[states + 1]`.
        low: the total weight before each interval of candidate matches, `[states, groups]`.
        reached: the running weight of those intervals, `[states, groups]`.
        critical: the squared critical value, at inverse degrees of freedom from 0 to 1.
    """

    edge: Int[Tensor, " states"]
    bin: Int[Tensor, " states"]
    mean: Float[Tensor, " states"]
    error: Float[Tensor, " states"]
    inverse_freedom: Float[Tensor, " states"]
    visits_before: Int[Tensor, " states+1"]
    low: Int[Tensor, "states groups"]
    reached: Int[Tensor, "states groups"]
    critical: Float[Tensor, " freedoms"]

    @classmethod
    def of(
        cls,
        law: Law,
        *,
        significance: float = 0.05,
        critical: Literal["normal", "t"] = "t",
        match_length: bool = True,
        by_frequency: bool = True,
    ) -> "Matcher":
        """The matcher for a model's road network.

        A state that was seen once borrows its edge's mean and SD, with one degree of freedom.

        Args:
            law: a model that was fitted to an edge table.
            significance: the test's level. A higher one rejects more, and so matches more strictly.
            critical: take critical values from the "normal" or from Student's "t".
            match_length: matches must also lie in one 10% band of length.
            by_frequency: draw matches in proportion to their visits, and not evenly.

        Returns:
            The matcher.
        """
        from scipy import special

        require(0 < significance < 1, "the significance must lie between 0 and 1")
        require(critical in ("normal", "t"), "critical values must be normal or t")
        known = road_network(law)[1]
        edge, bins = np.nonzero(known.count)
        count, mean, sd = (np.asarray(x)[edge, bins] for x in known[:3])
        error, inverse_freedom = sd**2 / count, 1 / np.maximum(count - 1, 1)
        grid = np.linspace(0, 1, _FREEDOMS + 1)
        freedom = 1 / (grid.clip(1e-9) if critical == "t" else np.full_like(grid, 1e-9))
        squared = special.stdtrit(freedom, 1 - significance / 2) ** 2
        reach = error * np.interp(inverse_freedom, grid, squared)  # squared, too

        band = np.floor(np.log(known.length[edge].clip(1)) / LENGTH_BAND).astype(int) * match_length
        doublings = np.floor(0.5 * np.log2(reach / np.median(reach)) + _GROUPS / 2)
        group = band * _GROUPS + doublings.clip(0, _GROUPS - 1).astype(int)
        farthest = np.zeros((band.max() + 1) * _GROUPS)
        np.maximum.at(farthest, group, reach)
        order = np.lexsort((mean, group))
        edge, bins, count, mean, error, inverse_freedom, reach, band, group = (
            x[order] for x in (edge, bins, count, mean, error, inverse_freedom, reach, band, group)
        )
        before = np.concatenate([[0], np.cumsum(count if by_frequency else np.ones_like(count))])
        candidates = band[:, None] * _GROUPS + np.arange(_GROUPS)
        width = 1.0001 * np.sqrt(reach[:, None] + farthest[candidates])
        keys = group + 1j * mean  # complex numbers sort by their real part first
        low, high = (
            before[keys.searchsorted(candidates + 1j * (mean[:, None] + w))]
            for w in (-width, width)
        )
        before, low, reached = (x.astype(np.int32) for x in (before, low, np.cumsum(high - low, 1)))
        return cls(edge, bins, mean, error, inverse_freedom, before, low, reached, squared)

    def _matches(self, one: Array, other: Array) -> Array:
        """Whether Welch's test cannot tell two states apart."""
        error = self.error[one] + self.error[other]
        inverse = sum((self.error[x] / error) ** 2 * self.inverse_freedom[x] for x in (one, other))
        position = jnp.minimum(inverse * _FREEDOMS, _FREEDOMS - 1e-3)
        below = position.astype(jnp.int32)
        beyond = position - below.astype(position.dtype)
        critical = self.critical[below] * (1 - beyond) + self.critical[below + 1] * beyond
        return (self.mean[one] - self.mean[other]) ** 2 <= critical * error

    def _propose(self, key: Array, state: Array) -> Array:
        """A candidate for each state, drawn by weight from those within reach."""
        reached = self.reached[state]
        position_drawn = jax.random.randint(key, state.shape, 0, reached[:, -1], jnp.int32)
        passed = reached <= position_drawn[:, None]
        position_drawn += self.low[state, passed.sum(1)] - jnp.where(passed, reached, 0).max(1)
        return (
            jnp.searchsorted(self.visits_before, position_drawn, "right", method="scan_unrolled")
            - 1
        )


@jax.jit
def similar_states(key: Array, matcher: Matcher, states: Array) -> Array:
    """For each of some states, draw one that Welch's test cannot tell from it.

    Args:
        key: a JAX random key.
        matcher: from `Matcher.of`.
        states: indices into the matcher's arrays, `[count]`.

    Returns:
        Indices into the matcher's arrays, `[count]`.
    """
    size, lanes = len(states), max(len(states) // 16, 1)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # A lane keeps its state until a proposal passes, then takes the next that is waiting.
        count, found, lane, taken = carry
        own = states.at[lane].get(mode="clip")
        other = matcher._propose(jax.random.fold_in(key, count), own)
        passed = matcher._matches(own, other)
        found = found.at[jnp.where(passed, lane, size)].set(other, mode="drop")
        rank = passed.cumsum(dtype=jnp.int32)
        lane = jnp.where(passed, jnp.minimum(taken + rank - 1, size), lane)
        return count + 1, found, lane, jnp.minimum(taken + rank[-1], size)

    states = states.astype(jnp.int32)
    first = jnp.arange(lanes, dtype=jnp.int32)
    start: tuple[Array, ...] = (jnp.int32(0), states, first, jnp.int32(lanes))
    return jax.lax.while_loop(lambda carry: (carry[2] < size).any(), attempt, start)[1]
