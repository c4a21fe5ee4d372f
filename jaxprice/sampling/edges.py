"""Edge times under a Gaussian copula, each path moving between time bins by its own clock."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.kernel import Scalar, Tensor, exp
from jaxprice.laws import SHORTEST_EDGE, STATIC, Law, lognormal_moments, road_network
from jaxprice.sampling import dependence as recursion
from jaxprice.sampling.clock import general_lookup, short_trip_lookup
from jaxprice.sampling.dependence import Dependence, Step
from jaxprice.sampling.normals import Four, four_normals
from jaxprice.sampling.paths import Paths, trip_key
from jaxprice.tables import TimeBins

State = TypeVar("State")

Carry = tuple[tuple[Tensor, ...], State]


def check_draws(draws: int) -> None:
    """Refuse a number of draws outside the limits."""
    require(1 <= draws <= limits.DRAWS, f"draws must be from 1 to {limits.DRAWS:,}, not {draws:,}")


class Visit(NamedTuple):
    """One edge of one route, for every draw."""

    place: Tensor
    driven: Tensor  # False past the route's end
    step: Step
    known: Tensor  # the part of z that earlier edges decide
    z: Tensor
    at: Callable[[Tensor], tuple[Tensor, ...]]  # seconds since pickup to location and scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EdgeSampler:
    """The paper's model of a trip: log-normal edge times, joined by a Gaussian copula.

    An edge takes exp(location + scale·Z) seconds, in the time bin that the draw has reached. It is
    a pytree, and draws are differentiable in its arrays. Build one with `of`.

    Attributes:
        location: the mean log seconds, `[edges + 1, bins]`. The last row is per metre, for unseen
            edges.
        scale: the SD of the log seconds, `[edges + 1, bins]`.
        correlation: the rank correlation of consecutive edges (ξ).
        bins: the time bins.
        dependence: how far along the route the correlation reaches; see `of`.
        memory: how many earlier edges the recursion keeps. It suits any ξ near the one given.
        logarithmic: if false, an edge takes location + scale·Z seconds.
        short_trips: a promise that no draw lasts until the third change of time bin, which makes
            drawing quicker.
    """

    location: Float[Tensor, "edges+1 bins"]
    scale: Float[Tensor, "edges+1 bins"]
    correlation: Scalar
    bins: TimeBins = field(metadata=STATIC)
    dependence: Dependence = field(metadata=STATIC)
    memory: int = field(metadata=STATIC)
    logarithmic: bool = field(default=True, metadata=STATIC)
    short_trips: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(
        cls,
        law: Law,
        dependence: Dependence = "full",
        *,
        correlation: float | None = None,
        times: Literal["lognormal", "normal"] = "lognormal",
    ) -> "EdgeSampler":
        """The sampler for a model's road network.

        Args:
            law: a model that was fitted to an edge table.
            dependence: edges k apart have the rank correlation ξ^k: for every k with "full", up to
                1 with "first", up to 2 with "second", and for no k with "none".
            correlation: ξ, in place of the fitted one.
            times: "normal" draws normal edge times with the log-normal's mean and SD.

        Returns:
            The sampler.
        """
        require(times in ("lognormal", "normal"), "times must be lognormal or normal")
        known, logarithmic = road_network(law)[1], times == "lognormal"
        xi = float(known.correlation if correlation is None else correlation)
        tables = known.log_mean, known.log_sd
        tables = tables if logarithmic else lognormal_moments(*tables)
        return cls(*tables, xi, law.bins, dependence, recursion.memory(xi, dependence), logarithmic)

    def _seconds(self, value: Tensor) -> Tensor:
        """The time for a value of location + scale·Z."""
        return exp(value) if self.logarithmic else value

    def _moments(self, location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """An edge time's mean and SD."""
        return lognormal_moments(location, scale) if self.logarithmic else (location, scale)

    def _remember(
        self, history: tuple[Tensor, ...], z: Tensor, noise: Tensor
    ) -> tuple[Tensor, ...]:
        """The history after a step."""
        return (z if self.dependence == "full" else noise, *history)[: self.memory]

    def _fold(
        self,
        key: Array,
        path: Paths,
        draws: int,
        update: Callable[[State, Visit], State],
        state: State,
        *,
        mirrored: bool = False,
        unroll: bool = False,
        edges: Tensor | int | None = None,
    ) -> State:
        """Drive one path, passing each edge's normals to `update`. Nothing else is kept.

        Normals are `[draws]`, or `[2, draws]` with their negatives if `mirrored`. Only so many
        `edges` are driven; if that number is traced, there are no reverse-mode derivatives.
        `unroll` trades compile time for speed.
        """
        dtype = self.location.dtype
        table = recursion.steps(jnp.asarray(self.correlation, dtype), self.dependence, self.memory)
        location, scale = self.location[path.edge], self.scale[path.edge]
        unseen = (path.edge == len(self.location) - 1)[:, None]
        metres = jnp.where(
            unseen, jnp.maximum(path.length, SHORTEST_EDGE)[:, None].astype(dtype), 1
        )
        location = location + jnp.log(metres) if self.logarithmic else location * metres
        scale = scale if self.logarithmic else scale * metres
        lookup = (short_trip_lookup if self.short_trips else general_lookup)(
            self.bins, path.start, location, scale
        )

        def drive(i: Tensor, noise: Tensor, carry: Carry[State]) -> Carry[State]:
            history, state = carry
            step = jax.tree.map(lambda x: x[jnp.minimum(i, len(x) - 1)], table)
            noise = jnp.stack([noise, -noise]) if mirrored else noise
            known = step.predict(history)
            z = known + step.scale * noise
            visit = Visit(i, i < path.count, step, known, z, partial(lookup, i))
            return self._remember(history, z, noise), update(state, visit)

        def in_a_loop(first: Array, noise: Four, carry: Carry[State]) -> Carry[State]:
            stacked = jnp.stack(noise)
            return jax.lax.fori_loop(0, 4, lambda k, c: drive(first + k, stacked[k], c), carry)

        def written_out(first: Array, noise: Four, carry: Carry[State]) -> Carry[State]:
            for k in range(4):
                carry = drive(first + k, noise[k], carry)
            return carry

        def drive_four(group: Array, carry: Carry[State]) -> Carry[State]:
            given = 4 * group, four_normals(words, group, draws, dtype), carry
            if unroll and not self.short_trips:  # which a CPU could not vectorise anyway
                return jax.lax.platform_dependent(*given, cpu=in_a_loop, default=written_out)
            return (written_out if unroll else in_a_loop)(*given)

        words = jax.random.bits(key, (4,), jnp.uint32)
        history = (jnp.zeros((2, draws) if mirrored else draws, dtype),) * self.memory
        groups = ((len(path.edge) if edges is None else edges) + 3) // 4
        return jax.lax.fori_loop(0, groups, drive_four, (history, state))[1]

    def _time_on(self, visit: Visit, elapsed: Tensor) -> Tensor:
        """The edge's time, for draws that reach it `elapsed` seconds after pickup."""
        location, scale = visit.at(elapsed)
        return jnp.where(visit.driven, self._seconds(location + scale * visit.z), 0)

    def _totals(
        self, key: Array, path: Paths, draws: int, edges: Tensor | int | None = None
    ) -> Tensor:
        """One path's durations."""
        start: Tensor = jnp.zeros(draws, self.location.dtype)
        key = trip_key(key, path.name)
        return self._fold(
            key,
            path,
            draws,
            lambda t, visit: t + self._time_on(visit, t),
            start,
            unroll=True,
            edges=edges,
        )


