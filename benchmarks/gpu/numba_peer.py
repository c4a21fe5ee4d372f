"""The edge sampler in numba-cuda. A thread drives one draw of one route, all in registers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import cuda

_THREADS = 128
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_27, _30, _31, _32, _LOW_HALF = map(np.uint64, (27, 30, 31, 32, 2**32 - 1))


def _kernel(memory: int) -> Callable[..., None]:
    """For an autoregression of this order. SplitMix64 gives each word, and that two normals."""

    def drive(
        start: Any,
        first: Any,
        count: Any,
        edge: Any,
        location: Any,
        scale: Any,
        weights: Any,
        noise: Any,
        by_minute: Any,
        out: Any,
    ) -> None:
        trip, draw = cuda.blockIdx.x, cuda.blockIdx.y * cuda.blockDim.x + cuda.threadIdx.x
        if draw >= out.shape[1]:
            return
        history = cuda.local.array(memory, numba.float64)
        for lag in range(memory):
            history[lag] = 0.0
        counter = np.uint64((trip * out.shape[1] + draw) << 17) * _STEP
        pickup, elapsed, spare = start[trip] / 1000, 0.0, 0.0
        for i in range(count[trip]):
            normal = spare
            if i % 2 == 0:
                counter += _STEP
                word = (counter ^ (counter >> _30)) * _FIRST
                word = (word ^ (word >> _27)) * _SECOND
                word ^= word >> _31
                radius = math.sqrt(-2 * math.log(((word >> _32) + 0.5) * 2.0**-32))
                angle = (word & _LOW_HALF) * (2 * math.pi * 2.0**-32)
                normal, spare = radius * math.cos(angle), radius * math.sin(angle)
            row = min(i, len(noise) - 1)
            z = noise[row] * normal
            for lag in range(memory - 1, -1, -1):
                z += weights[row, lag] * history[lag]
                history[lag] = history[lag - 1] if lag else z
            road = edge[first[trip] + i]
            state = by_minute[np.int32((pickup + elapsed) * (1 / 60)) % 10_080]
            elapsed += math.exp(location[road, state] + scale[road, state] * z)
        out[trip, draw] = elapsed

    return drive


def compile_for_an_h100(arrays: Sequence[np.ndarray]) -> None:
    """For the arguments of `durations`. It needs no GPU."""
    types = tuple(map(numba.typeof, [*arrays, np.zeros((1, 1))]))
    cuda.compile_ptx(_kernel(arrays[6].shape[1]), types, cc=(9, 0), abi="numba")


def durations(arrays: Sequence[np.ndarray], draws: int, *, from_host: bool) -> Callable[[], Any]:
    """A call that draws `[trips, draws]`. See `drive` for the arrays.

    Unless it goes from and to the host, its inputs and the memory for its result are ready.
    """
    trips = len(arrays[0])
    kernel = cuda.jit(_kernel(arrays[6].shape[1]))[(trips, -(-draws // _THREADS)), _THREADS]
    given, out = [*map(cuda.to_device, arrays)], cuda.device_array((trips, draws))

    def call() -> Any:
        kernel(*(map(cuda.to_device, arrays) if from_host else given), out)
        cuda.synchronize()
        return out.copy_to_host() if from_host else out

    return call
