"""Which existing files an output may replace. The user's own never are."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxprice.errors import require
from jaxprice.files.atomic import atomic
from jaxprice.files.paths import PathLike, local

_SIGNATURES = {
    "model": rb"PK\x03\x04.{26}manifest\.json",
    "demand": rb'\{"format": "jaxprice demand"',
    "plot": rb"\x89PNG.*Software\x00jaxprice",
    "report": rb"<!doctype html>.*<title>jaxprice",
    "table of rejected rows": rb'"?file"?,"?row"?,"?column"?,"?reason',
}
"""How each kind of file that jaxprice writes begins."""
_RECORD = ".jaxprice-files.json"


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Stop if an output is one of the inputs, or another output, under any name."""
    taken = [local(path) for path in inputs if path is not None]
    for output in (local(path) for path in outputs if path is not None):
        for other in taken:
            linked = output.exists() and other.exists() and output.samefile(other)
            same = linked or output.resolve() == other.resolve()
            require(not same, f"refusing to overwrite {output}, which this command also uses")
        taken.append(output)


def replace_only(kind: str, path: PathLike | None) -> None:
    """Stop if a file is at `path` that is not empty, and is not of this kind."""
    if path is not None and local(path).is_file():
        with local(path).open("rb") as stream:
            start = stream.read(1000)
        require(
            not start or re.match(_SIGNATURES[kind], start, re.S),
            f"refusing to overwrite {path}, which is not a jaxprice {kind}. Move it, or choose "
            "another name",
        )


def _digests(paths: Iterable[Path]) -> dict[str, str]:
    found = {}
    for path in filter(Path.is_file, paths):
        with path.open("rb") as stream:
            found[path.name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


@contextmanager
def own_files(paths: Sequence[Path]) -> Iterator[None]:
    """A context for writing files of one folder, under names that the user did not choose.

    A hidden record of their digests lets a later run replace them, but nothing else.
    """
    if not paths:
        yield
        return
    record = local(paths[0]).with_name(_RECORD)
    paths = [record.with_name(path.name) for path in paths]
    known = json.loads(record.read_text()) if record.is_file() else {}
    for name, digest in _digests(paths).items():
        require(
            known.get(name) == digest,
            f"refusing to overwrite {record.with_name(name)}, which is not as jaxprice wrote it. "
            "Move it, or choose another folder",
        )
    try:
        yield
    finally:
        if written := _digests(paths):
            with atomic(record) as stream:
                stream.write(json.dumps(known | written).encode())