@partial(jax.jit, static_argnames="draws")
def trip_times(
    key: Array, sampler: EdgeSampler, paths: Paths, draws: int
) -> Float[Tensor, "trips draws"]:
    """Draw the duration of each route.

    Args:
        key: a JAX random key. A trip's draws depend on it and on the trip's id alone.
        sampler: from `EdgeSampler.of`.
        paths: from `Paths.of`.
        draws: how many durations to draw for each trip. It is static under `jit`.

    Returns:
        Seconds, `[trips, draws]`.
    """
    check_draws(draws)
    return jax.vmap(lambda path: sampler._totals(key, path, draws))(paths)


@partial(jax.jit, static_argnames="draws")
def edge_times(
    key: Array, sampler: EdgeSampler, paths: Paths, draws: int
) -> Float[Tensor, "trips edges draws"]:
    """Draw the time on each edge of each route. They sum to the `trip_times` of the same key.

    Args:
        key: a JAX random key. A trip's draws depend on it and on the trip's id alone.
        sampler: from `EdgeSampler.of`.
        paths: from `Paths.of`.
        draws: how many durations to draw for each trip. It is static under `jit`.

    Returns:
        Seconds, `[trips, edges, draws]`, which are zero past a route's end.
    """
    check_draws(draws)

    def record(state: tuple[Array, Array], visit: Visit) -> tuple[Array, Array]:
        elapsed, times = state
        seconds = sampler._time_on(visit, elapsed)
        return elapsed + seconds, times.at[visit.place].set(seconds)

    def one(path: Paths) -> Tensor:
        times = jnp.zeros((len(path.edge), draws), sampler.location.dtype)
        return sampler._fold(trip_key(key, path.name), path, draws, record, (times[0], times))[1]

    return jax.vmap(one)(paths)
