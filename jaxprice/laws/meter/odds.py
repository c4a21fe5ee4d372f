"""Which trips are likely to be charged off the meter: the odds of each component of its error.

Negotiated and out-of-town fares are common in a few zones and hours, and rare elsewhere. So each
distance, day, hour, place and feature value has its own term in the log odds of each unusual
component. Each day's fares are one step of the Kalman filter of `traffic.lasting` on those terms.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.kernel import Meter, Tensor, namespace, take_rows, total
from jaxprice.laws.meter.charges import Charges
from jaxprice.laws.meter.regression import LEAST_SD, USUAL, residuals
from jaxprice.laws.refinement.inputs import rows_of, table_sizes
from jaxprice.laws.traffic.lasting import DRIFT_DAYS, TripsByCell
from jaxprice.laws.traffic.places import Pickups, Places

_UNUSUAL = [name for name in LEAST_SD if name != USUAL]
_PRIOR_SD, _DAILY_SD = 0.7, 0.1  # of a term; see `TripsByCell.gain`
_LARGEST_STEP = 1.0  # as the filter takes the odds to be linear in the terms
_MOST_ROWS = 4096  # beyond which values share rows, since a replay keeps each day's table

OddsRows = Sequence[Int[Tensor, " trips"]]
"""Each trip's rows in the table of terms."""


def _table_size(places: Places) -> int:
    return min(table_sizes(places)[0], _MOST_ROWS)


def odds_rows(places: Places, trips: Pickups) -> OddsRows:
    """The rows for a trip's distance, day, hour, places and features, in NumPy or JAX."""
    return [row % _table_size(places) for row in rows_of(places, trips).nearest()]


def log_odds_of(
    tables: Float[Tensor, "tables rows unusual"], which: Int[Tensor, " trips"], rows: OddsRows
) -> Float[Tensor, "trips unusual"]:
    """The sum of each trip's terms, from its choice of some stacked `ErrorOdds.mean`."""
    merged = tables.reshape(-1, len(_UNUSUAL))
    return total(take_rows(merged, which * tables.shape[1] + row) for row in rows)


def with_log_odds(meter: Meter, log_odds: Float[Tensor, "trips unusual"]) -> Meter:
    """Each trip's own meter, given the sum of its terms."""
    errors, factors = dict(meter.errors), namespace(log_odds).exp(log_odds)
    for k, name in enumerate(_UNUSUAL):
        errors[name] = errors[name]._replace(weight=errors[name].weight * factors[:, k])
    return replace(meter, errors=errors)


class ErrorOdds(NamedTuple):
    """The terms in the log odds of each unusual component of the error, against the usual one."""

    mean: Float[Tensor, "rows unusual"]
    posterior_variance: Float[Tensor, "rows unusual"]  # as in `Lasting`

    @classmethod
    def even(cls, places: Places) -> "ErrorOdds":
        """Before any fare."""
        shape = _table_size(places), len(_UNUSUAL)
        return cls(np.zeros(shape), np.ones(shape))

    def check(self, places: Places) -> None:
        """Raise `ValueError` unless the tables suit these places."""
        if any(x.shape != self.even(places).mean.shape for x in self):
            raise ValueError("the odds of the meter's errors do not fit its places")

    def after(self, meter: Meter, trips: Charges, rows: OddsRows, day: int) -> "ErrorOdds":
        """With one more day's fares, which were expected to follow `meter`."""
        means, variances = (np.array(table) for table in self)
        found, factors = residuals(meter, trips), np.exp(total(means[row] for row in rows)).T

        def unusual_chances(without_terms: np.ndarray) -> Float[np.ndarray, "unusual trips"]:
            odds = without_terms[1:] * factors
            return odds / np.maximum(without_terms[0] + odds.sum(0), 1e-300)

        expected = unusual_chances(found.expected)
        errors, weights = unusual_chances(found.share) - expected, expected * (1 - expected)
        for row in rows:
            groups = TripsByCell.of(row, len(means))
            for k, (error, weight) in enumerate(zip(errors, weights, strict=True)):
                gain = groups.gain(variances[:, k], weight, _PRIOR_SD, _DAILY_SD, day / DRIFT_DAYS)
                step = (gain * groups.total(error)).clip(-_LARGEST_STEP, _LARGEST_STEP)
                means[row, k] += step
                error -= weight * step
        return ErrorOdds(means, variances)
