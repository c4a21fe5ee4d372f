"""The stages of a longer pure function.

Under a caller's `jit`, `grad` or `vmap` a stage is traced like any other function. Called directly,
it is a compiled program of its own, whose results stay on the device for the next stage. So a new
term does not compile the law again, and a new law does not compile the premium again.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

from jaxtyping import PyTree

from jaxprice.compute.composing import unfused
from jaxprice.compute.dispatch import elementwise
from jaxprice.compute.precision import tracing
from jaxprice.compute.programs import current_platform, program, traced_once

Out = TypeVar("Out")


def stage(function: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """`function(*arguments, **static)`, compiled apart from the stages around it."""
    settings = tuple(static.items())
    if tracing(arguments):
        return unfused(lambda given: traced_once(function, settings)(*given), arguments)
    return program(function, settings, current_platform())(*arguments)


def row_stage(kernel: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """A `stage` that works row by row, so that an invalid row spoils no other's gradient."""
    run = elementwise if tracing(arguments) else stage
    return run(kernel, *arguments, **static)
