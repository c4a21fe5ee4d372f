"""Running pure functions: devices and their policies, programs, the runner and optimisers."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxprice.compute.executables import loading_ahead
from jaxprice.compute.hardware import HOST, Hardware, Shared
from jaxprice.compute.options import accepted
from jaxprice.compute.padding import concatenate, pad, padded_size
from jaxprice.compute.programs import compiled, inside_jit, single_threaded, tracing
from jaxprice.compute.recycling import aligned
from jaxprice.compute.runner import Block, Blocks, Rows, run

if TYPE_CHECKING:
    from jaxprice.compute.descent import LBFGS, Descent, evaluate, minimise


def __getattr__(name: str) -> object:
    """The optimisers load when first asked for, as pricing needs none and optax is slow to load."""
    if name in ("LBFGS", "Descent", "evaluate", "minimise"):
        return getattr(import_module("jaxprice.compute.descent"), name)
    raise AttributeError(name)
