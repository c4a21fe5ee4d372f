"""Equivalent ways to say things that XLA's CPU backend would otherwise do slowly.

Other platforms get the plain form, but for `ends_kernel`. `python -m benchmarks choices` times
what each saves.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree, Shaped

from jaxprice.kernel.elementary import clip, horner, long_polynomial, total
from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import Tensor

Arrays = TypeVar("Arrays")
In = TypeVar("In")
Out = TypeVar("Out")
FEWEST_ROWS = 16
"""In a block. From this size on the loops are the same, and so is the rounding in each row."""

_LOOK_UPS = 8  # in one loop
_FEW_INPUTS = 12  # up to which every platform writes a `product` out
_CHAINS = 2  # of additions, which a CPU can work on at once


# Which operations share a loop.


@jax.custom_jvp
def fuse_outputs(arrays: Arrays) -> Arrays:
    """Return arrays of one shape unchanged, but make a CPU compute them all in one loop.

    XLA's CPU backend gives each output a loop of its own, and repeats the work that they share. A
    reduction of several operands is one loop, so each array is written as the sum of itself and
    zero.
    """

    def summed(arrays: Arrays) -> Arrays:
        # Adding −0 changes no number, so LLVM drops it. With +0 a long loop is not vectorised.
        stacked = jax.tree.map(lambda x: jnp.stack([jnp.full_like(x, -0.0), x]), arrays)
        zeros = jax.tree.map(lambda x: jnp.full((), -0.0, x.dtype), arrays)
        return jax.lax.reduce(stacked, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,))

    return jax.lax.platform_dependent(arrays, cpu=summed, default=lambda same: same)


fuse_outputs.defjvp(lambda primals, tangents: (fuse_outputs(*primals), *tangents))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_cpu(tuned: Callable[..., Out], plain: Callable[..., Out], *arguments: PyTree) -> Out:
    """One function in two forms, neither of which may close over a traced array.

    Derivatives take the plain form. A branch or a loop would have to write out each value that they
    need, in a loop of its own, and they would take twice as long to compile.
    """
    return jax.lax.platform_dependent(*arguments, cpu=tuned, default=plain)


@partial(_on_cpu.defjvp, symbolic_zeros=True)
def _plain_jvp(
    tuned: Callable[..., Out], plain: Callable[..., Out], primals: PyTree, tangents: PyTree
) -> tuple[Out, Out]:
    """Differentiate `plain` only in the leaves that have a tangent. The others stay constants."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moved = {k: x for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

    def of_moved(own: dict[int, Array]) -> Out:
        return plain(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values()))

    found: tuple[Out, Out] = jax.jvp(of_moved, ({k: leaves[k] for k in moved},), (moved,))
    return found


def unfused(function: Callable[..., Out], *arguments: PyTree) -> Out:
    """`function(*arguments)`, which XLA on a CPU may not fuse with the operations around it.

    It runs in the branch of a conditional that is always taken, and a branch is compiled by itself.
    Every traced array that it reads must be among its arguments.
    """
    sizes = [x.size for x in jax.tree.leaves(arguments) if isinstance(x, Array)]
    if not any(jax.export.is_symbolic_dim(size) or size >= FEWEST_ROWS for size in sizes):
        return function(*arguments)
    function = jax.jit(function)  # so that it is traced once

    def never(*arguments: PyTree) -> Out:
        shapes = jax.eval_shape(function, *arguments)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def in_a_branch(*arguments: PyTree) -> Out:
        always = jax.lax.optimization_barrier(jnp.array(True))
        return jax.lax.cond(always, function, never, *arguments)

    return _on_cpu(in_a_branch, function, *arguments)


def _identity(arrays: In) -> In:
    """It is one function, so that `jit` reuses its traces, as it could not for a new lambda."""
    return arrays


def materialised(arrays: In) -> In:
    """The same arrays, which a CPU computes in full before anything reads them.

    XLA would otherwise repeat their arithmetic inside each loop that uses them, and a loop that
    looks rows up in a table is not vectorised. NumPy arrays are returned as they are.
    """
    return unfused(_identity, arrays)


