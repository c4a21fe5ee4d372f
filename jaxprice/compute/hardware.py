"""The devices and the precision to compute in, and the policy that suits each kind of device."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxprice import threads
from jaxprice.compute.options import setting
from jaxprice.compute.padding import padded_size
from jaxprice.errors import InputError
from jaxprice.kernel import Tensor, Term

Arrays = TypeVar("Arrays")
threads.INHERITED += [jax.default_device, jax.enable_x64]


class Policy(NamedTuple):
    """How to divide work for one kind of device."""

    fewest_rows: int  # in a block
    growth: float  # from one size of block to the next
    most_rows: int  # of a few numbers each
    most_trips: int  # through a whole model, which holds many numbers for each
    most_draws: int  # for all the trips of a block together
    staged: bool  # whether each `compiled` step of a function is a program of its own
    stops_early: bool  # whether a loop may end at a length that only the device knows
    pins_results: bool  # whether they come back through page-locked memory, which is quicker


CPU = Policy(
    256, 4, 1 << 17, (1 << 15) + 48, 1 << 14, staged=True, stops_early=True, pins_results=False
)
"""A block fits in one core's cache, and sizes are few, as compiling costs more than padding.

`most_trips` is not a power of two. A loop reads dozens of arrays that lie end to end, and their
rows would then all compete for one set of the cache.
"""

ACCELERATOR = Policy(
    1024, 4 / 3, 1 << 20, 1 << 18, 1 << 20, staged=False, stops_early=False, pins_results=True
)
"""A block fills the device, yet the host can prepare others meanwhile. The two never wait on each
other within one, and from 3,072 rows on at most a quarter of it is padding."""

SMALL_STEPS = CPU._replace(fewest_rows=4096, most_rows=4096)
"""For the steps of a loop on the host, which each meet about a day of trips."""


@cache
def _devices(name: str | None) -> tuple[jax.Device, ...]:
    if name == HOST.device:  # JAX may have been told to use other platforms only
        return _devices("cpu" if "cpu" in (setting("jax_platforms") or "cpu") else None)[:1]
    platform, _, index = (name or "").partition(":")
    try:
        found = jax.local_devices(backend=platform or None)
        return (found[int(index)],) if index else tuple(found)
    except (RuntimeError, IndexError, ValueError):
        here = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
        raise InputError(f"no device {name!r}; JAX sees {here}") from None


@dataclass(frozen=True)
class Hardware:
    """Where to compute, and in which precision.

    `device` is a platform ("cpu", "gpu", "tpu") for all its local devices, or "gpu:1" for one.
    None stands for `jax.default_device` where that is set, and otherwise for JAX's own platform.
    """

    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(f"precision must be float32 or float64, not {self.precision!r}")

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        """Those that take blocks in turn."""
        chosen = self.device or jax.default_device.value
        return (chosen,) if isinstance(chosen, jax.Device) else _devices(chosen)

    @property
    def policy(self) -> Policy:
        """For these devices."""
        if self.device == HOST.device:
            return SMALL_STEPS
        return CPU if self.devices[0].platform == "cpu" else ACCELERATOR

    def block_size(self, rows: int, most: int) -> int:
        """The size of each block, when so many rows are shared evenly among as few as will do."""
        blocks = max(-(-rows // most), len(self.devices))
        return min(padded_size(-(-rows // blocks), *self.policy[:2]), most)

    @contextmanager
    def scope(self, device: jax.Device | None = None) -> Iterator[None]:
        """A context in which JAX computes in this precision, on the first device or that given."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(device or self.devices[0]),
        ):
            yield

    def cast(self, tree: Arrays) -> Arrays:
        """`tree` with its floats in this precision."""
        dtype = np.dtype(self.precision)

        def leaf(x: Term) -> Tensor:
            x = x if isinstance(x, jax.Array) and x.dtype == dtype else np.asarray(x)
            return x.astype(dtype) if x.dtype.kind == "f" and x.dtype != dtype else x

        return jax.tree.map(leaf, tree)


HOST = Hardware("host")
"""One CPU, for small steps that each need the one before."""


class Shared:
    """Arguments that every block takes, as they are. A device gets its copy when it needs one."""

    def __init__(self, *arguments: PyTree) -> None:
        self._arguments, self._lock = arguments, threading.Lock()
        self._copies: dict[jax.Device, tuple[PyTree, ...]] = {}

    def on(self, device: jax.Device) -> tuple[PyTree, ...]:
        """The arguments on a device."""
        with self._lock:
            if device not in self._copies:
                with jax.enable_x64(True):
                    self._copies[device] = jax.device_put(self._arguments, device)
            return self._copies[device]
