"""Summaries, messages and progress in a terminal. Users' text is never read as markup."""

import json
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Records = list[dict[str, Any]]
PAYOUT_CVAR = "a period's mean total payout in its worst 5% of outcomes, before premiums"
BOOK_CVAR = "the book's mean payout less its premiums, in its worst 5% of outcomes"
RIDE_CVAR = "one ride's mean payout less its premium, over the worst 5% of rides"
"""What each CVaR is of, for any summary that shows it."""
_IDS = ("trip_id", "edge_id", "origin", "destination")  # shown with no thousands separator


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a terminal cannot obey them."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))


def say(message: str) -> None:
    """A line on stderr."""
    print(printable(message), file=sys.stderr)


def cell(value: object) -> str:
    """A value as a reader would like it."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {cell(x)}" for key, x in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if math.isnan(value):
            return "-"
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else printable(value)


def records(frame: "pd.DataFrame") -> Records:
    """A pandas table as plain rows."""
    rows: Records = frame.to_dict("records")
    return rows


def _plain(value: object) -> object:
    """Strict JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list):
        return [_plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass
class Summary:
    """What a command has to say: named facts, then named tables."""

    facts: dict[str, Any]
    tables: dict[str, Records] = field(default_factory=dict)
    shown: dict[str, Records] | None = None  # narrower tables for a terminal, if need be

    def show(self, *, as_json: bool, stream: IO[str]) -> None:
        """Print for a program or for a person."""
        if as_json:
            print(json.dumps(_plain(self.facts | self.tables), default=str), file=stream)
            return
        width = max(map(len, self.facts))
        for name, value in self.facts.items():
            if value is not None:
                print(f"{name.replace('_', ' '):{width}}  {cell(value)}", file=stream)
        for title, records in (self.shown or self.tables).items():
            if records:
                _table(title, records, stream)


def _table(title: str, records: Records, stream: IO[str]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for name, value in records[0].items():
        header = Text(printable(name).replace("_", " " if len(records[0]) < 6 else "\n"))
        table.add_column(
            header, justify="left" if isinstance(value, str) else "right", overflow="fold"
        )
    for record in records:
        values = (
            str(x) if name in _IDS and isinstance(x, int) else x for name, x in record.items()
        )
        table.add_row(*(Text(cell(value)) for value in values))
    console = Console(file=stream, width=None if stream.isatty() else 200)
    console.print(Text(f"\n{title.replace('_', ' ').capitalize()}", style="bold"), table)


@contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """A bar on a terminal's stderr. Call the result with the amount done, and any total."""
    if not sys.stderr.isatty():
        yield lambda done, total=None, doing=None: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total=None, doing=None: bar.update(
            task, completed=done, total=total, description=doing
        )
