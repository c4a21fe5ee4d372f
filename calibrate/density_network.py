"""Train the `pickup` law's mixture density network, mainly on the loss of a typical fare."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Int, PyTree

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, compiled, run, single_threaded
from jaxprice.kernel import Contract, Distances, PerTrip, Tariff, Tensor, metered_fare
from jaxprice.laws import Layers, Sketch, forecast_loss, joint_forecast
from jaxprice.learning import Outcomes
from jaxprice.threads import in_order

PARTS = 3
"""For cross-validation."""

_UNITS = 32  # in each hidden layer
_BATCH, _STEPS_AT_ONCE = 256, 64
_EPOCHS, _MOST_VISITS = (3, 7, 18), 2_500_000  # the lengths of training to try
_MOST_LOSS = 10.0  # of one held-out example
_RATE, _WARM_UP_STEPS = 0.015, 30
_DECAYS = Layers(embeddings=20.0, first=0.1, second=0.1, second_bias=0, last=0.1, last_bias=0)  # type: ignore[arg-type]
"""Weight decay. The embeddings' is strong, as they would otherwise learn single trips by heart."""

_JOINT_SHARE = 0.1
"""The weight of the joint likelihood, as the fare alone cannot tell duration from distance."""

_DISTANCE_SHARE = 0.6  # of a typical fare, beside its charge for time

# A short ride, a usual one, a wider one and a long one. See `joint_forecast` for the columns.
_START = np.array(
    [
        [-2.5, -1.5, 0.5, 0.0, 0.3, 0.6],
        [1.0, -0.2, -0.7, -0.2, -0.3, 0.4],
        [0.0, 0.4, -0.3, 0.3, -0.1, 0.5],
        [-2.0, 1.8, 0.3, 0.8, 0.4, 0.6],
    ]
)

Index: TypeAlias = Int[np.ndarray, " _"]
Training: TypeAlias = tuple[Layers, optax.OptState]


class Examples(NamedTuple):
    """Trips as the network is told of them, and what happened."""

    trips: Sketch
    seen: Outcomes


def _log_likelihood(duration: Mixture, distance: Distances, seen: Outcomes) -> PerTrip:
    """Under a mixture of bivariate normals, up to a constant."""
    x = (seen.duration[:, None] - duration.means) * jax.lax.rsqrt(duration.variances)
    y = (seen.distance[:, None] - distance.means) * jax.lax.rsqrt(distance.variances)
    free = 1 - distance.correlations**2
    squares = (x**2 - 2 * distance.correlations * x * y + y**2) / free
    sizes = jnp.log(duration.variances) + jnp.log(distance.variances * free)
    return jax.nn.logsumexp(jnp.log(duration.weights) - 0.5 * (squares + sizes), 1)


def _losses(batch: Examples, layers: Layers, rates: Tariff) -> PerTrip:
    """The `forecast_loss` of the fare under `rates`, less a share of the joint log likelihood."""
    (trips, seen), (duration, distance) = batch, joint_forecast(batch.trips, layers)
    fares = metered_fare(duration, Contract.of(distance, 0.0, rates))
    usual = rates.fare(jnp.exp(trips.log_duration), jnp.exp(trips.log_distance))
    found = forecast_loss(fares, rates.fare(*seen), 0.15 * jnp.sqrt(usual))
    return found - _JOINT_SHARE * _log_likelihood(duration, distance, seen)


def _optimizer(steps: Tensor) -> optax.GradientTransformation:
    """AdamW, at a rate that falls linearly to zero."""

    def rate(step: Tensor) -> Tensor:
        return _RATE * jnp.minimum(1 - step / steps, (step + 1) / _WARM_UP_STEPS).clip(0)

    def decayed(moves: Layers, now: Layers) -> Layers:
        return Layers(
            *(move + decay * x for move, x, decay in zip(moves, now, _DECAYS, strict=True))
        )

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(),
        optax.stateless(decayed),
        optax.scale_by_learning_rate(rate),
    )


@compiled
def _stepped(start: Training, batches: Examples, rates: Tariff, steps: Tensor) -> Training:
    def step(before: Training, batch: Examples) -> tuple[Training, None]:
        layers, state = before
        slopes = jax.grad(lambda x: _losses(batch, x, rates).mean())(layers)
        moves, state = _optimizer(steps).update(slopes, state, layers)
        return (optax.apply_updates(layers, moves), state), None

    return jax.lax.scan(step, start, batches)[0]


def _random_layers(rows: int, numbers: int) -> Layers:
    normal = np.random.default_rng(0).standard_normal
    return Layers(
        np.zeros((rows, _UNITS)),
        normal((numbers, _UNITS)) / numbers**0.5,
        normal((_UNITS, _UNITS)) / _UNITS**0.5,
        np.zeros(_UNITS),
        np.zeros((_UNITS, _START.size)),
        _START.ravel(),
    )


def _in_float32(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: np.asarray(x, np.float32 if np.result_type(x).kind == "f" else None), tree
    )


def _trained(examples: Examples, used: Index, epochs: int, start: Layers, rates: Tariff) -> Layers:
    steps, random = -(-epochs * len(used) // _BATCH), np.random.default_rng(0)
    order = np.concatenate([random.permutation(used) for _ in range(epochs)])
    # The last call is filled up with steps at a rate of zero.
    order = np.resize(order, (-(-steps // _STEPS_AT_ONCE), _STEPS_AT_ONCE, _BATCH))
    last_step = np.array(steps, np.float32)
    found = start, _optimizer(last_step).init(start)
    for index in order:
        batches = jax.tree.map(itemgetter(index), examples)
        found = single_threaded(_stepped)(found, batches, rates, last_step)
    return found[0]


def fit_layers(examples: Examples, part: Index, rows: int) -> tuple[Layers, list[Layers]]:
    """A network with so many `rows` of embeddings, and one that did not see each `part`.

    Those others decide how long to train. All train in float32, for speed.
    """
    seconds, metres = (x.mean() for x in examples.seen)
    rates = Tariff(0.0, 60 * (1 - _DISTANCE_SHARE) / seconds, 1000 * _DISTANCE_SHARE / metres)
    start = _random_layers(rows, len(examples.trips.numbers))
    start, examples, rates = _in_float32((start, examples, rates))

    def without(epochs: int, held: int) -> tuple[float, Layers]:
        layers = _trained(examples, np.flatnonzero(part != held), epochs, start, rates)
        own = jax.tree.map(itemgetter(np.flatnonzero(part == held)), examples)
        losses = run(_losses, (own,), (layers, rates), Hardware("cpu", "float32"))
        return float(np.minimum(losses, _MOST_LOSS).sum(dtype=float)), layers

    best: tuple[float, int, Sequence[Layers]] = np.inf, 0, ()
    with jax.enable_x64(False):
        for epochs in np.unique(np.minimum(_EPOCHS, max(_MOST_VISITS // len(part), 1))).tolist():
            losses, others = zip(*in_order(partial(without, epochs), range(PARTS), 2), strict=True)
            if sum(losses) > best[0]:
                break
            best = sum(losses), epochs, others
        whole = _trained(examples, np.arange(len(part)), best[1], start, rates)
    found: tuple[Layers, list[Layers]] = jax.tree.map(
        lambda x: np.asarray(x, float), (whole, list(best[2]))
    )
    return found
