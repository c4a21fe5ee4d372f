"""Each feature's own effect on the level, learned a day at a time beside the network.

The network could not learn a holiday or a wet day in updates, because the city's filter takes
whatever a day's trips have in common. Here a value that is unusually common on a day learns from
that day's whole error. Any other learns only from how its trips differ from the day's others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Tensor
from jaxprice.laws.refinement.inputs import TableRows, feature_rows, table_sizes
from jaxprice.laws.traffic.lasting import DRIFT_DAYS, TripsByCell
from jaxprice.laws.traffic.places import Places

_UNUSUAL = 2.5  # a value's share of a day's trips, over its usual share
_FEWEST_TRIPS = 20  # with a value on one day, for that to be more than chance
_MEMORY_DAYS = 60  # of the usual share
_PRIOR_SD, _CALENDAR_SD, _DAILY_SD = 0.04, (0.08, 0.05), 0.04  # see `TripsByCell.gain`
_LARGEST_ERROR = 0.8


def _shares(places: Places, rows: TableRows) -> Float[np.ndarray, " rows"]:
    size = table_sizes(places)[0]
    each = (np.bincount(x, minlength=size) / len(x) for x in feature_rows(places, rows))
    return sum(each, np.zeros(size))


class MainEffects(NamedTuple):
    """For each embedding row, the logarithm of a factor on the level.

    Only features have any, and the last row, which is for all trips.
    """

    mean: Float[Tensor, " rows"]
    posterior_variance: Float[Tensor, " rows"]  # as in `Lasting`
    usual_share: Float[Tensor, " rows"]

    @classmethod
    def none(cls, places: Places, training: TableRows | None) -> "MainEffects":
        """Before any day's trips."""
        size = table_sizes(places)[0]
        usual = _shares(places, training) if training else np.zeros(size)
        return cls(np.zeros(size), np.ones(size), usual)

    def factors(self, rows: TableRows) -> Float[np.ndarray, " trips"]:
        """On each trip's level."""
        each = (self.mean[row] * (1 if share is None else share) for row, share in rows.shares())
        return np.exp(sum(each) + self.mean[-1])

    def after(
        self,
        places: Places,
        rows: TableRows,
        ratio: Float[np.ndarray, " trips"],
        weight: Float[np.ndarray, " trips"],
        day: int,
    ) -> "MainEffects":
        """With one more day's trips. `ratio` is to a usual day's forecast with these effects."""
        mean, variance, usual = (np.array(table) for table in self)
        errors, today = (ratio - 1).clip(-_LARGEST_ERROR, _LARGEST_ERROR), _shares(places, rows)
        is_unusual = (today > _UNUSUAL * usual) & (today * len(errors) >= _FEWEST_TRIPS)
        priors = (*[_PRIOR_SD] * len(places.features.columns), *_CALENDAR_SD)
        for row, prior_sd in zip(feature_rows(places, rows), priors, strict=False):
            shared = np.average(errors, weights=weight) * ~is_unusual[row]
            groups = TripsByCell.of(row, len(mean))
            gain = groups.gain(variance, weight, prior_sd, _DAILY_SD, day / DRIFT_DAYS)
            step = gain * groups.total(weight * (errors - shared))
            mean[row] += step
            errors -= step
        return MainEffects(mean, variance, usual + (today - usual) / _MEMORY_DAYS)
