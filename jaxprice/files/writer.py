"""Write tables a chunk at a time, in the format that a file's extension names."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxprice.errors import require, warn
from jaxprice.files import excel
from jaxprice.files.atomic import atomic
from jaxprice.files.paths import PathLike
from jaxprice.tables import FORMULA, flat, is_text, matches, spelled_out
from jaxprice.threads import in_order

if TYPE_CHECKING:
    import pandas as pd

Write = Callable[[pa.Table], None]
_TEXT_ROWS = 1 << 14
_FORMATS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")


def _inert(text: pa.Array) -> pa.Array:
    text = spelled_out(text) if text.type == pa.binary() else text
    if not (is_text(text) and matches(text, f"(?s){FORMULA}").any()):
        return text
    warn("text that a spreadsheet would run as a formula was written behind an apostrophe")
    return pc.replace_substring_regex(text, f"(?s)^({FORMULA})$", r"'\1")


def table_format(path: PathLike | None) -> str:
    """The extension that picks an output's format."""
    found = [end for end in _FORMATS if str(path or ".csv").lower().endswith(end)]
    require(found, f"{path}: the name must end in one of {', '.join(_FORMATS)}")
    return found[0]


def _parquet(stream: IO[bytes], stack: ExitStack, schema: pa.Schema) -> Write:
    import pyarrow.parquet as pq

    # Prices are all distinct, so dictionaries and compression only cost time.
    coded = [x.name for x in schema if x.name != "trip_id" and x.type != "double"]
    codecs = {x.name: "none" if x.type == "double" else "snappy" for x in schema}
    options = {"use_dictionary": coded, "compression": codecs, "write_batch_size": 1 << 16}
    sink = stream
    if isinstance(stream.name, str):  # so that Arrow need not take Python's lock for every page
        sink = stack.enter_context(pa.OSFile(stream.name, "w"))
    writer = pq.ParquetWriter(sink, schema, write_statistics=["trip_id", *coded], **options)
    stack.enter_context(writer)

    return lambda table: writer.write_table(_conformed(table, schema))


def _delimited(
    stream: IO[bytes] | gzip.GzipFile, stack: ExitStack, schema: pa.Schema, extension: str
) -> Write:
    if extension.endswith(".gz"):
        stream = stack.enter_context(gzip.GzipFile("", "wb", 3, stream))
    names = _inert(pa.array(schema.names)).to_pylist()
    plain = all(name.replace(".", "_").isidentifier() for name in names)
    options = partial(
        arrow_csv.WriteOptions,
        delimiter="\t" if ".tsv" in extension else ",",
        quoting_header="none" if plain else "needed",
    )
    has_header = False

    def as_text(table: pa.Table, first: int) -> pa.Buffer:
        text, with_header = pa.BufferOutputStream(), not (has_header or first)
        arrow_csv.write_csv(
            table.slice(first, _TEXT_ROWS), text, options(include_header=with_header)
        )
        return text.getvalue()

    def write(table: pa.Table) -> None:
        """Spelling out numbers takes longer than pricing them, so every core has a share."""
        nonlocal has_header
        safe = pa.Table.from_arrays([_inert(flat(x)) for x in table.columns], names)
        for text in in_order(partial(as_text, safe), range(0, max(len(safe), 1), _TEXT_ROWS)):
            stream.write(text)
        has_header = True

    return write


@contextmanager
def table_writer(path: PathLike | None) -> Iterator[Write]:
    """Append tables of one schema to a file, atomically. With no path, CSV goes to stdout."""
    extension = table_format(path)
    start = _parquet if extension == ".parquet" else partial(_delimited, extension=extension)
    with atomic(path) as stream, ExitStack() as stack:
        held: list[pa.Table] = []
        append: Write | None = held.append if extension == ".xlsx" else None

        def write(table: pa.Table) -> None:
            nonlocal append
            append = append or start(stream, stack, table.schema)
            append(table)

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


def write_table(table: "pa.Table | pd.DataFrame", path: PathLike | None) -> None:
    """Write an Arrow or pandas table in the format that the extension names."""
    if not isinstance(table, pa.Table):
        table = pa.Table.from_pandas(table, preserve_index=False)
    with table_writer(path) as write:
        write(table)
