"""The network: embeddings and numbers, through two hidden layers, to each trip's corrections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import PerTrip, Tensor, Term, clip, product, take_rows, total, unfused
from jaxprice.laws.refinement.inputs import NUMBERS, TableRows
from jaxprice.laws.refinement.reshaping import CORRECTIONS, Corrections

HIDDEN, TOP, ROUTE_WIDTH = 32, 16, 8
WIDTH = HIDDEN + CORRECTIONS
"""The first layer's units. The last few skip to the output, so a linear effect is easy to learn."""

_LEAK = 0.1
_FARTHEST = 5.0  # SDs from the training mean, beyond which a number has no further effect


class Dense(NamedTuple):
    """The weights that all trips share."""

    first: Float[Tensor, "inputs width"]
    first_bias: Float[Tensor, " width"]
    second: Float[Tensor, "hidden top"]
    second_bias: Float[Tensor, " top"]
    last: Float[Tensor, "top corrections"]


class Perceptron(NamedTuple):
    """The parameters of the network, which turns a trip into corrections to its forecast."""

    dense: Dense
    embeddings: Float[Tensor, "rows width"]
    routes: Float[Tensor, "hashed route_width"] | None  # which only updates learn
    lengths: Float[Tensor, "hashed 3"]  # sums of `length_terms`
    centre: Float[Tensor, " numbers"]  # their means in training
    scale: Float[Tensor, " numbers"]  # and the inverses of their SDs

    @classmethod
    def shapes(cls, rows: int, hashed: int) -> "Perceptron":
        """The shape of each array of a freshly fitted network, for these `table_sizes`."""
        dense = (NUMBERS + ROUTE_WIDTH, WIDTH), (WIDTH,), (HIDDEN, TOP), (TOP,), (TOP, CORRECTIONS)
        tables = (rows, WIDTH), None, (hashed, 3), (NUMBERS,), (NUMBERS,)
        return cls._make([Dense._make(dense), *tables])

    @classmethod
    def random(cls, rows: int, hashed: int) -> "Perceptron":
        """An initial network with random hidden layers, whose outputs are all zero."""
        shapes, normal = cls.shapes(rows, hashed), np.random.default_rng(0).standard_normal
        found: Perceptron = jax.tree.map(np.zeros, shapes, is_leaf=lambda x: type(x) is tuple)
        found.dense.first[:, :HIDDEN] = 0.2 * normal((len(found.dense.first), HIDDEN))
        found.dense.first_bias[:HIDDEN] = 0.3 * normal(HIDDEN)
        found.dense.second[:] = normal((HIDDEN, TOP)) / HIDDEN**0.5
        return found

    def standardised(self, numbers: list[PerTrip]) -> list[PerTrip]:
        """The inputs from `numbers_of`, centred, scaled and clipped."""
        each = zip(numbers, self.centre, self.scale, strict=True)
        return [clip((x - centre) * scale, -_FARTHEST, _FARTHEST) for x, centre, scale in each]

    def summed_embedding(self, rows: TableRows) -> Float[Tensor, "trips width"]:
        """The sum of each trip's rows of `embeddings`."""
        parts = [(take_rows(self.embeddings, row), share) for row, share in rows.shares()]
        return total(x if share is None else x * share[:, None] for x, share in parts)

    def route_embedding(self, rows: TableRows) -> Float[Tensor, "trips route_width"] | None:
        """Each trip's row of `routes`."""
        return None if self.routes is None else take_rows(self.routes, rows.route)

    def without_hashed_tables(self) -> "Perceptron":
        """Without its two large tables, for a program that reads neither."""
        return self._replace(routes=None, lengths=np.zeros((0, 3)))

    def scaled(self, factor: float, offset: Float[np.ndarray, "rows corrections"]) -> "Perceptron":
        """With its corrections times `factor`, plus an offset for each of a trip's rows."""
        outputs = np.where(np.arange(WIDTH) < HIDDEN, 1, factor)
        first, bias, *_, last = self.dense
        return self._replace(
            dense=self.dense._replace(
                first=first * outputs, first_bias=bias * outputs, last=last * factor
            ),
            embeddings=self.embeddings * outputs + np.pad(offset, [(0, 0), (HIDDEN, 0)]),
        )

    def shifted(self, offset: Float[np.ndarray, " corrections"]) -> "Perceptron":
        """With this added to every trip's corrections."""
        bias = self.dense.first_bias + np.pad(offset, (HIDDEN, 0))
        return self._replace(dense=self.dense._replace(first_bias=bias))


def _rectified(x: Tensor, leak: Term = _LEAK) -> Tensor:
    """A leaky ReLU, in which a unit that training has switched off can still come back."""
    return jnp.where(x > 0, x, leak * x)


def forward(
    dense: Dense,
    numbers: Float[Tensor, "trips numbers"],
    embedded: Float[Tensor, "trips width"],
    route: Float[Tensor, "trips route_width"] | None,
) -> Corrections:
    """The corrections for `standardised` numbers and each trip's embeddings.

    Each hidden layer sums its inputs in two loops, as a CPU has registers for only half of them.
    """
    half = HIDDEN // 2

    def first_layer(partial_sum: Tensor, route: Tensor | None, weights: Tensor) -> Tensor:
        if route is not None:
            partial_sum = partial_sum + product(route, weights[NUMBERS:])
        leak = np.where(np.arange(WIDTH) < HIDDEN, _LEAK, 1).astype(partial_sum.dtype)
        return _rectified(partial_sum, leak[None])

    def second_layer(partial_sum: Tensor, first: Tensor, weights: Tensor) -> Tensor:
        return _rectified(partial_sum + product(first[:, half:HIDDEN], weights[half:]))

    by_numbers = product(numbers, dense.first[:NUMBERS]) + dense.first_bias[None]
    first = unfused(first_layer, by_numbers + embedded, route, dense.first)
    by_half = product(first[:, :half], dense.second[:half]) + dense.second_bias[None]
    second = unfused(second_layer, by_half, first, dense.second)
    return first[:, HIDDEN:] + product(second, dense.last)


def forward_each(
    dense: Dense,
    which: Int[Tensor, " trips"],
    inputs: Float[Tensor, "trips inputs"],
    embedded: Float[Tensor, "trips width"],
) -> Corrections:
    """`forward`, with each trip's weights taken from some stacked ones.

    The `inputs` are its numbers, and then any route's embedding.
    """

    def layer(x: Tensor, weights: Tensor) -> Tensor:
        return (x[:, :, None] * take_rows(weights[:, : x.shape[1]], which)).sum(1)

    first = layer(inputs, dense.first) + take_rows(dense.first_bias, which) + embedded
    second = layer(_rectified(first[:, :HIDDEN]), dense.second) + take_rows(
        dense.second_bias, which
    )
    return first[:, HIDDEN:] + layer(_rectified(second), dense.last)
