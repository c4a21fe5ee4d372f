"""The two normal laws of Elmasri, Li and Wei.

Their parameters are scalars, or have one value for each time bin, chosen by the time of pickup.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.kernel.mixture import Mixture
from jaxprice.kernel.vectorised import lookup
from jaxprice.laws.base import Law, Shapes
from jaxprice.laws.routes import Routes


def _at_pickup(law: Law, routes: Routes, *parameters: Array) -> list[Array]:
    return [x[law.bins.at(routes.start)] if jnp.ndim(x) else x for x in parameters]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class PopulationLaw(Law):
    """N(n·μ, n·σ²) for a route of n edges."""

    name = "population"
    edge_mean: Array  # μ
    edge_sd: Array  # σ

    @jax.jit
    def forecast(self, routes: Routes) -> Mixture:
        """Each trip's law of duration."""
        mean, sd = _at_pickup(self, routes, self.edge_mean, self.edge_sd)
        count = routes.count.astype(routes.length.dtype)
        return Mixture.normal(count * mean, count * sd**2)

    def shapes(self) -> Shapes:
        """Internal. See `Law.shapes`."""
        return super().shapes() | {k: [(), (len(self.bins),)] for k in ("edge_mean", "edge_sd")}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class RouteLaw(Law):
    """N(Σmᵢ, η·(Σσᵢ² + 2ξ·Σσᵢσᵢ₋₁)), with each edge in the bin that the mean clock reaches."""

    name = "route"
    pace_mean: Array = field(repr=False)  # [by turn, bins] seconds a metre; see `Network`
    pace_sd: Array = field(repr=False)
    correlation: Array  # ξ
    variance_scale: Array  # η

    @jax.jit
    def forecast(self, routes: Routes) -> Mixture:
        """Each trip's law of duration."""

        def seconds(pace: Array, bins: Array) -> Array:
            return routes.length * lookup(pace, routes.turn, bins)

        bins = routes.walk(self.bins, lambda bins: seconds(self.pace_mean, bins))
        sd = seconds(self.pace_sd, bins)
        sd_before = jnp.roll(sd, 1).at[routes.first].set(0)
        correlation, scale = _at_pickup(self, routes, self.correlation, self.variance_scale)
        variance = routes.total(sd**2) + 2 * correlation * routes.total(sd * sd_before)
        mean = routes.total(seconds(self.pace_mean, bins))
        return Mixture.normal(mean, scale * jnp.maximum(variance, 0))

    def shapes(self) -> Shapes:
        """Internal. See `Law.shapes`."""
        assert self.network is not None
        table: list[tuple[int, ...]] = [(len(self.network.edge_of_turn), len(self.bins))]
        scalars: Shapes = {k: [(), (len(self.bins),)] for k in ("correlation", "variance_scale")}
        return super().shapes() | {"pace_mean": table, "pace_sd": table} | scalars
