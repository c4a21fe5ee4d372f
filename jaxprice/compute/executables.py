"""Compiled code in the command's cache. It takes and gives flat lists of arrays.

Loading a large program takes a third of a second, outside Python's lock. So a command loads those
that it used last time in threads, while it is still importing modules and reading its model.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

from jaxprice import cache
from jaxprice.compute.options import setting
from jaxprice.threads import CORES, Deferred, Task, on_every_core


class _Loaded(NamedTuple):
    code: jax.stages.Compiled
    results: bytes  # their pickled structure, whose classes may not be imported yet


_LOADING: dict[str, Deferred[_Loaded | None]] = {}


class Executable(NamedTuple):
    """Compiled code, with the structure to give its results."""

    code: Callable[..., list[jax.Array]]
    results: jax.tree_util.PyTreeDef

    def __call__(self, leaves: Sequence[PyTree]) -> PyTree:
        return self.results.unflatten(self.code(*leaves))


def are_kept() -> bool:
    """Whether there is a cache for executables. JAX's switch for its own holds for this one too."""
    return cache.is_kept() and setting("jax_enable_compilation_cache")


def save(name: str, code: jax.stages.Compiled, results: PyTree, platform: str) -> None:
    """Keep some code and its results' structure, unless JAX cannot serialise it."""
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        cache.write(name, pickle.dumps((serialize(code), platform, pickle.dumps(results))))


def _read(name: str) -> _Loaded | None:
    if entry := cache.read(name):
        with suppress(RuntimeError):  # JAX's errors, and a platform that has since gone
            (code, inputs, outputs), platform, results = pickle.loads(entry)
            return _Loaded(deserialize_and_load(code, inputs, outputs, platform), results)
    return None


def load(name: str) -> Executable | None:
    """What was saved under a name, or None if that is absent or no longer loads."""
    begun = _LOADING.pop(name, None)
    found = _read(name) if begun is None else begun.result()
    # The results' classes may have moved in a library that has since been upgraded.
    with suppress(ImportError, AttributeError):
        return found and Executable(found.code, pickle.loads(found.results))
    return None


@contextmanager
def loading_ahead(names: Sequence[str]) -> Iterator[None]:
    """A context in which threads load these executables before they are asked for.

    They leave one core to the caller, whose imports would otherwise wait their turn among them.
    """
    _LOADING.update({name: Deferred(_read, name) for name in names if are_kept()})
    loaders = Task(on_every_core, Deferred.attempt, [*_LOADING.values()], CORES - 1)
    try:
        yield
    finally:
        while _LOADING:
            _LOADING.popitem()[1].cancel()
        loaders.cancel()
