"""Set the lasting cells so that a fit's own trips are fairly priced, as its best score is not."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from calibrate.estimation import padded
from jaxprice.compute import HOST, compiled, run
from jaxprice.kernel import PerTrip, Tensor
from jaxprice.learning import (
    CellFilter,
    Corrections,
    Corrector,
    Cross,
    Described,
    Grid,
    Outcomes,
    Parameters,
    Residuals,
    Settled,
    added,
    aspect_of,
    cells,
    feedback,
    residuals,
    settled,
    stacked,
)
from jaxprice.meters import Charged

_ROUNDS = 4
_LUCK_SD = 0.02  # in a feature's level, as its trips may come from only a few days
_OVERALL_SD = {"level": 0.1, "spread": 0.4, "tail": 1.0}

Table = Float[np.ndarray, "cells 1 channels"]


class Sample(NamedTuple):
    """Some training trips."""

    trips: Described
    seen: Outcomes
    charged: Charged | None  # see `settled`


@compiled
def _refitted(
    table: Tensor,
    prior: Tensor,
    trips: tuple[list[Tensor], Settled, dict[str, Residuals], Outcomes],
    used: PerTrip,
    *,
    channels: tuple[str, ...],
) -> Tensor:
    """The cells' means from their priors and these trips, whose errors were found under `table`."""
    (rows, paid, levels, seen), zeros = trips, jnp.zeros_like(used)
    levels = {name: x._replace(weight=used * x.weight) for name, x in levels.items()}
    errors = dict.fromkeys(channels, (zeros, zeros)) | feedback(levels, paid, seen, used)
    # The final model has mended some of these trips' errors in level, so no spread may cover those.
    for name, own in levels.items():
        (spread, weight), level = errors[f"{name}_spread"], own.errors()[0] / own.deviation
        errors[f"{name}_spread"] = spread - level + weight @ level / (weight.sum() + 1e-30), weight
    value, weight = stacked(errors, channels)
    unknown = cells.Cells(zeros[0], jnp.zeros_like(table), jnp.zeros_like(table))
    given = cells.Errors(value + cells.summed(table, rows)[:, 0], weight)
    cell_sd = np.array([_LUCK_SD * (aspect_of(name) == "level") for name in channels])
    return cells.condition_in_turn(
        unknown, prior, jnp.stack(rows), given, 0 * cell_sd, cell_sd
    ).mean


def shape_priors(model: CellFilter, grid: Grid, levels: Collection[Cross] = ()) -> CellFilter:
    """For the spread and the tail, and for the `levels` of some crosses."""
    found = {name: np.array(sd) for name, sd in model.sd.items()}
    for name, sd in found.items():
        sd[0] = _OVERALL_SD.get(aspect_of(name), 0)
        if aspect_of(name) == "level":
            sd[:, 0] *= [cross in levels for cross in grid.crosses]
    return CellFilter(model.hours, dict(found))


def feature_priors(model: CellFilter, grid: Grid) -> CellFilter:
    """For the features' levels alone, of which a network that is not fully trusted leaves some."""
    is_feature = np.array([[any(x.startswith("feature") for x in own)] for own in grid.crosses])
    found = {name: sd * is_feature * (aspect_of(name) == "level") for name, sd in model.sd.items()}
    return model._replace(sd=found)


def balanced(
    parameters: Parameters,
    model: CellFilter,
    grid: Grid,
    sample: Sample,
    others: Corrections,
) -> Table:
    """The cells' means, under the priors of `model`, at which a sample is fair.

    Args:
        others: the sample's other corrections.
    """
    (trips, seen, charged), prior = (
        sample,
        np.stack([model.sd[name] for name in model.channels], -1),
    )
    table, count = model.initial(grid.cells).mean, len(seen.duration)
    outcomes = tuple(parameters.traffic)
    others = {f"{name}_doubt": np.zeros(count) for name in outcomes} | others
    for _ in range(_ROUNDS):
        by_cells = Corrector(None, table, model.channels).by_cells(trips)
        given = trips.forecast, added(others, by_cells), seen
        paid = run(settled, (*given, charged), (parameters.rates,), HOST)
        levels = run(residuals, given, (), HOST, staged=True, outcomes=outcomes)
        rows = padded((trips.lasting_rows, paid, levels, seen))
        used = 1.0 * (np.arange(len(rows[-1].duration)) < count)
        with HOST.scope():
            table = np.array(_refitted(table, prior**2, rows, used, channels=model.channels))
    return np.asarray(table)
