"""Fares that no rate explains: those far from the meter, and those of records that cannot be right.

Such rides were sold like any other, so the premium covers them. Each fare is measured by its excess
over what its quote expected the meter to read. Those excesses fall into a few classes, and each
class is priced as a normal fare with odds of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Fixed, Meter, PerTrip, Term, clip

CLASSES = {"low": -0.4, "high": 0.5, "far": 3.0, "extreme": 11.0}
"""Each with its mean excess before any such fare. See `Yardstick` for the unit."""

DEAREST = 40.0
"""A fare of over so many typical ones is taken for a mistake, and is not priced."""

_BOUNDS = (0.0, 1.5, 6.0)
_MEMORY_DAYS, _CLEAR_SDS = 180, 2.5
_UNCOUNTED = 2  # fares of a class, so that a stray record or two cannot move a price
_LEAST_READING = 0.25  # as a share of the typical fare


class Yardstick(NamedTuple):
    """What a fare's excess is measured from, and in."""

    reading: PerTrip  # of the meter, were the trip to go as expected; and the unit below it
    above: Term  # the unit above. Dear stray fares are about as dear on any trip

    @classmethod
    def of(cls, meter: Meter, seconds: Term, metres: Term) -> "Yardstick":
        """For trips that are expected to go so."""
        reading = clip(meter.reading(seconds, metres), _LEAST_READING * meter.typical_fare)
        return cls(clip(reading, meter.minimum), meter.typical_fare)

    def unit(self, fare: Float[np.ndarray, " trips"]) -> Float[np.ndarray, " trips"]:
        """That of each of some fares."""
        return np.where(fare > self.reading, self.above, self.reading)

    def fares(self, classes: dict[str, Fixed]) -> dict[str, Fixed]:
        """The `OffMeter.classes` in money."""
        found = {}
        for name, usual in CLASSES.items():
            (odds, mean, sd), unit = classes[name], self.above if usual > 0 else self.reading
            found[name] = Fixed(odds, self.reading + unit * mean, unit * sd)
        return found


def class_of(excess: Float[np.ndarray, " trips"]) -> Int[np.ndarray, " trips"]:
    """In the order of `CLASSES`."""
    return np.searchsorted(_BOUNDS, excess)


class OffMeter(NamedTuple):
    """Running sums, which forget slowly."""

    metered: Float[np.ndarray, ""]  # how many fares were by a meter
    counts: Float[np.ndarray, " classes"]  # and how many were not
    sums: Float[np.ndarray, "3 classes"]  # of their excesses' powers 0 to 2, by their weights

    @classmethod
    def none(cls) -> "OffMeter":
        """Before any fare."""
        return cls(np.zeros(()), np.zeros(len(CLASSES)), np.zeros((3, len(CLASSES))))

    def after(
        self,
        days: float,
        metered: int,
        excess: Float[np.ndarray, " fares"],
        weight: Float[np.ndarray, " fares"],
    ) -> "OffMeter":
        """With more fares, so many days later. Each weighs as its unit, in typical fares."""
        terms = [None, *(weight * excess**k for k in range(3))]
        counts, *sums = (np.bincount(class_of(excess), x, len(CLASSES)) for x in terms)
        kept, more = np.exp(-days / _MEMORY_DAYS), (metered, counts, np.stack(sums))
        return OffMeter(*(kept * old + new for old, new in zip(self, more, strict=True)))

    @property
    def classes(self) -> dict[str, Fixed]:
        """The excess in each class.

        A class lies on one side of zero, near which most caps are, so its normal is kept there.
        """
        usual = np.array([*CLASSES.values()])
        weight, first, second = self.sums + np.stack([usual**0, usual, 1.1 * usual**2])
        odds, mean = (self.counts - _UNCOUNTED).clip(0) / (self.metered + 1), first / weight
        sd = np.minimum(np.sqrt(second / weight - mean**2), np.abs(mean) / _CLEAR_SDS)
        return dict(zip(CLASSES, map(Fixed, odds, mean, sd), strict=True))
