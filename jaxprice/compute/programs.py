"""Compiled programs, which the command keeps from one run to the next.

JAX's own cache is keyed by the lowered program, so each run must still trace and lower it, which
takes far longer than a small job. These are keyed by the function and its arguments' types.
"""

import math
import os
import re
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Generic, ParamSpec, TypeAlias, TypeVar

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxprice import cache
from jaxprice.compute import executables
from jaxprice.compute.descriptions import IndescribableError, describe
from jaxprice.compute.options import accepted, setting
from jaxprice.kernel import unfused

P = ParamSpec("P")
Out = TypeVar("Out")
Static: TypeAlias = tuple[tuple[str, Hashable], ...]
"""Keyword arguments that are compiled into a program."""

_LIBRARY_CALL = r"custom_call @(?!Sharding|SPMD|xla\.sdy|mhlo\.)"
"""As to LAPACK, which JAX links only while it lowers a call, so that loaded code would crash."""
_COMPILING, _CREATING = threading.Lock(), threading.Lock()
_ONE_THREAD = ContextVar("one_thread", default=False)


with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def inside_jit() -> bool:
    """Whether a call is being staged into a program. There, even a new constant is a tracer."""
    return isinstance(jax.device_put(np.int8(0)), jax.core.Tracer)


def tracing(arguments: PyTree) -> bool:
    """Whether a JAX transformation is tracing a call."""
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return False
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)) or inside_jit()


def _current_platform() -> str:
    """Where a call on NumPy arrays would run."""
    chosen = setting("jax_default_device")
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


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
        usual = setting(option)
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
        self.name = getattr(function, "__name__", "rows")
        self.platform, self.one_thread = platform, one_thread
        self._executables: dict[Hashable, executables.Executable | None] = {}
        self._plain: Callable[..., Out] | None = None
        self._lock = threading.Lock()

    def _jit(self, function: Callable[..., PyTree], name: str) -> jax.stages.Wrapped:
        function.__name__ = name
        options = accepted(self.platform, one_thread=self.one_thread)
        return jax.jit(function, compiler_options=options)

    def _bound(self, *arguments: PyTree) -> Out:
        return self.function(*arguments, **dict(self.static))

    def __call__(self, *arguments: PyTree) -> Out:
        if executables.are_kept() and jax.device_count(self.platform) == 1:
            leaves, structure = jax.tree.flatten(arguments)
            signature = structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
            with self._lock:
                if signature not in self._executables:
                    self._executables[signature] = self._kept(leaves, structure)
            if executable := self._executables[signature]:
                found: Out = executable(leaves)
                return found
        with self._lock:
            self._plain = self._plain or self._jit(partial(self._bound), self.name)
        return self._plain(*arguments)

    def _kept(
        self, leaves: list[PyTree], structure: jax.tree_util.PyTreeDef
    ) -> executables.Executable | None:
        """From the cache; or else compiled, and put there in place of any that would not load.

        It is None for a closure, or anything else that another process could not recognise or run.
        """
        types = repr([jax.typeof(x) for x in leaves])
        try:
            key = describe([self.function, self.static, self.one_thread, structure, types])
        except IndescribableError:
            return None
        name = cache.name_in_use(key + describe(_settings(self.platform)))
        if found := executables.load(name):
            return found
        structures = []

        def flat(*leaves: PyTree) -> list[PyTree]:
            results, own = jax.tree.flatten(self._bound(*structure.unflatten(leaves)))
            structures.append(own)
            return results

        # A program that comes out of JAX's cache cannot be saved again, so this gets a new name.
        lowered = self._jit(flat, f"{self.name}_{secrets.token_hex(8)}").lower(*leaves)
        if re.search(_LIBRARY_CALL, lowered.as_text()):
            return None
        with _outside_jax_cache():
            code = lowered.compile()
        executables.save(name, code, structures[0], self.platform)
        return executables.Executable(code, structures[0])


_programs = lru_cache(maxsize=1024)(Program)


def single_threaded(function: Callable[P, Out]) -> Callable[P, Out]:
    """`function`, whose programs are compiled for `ONE_THREAD`."""

    @wraps(function)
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
    """`jax.jit` on the default device, with the function's keyword arguments static.

    Called directly it is a `Program`, whose results stay on the device. Within another program, or
    a caller's `grad` or `vmap`, it is traced, and a CPU keeps its loops apart from those around it.
    """

    def call(*arguments: P.args, **named: P.kwargs) -> Out:
        static = tuple(named.items())
        if tracing(arguments):
            return unfused(traced_once(function, static), *arguments)
        with _CREATING:  # so that threads which need it at once compile it once
            program = _programs(function, static, _current_platform(), _ONE_THREAD.get())
        return program(*arguments)

    return wraps(function)(call)
