"""Keep rejected rows in a file."""

import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.files.paths import PathLike
from jaxprice.files.writer import table_format, table_writer
from jaxprice.tables import REJECT_FIELDS, OnReject

REJECTED = "rejected: "


@contextmanager
def reject_writer(path: PathLike, tally: Counter[str]) -> Iterator[OnReject]:
    """Collect rejected rows on disk, and write them with every column that any of them has.

    `tally` counts them under "rejected: COLUMN REASON".
    """
    table_format(path)
    lock = threading.Lock()
    with tempfile.TemporaryDirectory() as folder:
        schemas = [REJECT_FIELDS]

        def collect(table: pa.Table) -> None:
            column = table["column"].fill_null("")
            reasons = pc.binary_join_element_wise(column, table["reason"], " ")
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
