"""How far a day's mix of rates strays from its odds, as when one fleet's meters fail together.

All the day's odds of a fixed fare are taken to share one factor. Its variance is what chance does
not explain of the change from the same weekday a week before. That leaves out any weekly pattern
and any slow drift, which the learner's cells follow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_MEMORY_DAYS = 90
_FEWEST_EXPECTED = 3.0  # fixed fares in a day, below which it says nothing
_USUAL_VARIANCE, _LARGEST_SD = 0.01, 0.5


class Mix(NamedTuple):
    """Running sums, which forget slowly."""

    excess: Float[np.ndarray, " weekdays"]  # the factor less 1, as last seen
    noise: Float[np.ndarray, " weekdays"]  # the variance of that by chance; zero before any day
    sums: Float[np.ndarray, "2"]  # of the days' weights, and of their estimates by those

    @classmethod
    def none(cls) -> "Mix":
        """Before any day."""
        return cls(np.zeros(7), np.zeros(7), np.zeros(2))

    @property
    def sd(self) -> float:
        """Of the factor."""
        weight, variance = self.sums
        return float(np.sqrt(np.clip(variance / (weight + 1e-30), 0, _LARGEST_SD**2)))

    def after(
        self, day: int, odds: Float[np.ndarray, " trips"], is_fixed: Bool[np.ndarray, " trips"]
    ) -> "Mix":
        """With one more day's trips, and the odds of a fixed fare that each was given."""
        chance = odds / (1 + odds)
        information, is_today = chance @ (1 - chance), np.arange(7) == day % 7
        if information < _FEWEST_EXPECTED:
            return self
        excess, sums = (is_fixed - chance).sum() / information, self.sums
        if earlier := self.noise[day % 7]:
            noise, change = (earlier + 1 / information) / 2, excess - self.excess[day % 7]
            estimate = np.array([1, min(change**2 / 2, 1) - noise])
            sums = (1 - 1 / _MEMORY_DAYS) * sums + estimate / (noise + _USUAL_VARIANCE) ** 2
        return Mix(
            np.where(is_today, excess, self.excess),
            np.where(is_today, 1 / information, self.noise),
            sums,
        )
