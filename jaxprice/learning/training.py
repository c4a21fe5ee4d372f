"""Stochastic gradient steps for the network, which a fit and each day's update both take.

The dense weights follow Adam, and quotes use their moving average. An embedding row follows
Adagrad, so a rare place learns from its few trips and a busy one settles.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprice.kernel import PerTrip, Tensor, Term
from jaxprice.learning.inputs import Rows
from jaxprice.learning.perceptron import Dense, Perceptron, forward

BATCH = 128
_MOST_STEPS = 128  # in one pass
_AVERAGING = 0.006
_FIRST_SQUARES = 0.1  # which limits a row's first steps
_PENALTY = 1e-4
"""An L2 penalty on the outputs, as those of shape could otherwise grow without end."""

_STEEPEST = 20.0
"""A trip's gradient in its outputs is cut to this length, so that no outlier throws them."""

Loss = Callable[[Tensor, PyTree], PerTrip]
"""Each trip's, from the network's outputs and the examples' `targets`."""


class Examples(NamedTuple):
    """Finished trips, as the network learns from them."""

    rows: Rows
    numbers: list[PerTrip]  # standardised
    targets: PyTree
    weight: PerTrip  # 1, or 0 for a trip that is not to be learned from


class TrainState(NamedTuple):
    """A network with the state of its optimisers. The count is a float, like every other leaf."""

    network: Perceptron  # whose dense weights are the moving average
    latest: Dense
    steps: Float[Tensor, ""]
    momentum: Dense
    squares: Dense
    embedding_squares: Float[Tensor, " rows"]  # of each row's gradients so far
    route_squares: Float[Tensor, " hashed"]

    @classmethod
    def starting(cls, network: Perceptron) -> "TrainState":
        """Before any step."""
        zeros = jax.tree.map(np.zeros_like, network.dense)
        rows = (np.zeros(len(x)) for x in (network.embeddings, network.lengths))
        return cls(network, network.dense, np.zeros(()), zeros, zeros, *rows)


class Rates(NamedTuple):
    """The learning rates."""

    dense: float = 3e-3  # Adam's
    standard: float = 0.08  # Adagrad's, for the embeddings of distance, time and place
    features: float = 0.08  # and for those of the user's features
    routes: float = 0.1
    centring: float = 0.0  # 1 to ignore the gradient that a batch's trips have in common


def _adagrad(
    table: Tensor, squares: Tensor, row: Int[Tensor, " trips"], slopes: Tensor, rate: Term
) -> tuple[Tensor, Tensor]:
    """One step for some rows of a table, each with one rate for all its columns."""
    squares = jnp.asarray(squares).at[row].add((slopes**2).mean(1))
    rates = rate * jax.lax.rsqrt(squares[row] + _FIRST_SQUARES)
    return jnp.asarray(table).at[row].add(-rates[:, None] * slopes), squares


def _slopes(outputs: Tensor, batch: Examples, centring: Term, loss: Loss) -> Tensor:
    """The gradient of each trip's loss in its outputs, clipped and with their penalty."""
    found = jax.grad(lambda x: loss(x, batch.targets).sum())(outputs)
    slopes, weight = jnp.nan_to_num(found, posinf=0, neginf=0), batch.weight[:, None]
    slopes /= jnp.maximum(jnp.linalg.norm(slopes, axis=1, keepdims=True) / _STEEPEST, 1)
    slopes += _PENALTY * outputs * (slopes != 0)
    return weight * (slopes - centring * (weight * slopes).sum(0, keepdims=True) / weight.sum())


def _step(state: TrainState, batch: Examples, rates: Rates, loss: Loss) -> TrainState:
    import optax  # which is slow to load, and no quote needs

    network, rows, numbers = state.network, batch.rows, jnp.stack(batch.numbers, 1)
    outputs, pull_back = jax.vjp(
        lambda dense, *found: forward(dense, numbers, *found),
        state.latest,
        network.summed_embedding(rows),
        network.route_embedding(rows),
    )
    dense, embedded, route = pull_back(_slopes(outputs, batch, rates.centring, loss))

    adam = optax.ScaleByAdamState(state.steps.astype(np.int32), state.momentum, state.squares)
    direction, adam = optax.scale_by_adam().update(dense, adam)
    latest = optax.tree.add_scale(state.latest, -rates.dense, direction)
    share = jnp.maximum(_AVERAGING, 5 / (state.steps + 5))
    average = optax.incremental_update(latest, network.dense, share)

    shares, standard = rows.shares(), len(rows.standard)
    each = [rates.standard] * standard + [rates.features] * (len(shares) - standard)
    embeddings, embedding_squares = _adagrad(
        network.embeddings,
        state.embedding_squares,
        jnp.concatenate([row for row, _ in shares]),
        jnp.concatenate([embedded if x is None else embedded * x[:, None] for _, x in shares]),
        jnp.repeat(jnp.array(each), BATCH),
    )
    routes, route_squares = network.routes, state.route_squares
    if routes is not None:
        routes, route_squares = _adagrad(routes, route_squares, rows.route, route, rates.routes)
    network = network._replace(dense=average, embeddings=embeddings, routes=routes)
    return TrainState(
        network, latest, state.steps + 1, adam.mu, adam.nu, embedding_squares, route_squares
    )


def train(state: TrainState, examples: Examples, rates: Rates, *, loss: Loss) -> TrainState:
    """The network after one pass through those examples that have any weight.

    Each batch is spread evenly over them, so that a day's trips need no shuffling.
    """
    is_used = examples.weight > 0
    count, used = is_used.sum(dtype=np.int32), jnp.flatnonzero(is_used, size=len(is_used))
    stride = -(-count // BATCH)

    def one_batch(k: Int[Tensor, ""], state: TrainState) -> TrainState:
        position = k + stride * jnp.arange(BATCH, dtype=np.int32)
        index = used[position % count]
        batch = jax.tree.map(lambda x: x[index], examples)
        return _step(state, batch._replace(weight=batch.weight * (position < count)), rates, loss)

    found: TrainState = jax.lax.fori_loop(0, jnp.minimum(stride, _MOST_STEPS), one_batch, state)
    return found
