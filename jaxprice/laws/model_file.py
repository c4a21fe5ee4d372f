"""A fitted law as one file: a zip of `.npy` arrays and a JSON manifest, with no pickle."""

import dataclasses
import io
import json
import math
import typing
import zipfile
from typing import IO, Any

import numpy as np
import pyarrow as pa

from jaxprice import limits
from jaxprice.errors import InputError, require
from jaxprice.files import PathLike, atomic, local
from jaxprice.laws.base import Law
from jaxprice.laws.distance import DistanceLaw
from jaxprice.laws.mixture import MixtureLaw
from jaxprice.laws.paper import PopulationLaw, RouteLaw
from jaxprice.tables import TimeBins, Vocabulary, check_timezone

FORMAT, VERSION = "jaxprice model", 2
_SINCE_VERSION_2 = ("live", "eta", "detour")
"""Optional parts. A law with none of them is still written as version 1."""

_COUNTS = {"statistics.count", "statistics.turn_count"}  # integers in a file, and floats in a law
_MANIFEST = "manifest.json"
_LAWS = {law.name: law for law in (PopulationLaw, RouteLaw, MixtureLaw, DistanceLaw)}


def _fields(kind: type) -> dict[str, Any]:
    """A record's fields and their types; nothing for any other type."""
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return typing.get_type_hints(kind) if hasattr(kind, "_fields") else {}


def _entries(record: object, prefix: str = "") -> dict[str, object]:
    """A record's leaves by dotted name: arrays, and values fit for JSON."""
    found: dict[str, object] = {}
    for name in _fields(type(record)):
        value = getattr(record, name)
        if value is None and prefix + name in _SINCE_VERSION_2:
            continue
        if _fields(type(value)):
            found |= _entries(value, f"{prefix}{name}.")
        elif isinstance(value, TimeBins):
            found[prefix + name] = {"spans": value.spans, "rest": value.rest}
        elif isinstance(value, Vocabulary):
            ids = value.ids
            found[prefix + name] = ids.to_pylist() if ids.type == "string" else ids.to_numpy()
        else:
            found[prefix + name] = value if isinstance(value, str | None) else np.asarray(value)
    return found


def _build(kind: Any, entries: dict[str, Any], name: str = "") -> Any:
    if type(None) in typing.get_args(kind):
        absent = name in _SINCE_VERSION_2 and not any(x.startswith(name) for x in entries)
        if absent or entries.get(name, ...) is None:
            return None
        kind = typing.get_args(kind)[0]
    if fields := _fields(kind):
        return kind(**{k: _build(t, entries, f"{name}.{k}".lstrip(".")) for k, t in fields.items()})
    value = entries[name]
    if kind is Vocabulary:
        return Vocabulary(pa.array(value, "string" if isinstance(value, list) else "int64"))
    if kind not in (TimeBins, str) and not (
        isinstance(value, np.ndarray) and np.isfinite(value).all()
    ):
        raise ValueError(f"{name} is not an array of finite numbers")
    return TimeBins(**value) if kind is TimeBins else value


def write_model(law: Law, stream: IO[bytes]) -> None:
    """Write a law to an open file. The same law gives the same bytes."""
    require(
        _LAWS.get(getattr(law, "name", "")) is type(law),
        f"a model file holds one of jaxprice's own laws, and cannot hold a {type(law).__name__}",
    )
    entries = _entries(law)
    arrays = {name: x for name, x in entries.items() if isinstance(x, np.ndarray)}
    arrays |= {name: arrays[name].astype(np.int32) for name in _COUNTS & arrays.keys()}
    values = {name: x for name, x in entries.items() if name not in arrays}
    version = VERSION if any(x.startswith(_SINCE_VERSION_2) for x in entries) else 1
    manifest = {"format": FORMAT, "version": version, "law": law.name, "values": values}
    size = sum(x.nbytes for x in arrays.values())
    require(size < limits.UNPACKED_BYTES, "the model is beyond the limit of 2 GiB")
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def save_model(law: Law, path: PathLike) -> None:
    """Save a law, atomically."""
    with atomic(path) as stream:
        write_model(law, stream)


def _array(data: bytes) -> np.ndarray:
    """An `.npy` file's array. Its header cannot ask for more memory than the file has filled."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiu":
        raise ValueError(f"an array holds {dtype}")
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return array.reshape(shape, order="F" if fortran else "C")


def _read(archive: zipfile.ZipFile, name: str) -> Law:
    size = sum(member.file_size for member in archive.infolist())
    require(size <= limits.UNPACKED_BYTES, f"{name} unpacks beyond the limit of 2 GiB")
    manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
    require(manifest.get("format") == FORMAT, f"{name} is not a jaxprice model")
    require(
        manifest["version"] <= VERSION,
        f"{name} has format version {manifest['version']}, from a newer jaxprice. This one reads "
        f"up to version {VERSION}; upgrade it",
    )
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    arrays = {member.removesuffix(".npy"): _array(archive.read(member)) for member in members}
    arrays |= {name: arrays[name].astype(float) for name in _COUNTS & arrays.keys()}
    law: Law = _build(_LAWS[manifest["law"]], manifest["values"] | arrays)
    check_timezone(law.timezone)
    live = law.live.shapes() if law.live else {}
    for key, shapes in (law._shapes() | {f"live.{k}": [x] for k, x in live.items()}).items():
        if arrays[key].shape not in shapes:
            raise ValueError(f"{key} has shape {arrays[key].shape}")
    return law


def read_model(source: PathLike | IO[bytes], name: str) -> Law:
    """The law in a file, which is called `name` in errors."""
    try:
        with zipfile.ZipFile(source) as archive:
            return _read(archive, name)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    except Exception as error:  # damage can surface in the zip, JSON, array or field readers
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{name} is not a jaxprice model, or is truncated or damaged ({cause})"
        ) from error


def load_model(path: PathLike) -> Law:
    """Open a saved law. Truncated, foreign and newer files raise `InputError`."""
    return read_model(local(path), str(path))
