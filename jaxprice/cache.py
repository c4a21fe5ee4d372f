"""Where the command keeps compiled programs between runs. Used from Python, jaxprice keeps none."""

import glob
import hashlib
import os
import platform
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from jaxprice import limits

_DIGEST_BYTES = hashlib.sha256().digest_size
JAX_FOLDER = "compiled"
"""Within the folder: JAX's own cache, for the programs that have no entry here."""
_OWN_FOLDER = "programs"

_folder: Path | None = None
_names_in_use: list[str] = []


def usual_folder() -> Path:
    """`JAXPRICE_CACHE`, or the user's cache folder."""
    if chosen := os.environ.get("JAXPRICE_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("jaxprice")


def keep_in(folder: str | os.PathLike[str] | None) -> None:
    """Keep entries in a folder from now on, or with None, stop keeping any."""
    global _folder
    _folder = None if folder is None else Path(folder)


def _others_can_write(status: os.stat_result) -> bool:
    return status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _entries(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for path in (path for inner in (_OWN_FOLDER, JAX_FOLDER) for path in folder.glob(f"{inner}/*")):
        with suppress(OSError):  # as another command may delete it
            yield path, path.stat()


def exposed_part(folder: Path) -> Path | None:
    """Make the folder if need be, and find any part of it that another user could change.

    Its entries are code, which the command would run as its own.
    """
    folders = [folder, folder / _OWN_FOLDER, folder / JAX_FOLDER]
    with suppress(OSError):  # A folder that cannot be made only costs time.
        for path in folders:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.name != "posix" or not os.path.isdir(folder):  # noqa: PTH112  # which never raises
        return None
    for parent in folder.resolve().parents:  # in which the folder could be swapped for another
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    for path in filter(os.path.exists, folders):
        if _others_can_write(status := path.stat()):
            return path
        if not status.st_mode & (stat.S_IXGRP | stat.S_IXOTH) and path == folder:
            return None  # Nobody else can reach what is inside.
    return next((path for path, status in _entries(folder) if _others_can_write(status)), None)


def trim() -> None:
    """Delete the least recently used programs, until the rest are within the limit."""
    entries = _entries(_folder) if _folder else ()
    size = 0
    for path, status in sorted(entries, key=lambda x: -max(x[1].st_atime, x[1].st_mtime)):
        if (size := size + status.st_size) > limits.CACHE_BYTES:
            with suppress(OSError):
                path.unlink()


def is_kept() -> bool:
    """Whether there is a folder for entries."""
    return _folder is not None


def _processor() -> str:
    """The instructions that this machine has. Where those are not listed, its name must do."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@cache
def _installation() -> bytes:
    """A digest of this source code and this processor, which together decide a program."""
    digest, root = hashlib.sha256(_processor().encode()), Path(__file__).parents[1]
    for package in ("jaxprice", "calibrate"):
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def _name(key: str) -> str:
    return hashlib.sha256(_installation() + key.encode()).hexdigest()


def name_in_use(key: str) -> str:
    """The name of the entry for a key, which is noted for `remembering`."""
    _names_in_use.append(name := _name(key))
    return name


@contextmanager
def remembering(command: str) -> Iterator[list[str]]:
    """The names that a command used when it last succeeded. This run's take their place."""
    record = _name(f"names used by {command}") if is_kept() else None
    earlier = (record and read(record)) or b""
    _names_in_use.clear()
    yield earlier.decode().split()
    if record and (used := " ".join(dict.fromkeys(_names_in_use)).encode()) != earlier:
        write(record, used)


def _path(name: str) -> Path:
    assert _folder is not None
    return _folder / _OWN_FOLDER / name


def read(name: str) -> bytes | None:
    """An entry, or None if it is absent or damaged."""
    try:
        stored = _path(name).read_bytes()
    except OSError:
        return None
    digest, entry = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return entry if hashlib.sha256(entry).digest() == digest else None


def write(name: str, entry: bytes) -> None:
    """Keep an entry in place of any other. A full or read-only folder only costs time."""
    path = _path(name)
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    with suppress(OSError):
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(entry).digest() + entry)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def discard_from_jax_folder(program: str) -> None:
    """Delete JAX's entries for a program. JAX would never write over one that it cannot read."""
    for path in (_folder / JAX_FOLDER).glob(f"{glob.escape(program)}-*") if _folder else ():
        with suppress(OSError):
            path.unlink()
