"""Text that identifies a program's static arguments from one process to the next."""

import dataclasses
import hashlib
import inspect
import sys
from types import NoneType
from typing import Any

import jax
import numpy as np


class IndescribableError(TypeError):
    """A value, such as a closure, has no identity outside this process."""


def describe(value: Any) -> str:
    """Text that two values share only if they would be traced to the same program.

    It takes plain data, dataclasses, tree structures, and functions and classes that can be
    imported. Any other class may say what identifies its instances, as their `identity`.
    """
    if (
        value is None
        or value is NoneType
        or isinstance(value, int | float | str | bytes | np.generic)
    ):
        return repr(value)
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if _is_importable(value):
        return f"{value.__module__}.{value.__qualname__}"
    parts = map(describe, _parts(value))
    listed = sorted(parts) if isinstance(value, frozenset) else parts
    return f"{type(value).__module__}.{type(value).__qualname__}({', '.join(listed)})"


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", ""))
    found = getattr(module, getattr(value, "__qualname__", ""), None)
    return value is found or (callable(found) and value is inspect.unwrap(found))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list | frozenset):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.num_leaves, value.node_data(), *value.children()]
    if hasattr(value, "identity"):
        return [value.identity]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise IndescribableError(type(value).__name__)
