"""Write files so that a crash, an interrupt or a full disk leaves any earlier one whole."""

import os
import secrets
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO

from jaxprice.errors import InputError, require
from jaxprice.files.paths import PathLike, local
from jaxprice.threads import Task

if sys.platform != "win32":
    import fcntl

LOCK_WAIT, _FLUSH_EVERY, _TIME_TO_LOCK = 600.0, 0.25, 60.0  # seconds
_PARTIAL = f".*.{'[0-9a-f]' * 8}.partial"


@contextmanager
def _spooled(open_sink: Callable[[], AbstractContextManager[IO[bytes]]]) -> Iterator[IO[bytes]]:
    """For a pipe or a device, which nothing can be renamed over."""
    with tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        with open_sink() as sink:
            shutil.copyfileobj(spool, sink)
            sink.flush()


@contextmanager
def _flushing(descriptor: int) -> Iterator[None]:
    """Send a file to the disk while it is written, so that the last wait is short."""
    done = threading.Event()

    def flush_until_done() -> None:
        while not done.wait(_FLUSH_EVERY):
            os.fsync(descriptor)

    flusher = Task(flush_until_done)
    try:
        yield
    finally:
        done.set()
        flusher.result()  # the system reports a failed write only once


@contextmanager
def _claimed(partial: Path) -> Iterator[None]:
    """Lock a partial file until the block or the process ends. Windows guards open files itself."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            fcntl.flock(stack.enter_context(partial.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _clear_abandoned(folder: Path) -> None:
    """Delete the partial files of killed runs. A writer claims its file before it writes a byte."""
    for partial in folder.glob(_PARTIAL):
        with suppress(OSError):
            status = partial.stat()
            if status.st_size or status.st_mtime < time.time() - _TIME_TO_LOCK:
                with _claimed(partial):
                    partial.unlink()


@contextmanager
def _renamed(target: Path) -> Iterator[IO[bytes]]:
    target.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(target.parent)
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    with ExitStack() as stack:
        with partial.open("xb") as stream:
            stack.callback(partial.unlink, missing_ok=True)
            with suppress(OSError):  # Where files cannot be locked, none is cleared either.
                stack.enter_context(_claimed(partial))
            with _flushing(stream.fileno()):
                yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)


@contextmanager
def atomic(path: PathLike | None) -> Iterator[IO[bytes]]:
    """A stream whose bytes reach `path`, or standard output for None, only if all goes well."""
    if path is None:
        with _spooled(lambda: nullcontext(sys.stdout.buffer)) as stream:
            yield stream
        return
    target = local(path)
    require(not target.is_dir(), f"{path} is a folder")
    special = target.exists() and not target.is_file()
    opened = _spooled(lambda: target.open("wb")) if special else _renamed(target.resolve())
    try:
        with opened as stream:
            yield stream
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{path} cannot be written: {cause}") from error


@contextmanager
def exclusive(path: PathLike) -> Iterator[None]:
    """Wait until no other process is in this block for the same file, under any of its names."""
    import filelock

    target = local(path).resolve()
    if target.exists() and not target.is_file():
        yield
        return
    lock = filelock.FileLock(target.with_name(f".{target.name[:100]}.lock"))
    try:
        lock.acquire(timeout=LOCK_WAIT)
    except filelock.Timeout:
        raise InputError(
            f"{path} was not changed: another process has been updating it for {LOCK_WAIT:g} s"
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()
