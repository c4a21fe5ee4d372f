"""The two normal laws of Elmasri, Li and Wei.

Their parameters are scalars, or have one value for each time bin, chosen by the time of pickup.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.kernel import PerRow, PerTrip, Tensor, lookup
from jaxprice.laws.base import Law, Shapes
from jaxprice.laws.routes import Routes
from jaxprice.tables import bin_at

ByBin: TypeAlias = Float[Tensor, "*bins"]


def _at_pickup(law: Law, routes: Routes, *parameters: ByBin) -> list[PerTrip]:
    return [x[bin_at(law.bins, routes.start)] if jnp.ndim(x) else x for x in parameters]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class PopulationLaw(Law):
    """The paper's population law: a route of n edges takes N(n·μ, n·σ²) seconds.

    Fit one with `calibrate.fit(trips, "population")`. It has the fields and methods of `Law` too.

    Attributes:
        edge_mean: the mean seconds for an edge (μ): a scalar, or `[bins]` by the time of pickup.
        edge_sd: the SD in seconds that each edge adds (σ), likewise.
    """

    name = "population"
    edge_mean: ByBin
    edge_sd: ByBin

    @jax.jit
    def forecast(self, routes: Routes) -> Mixture:
        """See `Law.forecast`."""
        mean, sd = _at_pickup(self, routes, self.edge_mean, self.edge_sd)
        count = routes.count.astype(routes.length.dtype)
        return Mixture.normal(count * mean, count * sd**2)

    def edge_seconds(self, routes: Routes) -> PerRow:
        """See `Law.edge_seconds`."""
        return jnp.ones_like(routes.length)

    def shapes(self) -> Shapes:
        """See `Law.shapes`."""
        return super().shapes() | {k: [(), (len(self.bins),)] for k in ("edge_mean", "edge_sd")}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class RouteLaw(Law):
    """The paper's trip-specific law: a route takes N(Σmᵢ, η·(Σσᵢ² + 2ξ·Σσᵢσᵢ₋₁)) seconds.

    Edge i has the mean mᵢ and the SD σᵢ of the time bin in which it is expected to be reached. Fit
    one with `calibrate.fit(trips, "route")`. It has the fields and methods of `Law` too.

    Attributes:
        pace_mean: seconds a metre, `[turns, bins]`. A turn is an edge with the one after it.
        pace_sd: the SD of that pace, `[turns, bins]`.
        correlation: of consecutive edges (ξ): a scalar, or `[bins]` by the time of pickup.
        variance_scale: a factor on each route's variance (η), likewise.
    """

    name = "route"
    pace_mean: Float[Tensor, "by_turn bins"] = field(repr=False)
    pace_sd: Float[Tensor, "by_turn bins"] = field(repr=False)
    correlation: ByBin
    variance_scale: ByBin

    @jax.jit
    def forecast(self, routes: Routes) -> Mixture:
        """See `Law.forecast`."""
        seconds, sd = self._walk(routes)
        sd_before = jnp.roll(sd, 1).at[routes.first].set(0)
        correlation, scale = _at_pickup(self, routes, self.correlation, self.variance_scale)
        variance = routes.total(sd**2) + 2 * correlation * routes.total(sd * sd_before)
        return Mixture.normal(routes.total(seconds), scale * jnp.maximum(variance, 0))

    def edge_seconds(self, routes: Routes) -> PerRow:
        """See `Law.edge_seconds`."""
        return self._walk(routes)[0]

    def _walk(self, routes: Routes) -> tuple[PerRow, PerRow]:
        """The mean and SD of each edge's time."""

        def seconds(pace: Tensor, bins: Tensor) -> Tensor:
            return routes.length * lookup(pace, routes.turn, bins)

        bins = routes.walk(self.bins, lambda bins: seconds(self.pace_mean, bins))
        return seconds(self.pace_mean, bins), seconds(self.pace_sd, bins)

    def shapes(self) -> Shapes:
        """See `Law.shapes`."""
        assert self.network is not None
        table: list[tuple[int, ...]] = [(len(self.network.edge_of_turn), len(self.bins))]
        scalars: Shapes = {k: [(), (len(self.bins),)] for k in ("correlation", "variance_scale")}
        return super().shapes() | {"pace_mean": table, "pace_sd": table} | scalars
