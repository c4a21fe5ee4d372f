"""A user's features and holidays, as positions in a table with a row for each of their values.

A category has a row for each value. A number lies between the rows of two knots, and its position
is fractional.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxprice.errors import require
from jaxprice.learning.calendar import HOLIDAY, KINDS_OF_DAY, Calendar
from jaxprice.tables import (
    FEATURE,
    NOT_AVAILABLE,
    WEEKEND,
    FeatureKind,
    Trips,
    Vocabulary,
    Weekend,
    fingerprints,
    is_text,
    matches,
    values,
)

SPARE_ROWS = 16
"""Values that the fit did not see are hashed into these, so that updates can still learn them."""

_MOST_VALUES, _KNOTS = 1000, 7
_FAR = 5.0
"""A number is taken for a blank's code, like 9999, beyond so many times the knots' own range."""


@dataclass(frozen=True)
class Feature:
    """One column. Its rows are those of its knots or its values, any spare ones, and a blank's."""

    name: str
    knots: tuple[float, ...] | None  # if it is a number
    values: Vocabulary | None  # if it is a category

    @classmethod
    def of(cls, name: str, column: np.ndarray | pa.Array) -> "Feature":
        """With the knots or the commonest values of a training column."""
        if isinstance(column, pa.Array):
            counted = pc.value_counts(column.drop_null())
            common = np.argsort(-values(counted.field("counts"), 0), kind="stable")[:_MOST_VALUES]
            return cls(name, None, Vocabulary.of(counted.field("values").take(common)))
        knots, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(knots) > 2 * _KNOTS:  # Otherwise each value is a knot, which suits codes too.
            weights = counts.clip(max=counts.sum() / _KNOTS)  # so that a common zero takes just one
            levels = np.linspace(0.005, 0.995, _KNOTS)
            knots = np.unique(np.quantile(knots, levels, weights=weights, method="inverted_cdf"))
        return cls(name, tuple(knots.tolist()), None)

    @property
    def kind(self) -> FeatureKind:
        """How its column is read."""
        return "category" if self.knots is None else "number"

    @property
    def known(self) -> int:
        """How many knots or values it has."""
        return len(self.knots or self.values or ())

    @property
    def rows(self) -> int:
        """How many it takes in a table."""
        return self.known + SPARE_ROWS * (self.knots is None) + 1

    @property
    def unknown_rows(self) -> tuple[range, range]:
        """Those for values that the fit did not see, and that for a blank."""
        return range(self.known, self.rows - 1), range(self.rows - 1, self.rows)

    def column(self, trips: Trips) -> np.ndarray | pa.Array:
        """Its own column of some trips. A number that is far outside the knots is blank."""
        name = FEATURE + self.name
        require(name in trips.columns, f"these trips were read without the feature {self.name!r}")
        found = trips[name]
        if self.knots is not None and isinstance(found, pa.Array) and not len(found.drop_null()):
            return np.full(len(trips), np.nan)
        require(
            isinstance(found, pa.Array) == (self.knots is None),
            f"the feature {self.name!r} is a {self.kind}, but these trips were not read so",
        )
        if self.knots:
            low, high = self.knots[0], self.knots[-1]
            margin = _FAR * (high - low)
            return np.where((found < low - margin) | (found > high + margin), np.nan, found)
        return found

    def positions(self, trips: Trips) -> Float[np.ndarray, " trips"]:
        """Each trip's place among the rows. A number beyond the outer knots counts as at them."""
        column, blank = self.column(trips), self.rows - 1
        if self.values is None:
            between = np.interp(column, self.knots or (), np.arange(self.known))
            return np.where(np.isnan(column), blank, between)
        assert isinstance(column, pa.Array)
        found = self.values.codes(column).astype(float)
        unseen = np.flatnonzero(found == self.known)
        found[unseen] += fingerprints(column.take(unseen)) % SPARE_ROWS
        if is_text(column):  # "None" is a value only if the fit saw it
            found[unseen[matches(column.take(unseen), NOT_AVAILABLE)]] = blank
        return np.where(values(column.is_null(), True), blank, found)

    def groups(self, trips: Trips) -> pa.Array:
        """A label for each trip: a category's value, or the span of knots that a number is in."""
        column = self.column(trips)
        if not self.knots:
            return column if self.knots is None else pa.nulls(len(column), "string")
        at = [f"{x:.4g}" for x in self.knots]
        labels = [f"up to {at[0]}", *map("over {} to {}".format, at, at[1:]), f"over {at[-1]}"]
        spans = pa.array(np.searchsorted(self.knots, column), mask=np.isnan(column))
        return pa.DictionaryArray.from_arrays(spans, labels)


@dataclass(frozen=True)
class Features:
    """All that a model was told of, beyond the standard columns."""

    columns: tuple[Feature, ...] = ()
    calendar: Calendar | None = None  # which adds two categories: the kind of day, and its name

    @property
    def weekend(self) -> Weekend:
        """The calendar's, or else Saturday and Sunday."""
        return self.calendar.weekend if self.calendar else WEEKEND

    @property
    def kinds(self) -> dict[str, FeatureKind]:
        """See `ReadOptions.features`."""
        return {feature.name: feature.kind for feature in self.columns}

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """How many rows each of the `positions` ranges over."""
        holidays = (len(KINDS_OF_DAY), len(self.calendar.names) + 1) if self.calendar else ()
        return *(feature.rows for feature in self.columns), *holidays

    def positions(self, trips: Trips) -> Float[np.ndarray, "trips features"] | None:
        """See `Feature.positions`. It is None if there are no features."""
        found = [feature.positions(trips) for feature in self.columns]
        found += self.calendar.codes(trips["start_time"]) if self.calendar else ()
        return np.stack(found, 1, dtype=float) if found else None

    def unseen(self, positions: Float[np.ndarray, "trips features"]) -> dict[str, int]:
        """For each category, how many trips have a value that the fit did not see."""
        return {
            feature.name: int(np.count_nonzero((x >= feature.known) & (x < feature.rows - 1)))
            for feature, x in zip(self.columns, positions.T, strict=False)
            if feature.knots is None
        }

    @property
    def names(self) -> list[str]:
        """Those that trips can be grouped by."""
        return list(dict.fromkeys([*self.kinds, *[HOLIDAY] * bool(self.calendar)]))

    def groups(self, trips: Trips, name: str) -> pa.Array:
        """Each trip's label under one of the `names`."""
        require(
            name in self.names,
            f"{name!r} is not among the features: {', '.join(self.names) or 'none'}",
        )
        for feature in self.columns:
            if feature.name == name:
                return feature.groups(trips)
        assert self.calendar is not None
        return self.calendar.groups(trips["start_time"])


NO_FEATURES = Features()
