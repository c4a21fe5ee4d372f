"""Where the command keeps compiled programs between runs. Used from Python, jaxprice keeps none."""

import glob
import hashlib
import os
import platform
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size
JAX_FOLDER = "compiled"
"""Within the folder: JAX's own cache, for the programs that have no entry here."""

_folder: Path | None = None
_names_in_use: list[str] = []


def keep_in(folder: str | os.PathLike[str] | None) -> None:
    """Keep entries in a folder from now on, or with None, stop keeping any."""
    global _folder
    _folder = None if folder is None else Path(folder)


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
    return _folder / "programs" / name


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
