"""A run of rows as a file holds them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.tables.arrow import take_rows

HeaderScore = Callable[[Sequence[str]], int]
"""How many of these cells are known column names."""

_PLAIN = {
    pa.string_view(): pa.string(),
    pa.large_string(): pa.string(),
    pa.binary_view(): pa.binary(),
}

TITLE_ROWS = 100
"""How far down a header is looked for."""


def check_width(name: str, columns: int) -> None:
    """Refuse a table of too many columns, before any work is done on each."""
    require(
        columns <= limits.COLUMNS,
        f"{name} has {columns:,} columns, over the limit of {limits.COLUMNS:,}",
    )


@dataclass(frozen=True)
class Sheet:
    """Uninterpreted cells, and where they came from."""

    name: str
    table: pa.Table
    rows: range | np.ndarray  # as an editor or a spreadsheet numbers them; from 1 in binary files
    ragged: np.ndarray | None = None  # rows with too few or too many cells
    delimiter: str | None = None
    numbers: np.ndarray | None = None  # a workbook's numeric cells, [rows, columns]; NaN elsewhere
    added: int = 0  # how many of the last columns came from its folders' names

    @classmethod
    def of(cls, name: str, table: pa.Table, first: int = 1) -> "Sheet":
        """A typed table. Text gets Arrow's plain type, on which every function works."""
        check_width(name, table.num_columns)
        for index, field in enumerate(table.schema):
            if field.type in _PLAIN and table[index].nbytes < 2**31:
                table = table.set_column(index, field.name, table[index].cast(_PLAIN[field.type]))
        return cls(name, table, range(first, first + len(table)))

    def numbers_in(self, header: str) -> np.ndarray | None:
        """One column of `numbers`."""
        return (
            None if self.numbers is None else self.numbers[:, self.table.column_names.index(header)]
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice) -> "Sheet":
        ragged, numbers = (x if x is None else x[rows] for x in (self.ragged, self.numbers))
        return replace(
            self, table=self.table[rows], rows=self.rows[rows], ragged=ragged, numbers=numbers
        )

    def without_blank_rows(self) -> "Sheet":
        """The rows that have something in them."""
        blank = np.ones(len(self), bool) if self.ragged is None else ~self.ragged
        for column in self.table.columns:
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                filled = pc.binary_length(column).cast("bool")
                empty = pc.or_(pc.utf8_is_space(column), pc.invert(filled))
                blank &= pc.or_kleene(empty, column.is_null()).to_numpy(zero_copy_only=False)
            elif column.null_count:
                blank &= column.is_null().to_numpy(zero_copy_only=False)
            else:
                return self
            if not blank.any():
                return self
        ragged, numbers = (x if x is None else x[~blank] for x in (self.ragged, self.numbers))
        table, rows = take_rows(self.table, np.flatnonzero(~blank)), np.asarray(self.rows)[~blank]
        return replace(self, table=table, rows=rows, ragged=ragged, numbers=numbers)


def from_records(
    name: str,
    header: Sequence[str],
    records: Iterable[tuple[int, list[str]]],
    delimiter: str | None,
) -> Sheet:
    """A sheet of text from numbered rows, which may be ragged."""
    check_width(name, len(header))
    width, needed = len(header), max(i for i, cell in enumerate(header, 1) if cell.strip())
    numbers, cells, ragged = [], [], []
    for number, row in records:
        if "".join(row).strip():
            numbers.append(number)
            ragged.append(len(row) < needed or bool("".join(row[width:]).strip()))
            if ragged[-1] and len(row) > width:  # keep the surplus for the file of rejects
                row = [*row[: width - 1], (delimiter or " ").join(row[width - 1 :])]
            cells.append(row[:width] + [""] * (width - len(row)))
    columns = [pa.array([row[i] for row in cells], pa.string()) for i in range(width)]
    table = pa.Table.from_arrays(columns, list(header))
    return Sheet(name, table, np.array(numbers, np.int64), np.array(ragged, bool), delimiter)
