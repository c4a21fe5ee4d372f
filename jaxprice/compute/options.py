"""Every XLA option, by platform. One that this XLA does not know is left out."""

from functools import cache
from typing import Any

import jax
import numpy as np

Options = dict[str, bool | int | str]

OPTIONS: dict[str, Options] = {
    "cpu": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",  # YNNPACK is slow on sums over a short axis
        "xla_cpu_parallel_codegen_split_count": 4,
    }
}
ONE_THREAD: dict[str, Options] = {
    "cpu": {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_multi_thread_eigen": False,
    }
}
"""For a program that is small, or of which each core runs a copy. Dividing it only costs time."""


def setting(name: str) -> Any:
    """The present value of one of JAX's own options."""
    return getattr(jax.config, name)


@cache
def accepted(platform: str, *, one_thread: bool = False) -> Options:
    """Those of a platform's options with which it compiles a trivial program."""

    def compiles(options: Options) -> bool:
        try:
            with jax.default_device(jax.local_devices(backend=platform)[0]):
                jax.jit(lambda x: x, compiler_options=options).lower(np.int32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = OPTIONS.get(platform, {}) | (ONE_THREAD.get(platform, {}) if one_thread else {})
    if not wanted or compiles(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if compiles({name: value})}
