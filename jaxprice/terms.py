"""The terms of a contract, declared once.

A function's keywords, a command's flags, a table's columns and their range checks all follow from
the fields of `DeclaredTerms`. To add a term, declare it here and give it its effect in
`kernel.Contract`. This module imports no array library, as `--help` reads it.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_type_hints

from jaxprice.limits import LARGEST_NUMBER

Amount: TypeAlias = Any
"""One number for all trips, or an array with one for each."""

Part = Literal["cap", "option", "meter", "payout", "scenario"]
"""What a term acts on. Those of the meter and the payout are optional, and are passed to every
pricing function as `**fare`."""


class Declaration(NamedTuple):
    """What the library knows about a term, apart from its effect on a price."""

    part: Part
    help: str  # for its flag
    column: str | None = None  # the standard name of a column that sets it trip by trip
    low: float = 0.0
    high: float = LARGEST_NUMBER
    label: str | None = None  # what errors call it, if not its name
    blank: float | None = None  # the value that stands for none, and so for a blank cell
    aliases: str = ""  # other headers for its column, in lower case without punctuation
    hint: str | None = None  # a pattern in headers that may mean it, which are reported if unused


@dataclass(frozen=True, kw_only=True)
class DeclaredTerms:
    """Every term but the tariff. `pricing.Terms` adds that, and applies them to trips."""

    strike: Annotated[
        Amount,
        Declaration(
            "cap",
            "One cap for all trips.",
            "strike",
            label="the strike",
            hint="^strike(?!ratio)|farecap",
        ),
    ] = None
    strike_ratio: Annotated[
        Amount,
        Declaration(
            "cap",
            "The cap as a multiple of the expected fare. Default: 1.",
            label="the strike ratio",
        ),
    ] = None
    zeta: Annotated[
        Amount,
        Declaration(
            "option", "Pay only when the fare reaches strike × e^zeta.", "zeta", high=10, blank=0.0
        ),
    ] = 0.0
    rate: Annotated[
        Amount,
        Declaration("option", "Continuous interest per year.", low=-10, high=10, label="the rate"),
    ] = 0.0
    lead: Annotated[
        Amount,
        Declaration(
            "option",
            "Seconds until pickup.",
            "lead_s",
            label="the lead time",
            blank=0.0,
            hint="^leadtime",
        ),
    ] = 0.0
    slower: Annotated[
        Amount,
        Declaration(
            "scenario",
            "A scenario: every trip takes this share longer, at the same strike.",
            low=-1,
            high=100,
        ),
    ] = 0.0
    minimum_fare: Annotated[
        Amount,
        Declaration(
            "meter",
            "The least that a trip costs.",
            "minimum_fare",
            blank=0.0,
            aliases="minfare fareminimum minimumcharge mincharge",
            hint="min(imum)?(fare|charge|price)|fare(min|floor)",
        ),
    ] = None
    surge: Annotated[
        Amount,
        Declaration(
            "meter",
            "A factor on the meter.",
            "surge",
            blank=1.0,
            aliases="surgemultiplier surgemult surgefactor surgex",
            hint="surge|primetime",
        ),
    ] = None
    max_payout: Annotated[
        Amount,
        Declaration(
            "payout",
            "The most that is paid on a trip.",
            "max_payout",
            high=math.inf,
            blank=math.inf,
            aliases="maximumpayout payoutcap payoutlimit",
            hint="max(imum)?payout|payout(cap|max|limit)",
        ),
    ] = None
    band: Annotated[
        Amount,
        Declaration("payout", "The strike is an upfront price, honoured within this share of it."),
    ] = None


DECLARED: dict[str, Declaration] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(DeclaredTerms, include_extras=True).items()
}


def terms_of(*parts: Part) -> tuple[str, ...]:
    """The names of the terms that act on these parts of a contract."""
    return tuple(name for name, term in DECLARED.items() if term.part in parts)


def columns_of(*parts: Part) -> dict[str, str]:
    """The column of each term that has one, in these parts of a contract or else in all."""
    names = terms_of(*parts) if parts else DECLARED
    return {name: column for name in names if (column := DECLARED[name].column)}


METER_TERMS, PAYOUT_TERMS = terms_of("meter"), terms_of("payout")
FARE_TERMS = METER_TERMS + PAYOUT_TERMS
