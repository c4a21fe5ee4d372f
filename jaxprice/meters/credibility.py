"""Which of a day's fares some meter could have charged, whether the known one or a new one.

Every tariff charges more for the rides that the old one charged more for. Placeholders do not, nor
do fares that have been joined to the wrong rows.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.tables import is_mostly_lost

_FEWEST_FARES = 5
_PLACEHOLDER_TRIPS, _PLACEHOLDER_SHARE = 10, 0.1
_LEAST_CORRELATION = 0.4  # between the logarithms of fares and of readings
_LEAST_SPREAD = 1.1  # of the readings' upper quartile over their lower, to tell rides apart by


def _placeholders(
    fare: Float[np.ndarray, " trips"], reading: Float[np.ndarray, " trips"]
) -> Bool[np.ndarray, " trips"]:
    """The fares of a common amount that the cheapest and the dearest rides are charged alike.

    A minimum is charged only to cheap rides, and a flat fare to like ones.
    """
    low, high = np.quantile(reading, [0.25, 0.75])
    _, group, count = np.unique(fare.round(2), return_inverse=True, return_counts=True)
    at_either_end = np.minimum(*(np.bincount(group, x) for x in (reading <= low, reading >= high)))
    common = count >= max(_PLACEHOLDER_TRIPS, _PLACEHOLDER_SHARE * len(fare))
    return (common & (at_either_end >= 0.1 * count))[group]


def credible(
    fare: Float[np.ndarray, " trips"], reading: Float[np.ndarray, " trips"], *, surprising: bool
) -> Bool[np.ndarray, " trips"]:
    """The fares to learn from. They are `surprising` if too few are near their meters' readings."""
    if len(fare) < _FEWEST_FARES:
        return np.ones(len(fare), bool)
    reading = reading.clip(1e-9)
    low, high = np.quantile(reading, [0.25, 0.75])
    if high < _LEAST_SPREAD * low:
        return np.ones(len(fare), bool)
    kept = ~_placeholders(fare, reading)
    if not kept.any() or is_mostly_lost(int((~kept).sum()), len(kept)):
        return np.zeros_like(kept)
    x, y = (np.log(own[kept]) - np.log(own[kept]).mean() for own in (reading, fare))
    follows = x @ y > _LEAST_CORRELATION * np.sqrt((x @ x) * (y @ y)) + 1e-12
    return kept & (follows or not surprising)
