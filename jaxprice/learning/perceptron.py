"""The network: embeddings and numbers, through two hidden layers, to each trip's corrections.

A law adds up effects. The network learns what depends on several things at once, such as a distance
that is too short for its two zones, and it is where a user's features act.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import (
    PerTrip,
    Tensor,
    Term,
    clip,
    exp_arsinh,
    fuse_outputs,
    log,
    materialised,
    product,
    take_rows,
    total,
    unfused,
)
from jaxprice.learning.corrections import Corrections
from jaxprice.learning.inputs import NUMBERS, Described, Rows, numbers_of

HIDDEN, TOP, ROUTE_WIDTH = 32, 16, 8
UNITS = {
    "duration_level": 0.075,
    "duration_spread": 0.3,
    "tail_weight": 0.6,
    "contrast": 0.1,
    "tail_width": 0.3,
    "skew": 0.6,
    "separation": 0.3,
    "width_tilt": 0.3,
    "distance_level": 0.04,
    "distance_spread": 0.3,
}
"""The correction that an output of 1 makes. A step in each then costs about the same loss."""

DURATION_OUTPUTS = 8
"""A network has only the first so many, unless it also corrects the distance."""

_LEAK = 0.1
_FARTHEST = 5.0  # SDs from the training mean, beyond which a number has no further effect


class Dense(NamedTuple):
    """The weights that all trips share.

    The first layer's last few units skip to the output, so that a linear effect is easy to learn.
    """

    first: Float[Tensor, "inputs width"]
    first_bias: Float[Tensor, " width"]
    second: Float[Tensor, "hidden top"]
    second_bias: Float[Tensor, " top"]
    last: Float[Tensor, "top outputs"]


class Perceptron(NamedTuple):
    """The parameters of the network."""

    dense: Dense
    embeddings: Float[Tensor, "rows width"]
    routes: Float[Tensor, "hashed route_width"] | None  # which only updates learn
    lengths: Float[Tensor, "hashed 3"]  # sums of `length_terms`
    centre: Float[Tensor, " numbers"]  # their means in training
    scale: Float[Tensor, " numbers"]  # and the inverses of their SDs

    @classmethod
    def random(cls, rows: int, hashed: int, outputs: int) -> "Perceptron":
        """A network for some `table_sizes`, with random hidden layers and outputs of zero."""
        width, normal = HIDDEN + outputs, np.random.default_rng(0).standard_normal
        skips = (0, outputs)
        dense = Dense(
            np.pad(0.2 * normal((NUMBERS + ROUTE_WIDTH, HIDDEN)), [(0, 0), skips]),
            np.pad(0.3 * normal(HIDDEN), skips),
            normal((HIDDEN, TOP)) / HIDDEN**0.5,
            np.zeros(TOP),
            np.zeros((TOP, outputs)),
        )
        tables = np.zeros((rows, width)), None, np.zeros((hashed, 3))
        return cls(dense, *tables, np.zeros(NUMBERS), np.zeros(NUMBERS))

    def with_routes(self) -> "Perceptron":
        """With route embeddings of zero. A fit learns none, as the law has fitted each route."""
        return self._replace(routes=np.zeros((len(self.lengths), ROUTE_WIDTH)))

    def standardised(self, numbers: list[PerTrip]) -> list[PerTrip]:
        """The inputs from `numbers_of`, centred, scaled and clipped."""
        each = zip(numbers, self.centre, self.scale, strict=True)
        return [clip((x - centre) * scale, -_FARTHEST, _FARTHEST) for x, centre, scale in each]

    def numbers(self, trips: Described) -> list[PerTrip]:
        """Each trip's `standardised` inputs."""
        lengths = materialised(take_rows(self.lengths, trips.rows.pair))
        return fuse_outputs(self.standardised(numbers_of(trips, lengths)))

    def summed_embedding(self, rows: Rows) -> Float[Tensor, "trips width"]:
        """The sum of each trip's rows of `embeddings`."""
        parts = [(take_rows(self.embeddings, row), share) for row, share in rows.shares()]
        return total(x if share is None else x * share[:, None] for x, share in parts)

    def route_embedding(self, rows: Rows) -> Float[Tensor, "trips route_width"] | None:
        """Each trip's row of `routes`."""
        return None if self.routes is None else take_rows(self.routes, rows.route)

    def outputs(self, numbers: list[PerTrip], rows: Rows) -> Float[Tensor, "trips outputs"]:
        """For each trip's `numbers` and rows."""
        embedded, route = self.summed_embedding(rows), self.route_embedding(rows)
        return forward(self.dense, jnp.stack(numbers, 1), embedded, route)

    def scaled(self, factor: float) -> "Perceptron":
        """With its outputs times `factor`."""
        first, bias, *_, last = self.dense
        skips = np.where(np.arange(len(bias)) < HIDDEN, 1, factor)
        dense = self.dense._replace(
            first=first * skips, first_bias=bias * skips, last=last * factor
        )
        return self._replace(dense=dense, embeddings=self.embeddings * skips)


