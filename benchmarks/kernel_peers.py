"""The premium as other tools compute it. Like ours, each returns a fresh array."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import QuantLib
from numpy import ndarray
from scipy.special import ndtr

BASE, PER_SECOND, PER_METRE, ZETA = 3.17, 0.31 / 60, 0.9e-3, 0.02
_TRIGGER, _DENSITY = math.exp(ZETA), 1 / math.sqrt(2 * math.pi)


def with_numpy(mean: ndarray, variance: ndarray, distance: ndarray, strike: ndarray) -> ndarray:
    """NumPy and SciPy."""
    fare, sd = BASE + PER_SECOND * mean + PER_METRE * distance, PER_SECOND * np.sqrt(variance)
    x = (fare - strike * _TRIGGER) / sd
    return (fare - strike) * ndtr(x) + sd * _DENSITY * np.exp(-0.5 * x * x)


@numba.njit(inline="always", fastmath=True)
def _one(mean: float, variance: float, distance: float, strike: float) -> tuple[float, ...]:
    fare, sd = BASE + PER_SECOND * mean + PER_METRE * distance, PER_SECOND * math.sqrt(variance)
    x = (strike * _TRIGGER - fare) / sd
    tail, density = 0.5 * math.erfc(x * math.sqrt(0.5)), _DENSITY * math.exp(-0.5 * x * x)
    jump = strike * (_TRIGGER - 1) * density / sd
    d_variance = (density + jump * x) * sd / (2 * variance)
    return (
        (fare - strike) * tail + sd * density,
        -tail - jump * _TRIGGER,
        -jump * strike * _TRIGGER,
        d_variance,
    )


@numba.njit(parallel=True, fastmath=True)
def _fill(
    mean: ndarray, variance: ndarray, distance: ndarray, strike: ndarray, out: ndarray
) -> None:
    if len(out) == 1:
        for i in numba.prange(len(mean)):
            out[0, i] = _one(mean[i], variance[i], distance[i], strike[i])[0]
    else:
        for i in numba.prange(len(mean)):
            out[0, i], out[1, i], out[2, i], out[3, i] = _one(
                mean[i], variance[i], distance[i], strike[i]
            )


def with_numba(*inputs: ndarray, greeks: bool = False) -> ndarray:
    """Parallel, with fastmath; the premium, then its strike, ζ and variance Greeks by hand."""
    out = np.empty((4 if greeks else 1, len(inputs[0])))  # NumPy's allocator uses huge pages
    _fill(*inputs, out)
    return out


def with_quantlib(mean: ndarray, variance: ndarray, distance: ndarray, strike: ndarray) -> ndarray:
    """The Bachelier formula, one trip at a time. It has no cutoff, so this is for ζ = 0."""
    fare, sd = BASE + PER_SECOND * mean + PER_METRE * distance, PER_SECOND * np.sqrt(variance)
    formula, call = QuantLib.bachelierBlackFormula, QuantLib.Option.Call
    trips = zip(strike.tolist(), fare.tolist(), sd.tolist(), strict=True)
    return np.array([formula(call, *trip) for trip in trips])


def build_c_loop(
    name: str = "premiums", inputs: int = 4, outputs: int = 1
) -> Callable[..., ndarray]:
    """Compile `premium.c`. It is linked without fast math, which would change the whole process."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=native",
            "-mprefer-vector-width=512",
            "-ffast-math",
            "-fopenmp",
            "-fPIC",
        ]
        source = Path(__file__).with_name("premium.c")
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{folder}/p.o"], check=True)
        link = ["cc", "-shared", "-fopenmp", f"{folder}/p.o", "-o", f"{folder}/p.so", "-lm"]
        subprocess.run(link, check=True)
        loop = ctypes.CDLL(f"{folder}/p.so")[name]
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    loop.argtypes = [ctypes.c_long, *[array] * inputs, *[ctypes.c_double] * 4, array]

    def with_c(*given: ndarray) -> ndarray:
        out = np.empty((outputs, len(given[0])))
        loop(len(given[0]), *given, BASE, PER_SECOND, PER_METRE, ZETA, out)
        return out.squeeze()

    return with_c
