"""The premium and three Greeks in hand-written CUDA, launched by CuPy."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from jaxprice import Tariff

_SOURCE = Path(__file__).with_name("greeks.cu").read_text()
_THREADS = 256


def compile_for_an_h100() -> None:
    """It needs no GPU."""
    from cupy_backends.cuda.libs import nvrtc

    nvrtc.compileProgram(nvrtc.createProgram(_SOURCE, "greeks.cu", (), ()), ["-arch=sm_90"])


def greeks(columns: Sequence[np.ndarray], tariff: Tariff, zeta: float) -> Callable[[], Any]:
    """A call that finds them, `[4, trips]`, from weights, means, variances, metres and strikes."""
    kernel, trips = cupy.RawKernel(_SOURCE, "mixture_greeks"), len(columns[0])
    given, out = [*map(cupy.asarray, columns)], cupy.empty((4, trips))
    terms = tariff.base, tariff.per_minute / 60, tariff.per_km / 1000, math.exp(zeta)
    arguments = np.int64(trips), *given, *map(np.float64, terms), out

    def call() -> Any:
        kernel((-(-trips // _THREADS),), (_THREADS,), arguments)
        cupy.cuda.Device().synchronize()
        return out

    return call