def _rectified(x: Tensor, leak: Term = _LEAK) -> Tensor:
    """A leaky ReLU, in which a unit that training has switched off can still come back."""
    return jnp.where(x > 0, x, leak * x)


def forward(
    dense: Dense,
    numbers: Float[Tensor, "trips numbers"],
    embedded: Float[Tensor, "trips width"],
    route: Float[Tensor, "trips route_width"] | None,
) -> Float[Tensor, "trips outputs"]:
    """The outputs for `standardised` numbers and each trip's embeddings.

    Each hidden layer sums its inputs in two loops, as a CPU has registers for only half of them.
    """
    half = HIDDEN // 2

    def first_layer(partial_sum: Tensor, route: Tensor | None, weights: Tensor) -> Tensor:
        if route is not None:
            partial_sum = partial_sum + product(route, weights[NUMBERS:])
        leak = np.where(np.arange(weights.shape[1]) < HIDDEN, _LEAK, 1).astype(partial_sum.dtype)
        return _rectified(partial_sum, leak[None])

    def second_layer(partial_sum: Tensor, first: Tensor, weights: Tensor) -> Tensor:
        return _rectified(partial_sum + product(first[:, half:HIDDEN], weights[half:]))

    by_numbers = product(numbers, dense.first[:NUMBERS]) + dense.first_bias[None]
    first = unfused(first_layer, by_numbers + embedded, route, dense.first)
    by_half = product(first[:, :half], dense.second[:half]) + dense.second_bias[None]
    second = unfused(second_layer, by_half, first, dense.second)
    return first[:, HIDDEN:] + product(second, dense.last)


def forward_by_choice(
    stacked: Dense,
    which: Int[Tensor, " trips"],
    numbers: list[PerTrip],
    embedded: Float[Tensor, "trips width"],
    route: Float[Tensor, "trips route_width"] | None,
) -> Float[Tensor, "trips outputs"]:
    """`forward` through one of some stacked networks for each trip, at the cost of one.

    XLA joins each look-up of weights to the sum that uses it, so no trip gets a copy of a matrix.
    """
    own = partial(take_rows, row=which)
    inputs = [*numbers, *(() if route is None else route.T)]

    def first_layer(units: slice) -> Tensor:
        sums = total(x[:, None] * own(stacked.first[:, k, units]) for k, x in enumerate(inputs))
        return sums + own(stacked.first_bias[:, units]) + embedded[:, units]

    def layer(x: Tensor, weights: Tensor) -> Tensor:
        return (x[..., None] * own(weights)).sum(1)

    first = _rectified(first_layer(slice(HIDDEN)))
    second = _rectified(layer(first, stacked.second) + own(stacked.second_bias))
    return first_layer(slice(HIDDEN, None)) + layer(second, stacked.last)


def as_corrections(outputs: Float[Tensor, "trips outputs"]) -> Corrections:
    """The outputs by name. The factor on the spread grows only linearly with its output."""
    each = zip(UNITS.items(), jnp.unstack(outputs, axis=1), strict=False)
    found: Corrections = {name: unit * own for (name, unit), own in each}
    return found | {"duration_spread": log(exp_arsinh(found["duration_spread"]))}
