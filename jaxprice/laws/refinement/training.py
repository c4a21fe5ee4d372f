"""Stochastic gradient steps for the network, which a fit and each day's update both take.

The dense weights follow Adam, and quotes use their moving average. An embedding row follows
Adagrad, so a rare place learns from its few trips and a busy one settles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture
from jaxprice.compute import HOST, compiled, run, single_threaded
from jaxprice.kernel import PerTrip, Tensor, Term
from jaxprice.laws.loss import forecast_loss
from jaxprice.laws.refinement.inputs import TableRows
from jaxprice.laws.refinement.perceptron import HIDDEN, Dense, Perceptron, forward
from jaxprice.laws.refinement.reshaping import (
    CONTRAST,
    CORRECTIONS,
    LEVEL,
    SPREAD,
    Corrections,
    reshaped,
)

BATCH = 128
_STEPS_AT_ONCE = 32
_ROW_RATE, _ROUTE_RATE, _AVERAGING = 0.08, 0.2, 0.006
_FIRST_SQUARES = 0.1  # which limits a row's first steps
_PENALTY = np.where(np.arange(CORRECTIONS) > SPREAD, 1e-4, 0)
"""An L2 penalty on the corrections of shape, which could otherwise grow without end."""

_NEWTON_SHARE = 0.125
"""The share of a Newton step by which the bias corrects a whole batch's common error in level.

The other weights do not see that error, so without this it could persist. They would then be
trained on biased forecasts, which makes the error grow until the network diverges.
"""

_STEEPEST = 20.0
"""A trip's gradient in its corrections is cut to this length, so that no outlier throws them."""


class Examples(NamedTuple):
    """Finished trips, as the network learns from them."""

    rows: TableRows
    numbers: Float[Tensor, "trips numbers"]  # standardised
    forecast: Mixture  # by the law alone
    duration: PerTrip
    scale: PerTrip  # see `forecast_loss`

    @classmethod
    def of(
        cls, rows: TableRows, numbers: list[PerTrip], forecast: Mixture, duration: PerTrip
    ) -> "Examples":
        """Examples whose loss is scaled so that an uncertain trip weighs more, as in a premium."""
        sd = np.sqrt(np.maximum(forecast.variance, 1.0))
        return cls(rows, np.stack(numbers, 1), forecast, duration, 0.35 * np.sqrt(sd * sd.mean()))

    def take(self, index: Int[np.ndarray, "..."]) -> "Examples":
        """Those at some positions."""
        found: Examples = jax.tree.map(lambda x: np.take(x, index, 0), self)
        return found

    def corrections(self, network: Perceptron) -> Corrections:
        """A network's outputs for these examples."""
        given = self.numbers, self.rows, network.route_embedding(self.rows)
        return run(_forward, given, (network.without_hashed_tables(),), HOST)


def _forward(
    numbers: Tensor, rows: TableRows, route: Tensor | None, network: Perceptron
) -> Corrections:
    return forward(network.dense, numbers, network.summed_embedding(rows), route)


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


def losses(
    forecast: Mixture, corrections: Corrections, duration: PerTrip, scale: PerTrip
) -> PerTrip:
    """Each trip's `forecast_loss`. No component is narrower than a second."""
    forecast = forecast._replace(variances=forecast.variances + 1.0)
    return forecast_loss(reshaped(forecast, corrections), duration, scale)


class Rates(NamedTuple):
    """The learning rates for one run of steps."""

    dense: float  # Adam's rate
    rows: Sequence[float]  # a factor on Adagrad's, for each of `TableRows.embedding`
    centring: float = 0.0  # 1 to leave the level that a batch's trips have in common to the bias


def _adagrad(
    table: Tensor, squares: Tensor, row: Int[Tensor, " trips"], slopes: Tensor, rate: Term
) -> tuple[Tensor, Tensor]:
    """One step for some rows of a table, each with one rate for all its columns."""
    squares = jnp.asarray(squares).at[row].add((slopes**2).mean(1))
    rates = rate * jax.lax.rsqrt(squares[row] + _FIRST_SQUARES)
    return jnp.asarray(table).at[row].add(-rates[:, None] * slopes), squares


