"""Which files a path, folder or glob names, and what their folders' names say of them."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path, PurePath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from jaxprice.errors import require, warn
from jaxprice.tables import Sheet

PathLike = str | os.PathLike[str]

_TABLE = re.compile(
    r"\.(csv|tsv|txt|parquet|pq|rda|rdata|rds|xlsx|feather|arrow|ipc|zip|\d+)"
    r"(\.(gz|bz2|xz|zst|lz4))?$|^[^.]*$",
    re.I,
)
_SURELY_TABLES = (b"PAR1", b"ARROW1", b"FEA1", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")
_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc")
_NOTES = ("readme", "license", "licence")


def local(path: PathLike) -> Path:
    """A path on this machine. A URL is refused, rather than taken for a folder's name."""
    require(
        not re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+:/", os.fspath(path)),
        f"{path} is a URL, and jaxprice reads and writes local paths only. Copy the file, or "
        "mount its store",
    )
    return Path(path).expanduser()


def is_hidden(path: PurePath) -> bool:
    """Whether a path inside a folder or an archive is a program's own, and not data."""
    return any(part[0] in "._~" and "=" not in part for part in path.parts)


def named_as_table(path: PurePath) -> bool:
    """Whether a file among others has a table's extension, or none."""
    return bool(_TABLE.search(path.name)) and path.stem.casefold() not in _NOTES


def _is_table(path: Path) -> bool:
    if named_as_table(path):
        return True
    with path.open("rb") as stream:
        return stream.read(8).startswith(_SURELY_TABLES)


def _without_markers(paths: list[Path]) -> list[Path]:
    """Files that a pattern matched, here or in a shell, less a job's markers and checksums."""
    return [path for path in paths if not _MARKER.fullmatch(path.name)] or paths


def files(source: object) -> list[Path]:
    """The files that a source names, in natural order. A frame or standard input has none."""
    if isinstance(source, list | tuple):
        return _without_markers([path for item in source for path in files(item)])
    if not isinstance(source, str | os.PathLike) or str(source) == "-":
        return []
    path = local(source)
    if path.is_dir():
        inside = [p for p in path.rglob("*") if p.is_file() and not is_hidden(p.relative_to(path))]
        found = list(filter(_is_table, inside))
        if others := sorted({*inside} - {*found}):
            warn(
                f"{path}: {len(others)} files are not tables and were not read, such as "
                f"{others[0].name}"
            )
        require(found, f"{path}: this folder holds no tables")
    elif path.exists():
        return [path]
    else:
        found = [p for p in map(Path, glob.glob(str(path), recursive=True)) if p.is_file()]  # noqa: PTH207
        require(found, f"{path}: no such file")
        found = _without_markers(found)
    return sorted(found, key=lambda p: natural(str(p)))


def natural(name: str) -> str:
    """A key that sorts "part9" before "part10"."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def partition_values(name: str) -> dict[str, pa.Scalar]:
    """The columns that a file's folders give it, as in `origin=7/part-0.parquet`."""
    found = {}
    for key, value in re.findall(r"(?:^|(?<=[/\\]))([^/\\=]+)=([^/\\]*)(?=[/\\])", name):
        text = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        decimal = re.fullmatch(r"-?\d+\.\d+", value)
        found[unquote(key)] = pa.scalar(float(value)) if decimal else pa.scalar(text, pa.string())
    return found


def with_partitions(sheet: Sheet) -> Sheet:
    """The sheet with any `partition_values` that it lacks."""
    table, numbers = sheet.table, sheet.numbers
    for key, value in partition_values(sheet.name).items():
        if key not in table.column_names:
            table = table.append_column(
                key, pa.repeat(value if numbers is None else value.cast("string"), len(sheet))
            )
            numbers = numbers if numbers is None else np.c_[numbers, np.full(len(sheet), np.nan)]
    added = table.num_columns - sheet.table.num_columns
    return replace(sheet, table=table, numbers=numbers, added=added) if added else sheet
