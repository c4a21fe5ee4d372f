"""Compiled programs, which the command keeps from one run to the next.

JAX's own cache is keyed by the lowered program, so each run must still trace and lower it, which
takes far longer than a small job. These are keyed by the function and its arguments' types.
"""

import math
import os
import pickle
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

from jaxprice import cache
from jaxprice.compute.descriptions import IndescribableError, describe
from jaxprice.compute.options import accepted

P = ParamSpec("P")
Out = TypeVar("Out")
Static: TypeAlias = tuple[tuple[str, Hashable], ...]
"""Keyword arguments that are compiled into a program."""

_COMPILING, _CREATING = threading.Lock(), threading.Lock()
_ONE_THREAD = ContextVar("one_thread", default=False)


def _option(name: str) -> Any:
    return getattr(jax.config, name)


def current_platform() -> str:
    """Where a call on NumPy arrays would run."""
    chosen = _option("jax_default_device")
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def _are_kept() -> bool:
    """JAX's switch for its own cache holds for this one too."""
    return cache.is_kept() and _option("jax_enable_compilation_cache") and jax.device_count() == 1


def _settings(platform: str) -> list[object]:
    """All that bears on a program, beside its source and its arguments."""
    device = jax.devices(platform)[0]
    versions = jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
    flags = {k: str(x) for k, x in sorted(jax.config.values.items()) if "cache" not in k}
    return [versions, device.device_kind, os.environ.get("XLA_FLAGS"), flags]


@contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """A context in which JAX finds no program slow enough to keep a copy of its own."""
    option = "jax_persistent_cache_min_compile_time_secs"
    with _COMPILING:
        usual = _option(option)
        jax.config.update(option, math.inf)
        try:
            yield
        finally:
            jax.config.update(option, usual)


class Program(Generic[Out]):
    """`function(*arguments, **static)` under `jit`, with a platform's XLA options."""

    def __init__(
        self, function: Callable[..., Out], static: Static, platform: str, one_thread: bool
    ) -> None:
        self.function, self.static = function, static
        self.platform, self.one_thread = platform, one_thread
        self._executables: dict[Hashable, Callable[..., Out]] = {}
        self._plain: jax.stages.Wrapped | None = None
        self._lock = threading.RLock()

    @property
    def _jitted(self) -> jax.stages.Wrapped:
        with self._lock:
            self._plain = self._plain or self._jit(self.function.__name__)
        return self._plain

    def _jit(self, name: str) -> jax.stages.Wrapped:
        def bound(*arguments: PyTree) -> Out:
            return self.function(*arguments, **dict(self.static))

        bound.__name__ = name
        return jax.jit(bound, compiler_options=accepted(self.platform, one_thread=self.one_thread))

    def __call__(self, *arguments: PyTree) -> Out:
        if not _are_kept():
            return self._jitted(*arguments)
        leaves, structure = jax.tree.flatten((arguments, {}))
        signature = structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
        with self._lock:
            if signature not in self._executables:
                self._executables[signature] = self._executable(arguments, *signature[:2])
        return self._executables[signature](*arguments)

    def _executable(
        self, arguments: PyTree, structure: jax.tree_util.PyTreeDef, types: tuple[object, ...]
    ) -> Callable[..., Out]:
        """From the cache; or else compiled, and put there in place of any that would not load."""
        try:
            named = self.function, self.static, self.one_thread, structure, repr(types)
            key = describe([named, _settings(self.platform)])
        except IndescribableError:
            return self._jitted
        if entry := cache.read(key):
            # The results' classes may have moved in a library that has since been upgraded.
            with suppress(jax.errors.JaxRuntimeError, ImportError, AttributeError):
                code, results = pickle.loads(entry)
                return deserialize_and_load(code, structure, results, self.platform)
        # A program that comes out of JAX's cache cannot be saved again, so this gets a new name.
        lowered = self._jit(f"{self.function.__name__}_{secrets.token_hex(8)}").lower(*arguments)
        with _outside_jax_cache():
            executable = lowered.compile()
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not all can
            code, _, results = serialize(executable)
            cache.write(key, pickle.dumps((code, results)))
        return executable


_programs = lru_cache(maxsize=1024)(Program)


def program(function: Callable[..., Out], static: Static, platform: str) -> Callable[..., Out]:
    """The one `Program` for a function, so that threads which need it at once compile it once."""
    with _CREATING:
        return _programs(function, static, platform, _ONE_THREAD.get())


def single_threaded(function: Callable[P, Out]) -> Callable[P, Out]:
    """`function`, for callers that run a copy on each core. Its programs do not divide loops."""

    def call(*arguments: P.args, **named: P.kwargs) -> Out:
        usual = _ONE_THREAD.set(True)
        try:
            return function(*arguments, **named)
        finally:
            _ONE_THREAD.reset(usual)

    return call


@lru_cache(maxsize=512)
def traced_once(function: Callable[..., Out], static: Static) -> Callable[..., Out]:
    """`function(*arguments, **static)` for use inside a program, where it can have no options."""
    return jax.jit(partial(function, **dict(static)))


def compiled(function: Callable[P, Out]) -> Callable[P, Out]:
    """An outermost `jax.jit`, as a `Program`. The function's keyword arguments are static."""

    @wraps(function)
    def call(*arguments: P.args, **static: P.kwargs) -> Out:
        return program(function, tuple(static.items()), current_platform())(*arguments)

    return call