def _slopes(batch: Examples, corrections: Corrections, used: PerTrip) -> Corrections:
    """The gradient of each trip's loss in its corrections, clipped and with their penalty.

    It is zero for padding, where `used` is 0.
    """
    found = jax.grad(lambda x: losses(batch.forecast, x, batch.duration, batch.scale).sum())
    slopes: Tensor = jnp.nan_to_num(found(corrections), posinf=0, neginf=0)
    slopes /= jnp.maximum(jnp.linalg.norm(slopes, axis=1, keepdims=True) / _STEEPEST, 1)
    slopes = used[:, None] * (slopes + corrections * jnp.asarray(_PENALTY)[None])
    return jnp.asarray(slopes).at[:, CONTRAST].set(0)  # which is left to the feedback


def _step(state: TrainState, batch: Examples, used: PerTrip, rates: Rates) -> TrainState:
    import optax  # which is slow to load, and no quote needs

    network, rows = state.network, batch.rows
    corrections, pull_back = jax.vjp(
        lambda dense, *found: forward(dense, batch.numbers, *found),
        state.latest,
        network.summed_embedding(rows),
        network.route_embedding(rows),
    )
    slopes = jnp.asarray(_slopes(batch, corrections, used))
    common = rates.centring * slopes[:, LEVEL].sum()
    dense, embedded, route = pull_back(slopes.at[:, LEVEL].add(-used * common / used.sum()))

    adam = optax.ScaleByAdamState(state.steps.astype(np.int32), state.momentum, state.squares)
    direction, adam = optax.scale_by_adam().update(dense, adam)
    latest = optax.tree.add_scale(state.latest, -rates.dense, direction)
    curvature = (slopes[:, LEVEL] ** 2).sum()  # by Fisher's identity; a few trips understate it
    step = -common / jnp.maximum(curvature / _NEWTON_SHARE, BATCH)
    bias = latest.first_bias.at[HIDDEN + LEVEL].add(step)
    latest = latest._replace(first_bias=bias)
    share = jnp.maximum(_AVERAGING, 5 / (state.steps + 5))
    average = optax.incremental_update(latest, network.dense, share)

    shares, factors = rows.shares(), [*rates.rows, *(rates.rows[k] for k in rows.beyond)]
    embeddings, embedding_squares = _adagrad(
        network.embeddings,
        state.embedding_squares,
        jnp.concatenate([row for row, _ in shares]),
        jnp.concatenate([embedded if x is None else embedded * x[:, None] for _, x in shares]),
        _ROW_RATE * jnp.repeat(jnp.array(factors), BATCH),
    )
    routes, route_squares = network.routes, state.route_squares
    if routes is not None:
        routes, route_squares = _adagrad(routes, route_squares, rows.route, route, _ROUTE_RATE)
    network = network._replace(dense=average, embeddings=embeddings, routes=routes)
    return TrainState(
        network, latest, state.steps + 1, adam.mu, adam.nu, embedding_squares, route_squares
    )


@single_threaded
@compiled
def _steps(
    state: TrainState, batches: Examples, trips: Int[Tensor, ""] | int, rates: Rates
) -> TrainState:
    def step(k: Int[Tensor, ""], state: TrainState) -> TrainState:
        used = (k * BATCH + jnp.arange(BATCH) < trips).astype(state.steps.dtype)
        return _step(state, jax.tree.map(lambda x: x[k], batches), used, rates)

    found: TrainState = jax.lax.fori_loop(0, -(-trips // BATCH), step, state)
    return found


def train(
    state: TrainState, examples: Examples, order: Int[np.ndarray, " visits"], rates: Rates
) -> TrainState:
    """The network after a step on each batch of the examples, taken in some order."""
    lengths = state.network.lengths  # which no step reads, so they need not be copied for each
    state = state._replace(network=state.network._replace(lengths=np.zeros((0, 3))))
    with HOST.scope():
        for first in range(0, len(order), _STEPS_AT_ONCE * BATCH):
            some = order[first : first + _STEPS_AT_ONCE * BATCH]
            batches = examples.take(np.resize(some, (_STEPS_AT_ONCE, BATCH)))
            state = _steps(state, batches, len(some), rates)
    found: TrainState = jax.tree.map(np.asarray, state)
    return found._replace(network=found.network._replace(lengths=lengths))
