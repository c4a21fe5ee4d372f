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
from jaxprice.compute.options import accepted
from jaxprice.compute.precision import tracing

Out = TypeVar("Out")


@lru_cache(maxsize=512)
def _program(
    function: Callable[..., Out], static: tuple[tuple[str, Hashable], ...], platform: str | None
) -> Callable[..., Out]:
    options = accepted(platform) if platform else None  # which only an outermost `jit` may have
    return jax.jit(partial(function, **dict(static)), compiler_options=options)


def _platform(leaves: list[object]) -> str:
    """Where a call on these arrays will run."""
    placed = (next(iter(x.devices())) for x in leaves if isinstance(x, jax.Array))
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = next(placed, None) or chosen or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def stage(function: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """`function(*arguments, **static)`, compiled apart from the stages around it."""
    leaves, settings = jax.tree.leaves(arguments), tuple(static.items())
    if tracing(leaves):
        return apart(lambda given: _program(function, settings, None)(*given), arguments)
    return _program(function, settings, _platform(leaves))(*arguments)


def row_stage(kernel: Callable[..., Out], *arguments: PyTree, **static: Hashable) -> Out:
    """A `stage` that works row by row, so that an invalid row spoils no other's gradient."""
    run = elementwise if tracing(jax.tree.leaves(arguments)) else stage
    return run(kernel, *arguments, **static)
