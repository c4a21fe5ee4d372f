"""Flags that other flags leave without a meaning. Each is reported, and the command goes on."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import fields
from types import SimpleNamespace
from typing import NamedTuple

from jaxprice_cli.flags import ReadFlags
from jaxprice_cli.optimizing import limits_a_book


class Rule(NamedTuple):
    """In these commands, these flags do nothing `when` the values are so."""

    commands: str
    flags: str
    reason: str
    when: Callable[[SimpleNamespace], object]


def _whole_book(x: SimpleNamespace) -> bool:
    return limits_a_book(x.budget, x.cvar_limit, x.book_cvar_limit)


_MEMBERS = "membership abuse"
_READING = " ".join(x.name for x in fields(ReadFlags) if x.name != "config")
_RULES = (
    Rule(_MEMBERS, "rides", "with --counterfactual, which has 60", lambda x: x.counterfactual),
    Rule(_MEMBERS, "days", "with --at", lambda x: x.at and x.kind != "commuter"),
    Rule(_MEMBERS, "match_length", "without --similar", lambda x: not x.similar),
    Rule(
        _MEMBERS,
        "counterfactual",
        "to choose rides with --at or a commute, only to count them",
        lambda x: x.at or x.kind == "commuter",
    ),
    Rule("membership", "seed", "without --similar", lambda x: not x.similar),
    Rule(
        "membership",
        "loading",
        "in finding the cap for --fee, but is added to the total",
        lambda x: x.fee is not None,
    ),
    Rule("scheduled", "origin destination distance routes", "with a table", lambda x: x.trips),
    Rule(
        "scheduled", "routes", "with --distance", lambda x: x.distance is not None and not x.trips
    ),
    Rule("scheduled", "lead", "with --now", lambda x: x.now),
    Rule("scheduled", _READING, "without a table", lambda x: not (x.trips or x.history)),
    Rule(
        "discount abuse",
        "days",
        "without --rate",
        lambda x: not x.rate and getattr(x, "kind", "") != "commuter",
    ),
    Rule("optimize", "rides utilisation", "without --fee", lambda x: x.fee is None),
    Rule("optimize", "chunk_rows", "with a limit, as the book is read whole", _whole_book),
    Rule("optimize", "seed", "without a limit on the book", lambda x: not _whole_book(x)),
    Rule(
        "price offer",
        "chunk_rows",
        "with --scheduler, which reads by row group",
        lambda x: x.scheduler,
    ),
    Rule("offer", "seed", "without --explore", lambda x: not x.explore),
    Rule("demand", "markup", "with a log", lambda x: x.take_up is None),
    Rule("demand", "fare feature", "with --take-up", lambda x: x.take_up is not None),
    Rule("backtest", "folds", "with -m or --split-at", lambda x: x.model or x.split_at),
)


def unused(command: str, values: dict[str, object], typed: Collection[str]) -> Iterator[str]:
    """A warning for each flag that was `typed` but has no effect."""
    for rule in _RULES:
        if command in rule.commands.split() and rule.when(SimpleNamespace(**values)):
            for name in (name for name in rule.flags.split() if name in typed):
                yield f"--{name.replace('_', '-')} is not used {rule.reason}"
