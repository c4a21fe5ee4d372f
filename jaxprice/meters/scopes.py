"""Scopes: the trips that a rate applies to, as some values of each of a few codes.

"From these zones to that one, at these hours" is a scope. A code is anything that is known at the
quote and has been numbered, such as a zone, the half hour or a vehicle class.
"""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import Tensor, take_rows, total

Codes: TypeAlias = Mapping[str, Int[Tensor, " trips"]]
Scope: TypeAlias = dict[str, Float[np.ndarray, " _values"]]
"""For some codes, 1 at each value that is included. The last entry stands for all higher values."""

ScopeTables: TypeAlias = dict[str, Float[Tensor, "cards scopes _values"]]
"""Some lists of scopes, with 1 for all the values of a code that a scope does not mention."""

MOST_SCOPES = 30  # in a list, so that each is one bit of an integer
_FIRST_GAIN, _FURTHER_GAIN = 8.0, 3.0  # in log likelihood, for which a scope takes a condition


def included(scope: Scope, codes: Codes) -> Bool[np.ndarray, " trips"]:
    """Which trips are in a scope that has some conditions."""
    each = (own.take(np.asarray(codes[name], int), mode="clip") for name, own in scope.items())
    return reduce(operator.and_, (x > 0 for x in each))


def number_among(scopes: Sequence[Scope], codes: Codes, count: int) -> Int[np.ndarray, " trips"]:
    """The last of some scopes that includes each trip, counting from 1; or else 0."""
    found = np.zeros(count, int)
    for k, scope in enumerate(scopes, 1):
        found[included(scope, codes)] = k
    return found


def as_tables(lists: Sequence[Sequence[Scope]]) -> ScopeTables:
    """The shorter lists are padded with scopes that include no trip."""
    sizes: dict[str, int] = {}
    for name, own in (x for scopes in lists for scope in scopes for x in scope.items()):
        sizes[name] = max(sizes.get(name, 0), len(own))
    found = {name: np.zeros((len(lists), max(map(len, lists)), x)) for name, x in sizes.items()}
    for card, scopes in enumerate(lists):
        for k, scope in enumerate(scopes):
            for name, table in found.items():
                table[card, k] = scope.get(name, np.ones(1)).take(range(sizes[name]), mode="clip")
    return dict(found)


def from_tables(tables: ScopeTables, card: int) -> list[Scope]:
    """One of the lists that `as_tables` was given."""
    each = zip(*(x[card] for x in tables.values()), strict=True)
    rows = (dict(zip(tables, x, strict=True)) for x in each)
    scopes = ({name: np.asarray(x) for name, x in row.items() if not x.all()} for row in rows)
    return [scope for scope in scopes if all(x.any() for x in scope.values())]


def last_including(
    tables: ScopeTables, card: Int[Tensor, " trips"], codes: Codes
) -> Int[Tensor, " trips"]:
    """`number_among` the scopes of each trip's own list, in NumPy or JAX.

    It takes one look-up for each code, which gives a bit for each scope.
    """
    if not tables:
        return 0 * card
    bits = 1 << np.arange(next(iter(tables.values())).shape[1], dtype=np.int32)

    def admitted(name: str) -> Tensor:
        table = ((tables[name] > 0) * bits[None, :, None]).sum(1, dtype=np.int32)
        size = table.shape[1]
        return take_rows(table.ravel(), card * size + codes[name].clip(max=size - 1))

    met = reduce(operator.and_, map(admitted, tables))
    return total((met >= bit).astype(np.int32) for bit in bits)


def _log_likelihood(hits: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Of so many hits in so many tries, at the chance that suits them best."""
    return np.asarray(sum(x * np.log(x / count + 1e-300) for x in (hits, count - hits)))


def _condition(
    code: Int[np.ndarray, " trips"], wanted: Bool[np.ndarray, " trips"], contrast: float
) -> tuple[float, Float[np.ndarray, " values"]]:
    """The values of one code that best set the wanted trips apart, and the gain by that.

    The gain is in log likelihood, less the cost of naming those values.
    """
    count, hits = np.bincount(code), np.bincount(code, wanted)
    seen, values = np.flatnonzero(count), np.zeros(len(count) + 1)
    if len(seen) < 2:
        return -np.inf, values
    seen = seen[np.argsort(-((hits + wanted.mean()) / (count + 1))[seen], kind="stable")]
    inside, found = count[seen].cumsum()[:-1], hits[seen].cumsum()[:-1]
    gain = _log_likelihood(found, inside) - _log_likelihood(hits.sum(), len(code))
    gain += _log_likelihood(hits.sum() - found, len(code) - inside)
    gain += _log_likelihood(np.arange(1, len(seen)), len(seen))
    gain[found * (len(code) - inside) < contrast * (hits.sum() - found) * inside] = -np.inf
    values[seen[: gain.argmax() + 1]] = 1
    return gain.max(), values


def scope_of(codes: Codes, wanted: Bool[np.ndarray, " trips"], contrast: float = 1.0) -> Scope:
    """A scope in which the wanted trips are commonest. It is empty if chance explains them.

    Conditions are added one at a time. Each is then chosen again given the others, as an early one
    was chosen among many trips that the later ones rule out. Each must make the wanted trips
    `contrast` times as common as among those that it rules out.
    """

    def best(scope: Scope, names: Sequence[str]) -> Scope:
        rows = np.flatnonzero(included(scope, codes)) if scope else slice(None)
        each = {
            name: _condition(np.asarray(codes[name])[rows], wanted[rows], contrast)
            for name in names
        }
        name = max(each, key=lambda x: each[x][0])
        return (
            {name: each[name][1]}
            if each[name][0] > (_FURTHER_GAIN if scope else _FIRST_GAIN)
            else {}
        )

    scope = Scope()
    while codes and (more := best(scope, [*codes])):
        scope |= more
    for name in [*scope] if len(scope) > 1 else []:
        del scope[name]
        scope |= best(scope, [name])
    return scope