def ends_kernel(arrays: In) -> In:
    """`materialised` for an accelerator alone, where a long kernel runs out of registers."""
    return jax.lax.platform_dependent(arrays, cpu=_identity, default=jax.lax.optimization_barrier)


def tiled(function: Callable[..., Out], rows: PyTree, shared: PyTree, most: int) -> Out:
    """A row-wise `function(rows, shared)`, on at most so many rows at a time.

    A scalar among the `rows` goes to every tile. The loop has a fixed length.
    """
    count = next(x.shape[0] for x in jax.tree.leaves(rows) if np.ndim(x))
    if jax.export.is_symbolic_dim(count) or count <= most:
        return function(rows, shared)
    tiles = -(-count // most)
    size = -(-count // tiles)
    firsts = np.minimum(size * np.arange(tiles), count - size).astype(np.uint32)

    @jax.jit
    def tile(first: Array) -> Out:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return function(jax.tree.map(lambda x: cut(x) if np.ndim(x) else x, rows), shared)

    def step(found: Out, first: Array) -> tuple[Out, None]:
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, found, tile(first)), None

    one = jax.eval_shape(tile, firsts[0])
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), one)
    return jax.lax.scan(step, empty, firsts)[0]


def in_tiles(function: Callable[..., Out], rows: PyTree, shared: PyTree, most: int) -> Out:
    """`tiled` on a CPU alone, to stay in cache. As in `unfused`, nothing traced is closed over."""
    count = next(x.shape[0] for x in jax.tree.leaves(rows) if np.ndim(x))
    if jax.export.is_symbolic_dim(count) or count <= most:
        return function(rows, shared)
    return _on_cpu(partial(tiled, function, most=most), function, rows, shared)


def total_of_rows(terms: Sequence[Tensor]) -> Tensor:
    """The sum of many look-ups, a few at a time. On a CPU that beats one loop over them all."""
    groups = (terms[k : k + _LOOK_UPS] for k in range(0, len(terms), _LOOK_UPS))
    return total(materialised(total(group)) for group in groups)


def product(
    x: Float[Tensor, "rows inputs"], matrix: Float[Tensor, "inputs outputs"]
) -> Float[Tensor, "rows outputs"]:
    """`x @ matrix` for a small matrix.

    On a CPU it is written out over the inputs. It then joins the loop of the steps around it, where
    a library's product would copy its operands into a layout of its own. With only a few inputs it
    is written out everywhere, which spares an accelerator a launch and an array.
    """
    if len(matrix) <= _FEW_INPUTS:
        return _written_out(x, matrix)
    return jax.lax.platform_dependent(x, matrix, cpu=_written_out, default=_matmul)


_matmul = partial(jnp.matmul, precision="highest")  # which accelerators would otherwise round


@jax.custom_jvp
def _written_out(x: Array, matrix: Array) -> Tensor:
    terms = [x[:, k : k + 1] * matrix[k : k + 1] for k in range(len(matrix))]
    return total(total(terms[k::_CHAINS]) for k in range(min(_CHAINS, len(terms))))


# The value too is then the library's. Written out, it would be computed again in the backward pass.
_written_out.defjvp(partial(jax.jvp, _matmul))


def running_total(x: Shaped[Tensor, " rows"]) -> Shaped[Tensor, " rows"]:
    """The exclusive cumulative sum. On a CPU a sequential loop beats XLA's parallel scan."""

    def in_parallel(x: Tensor) -> Tensor:
        return x.cumsum(dtype=x.dtype) - x

    def in_turn(x: Array) -> Array:
        return jax.lax.scan(lambda total, own: (total + own, total), jnp.zeros((), x.dtype), x)[1]

    if not isinstance(x, Array):
        return in_parallel(x)
    return jax.lax.platform_dependent(x, cpu=in_turn, default=in_parallel)


# Elementary functions in float64, whose XLA versions are slow or do not vectorise.


