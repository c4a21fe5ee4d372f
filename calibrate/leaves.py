"""Fit any law, by gradient in its own leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from calibrate.edges import CommonFields
from calibrate.estimation import Estimator, StageFit
from jaxprice.arrays import Mixture
from jaxprice.errors import require
from jaxprice.kernel import Tensor
from jaxprice.laws import Law, coded, forecast_loss, law_alone
from jaxprice.pricing import forecast
from jaxprice.tables import Trips

FOLDS = 4
TRIPS_PER_PARAMETER = 100
"""With more trips for each parameter, overfitting is negligible, and no cross-fitting is done."""

_TOLERANCE = 1e-5
_MOST_REPORTED = 32  # parameters

Leaves = list[Tensor | None]


@dataclass(frozen=True)
class _Losses:
    """Each trip's weighted loss, under a law whose leaves are either trained or fixed."""

    structure: jax.tree_util.PyTreeDef

    def law(self, trained: Leaves, fixed: Leaves) -> Law:
        leaves = [y if x is None else x for x, y in zip(trained, fixed, strict=True)]
        law: Law = self.structure.unflatten(leaves)
        return law

    def __call__(self, trained: Leaves, data: tuple[Leaves, PyTree, Array, Array]) -> Tensor:
        fixed, arrays, duration, weight = data
        return jnp.multiply(
            weight, forecast_loss(self.law(trained, fixed).forecast(arrays), duration)
        )


def _report(estimator: Estimator, names: list[str], optimum: StageFit) -> None:
    """Record each parameter with its standard error, if they are few."""
    if optimum.is_small and len(optimum.found.gradient) <= _MOST_REPORTED:
        for name, value, influence in zip(names, *optimum.with_influence(), strict=True):
            if value is not None:
                labels = [", ".join(map(str, index)) for index in np.ndindex(value.shape) if index]
                estimator.report(name, value, influence, tuple(labels))


def fit_leaves(
    trips: Trips, start: Law, estimator: Estimator, common: CommonFields
) -> tuple[Law, Callable[[], Mixture]]:
    """A law with its floating-point leaves trained from `start`, and its cross-fitted forecasts."""
    if start.network is not None:  # its tables are in that network's numbers
        common = common | {"network": start.network, "statistics": start.statistics}
    common = common | {"timezone": start.timezone or common["timezone"]}
    law = replace(law_alone(start), **common | {"statistics": None})
    named, structure = jax.tree.flatten_with_path(law)
    leaves = [np.asarray(leaf) for _, leaf in named]
    trained: Leaves = [x.astype(float) if x.dtype.kind == "f" else None for x in leaves]
    fixed: Leaves = [None if x.dtype.kind == "f" else x for x in leaves]
    size = sum(x.size for x in trained if x is not None)
    require(size, f"{type(law).__name__} has no floating-point leaves to fit")
    losses, arrays = _Losses(structure), coded(law, trips)

    def train(stage: str, used: np.ndarray) -> StageFit:
        data = fixed, arrays, trips["duration_s"], used / used.mean()
        return estimator.descend(stage, losses, trained, data, len(trips), _TOLERANCE)

    optimum = train(f"{law.name} law", np.ones(len(trips)))
    _report(estimator, [jax.tree_util.keystr(path).lstrip(".") for path, _ in named], optimum)
    fitted = losses.law(optimum.parameters, fixed)

    def cross_fitted() -> Mixture:
        if len(trips) >= TRIPS_PER_PARAMETER * size:
            return forecast(trips, fitted)
        fold, parts = np.arange(len(trips)) % FOLDS, []
        for k in range(min(FOLDS, len(trips))):
            others = train(f"{law.name} law without fold {k}", fold != k)
            parts.append(forecast(trips, losses.law(others.parameters, fixed)))
        found: Mixture = jax.tree.map(lambda *x: np.stack(x)[fold, np.arange(len(fold))], *parts)
        return found

    return replace(fitted, statistics=common["statistics"]), cross_fitted
