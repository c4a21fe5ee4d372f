"""Paths, folders, globs, standard input and data frames, as a stream of sheets."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias

import pyarrow as pa

from jaxprice.errors import InputError, require, warn
from jaxprice.files import delimited, encoding, excel, rda
from jaxprice.files.atomic import PathLike
from jaxprice.tables import HeaderScore, ReadOptions, Sheet, Trips

if TYPE_CHECKING:
    import pandas as pd


class ArrowStream(Protocol):
    """A pandas, Polars or Arrow frame."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Frame = ArrowStream | Mapping[str, object]
Source: TypeAlias = PathLike | Sequence[PathLike] | Frame | Iterator[Sheet] | Trips
"""A path, folder or glob, or a list of them; "-" for standard input; or a data frame."""

Selection = Callable[[str, Sequence[str]], list[str] | None]
"""Given a file's name and header, the columns worth reading, or None for all."""

_TABLE = re.compile(r"\.((csv|tsv|txt)(\.(gz|bz2|xz))?|parquet|pq|rda|rdata|rds|xlsx)$", re.I)
_COMPRESSIONS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
BATCH_ROWS = 1_000_000


def _hidden(path: Path) -> bool:
    return any(part[0] in "._~" for part in path.parts)


def files(source: Source) -> list[Path]:
    """The files that a source names, in natural order. A frame or standard input has none."""
    if isinstance(source, list | tuple):
        return [path for item in source for path in files(item)]
    if not isinstance(source, str | os.PathLike) or str(source) == "-":
        return []
    path = Path(source).expanduser()
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and not _hidden(p.relative_to(path))]
        if others := [p.name for p in found if not _TABLE.search(p.name)]:
            warn(
                f"{path}: {len(others)} files are not tables and were not read, such as {others[0]}"
            )
        found = [p for p in found if _TABLE.search(p.name)]
        require(found, f"{path}: this folder holds no tables")
    elif path.exists():
        return [path]
    else:
        found = [p for p in map(Path, glob.glob(str(path), recursive=True)) if p.is_file()]  # noqa: PTH207
        require(found, f"{path}: no such file")
    return sorted(found, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), str(p)))


def frame_table(frame: "pd.DataFrame") -> pa.Table:
    """A pandas, Polars or Arrow frame, or a dict of columns, in Arrow."""
    if isinstance(frame, dict):
        return pa.table(frame)
    if not type(frame).__module__.startswith("pandas"):
        require(hasattr(frame, "__arrow_c_stream__"), f"cannot read a {type(frame).__name__}")
        return pa.table(frame)
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()

    def column(series: "pd.Series") -> pa.Array:
        try:
            return pa.array(series)
        except (pa.ArrowException, OverflowError):  # mixed types are read as they would be typed
            return pa.array(series.map(str), pa.string(), mask=series.isna().to_numpy())

    return pa.Table.from_arrays(
        [column(x) for _, x in frame.items()], list(map(str, frame.columns))
    )


def _whole(name: str, table: pa.Table) -> Sheet:
    return Sheet(name, table, range(1, len(table) + 1))


def _parquet(name: str, source: Path | IO[bytes], select: Selection) -> Iterator[Sheet]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(source, pre_buffer=False) as file:
        row = 1
        for batch in file.iter_batches(BATCH_ROWS, columns=select(name, file.schema_arrow.names)):
            yield Sheet(name, pa.Table.from_batches([batch]), range(row, row + len(batch)))
            row += len(batch)
        if row == 1:
            yield _whole(name, pa.Table.from_batches([], file.schema_arrow))


def _file(
    name: str, path: Path | None, options: ReadOptions, score: HeaderScore, select: Selection
) -> Iterator[Sheet]:
    """A file's sheets. Its first bytes, not its name, tell its format."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb")) if path else sys.stdin.buffer
        if not hasattr(stream, "peek"):
            stream = io.BufferedReader(stream)
        on_disk = path if path and path.is_file() else None
        for magic, module in _COMPRESSIONS.items():
            if stream.peek(8).startswith(magic):
                stream, on_disk = stack.enter_context(module.open(stream)), None
        start = stream.peek(8)
        require(
            not start.startswith(b"\xd0\xcf\x11\xe0"), f"{name}: save this .xls as .xlsx or CSV"
        )
        if start.startswith(b"PAR1"):
            yield from _parquet(name, on_disk or io.BytesIO(stream.read()), select)
        elif start.startswith(b"PK\x03\x04"):
            yield excel.read(name, io.BytesIO(stream.read()), score, options.sheet)
        elif re.match(rb"RD[AX][23]\n|X\n\0\0", start):
            frames = rda.read_frames(name, stream)
            names = [key for key in frames if key == (options.sheet or key)]
            require(len(names) == 1, f"{name} holds data frames {[*frames]}; choose with --sheet")
            yield _whole(name, frames[names[0]])
        else:
            yield from delimited.read(name, encoding.lines(name, stream, options.encoding), score)


def sheets(
    source: Source, options: ReadOptions, score: HeaderScore, select: Selection
) -> Iterator[Sheet]:
    """Every row of `source` that is not blank, in order. An empty table gives an empty sheet."""
    if isinstance(source, Iterator) and not hasattr(source, "__arrow_c_stream__"):
        for sheet in source:
            require(isinstance(sheet, Sheet), f"cannot read a {type(source).__name__}")
            yield sheet.without_blank_rows()
        return
    if not isinstance(source, str | os.PathLike | list | tuple):
        yield _whole("the table", frame_table(source)).without_blank_rows()
        return
    paths: Sequence[Path | None] = [None] if source == "-" else files(source)
    require(paths, "no input files were given")
    for path in paths:
        name = str(path or "standard input")
        try:
            for sheet in _file(name, path, options, score, select):
                yield sheet.without_blank_rows()
        except (InputError, Warning):
            raise
        except Exception as error:  # each format's library has its own ways to report damage
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise InputError(f"{name} cannot be read: {cause}") from error


def row_count(source: Source) -> int | None:
    """How many rows there are, if the files' footers tell."""
    paths = files(source)
    if not paths or any(path.suffix != ".parquet" or not path.is_file() for path in paths):
        return None
    import pyarrow.parquet as pq

    try:
        return sum(pq.read_metadata(path).num_rows for path in paths)
    except (pa.ArrowException, OSError):
        return None  # reading will say what is wrong
