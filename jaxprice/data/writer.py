"""Writing files so that a crash, an interrupt or a full disk leaves any earlier one whole."""

import gzip
import os
import secrets
import shutil
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxprice.data.arrow import flat, is_text, matches
from jaxprice.data.formats import excel
from jaxprice.data.ids import FORMULA
from jaxprice.errors import InputError, require, warn

PathLike = str | os.PathLike[str]
Write = Callable[[pa.Table], None]
REJECTED = "rejected: "
_FORMATS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")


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


def _inert(text: pa.Array) -> pa.Array:
    if not (is_text(text) and matches(text, f"(?s){FORMULA}").any()):
        return text
    warn("text that a spreadsheet would run as a formula was written behind an apostrophe")
    return pc.replace_substring_regex(text, f"(?s)^({FORMULA})$", r"'\1")


def table_format(path: PathLike | None) -> str:
    """The extension that picks an output's format."""
    found = [end for end in _FORMATS if str(path or ".csv").lower().endswith(end)]
    require(found, f"{path}: the name must end in one of {', '.join(_FORMATS)}")
    return found[0]


@contextmanager
def table_writer(path: PathLike | None) -> Iterator[Write]:
    """Append tables of one schema to a file, atomically. With no path, CSV goes to stdout."""
    extension = table_format(path)
    with atomic(path) as stream, ExitStack() as stack:
        held: list[pa.Table] = []
        writer: Any = None

        def write(table: pa.Table) -> None:
            nonlocal writer
            if extension == ".xlsx":
                held.append(table)
            elif extension == ".parquet":
                import pyarrow.parquet as pq

                # Prices are all distinct, so dictionaries and compression only cost time.
                coded = [x.name for x in table.schema if x.name != "trip_id" and x.type != "double"]
                codecs = {x.name: "none" if x.type == "double" else "snappy" for x in table.schema}
                writer = writer or stack.enter_context(
                    pq.ParquetWriter(
                        stream,
                        table.schema,
                        use_dictionary=coded,
                        compression=codecs,
                        write_statistics=["trip_id", *coded],
                    )
                )
                writer.write_table(_conformed(table, writer.schema))
                if path and hasattr(os, "posix_fadvise"):  # start the disk now, not at the `fsync`
                    os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            else:
                header = writer is None
                zipped = header and extension.endswith(".gz")
                writer = (
                    stack.enter_context(gzip.open(stream, "wb", 3)) if zipped else writer or stream
                )
                names = _inert(pa.array(table.column_names)).to_pylist()
                safe = pa.Table.from_arrays([_inert(flat(x)) for x in table.columns], names)
                delimiter = "\t" if ".tsv" in extension else ","
                plain = all(name.replace(".", "_").isidentifier() for name in names)
                quoting = "none" if plain else "needed"
                options = arrow_csv.WriteOptions(
                    include_header=header, delimiter=delimiter, quoting_header=quoting
                )
                arrow_csv.write_csv(safe, writer, options)

        yield write
        if held:
            excel.write(pa.concat_tables(_conformed(t, held[0].schema) for t in held), stream)


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """A later table in the first one's types, where that keeps its ids as they were typed."""
    for field in schema:
        if table[field.name].type != field.type:
            require(
                field.type == "string",
                f"{field.name} is a number in one input file and text in a later one; write CSV",
            )
    return table if table.schema == schema else table.cast(schema)


def write_table(table: Any, path: PathLike | None) -> None:
    """Write an Arrow or pandas table in the format that the extension names."""
    with table_writer(path) as write:
        write(
            table
            if isinstance(table, pa.Table)
            else pa.Table.from_pandas(table, preserve_index=False)
        )


@contextmanager
def reject_writer(path: PathLike, tally: Counter[str]) -> Iterator[Write]:
    """Collect rejected rows on disk, and write them with every column that any of them has.

    `tally` counts them under "rejected: COLUMN REASON".
    """
    table_format(path)
    lock = threading.Lock()
    with tempfile.TemporaryDirectory() as folder:
        schemas = [
            pa.schema({"file": "string", "row": "int64", "column": "string", "reason": "string"})
        ]

        def collect(table: pa.Table) -> None:
            reasons = pc.binary_join_element_wise(
                table["column"].fill_null(""), table["reason"], " "
            )
            with lock, pa.ipc.new_stream(f"{folder}/{len(schemas)}", table.schema) as spool:
                spool.write_table(table)
                schemas.append(table.schema)
                for group in reasons.value_counts().to_pylist():
                    tally[f"{REJECTED}{group['values'].strip()}"] += group["counts"]

        yield collect
        empty = pa.Table.from_batches([], pa.unify_schemas(schemas))
        with table_writer(path) as write:
            write(empty)
            for number in range(1, len(schemas)):
                with pa.ipc.open_stream(f"{folder}/{number}") as spool:
                    write(pa.concat_tables([empty, spool.read_all()], promote_options="default"))
