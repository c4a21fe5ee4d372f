"""What a model remembers of the table that it was fitted to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxprice.tables.coordinates import Area

LONGEST_M = 486_000.0
"""The longest ride: three hours at the highest speed that a record may have."""
_EXTRAPOLATION = 10.0


class Heading(NamedTuple):
    """Where a table kept one column, and in what unit."""

    name: str  # a standard column's, or a feature's
    header: str
    unit: float | None  # its size in seconds or metres; None if the cells gave it


@dataclass(frozen=True)
class Schema:
    """How a model's trips were read, and what later tables must give it.

    Attributes:
        headings: a later table that has one of these headers is read in the same way.
        date_order: for later dates that show no order of their own.
        decimal: likewise for numbers, if the fit was told the mark.
        wall_clock: see `ReadOptions`.
        learned: the optional columns that the model learned from, and so cannot do without.
        longest_m: the longest ride that it can quote.
        needs_distance: whether it can quote only a trip that has a planned distance. It is None
            for trips that were read with no model.
        odometer_is_planned: whether it takes a published layout's odometer for that distance.
        area: where its coordinates lay, if it learned from any.
        cells_for_zones: whether its zones are the cells of those coordinates.
        implied_tariff: if its trips had fares but no distances, the charges by which each fare
            implies a distance.
    """

    headings: tuple[Heading, ...] = ()
    date_order: str | None = None
    decimal: str | None = None
    wall_clock: bool | None = None
    learned: tuple[str, ...] = ()
    longest_m: float = LONGEST_M
    needs_distance: bool | None = True
    odometer_is_planned: bool = False
    area: Area | None = None
    cells_for_zones: bool = False
    implied_tariff: tuple[float, ...] | None = None

    def reaching(self, metres: float) -> "Schema":
        """For a model whose own trips, but for one in a thousand, were no longer than this."""
        return replace(self, longest_m=min(_EXTRAPOLATION * metres, LONGEST_M))


NO_SCHEMA = Schema()
