"""The devices and the precision to compute in, and how XLA compiles for them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprice.errors import InputError

Tree = Any
# Options for XLA's CPU backend, which the others ignore. YNNPACK is slow on sums over a short axis.
FAST_RUN = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 4,
}
FAST_COMPILE = FAST_RUN | {"xla_cpu_use_fusion_emitters": False}
UNOPTIMISED = FAST_COMPILE | {"xla_backend_optimization_level": 0}


@dataclass(frozen=True)
class Hardware:
    """Where to compute, and in which precision.

    `device` is a platform ("cpu", "gpu", "tpu") for all its local devices, "gpu:1" for one,
    or None for JAX's default platform. `hasty` skips optimisation, which compiles in a third of
    the time and may change the last digits.
    """

    device: str | None = None
    precision: str = "float64"
    hasty: bool = False

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(f"precision must be float32 or float64, not {self.precision!r}")

    @property
    def devices(self) -> tuple[Any, ...]:
        """The devices that blocks are spread over."""
        platform, _, index = (self.device or "").partition(":")
        try:
            found = jax.local_devices(backend=platform or None)
            return (found[int(index)],) if index else tuple(found)
        except (RuntimeError, IndexError, ValueError):
            here = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
            raise InputError(f"no device {self.device!r}; JAX sees {here}") from None

    @property
    def everywhere(self) -> Any:
        """Where to put arrays that every block needs."""
        devices = self.devices
        return (
            NamedSharding(Mesh(devices, ("rows",)), PartitionSpec()) if devices[1:] else devices[0]
        )

    @property
    def block_rows(self) -> int:
        """Few enough to stay in a CPU's cache, or enough to fill an accelerator."""
        return 1 << 17 if self.devices[0].platform == "cpu" else 1 << 22

    def scope(self) -> Any:
        """A context in which JAX computes in this precision."""
        return jax.enable_x64(self.precision == "float64")

    def cast(self, tree: Tree) -> Tree:
        """`tree` with its floats in this precision."""

        def leaf(x: Any) -> Any:
            x = x if isinstance(x, jax.Array) and x.dtype == self.precision else np.asarray(x)
            differs = x.dtype.kind == "f" and x.dtype != self.precision
            return x.astype(self.precision) if differs else x

        return jax.tree.map(leaf, tree)
