"""Standard normals from a counter, in arithmetic that XLA turns into vectorised loops.

`jax.random.normal` costs five times as much on a CPU, and would be most of the sampler's time.
This is Philox-4×32-10 (Salmon et al., 2011) followed by the Box–Muller transform. Its 32-bit
uniforms reach 6.7 SDs, in either precision.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxprice.kernel import fuse_outputs, horner, log

Four = tuple[Array, Array, Array, Array]
_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def philox(key: Array, counter: tuple[Array, ...]) -> Four:
    """Four random words for each counter of four words, under a key of two."""
    (a, b, c, d), low, high = counter, key[0], key[1]
    for _ in range(10):
        a_high, a_low = _product(a, _MULTIPLIERS[0])
        c_high, c_low = _product(c, _MULTIPLIERS[1])
        a, b, c, d = c_high ^ b ^ low, c_low, a_high ^ d ^ high, a_low
        low, high = low + _KEY_STEPS[0], high + _KEY_STEPS[1]
    return a, b, c, d


def _product(word: Array, multiplier: np.uint32) -> tuple[Array, Array]:
    factor = jnp.full_like(word, multiplier)
    if jax.device_count() == 1:
        return jax.lax.mulhi(word, factor), word * factor
    # XLA cannot partition `mulhi`, so this builds the same word from 16-bit halves.
    (high, low), (upper, lower) = ((x >> 16, x & 0xFFFF) for x in (word, factor))
    middle = high * lower + (low * lower >> 16)
    return high * upper + (middle >> 16) + (low * upper + (middle & 0xFFFF) >> 16), word * factor


def _box_muller(size: Array, turn: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * log((size.astype(dtype) + 0.5) * 2.0**-32))
    # Taylor series for half the angle, which is within ±π/2.
    half = jax.lax.bitcast_convert_type(turn, jnp.int32).astype(dtype) * (math.pi * 2.0**-32)
    terms = range(10 if dtype == jnp.float64 else 6, -1, -1)
    cosine = horner([(-1) ** k / math.factorial(2 * k) for k in terms], half * half)
    sine = half * horner([(-1) ** k / math.factorial(2 * k + 1) for k in terms[1:]], half * half)
    return fuse_outputs((radius * (cosine * cosine - sine * sine), radius * (2 * sine * cosine)))


def four_normals(key: Array, index: Array, count: int, dtype: DTypeLike) -> Four:
    """Four arrays of `count` normals for each `index`. `key` is four random words."""
    shared = (jnp.full(count, x, jnp.uint32) for x in (index.astype(jnp.uint32), key[2], key[3]))
    # In a loop of its own, or XLA would compute the words again for each division below.
    a, b, c, d = fuse_outputs(philox(key, (jnp.arange(count, dtype=jnp.uint32), *shared)))
    return *_box_muller(a, b, dtype), *_box_muller(c, d, dtype)
