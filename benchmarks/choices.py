"""Each way that `jaxprice.kernel.cpu` departs from the plain form, beside that form."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from benchmarks.books import book
from benchmarks.harness import Row, race
from jaxprice.arrays import Mixture
from jaxprice.compute import accepted
from jaxprice.kernel import (
    QUEBEC,
    Contract,
    Tensor,
    all_greeks,
    exp,
    fuse_outputs,
    inverse_sqrt,
    log,
    on_circle,
    running_total,
    unfused,
)

ROWS = 1 << 17


def _greeks(mean: Array, variance: Array, distance: Array, strike: Array) -> PyTree:
    contract = Contract.of(distance, strike, QUEBEC, 0.02)
    return all_greeks(Mixture.normal(mean, variance), contract, d_rate=False)[:4]


def _joined(*columns: Array) -> PyTree:
    return fuse_outputs(_greeks(*columns))


def _tiled(*columns: Array) -> PyTree:
    return jax.lax.map(lambda tile: _greeks(*tile), [x.reshape(-1, 2048) for x in columns])


def _summed(
    keep: Callable[[Callable[..., list[Array]], list[Array]], list[Array]], *columns: Array
) -> Array:
    return keep(lambda x: [_greeks(*x)[0]], list(columns))[0].sum()


def _chain(function: Callable[[Array], Tensor], x: Array) -> Array:
    return reduce(lambda total, _: total + function(-1e-3 * total), range(4), x)


def run(scale: float) -> Iterator[Row]:
    """One block of rows in float64, already on the device."""
    columns = jax.device_put(book(ROWS))
    mean, whole = columns[0], columns[0].astype("uint32")
    ours = partial(jax.jit, compiler_options=accepted("cpu"))
    joined = ours(_joined)
    cases = [
        ("`fuse_outputs`, on three Greeks", joined, "separate outputs", ours(_greeks), columns),
        ("`fuse_outputs`, on three Greeks", joined, "tiles of 2,048 rows", ours(_tiled), columns),
        ("XLA options, on the same", joined, "none", jax.jit(_joined), columns),
        (
            "`unfused`, on a sum of premiums",
            jax.jit(partial(_summed, unfused)),
            "fused",
            jax.jit(partial(_summed, lambda f, x: f(x))),
            columns,
        ),
        ("`log`", ours(log), "`jnp.log`", ours(jnp.log), [mean]),
        ("`inverse_sqrt`", ours(inverse_sqrt), "`lax.rsqrt`", ours(jax.lax.rsqrt), [mean]),
        ("`exp`", ours(exp), "`jnp.exp`", ours(jnp.exp), [mean / 1000]),
        (
            "`exp`, chained",
            ours(partial(_chain, exp)),
            "`jnp.exp`",
            ours(partial(_chain, jnp.exp)),
            [mean],
        ),
        (
            "`on_circle`",
            ours(on_circle),
            "`cos` and `sin`",
            ours(lambda x: (jnp.cos(x), jnp.sin(x))),
            [mean % 6.28],
        ),
        (
            "`running_total`",
            ours(running_total),
            "`cumsum`",
            ours(lambda x: x.cumsum() - x),
            [whole],
        ),
    ]
    for figure, chosen, peer, plain, inputs in cases:
        best = race({"ours": partial(chosen, *inputs), "plain": partial(plain, *inputs)}, 30)
        yield Row(figure, "ns/row", best["ours"] / ROWS * 1e9, peer, best["plain"] / ROWS * 1e9)