@jax.custom_jvp
def inverse_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/√x. XLA does not vectorise a loop with a float64 `rsqrt` in it on a CPU with AVX2 alone."""
    if x.dtype != jnp.float64:
        return jax.lax.rsqrt(x)
    return _by_platform(_root_of_inverse, jax.lax.rsqrt, x)


def _root_of_inverse(x: Array) -> Array:
    return jnp.sqrt(1 / x)


inverse_sqrt.defjvps(lambda dx, value, x: dx * (-0.5 * (value / x)))


def _in_double(
    name: str, by_series: Callable[[Array], Array], x: Float[Tensor, "*shape"]
) -> Float[Tensor, "*shape"]:
    """Apply NumPy's or JAX's function `name`, except for JAX's float64 on a CPU.

    There `by_series` is used, since XLA's own version is slow or does not vectorise.
    """
    if x.dtype != jnp.float64 or not isinstance(x, Array):
        return getattr(namespace(x), name)(x)
    return _by_platform(by_series, getattr(jnp, name), x)


@partial(jax.jit, static_argnums=(0, 1))  # so that each is traced once for each shape
def _by_platform(cpu: Callable[[Array], Array], other: Callable[[Array], Array], x: Array) -> Array:
    return jax.lax.platform_dependent(x, cpu=cpu, default=other)


def exp(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """e^x, for |x| under 10¹⁵. XLA's float64 one is slower, most of all in a chain."""
    return _in_double("exp", _exp_double, x)


# e^r for |r| ≤ ln(2)/2, interpolated at Chebyshev's nodes, to 2e-16. The highest power is first.
_EXP = (
    2.7626357241447223e-07, 2.764018079620985e-06, 2.4801504346997686e-05, 0.00019841170270440067,
    0.0013888888932488599, 0.008333333385667782, 0.04166666666657314, 0.16666666666554406,
    0.5000000000000006, 1.0000000000000067, 1.0,
)  # fmt: skip


@jax.custom_jvp
def _exp_double(x: Array) -> Array:
    # e^x = 2^n · e^r with |r| ≤ ln(2)/2. Adding 2⁵² leaves 2^n's exponent field in the lowest bits.
    n = jnp.rint(x * (1 / math.log(2)))
    series = long_polynomial(_EXP, x - n * math.log(2))
    field = jax.lax.bitcast_convert_type(clip(n, -1023, 1024) + (2.0**52 + 1023), jnp.int64)
    return jax.lax.bitcast_convert_type(field << 52, x.dtype) * series


_exp_double.defjvps(lambda dx, value, _: dx * value)


def log(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """The natural logarithm. XLA takes float64 ones from libm, one by one."""
    return _in_double("log", _log_double, x)


_as_bits = partial(jax.lax.bitcast_convert_type, new_dtype=np.uint64)
_from_bits = partial(jax.lax.bitcast_convert_type, new_dtype=np.float64)
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = (
    int(np.float64(x).view(np.uint64)) for x in (1, 0.5**0.5, 2**52)
)
_FRACTION_BITS = 2**52 - 1


@jax.custom_jvp
def _log_double(x: Array) -> Array:
    # x = 2^exponent · m with m within a factor √2 of 1, and log m = 2·artanh((m − 1)/(m + 1)).
    shifted = _as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    m = _from_bits((shifted & _FRACTION_BITS) + _ROOT_HALF_BITS)
    exponent = _from_bits((shifted >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    series = horner([2 / k for k in range(19, 0, -2)], s * s)
    beyond = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + s * series, beyond)


_log_double.defjvps(lambda dx, _, x: dx / x)


def on_circle(angle: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """The cosine and sine of angles from 0 to 2π. XLA takes those from libm, one by one."""

    def by_series(angle: Array) -> tuple[Array, Array]:
        x = 0.5 * (angle - math.pi)  # within a right angle of zero, where eleven terms are exact
        cosine, sine = (
            horner([(-1) ** k / math.factorial(2 * k + odd) for k in range(10, -1, -1)], x * x)
            for odd in (0, 1)
        )
        sine = x * sine
        return sine**2 - cosine**2, -2 * sine * cosine

    return jax.lax.platform_dependent(
        angle, cpu=by_series, default=lambda x: (jnp.cos(x), jnp.sin(x))
    )
