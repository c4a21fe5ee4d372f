"""The devices and the precision to compute in."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprice.errors import InputError
from jaxprice.kernel import Tensor, Term

Arrays = TypeVar("Arrays")


@cache
def _devices(name: str | None) -> tuple[jax.Device, ...]:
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

    `device` is a platform ("cpu", "gpu", "tpu") for all its local devices, "gpu:1" for one,
    or None for JAX's default platform.
    """

    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(f"precision must be float32 or float64, not {self.precision!r}")

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        """The devices that blocks are spread over."""
        return _devices(self.device)

    @property
    def first_device(self) -> "Hardware":
        """This hardware with only the first of its devices."""
        first, *others = self.devices
        return Hardware(f"{first.platform}:0", self.precision) if others else self

    @property
    def everywhere(self) -> NamedSharding | jax.Device:
        """The placement that copies an array to each of the devices."""
        devices = self.devices
        return (
            NamedSharding(Mesh(devices, ("rows",)), PartitionSpec()) if devices[1:] else devices[0]
        )

    @property
    def block_rows(self) -> int:
        """The rows in a block: few enough for a CPU's cache, or enough to fill an accelerator."""
        return 1 << 17 if self.devices[0].platform == "cpu" else 1 << 22

    def scope(self) -> AbstractContextManager[None]:
        """A context in which JAX computes in this precision."""
        return jax.enable_x64(self.precision == "float64")

    def cast(self, tree: Arrays) -> Arrays:
        """`tree` with its floats in this precision."""
        dtype = np.dtype(self.precision)

        def leaf(x: Term) -> Tensor:
            x = x if isinstance(x, jax.Array) and x.dtype == dtype else np.asarray(x)
            return x.astype(dtype) if x.dtype.kind == "f" and x.dtype != dtype else x

        return jax.tree.map(leaf, tree)


def on_host() -> AbstractContextManager[None]:
    """A context in which JAX computes on the CPU. It is for small, sequential steps."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX was told to use other platforms only
        return nullcontext()
