"""Write files so that a crash, an interrupt or a full disk leaves any earlier one whole."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from jaxprice.errors import InputError, require

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike | None) -> Iterator[IO[bytes]]:
    """A stream whose bytes reach `path`, or standard output for None, only if all goes well."""
    if path is None or (Path(path).exists() and not Path(path).is_file()):
        require(path is None or not Path(path).is_dir(), f"{path} is a folder")
        with tempfile.TemporaryFile() as spool, ExitStack() as stack:
            yield spool
            spool.seek(0)
            sink = stack.enter_context(Path(path).open("wb")) if path else sys.stdout.buffer
            shutil.copyfileobj(spool, sink)
            sink.flush()
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}") from error
    finally:
        if partial.parent.is_dir():
            partial.unlink(missing_ok=True)


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Stop if an output is one of the inputs, or another output, under any name."""
    taken = [Path(path) for path in inputs if path is not None]
    for output in (Path(path) for path in outputs if path is not None):
        for other in taken:
            linked = output.exists() and other.exists() and output.samefile(other)
            same = linked or output.resolve() == other.resolve()
            require(not same, f"refusing to overwrite {output}, which this command also uses")
        taken.append(output)
