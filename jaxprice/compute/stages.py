"""The stages of a longer pure function.

Under a caller's `jit`, `grad` or `vmap` a stage is traced like any other function. Called directly,
it is a compiled program of its own, whose results stay on the device for the next stage. So a new
term does not compile the law again, and a new law does not compile the premium again.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jaxprice.compute.composing import apart
from jaxprice.compute.dispatch import elementwise
from jaxprice.compute.precision import tracing
from jaxprice.compute.programs import Static, current_platform, program

Out = TypeVar("Out")


@lru_cache(maxsize=512)
def _traced_once(function: Callable[..., Out], static: Static) -> Callable[..., Out]:
    return jax.jit(partial(function, **dict(static)))  # only an outermost `jit` may have options


def stage(function: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """`function(*arguments, **static)`, compiled apart from the stages around it."""
    settings = tuple(static.items())
    if tracing(arguments):
        return apart(lambda given: _traced_once(function, settings)(*given), arguments)
    return program(function, settings, current_platform())(*arguments)


def row_stage(kernel: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """A `stage` that works row by row, so that an invalid row spoils no other's gradient."""
    run = elementwise if tracing(arguments) else stage
    return run(kernel, *arguments, **static)
