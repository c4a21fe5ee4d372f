"""Set the lasting cells' log odds of each unusual kind of fare, with no regard to time."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.compute import HOST, compiled
from jaxprice.kernel import Tensor
from jaxprice.learning import CellFilter, Cells, Grid, cells, daily_sds, odds_errors, stacked
from jaxprice.meters import ODDS, Chances

_BLOCK, _FEWEST_BLOCKS = 1024, 8


@compiled
def _after(model: CellFilter, belief: Cells, rows: list[Tensor], chances: Chances) -> Cells:
    known = dict(zip(model.channels, cells.summed(belief.mean[:, 0], rows).T, strict=True))
    errors = stacked(odds_errors(chances, known), model.channels)
    belief, sds = cells.drift(model, belief, belief.tick), daily_sds(model.channels)
    return cells.condition_in_turn(belief, model.variance, jnp.stack(rows), errors, *sds)


def fitted_odds(
    model: CellFilter, grid: Grid, rows: list[Tensor], chances: Chances
) -> Float[np.ndarray, "cells 1 channels"]:
    """The cells' means after some trips, which come in blocks at random. Only odds are not zero."""
    own = model._replace(sd={name: model.sd[name] for name in ODDS})
    belief, count = own.initial(grid.cells), len(chances.fixed)
    order = np.random.default_rng(0).permutation(count)
    for block in np.array_split(order, max(-(-count // _BLOCK), min(count, _FEWEST_BLOCKS))):
        index, used = np.resize(block, _BLOCK), np.arange(_BLOCK) < len(block)
        seen = Chances(*(x[index] * used[:, None, None] for x in chances))
        with HOST.scope():
            belief = _after(own, belief, jax.tree.map(itemgetter(index), rows), seen)
    found = model.initial(grid.cells).mean
    found[..., [model.channels.index(name) for name in own.channels]] = belief.mean
    return np.asarray(found)
