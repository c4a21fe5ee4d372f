"""CSV and its relatives. Arrow reads regular blocks; Python's `csv` reads the others."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import pyarrow as pa
import pyarrow.csv as arrow_csv

from jaxprice import limits
from jaxprice.errors import InputError, require
from jaxprice.tables import TITLE_ROWS, HeaderScore, Sheet, check_width, from_records

_DELIMITERS = ",;\t|"
_RECORDS_AT_ONCE = 200_000


def _find_header(name: str, block: bytes, score: HeaderScore) -> tuple[int, str, list[str]]:
    """The header's row number, delimiter and cells."""
    top = [line.decode() for line in block.split(b"\n", TITLE_ROWS)[:TITLE_ROWS]]
    candidates = [
        (number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
        for number, line in enumerate(top, 1)
        for delimiter in _DELIMITERS
        if line.strip(f' "{_DELIMITERS}')
    ]
    require(candidates, f"{name} is empty")
    return max(candidates, key=lambda c: (score(c[2]), -c[0], len(c[2])))


def _regular(block: bytes, header: list[str], delimiter: str) -> pa.Table | None:
    """The block as a table, if it has exactly one full row on each line."""
    names = [str(i) for i in range(len(header))]
    if f'{delimiter} "'.encode() in block:
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, block_size=4 * limits.LINE_BYTES),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.rename_columns(header) if len(table) == block.count(b"\n") else None


def _records(
    name: str, blocks: Iterable[bytes], delimiter: str, first: int
) -> Iterator[tuple[int, list[str]]]:
    text = chain.from_iterable(io.StringIO(block.decode()) for block in blocks)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = first
    try:
        for cells in reader:
            yield row, cells
            row = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, row {row}: a quotation mark is out of place ({error})") from None


def read(name: str, blocks: Iterator[bytes], score: HeaderScore) -> Iterator[Sheet]:
    """Sheets of text from blocks of lines."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    first = next(blocks, b"")
    row, delimiter, header = _find_header(name, first, score)
    check_width(name, len(header))
    for block in chain([first.split(b"\n", row)[-1]], blocks):
        # With an odd number of quotation marks, a cell may run on into the next block.
        open_ended = block.count(b'"') % 2
        table = None if open_ended else _regular(block, header, delimiter)
        count = block.count(b"\n")
        if table is not None:
            yield Sheet(name, table, range(row + 1, row + 1 + count), delimiter=delimiter)
        else:
            text = chain([block], blocks if open_ended else ())
            records = _records(name, text, delimiter, row + 1)
            yield from_records(name, header, islice(records, _RECORDS_AT_ONCE), delimiter)
            while more := list(islice(records, _RECORDS_AT_ONCE)):
                yield from_records(name, header, more, delimiter)
        row += count
