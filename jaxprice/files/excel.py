"""Excel workbooks, read and written through openpyxl."""

import warnings
import zipfile
from dataclasses import replace
from itertools import islice
from types import ModuleType
from typing import IO

import numpy as np
import pyarrow as pa

from jaxprice import limits
from jaxprice.errors import InputError, read_option, require
from jaxprice.tables import TITLE_ROWS, HeaderScore, Sheet, from_records

_MAX_ROWS = 1_048_576
_EXACT_DIGITS = 10**15


def _openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise InputError('workbooks need the excel extra: pip install ".[excel]"') from None
    return openpyxl


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _EXACT_DIGITS:
        return str(int(cell))
    return "" if cell is None else str(cell)


def read(name: str, stream: IO[bytes], score: HeaderScore, wanted: str | None) -> Sheet:
    """The one sheet that holds a table."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist())
    require(size <= limits.UNPACKED_BYTES, f"{name} unpacks beyond the limit of 2 GiB")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not data
        book = _openpyxl().load_workbook(stream, read_only=True, data_only=True)
        headers = {}
        for page in book.worksheets:
            page.reset_dimensions()  # the recorded size is often wrong
            top = [list(map(_text, row)) for row in islice(page.values, TITLE_ROWS)]
            if page.title == (wanted or page.title) and (filled := [r for r in top if any(r)]):
                header = max(filled, key=score)
                headers[page.title] = (top.index(header) + 1, header)
        require(headers, f"{name} has no sheet {wanted!r}" if wanted else f"{name} is empty")
        titles = [title for title, (_, header) in headers.items() if score(header) > 2]
        require(
            len(titles) < 2,
            f"{name}: sheets {titles} all hold tables; choose with {read_option('sheet')}",
        )
        title = (titles or list(headers))[0]
        first, header = headers[title]
        rows = enumerate(islice(book[title].values, first, None), first + 1)
        cells = {n: [*row, *[None] * (len(header) - len(row))] for n, row in rows}
    sheet = from_records(
        name, header, ((n, list(map(_text, row))) for n, row in cells.items()), None
    )
    numbers = [
        [x if type(x) in (int, float) else np.nan for x in cells[n][: len(header)]]
        for n in sheet.rows
    ]
    return replace(sheet, numbers=np.array(numbers, float).reshape(len(sheet), len(header)))


def write(table: pa.Table, stream: IO[bytes]) -> None:
    """A workbook in which text stays text, and long ids keep their digits."""
    require(len(table) < _MAX_ROWS, "a workbook holds only 1,048,576 rows; write Parquet or CSV")
    openpyxl = _openpyxl()
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("jaxprice")

    def cell(value: object) -> object:
        value = value.hex() if isinstance(value, bytes) else value
        if not (isinstance(value, str) or (isinstance(value, int) and abs(value) >= _EXACT_DIGITS)):
            return value
        printable = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        text = openpyxl.cell.WriteOnlyCell(page, printable)
        text.data_type = "s"
        return text

    page.append([cell(name) for name in table.column_names])
    for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
        page.append([cell(value) for value in row])
    book.save(stream)
