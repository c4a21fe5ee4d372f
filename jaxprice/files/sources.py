"""Paths, folders, globs, standard input and data frames, as a stream of sheets."""

import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias, cast

import numpy as np
import pyarrow as pa

from jaxprice.errors import InputError, read_option, require, warn
from jaxprice.files import delimited, encoding, excel, rda
from jaxprice.files.columnar import Selection, read_arrow, read_parquet
from jaxprice.files.paths import (
    PathLike,
    files,
    is_hidden,
    named_as_table,
    natural,
    with_partitions,
)
from jaxprice.tables import HeaderScore, ReadOptions, Sheet, Trips, check_width

if TYPE_CHECKING:
    import pandas as pd


class ArrowStream(Protocol):
    """A pandas, Polars or Arrow frame."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Frame = ArrowStream | Mapping[str, object]
Source: TypeAlias = PathLike | Sequence[PathLike] | Frame | Iterator[Sheet] | Trips
"""A path, folder or glob, or a list of them; "-" for standard input; or a data frame."""

_CODECS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ": "xz",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"SQLite format": "an SQLite database",
    b"Obj\x01": "an Avro file",
    b"ORC\n": "an ORC file",
    b"%PDF": "a PDF",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b'[{"': "JSON",
    b'{"': "JSON",
}


def _in_arrow(cells: Any) -> pa.Array:
    """A column of any container. One of mixed types is read as it would be typed."""
    try:
        if isinstance(cells, pa.Array | pa.ChunkedArray):
            return cells
        dtype = getattr(cells, "dtype", None)
        if not (isinstance(dtype, np.dtype) and dtype.kind in "fiumM") or np.ma.isMA(cells):
            return pa.array(cells)
        plain = np.asarray(getattr(cells, "values", cells))
        # NumPy finds that there is no blank several times sooner than Arrow marks them.
        return pa.array(plain, from_pandas=plain.dtype.kind in "fmM" and np.isnan(plain).any())
    except (pa.ArrowException, OverflowError):
        import pandas as pd

        return pa.array([None if pd.isna(x) is True else str(x) for x in cells], pa.string())


def frame_table(frame: "pd.DataFrame") -> pa.Table:
    """A pandas, Polars or Arrow frame, or a dict of columns, in Arrow."""
    if isinstance(frame, dict):
        check_width("the table", len(frame))
    elif type(frame).__module__.startswith("pandas") and hasattr(frame, "columns"):
        check_width("the table", frame.shape[1])
        if any(name is not None and name not in frame for name in frame.index.names):
            frame = frame.reset_index()
    else:
        require(hasattr(frame, "__arrow_c_stream__"), f"cannot read a {type(frame).__name__}")
        return pa.table(frame)
    columns = [(str(name), _in_arrow(cells)) for name, cells in frame.items()]
    require(len({len(x) for _, x in columns}) < 2, "the table's columns differ in length")
    return pa.Table.from_arrays([x for _, x in columns], [name for name, _ in columns])


@dataclass(frozen=True)
class _Opener:
    """Reads a file as its first bytes, and not its name, say."""

    options: ReadOptions
    score: HeaderScore
    select: Selection

    def sheets(
        self, name: str, stream: "io.BufferedReader[Any]", path: Path | None, depth: int = 0
    ) -> Iterator[Sheet]:
        """The sheets in a stream, which is also at `path` if it is a plain file."""
        start = stream.peek(16)
        require(depth < 4, f"{name} is packed in too many layers")
        for magic, kind in _UNSUPPORTED.items():
            require(
                not start.startswith(magic), f"{name} is {kind}. Save it as CSV, Parquet or .xlsx"
            )
        if codec := next((x for magic, x in _CODECS.items() if start.startswith(magic)), None):
            decompress = (
                lzma.open if codec == "xz" else partial(pa.CompressedInputStream, compression=codec)
            )
            with io.BufferedReader(cast(io.RawIOBase, decompress(stream))) as inner:
                yield from self.sheets(name, inner, None, depth + 1)
        elif start.startswith(b"PAR1"):
            self._report(name, "sheet", "encoding")
            yield from read_parquet(name, path or io.BytesIO(stream.read()), self.select)
        elif start.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
            self._report(name, "sheet", "encoding")
            yield from read_arrow(name, path or io.BytesIO(stream.read()), start)
        elif start.startswith(b"PK\x03\x04"):
            yield from self._zipped(name, stream if path else io.BytesIO(stream.read()), depth)
        elif re.match(rb"RD[AXB][23]\n|X\n\0\0|A\n[23]\n", start):
            frames = rda.read_frames(name, stream)
            names = [key for key in frames if key == (self.options.sheet or key)]
            require(frames, f"{name} is an R file with no data frame in it")
            require(
                len(names) == 1,
                f"{name} holds data frames {[*frames]}; choose with {read_option('sheet')}",
            )
            yield Sheet.of(name, frames[names[0]])
        else:
            self._report(name, "sheet")
            yield from delimited.read(
                name, encoding.lines(name, stream, self.options.encoding), self.score
            )

    def _report(self, name: str, *unused: str) -> None:
        for option in (x for x in unused if getattr(self.options, x)):
            warn(f"--{option} is not used for {name}, whose format has none")

    def _zipped(self, name: str, stream: IO[bytes], depth: int) -> Iterator[Sheet]:
        with zipfile.ZipFile(stream) as archive:
            members = [
                x for x in archive.namelist() if not x.endswith("/") and not is_hidden(PurePath(x))
            ]
            if "[Content_Types].xml" in members:
                yield excel.read(name, stream, self.score, self.options.sheet)
                return
            require(
                "mimetype" not in members,
                f"{name} is an OpenDocument file. Save it as CSV or .xlsx",
            )
            tables = [x for x in members if named_as_table(PurePath(x))]
            require(tables, f"{name} is an archive with no table in it")
            if others := sorted({*members} - {*tables}):
                warn(
                    f"{name}: {len(others)} files are not tables and were not read, such as "
                    f"{others[0]}"
                )
            for member in sorted(tables, key=natural):
                with io.BufferedReader(cast(io.RawIOBase, archive.open(member))) as inner:
                    yield from self.sheets(f"{name}/{member}", inner, None, depth + 1)


def _file(name: str, path: Path | None, opener: _Opener) -> Iterator[Sheet]:
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb")) if path else sys.stdin.buffer
        stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
        yield from opener.sheets(name, stream, path if path and path.is_file() else None)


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
        yield Sheet.of("the table", frame_table(source)).without_blank_rows()
        return
    paths: Sequence[Path | None] = [None] if source == "-" else files(source)
    require(paths, "no input files were given")
    for path in paths:
        name = str(path or "standard input")
        try:
            for sheet in _file(name, path, _Opener(options, score, select)):
                yield with_partitions(sheet.without_blank_rows())
        except (InputError, Warning, MemoryError):
            raise
        except NotImplementedError as error:
            raise InputError(f"{name} uses something that jaxprice cannot read: {error}") from error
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
