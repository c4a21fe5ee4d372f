"""A law as named entries, which are arrays and values fit for JSON, and back again.

Records are rebuilt from their classes' annotations, so nothing in a file names code to run.
"""

import dataclasses
import typing
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxprice.laws import Law
from jaxprice.learning import Live, Refinement
from jaxprice.tables import TimeBins, Vocabulary

_LEARNER = {"live": Live, "refinement": Refinement}
"""The fields of a `Law` whose types it does not know."""

_CONTAINERS = {kind.__name__: kind for kind in (dict, list, tuple)}


def _fields(kind: Any) -> dict[str, Any]:
    """A record's fields and their types; nothing for any other type."""
    if dataclasses.is_dataclass(kind):
        found = {field.name: field.type for field in dataclasses.fields(kind)}
    else:
        found = dict.fromkeys(getattr(kind, "_fields", ()), Any)
    if found:
        with suppress(NameError):  # annotations as text may name what only a function could see
            hints = typing.get_type_hints(kind)
            found = {name: hints.get(name, Any) for name in found}
    return found | _LEARNER if isinstance(kind, type) and issubclass(kind, Law) else found


def _static_fields(record: object) -> set[str]:
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    return {field.name for field in fields if field.metadata.get("static")}


def _children(name: str, parts: dict[Any, Any], static: set[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, part in parts.items():
        found |= to_entries(part, f"{name}.{key}".lstrip("."), static=key in static)
    return found


def to_entries(value: Any, name: str = "", *, static: bool = False) -> dict[str, Any]:
    """The parts of a value by dotted name. Numbers become arrays, unless they are `static`."""
    if value is None:
        return {name: None}
    if fields := _fields(type(value)):
        parts = {key: getattr(value, key) for key in fields}
        return _children(name, parts, set(parts) if static else _static_fields(value))
    if type(value) in _CONTAINERS.values():
        items = value if isinstance(value, dict) else dict(enumerate(value))
        outline = {name: {"container": type(value).__name__, "keys": list(items)}}
        return outline | _children(name, items, set(items) if static else set())
    if isinstance(value, TimeBins):
        return {name: {"spans": value.spans, "rest": value.rest}}
    if isinstance(value, Vocabulary):
        return {name: value.ids.to_pylist() if value.ids.type == "string" else value.ids.to_numpy()}
    plain = isinstance(value, str) or (static and not isinstance(value, np.ndarray | jax.Array))
    return {name: value if plain else np.asarray(value)}


def _item_kind(container: Any, key: Any) -> Any:
    """The type of one item, from an annotation such as `list[Layer]` or `tuple[Layer, Head]`."""
    kinds = [x for x in typing.get_args(container) if x is not ...] or [Any]
    return kinds[key] if typing.get_origin(container) is tuple and kinds[1:] else kinds[-1]


def _checked(entries: dict[str, Any], name: str) -> Any:
    value = entries[name]
    if isinstance(value, np.ndarray) and not np.isfinite(value).all():
        raise ValueError(f"{name} is not an array of finite numbers")
    return value


def _vocabulary(ids: list[str] | np.ndarray, name: str) -> Vocabulary:
    """Text ids, or integers, which are looked up by their order."""
    if isinstance(ids, list):
        return Vocabulary(pa.array(ids, "string"))
    if (ids[1:] <= ids[:-1]).any():
        raise ValueError(f"the ids in {name} are out of order")
    return Vocabulary(pa.array(ids, "int64"))


def from_entries(kind: Any, entries: dict[str, Any], name: str = "") -> Any:
    """The inverse of `to_entries`, for a value of the type `kind`."""
    prefix = f"{name}." if name else ""
    if name in entries and entries[name] is None:
        return None
    if type(None) in typing.get_args(kind):
        kind = typing.get_args(kind)[0]
    if fields := _fields(kind):
        return kind(**{k: from_entries(own, entries, prefix + k) for k, own in fields.items()})
    value = _checked(entries, name)
    if kind is Vocabulary:
        return _vocabulary(value, name)
    if not isinstance(value, dict):
        return value
    if "container" not in value:
        return TimeBins(**value)
    items = {k: from_entries(_item_kind(kind, k), entries, f"{prefix}{k}") for k in value["keys"]}
    container = _CONTAINERS[value["container"]]
    return items if container is dict else container(items.values())
