"""Each trip's corrections by its own choice among a few correctors.

A model has up to three: as of its last midnight, after the trips since then, and as it was fitted.
They come in stacks, and a choice counts through the stacks in order.
"""

from dataclasses import replace
from functools import partial
from itertools import chain
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxprice.kernel import Tensor, ends_kernel, take_rows
from jaxprice.learning.corrections import Corrections, added
from jaxprice.learning.inputs import Described, Rows
from jaxprice.learning.perceptron import Perceptron, as_corrections, forward_by_choice
from jaxprice.learning.step import Corrector

NO_CHOICE = -1
"""For a trip whose corrections are all zero."""


def _one_of(
    stacked: Corrector, which: Int[Tensor, "*trips"], trips: Described
) -> tuple[Corrector, Described]:
    """The tables of some stacked correctors end to end, and each trip's rows in those of one."""

    def end_to_end(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[2:])

    def shifted(rows: PyTree, table: Tensor) -> PyTree:
        return jax.tree.map(lambda row: row + which * table.shape[1], rows)

    network, rows = stacked.network, trips.rows
    if network is not None:
        standard, features = shifted((rows.standard, rows.features), network.embeddings)
        route, pair = shifted((rows.route, rows.pair), network.lengths)
        rows = Rows(standard, features, rows.beyond, route, pair)
        dense, centre, scale = jax.tree.map(itemgetter(which), (network.dense, *network[-2:]))
        embeddings, routes, lengths = jax.tree.map(end_to_end, network[1:-2])
        network = Perceptron(dense, embeddings, routes, lengths, centre, scale)
    trips = trips._replace(rows=rows, lasting_rows=shifted(trips.lasting_rows, stacked.lasting))
    return replace(stacked, network=network, lasting=end_to_end(stacked.lasting)), trips


def _put_in(
    corrector: Corrector, trips: Described, wanted: Bool[Tensor, " trips"], found: Corrections
) -> Corrections:
    own = corrector(trips)
    return {name: jnp.where(wanted, own.get(name, 0), x) for name, x in found.items()}


def _those_wanted(
    stacks: list[Corrector], choice: Int[Tensor, " trips"], trips: Described, found: Corrections
) -> Corrections:
    """For a CPU. In most blocks all trips make the same choice, and only that corrector runs."""

    def one(
        stacked: Corrector, choice: Tensor, found: Corrections, which: Int[Tensor, ""]
    ) -> tuple[Corrections, None]:
        put_in = partial(_put_in, *_one_of(stacked, which, trips), choice == which)
        return jax.lax.cond((choice == which).any(), put_in, lambda same: same, found), None

    for stacked in stacks:
        each = jnp.arange(len(stacked.lasting), dtype=np.int32)
        found = jax.lax.scan(partial(one, stacked, choice), found, each)[0]
        choice = choice - len(each)
    return found


def _joined(stacks: list[Corrector]) -> Corrector:
    """One stack of all. A part that only some have, such as a channel, is zeros in the others."""

    def end_to_end(parts: list[PyTree]) -> PyTree:
        like = next((x for x in parts if x is not None), None)

        def or_zeros(part: PyTree, stacked: Corrector) -> PyTree:
            zeros = jax.tree.map(
                lambda x: jnp.zeros_like(x[:1]).repeat(len(stacked.lasting), 0), like
            )
            return zeros if part is None else part

        return jax.tree.map(lambda *x: jnp.concatenate(x), *map(or_zeros, parts, stacks))

    def by_name(each: list[dict[str, PyTree]]) -> dict[str, PyTree]:
        return {
            name: end_to_end([x.get(name) for x in each]) for name in dict.fromkeys(chain(*each))
        }

    cells = by_name(
        [dict(zip(x.channels, jnp.unstack(x.lasting, axis=-1), strict=True)) for x in stacks]
    )
    network = by_name([x.network._asdict() if x.network else {} for x in stacks])
    lasting = jnp.stack([*cells.values()], -1)
    return Corrector(Perceptron(**network) if network else None, lasting, tuple(cells))


def _each_its_own(
    stacks: list[Corrector], choice: Int[Tensor, " trips"], trips: Described, found: Corrections
) -> Corrections:
    """For an accelerator, on which a branch waits for the host. Trips look up their own weights."""
    stacked, which = _joined(stacks), jnp.maximum(choice, 0)
    corrector, trips = _one_of(stacked, which, trips)
    own = corrector.by_cells(trips)
    if stacked.network and (network := corrector.network):
        # Looked up column by column, these join the kernel that makes the numbers.
        centre, scale = (
            jnp.stack([take_rows(x, which) for x in table.T]) for table in stacked.network[-2:]
        )
        numbers = network._replace(centre=centre, scale=scale).numbers(trips)
        embedded, route = network.summed_embedding(trips.rows), network.route_embedding(trips.rows)
        outputs = forward_by_choice(stacked.network.dense, which, numbers, embedded, route)
        own = added(as_corrections(ends_kernel(outputs)), own)
    return ends_kernel({k: jnp.where(choice == NO_CHOICE, x, own[k]) for k, x in found.items()})


def chosen(stacks: list[Corrector], choice: Int[Tensor, " trips"], trips: Described) -> Corrections:
    """Each trip's corrections by its `choice` of the correctors in some stacks."""
    if not stacks:
        return {}
    names = [name for stacked in stacks for name in stacked.names]
    zeros = dict.fromkeys(names, jnp.zeros_like(trips.pickups.distance))
    given = stacks, choice.astype(np.int32), trips, zeros
    return jax.lax.platform_dependent(*given, cpu=_those_wanted, default=_each_its_own)
