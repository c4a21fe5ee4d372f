"""Running array functions: devices, blocks, dispatch, optimisers and every XLA option."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxprice.compute.arrays import greeks, mixture_greeks, mixture_premium, premium, some_greeks
from jaxprice.compute.blocks import (
    RowCollector,
    concatenate,
    map_rows,
    map_rows_on_host,
    pad,
    padded_size,
    run_blocks,
)
from jaxprice.compute.composing import (
    FEWEST_ROWS,
    in_tiles,
    materialised,
    row_wise,
    total_of_rows,
    unfused,
)
from jaxprice.compute.dispatch import elementwise
from jaxprice.compute.executables import loading_ahead
from jaxprice.compute.hardware import Hardware, on_host
from jaxprice.compute.loops import (
    fuse_outputs,
    log,
    lookup,
    on_circle,
    product,
    running_total,
    take_rows,
    total,
)
from jaxprice.compute.mixtures import Mixture
from jaxprice.compute.options import accepted
from jaxprice.compute.precision import float_type, in_own_precision, tracing
from jaxprice.compute.programs import compiled, single_threaded
from jaxprice.compute.recycling import aligned
from jaxprice.compute.stages import row_stage, stage
from jaxprice.compute.threads import on_every_core, prefetched, side_by_side, threaded_map

if TYPE_CHECKING:
    from jaxprice.compute.descent import LBFGS, Descent, evaluate, minimise


def __getattr__(name: str) -> object:
    """The optimisers load when first asked for, as pricing needs none and optax is slow to load."""
    if name in ("LBFGS", "Descent", "evaluate", "minimise"):
        return getattr(import_module("jaxprice.compute.descent"), name)
    raise AttributeError(name)
