"""A run of rows as a file holds them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

HeaderScore = Callable[[Sequence[str]], int]
"""How many of these cells are known column names."""

TITLE_ROWS = 100
"""How far down a header is looked for."""


@dataclass(frozen=True)
class Sheet:
    """Uninterpreted cells, and where they came from."""

    name: str
    table: pa.Table
    rows: range | np.ndarray  # as an editor or a spreadsheet numbers them; from 1 in binary files
    ragged: np.ndarray | None = None  # rows with too few or too many cells
    delimiter: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice) -> "Sheet":
        ragged = None if self.ragged is None else self.ragged[rows]
        return replace(self, table=self.table[rows], rows=self.rows[rows], ragged=ragged)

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
        ragged = None if self.ragged is None else self.ragged[~blank]
        rows = np.asarray(self.rows)[~blank]
        return replace(self, table=self.table.filter(~blank), rows=rows, ragged=ragged)


def from_records(
    name: str,
    header: Sequence[str],
    records: Iterable[tuple[int, list[str]]],
    delimiter: str | None,
) -> Sheet:
    """A sheet of text from numbered rows, which may be ragged."""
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
