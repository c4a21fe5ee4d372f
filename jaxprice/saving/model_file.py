"""A fitted law as one file: a zip of `.npy` arrays and a JSON manifest, with no pickle."""

import io
import json
import math
import zipfile
from collections.abc import Iterable
from typing import IO, Any

import jax
import numpy as np

from jaxprice import limits
from jaxprice.errors import InputError, require
from jaxprice.files import PathLike, atomic, local, replace_only
from jaxprice.laws import (
    DistanceLaw,
    Law,
    MixtureLaw,
    PickupLaw,
    PopulationLaw,
    RouteLaw,
    check_law,
)
from jaxprice.saving import migration, sparse
from jaxprice.saving.consistency import check_consistent
from jaxprice.saving.entries import from_entries, to_entries
from jaxprice.tables import check_timezone

FORMAT, VERSION = "jaxprice model", 11
BUILT_IN: dict[str, type[Law]] = {
    law.name: law for law in (PopulationLaw, RouteLaw, MixtureLaw, DistanceLaw, PickupLaw)
}
_COUNTS = {"statistics.count", "statistics.turn_count"}  # integers in a file, and floats in a law
_MANIFEST = "manifest.json"
_NUMBERS = "fiub"


def _check_reopens(law: Law, arrays: dict[str, np.ndarray], values: dict[str, Any]) -> None:
    """Refuse to write a user's law that would not open as it is now."""
    advice = (
        f"this {type(law).__name__} cannot be saved. Its fields may hold finite numbers, arrays "
        "and text; dicts, lists and tuples of those; and named tuples or dataclasses that are "
        "annotated with their class"
    )
    for name, array in arrays.items():
        require(array.dtype.kind in _NUMBERS, f"{advice} ({name} holds {array.dtype})")
    try:
        again = from_entries(type(law), json.loads(json.dumps(values)) | arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{advice} ({type(error).__name__}: {error})") from error
    require(len({jax.tree.structure(x) for x in (again, law)}) == 1, advice)


def write_model(law: Law, stream: IO[bytes]) -> None:
    """Write a law to an open file. The same law gives the same bytes."""
    check_law(law)
    require(
        BUILT_IN.get(law.name, type(law)) is type(law),
        f"{type(law).__name__} needs a name of its own, as {law.name!r} is one of jaxprice's laws",
    )
    entries = to_entries(law)
    arrays = {name: x for name, x in entries.items() if isinstance(x, np.ndarray)}
    values = {name: x for name, x in entries.items() if name not in arrays}
    if law.name not in BUILT_IN:
        _check_reopens(law, arrays, values)
    arrays |= {name: arrays[name].astype(np.int32) for name in _COUNTS & arrays.keys()}
    manifest = {"format": FORMAT, "version": VERSION, "law": law.name, "values": values}
    size = sum(x.nbytes for x in arrays.values())
    require(size < limits.UNPACKED_BYTES, "the model is beyond the limit of 2 GiB")
    arrays, manifest["sparse"] = sparse.packed(arrays)
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def save_model(law: Law, path: PathLike) -> None:
    """Save a model with its traffic. The file holds numbers and text, and no code.

    The write is atomic, so a failure leaves any earlier file whole.

    Args:
        law: the model.
        path: the file to write. One that exists is replaced only if it is a model.
    """
    replace_only("model", path)
    with atomic(path) as stream:
        write_model(law, stream)


def _array(data: bytes) -> np.ndarray:
    """An `.npy` file's array. Its header cannot ask for more memory than the file has filled."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in _NUMBERS:
        raise ValueError(f"an array holds {dtype}")
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return array.reshape(shape, order="F" if fortran else "C")


def _read(archive: zipfile.ZipFile, name: str, classes: dict[str, type[Law]]) -> Law:
    size = sum(member.file_size for member in archive.infolist())
    too_large = f"{name} unpacks beyond the limit of 2 GiB"
    require(size <= limits.UNPACKED_BYTES, too_large)
    manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
    require(manifest.get("format") == FORMAT, f"{name} is not a jaxprice model")
    require(
        manifest["version"] <= VERSION,
        f"{name} has format version {manifest['version']}, from a newer jaxprice. This one reads "
        f"up to version {VERSION}; upgrade it",
    )
    require(
        manifest["law"] in classes,
        f"{name} holds the law {manifest['law']!r}, which is not one of jaxprice's own. Open it in "
        "Python, with load_model(path, laws=[its class])",
    )
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    arrays = {member.removesuffix(".npy"): _array(archive.read(member)) for member in members}
    outlines = manifest.get("sparse", {})
    require(sparse.unpacked_bytes(outlines) <= limits.UNPACKED_BYTES, too_large)
    arrays = sparse.unpacked(arrays, outlines)
    arrays |= {name: arrays[name].astype(float) for name in _COUNTS & arrays.keys()}
    kind = classes[manifest["law"]]
    entries = manifest["values"] | arrays
    version = manifest["version"]
    law: Law = (
        from_entries(kind, entries)
        if version == VERSION
        else migration.converted(kind, entries, version)
    )
    check_timezone(law.timezone)
    for path, leaf in jax.tree.leaves_with_path(law):
        if not isinstance(leaf, np.ndarray | np.generic):
            raise ValueError(f"{jax.tree_util.keystr(path)[1:]} is not an array")
    for key, shapes in law.shapes().items():
        if arrays[key].shape not in shapes:
            raise ValueError(f"{key} has shape {arrays[key].shape}")
    check_consistent(law)
    return law


def read_model(source: PathLike | IO[bytes], name: str, laws: Iterable[type[Law]] = ()) -> Law:
    """The law in a file, which is called `name` in errors. See `load_model`."""
    classes: dict[str, type[Law]] = {}
    for kind in laws:
        require(
            isinstance(kind, type) and issubclass(kind, Law) and hasattr(kind, "name"),
            f"`laws` takes subclasses of jaxprice.Law that have a name, not {kind!r}",
        )
        classes[kind.name] = kind
    try:
        with zipfile.ZipFile(source) as archive:
            return _read(archive, name, classes | BUILT_IN)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    except Exception as error:  # damage can surface in the zip, JSON, array or field readers
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{name} is not a jaxprice model, or is truncated or damaged ({cause})"
        ) from error


def load_model(path: PathLike, *, laws: Iterable[type[Law]] = ()) -> Law:
    """Open a saved model. A truncated, foreign or newer file raises `InputError`.

    Args:
        path: a file from `save_model` or `jaxprice fit`.
        laws: your own subclasses of `Law`, of which the file may hold one. They go by their `name`.

    Returns:
        The model, whose leaves are NumPy arrays.
    """
    return read_model(local(path), str(path), laws)
