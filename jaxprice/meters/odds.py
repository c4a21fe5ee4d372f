"""Which trips are likely to be charged off the meter: the odds of each unusual kind of fare.

Negotiated and out-of-town fares are common in a few zones and hours, and rare elsewhere. So the
learner corrects each trip's log odds of each unusual component of the error against the usual one,
and of each fixed fare against the meter.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.kernel import Meter, PerTrip, Tensor, exp
from jaxprice.meters.card import FLAT_FARE, Placed, RateCard
from jaxprice.meters.charges import Fares
from jaxprice.meters.off_meter import CLASSES, DEAREST, Yardstick, class_of
from jaxprice.meters.regression import LEAST_SD, USUAL, residuals
from jaxprice.tables import first_broken

ERROR_ODDS = {f"{name}_odds": name for name in LEAST_SD if name != USUAL}
FIXED_ODDS = {f"{name}_odds": name for name in (FLAT_FARE, *CLASSES)}
ODDS = ERROR_ODDS | FIXED_ODDS
"""The names of those corrections, each with its kind's."""


def with_log_odds(meter: Meter, log_odds: Mapping[str, PerTrip]) -> Meter:
    """Each trip's own meter, given its corrections."""
    factor = {ODDS[name]: exp(x) for name, x in log_odds.items() if name in ODDS}
    return replace(
        meter,
        errors={k: x._replace(weight=x.weight * factor.get(k, 1)) for k, x in meter.errors.items()},
        fixed={k: x._replace(odds=x.odds * factor.get(k, 1)) for k, x in meter.fixed.items()},
    )


def for_quotes(meter: Meter, seconds: PerTrip, metres: PerTrip) -> Meter:
    """From `RateTables.meters_of`, with the off-meter fares of trips that are expected to go so."""
    return replace(
        meter, fixed=meter.fixed | Yardstick.of(meter, seconds, metres).fares(meter.fixed)
    )


class Kinds(NamedTuple):
    """What kind of fare each of some finished trips was charged."""

    placed: Placed
    is_metered: Bool[np.ndarray, " trips"]
    excess: Float[np.ndarray, " trips"]  # see `meters.off_meter`
    weight: Float[np.ndarray, " trips"]  # see `OffMeter.after`; zero if it is not off the meter

    @classmethod
    def of(cls, card: RateCard, fares: Fares) -> "Kinds":
        """A trip with no fare, or with one that is a mistake, is of no kind."""
        placed, (duration, _, fare, *_) = card.placed(fares), fares.charges
        is_metered = first_broken(card.unmetered(fares, placed))[0] & (duration > 0)
        excess, weight = np.zeros((2, len(fare)))
        for k, meter in enumerate(card.meters):
            own = (placed.rate == k) & ~is_metered & ~placed.is_flat
            own &= (fare > 0) & (fare < DEAREST * meter.typical_fare)
            scale = Yardstick.of(meter, fares.seconds[own], fares.metres[own])
            unit = scale.unit(fare[own])
            excess[own], weight[own] = (fare[own] - scale.reading) / unit, unit / meter.typical_fare
        return cls(placed, is_metered, excess, weight)


class Chances(NamedTuple):
    """The odds of each kind of fare, before a trip's was seen and after. The usual kind is first.

    They are zero for a trip that tells nothing.
    """

    errors: Float[Tensor, "trips 2 errors"]  # of a fare by the meter; see `ERROR_ODDS`
    fixed: Float[Tensor, "trips 2 fixed"]  # see `FIXED_ODDS`

    @classmethod
    def of(cls, card: RateCard, fares: Fares, telling: Bool[np.ndarray, " trips"]) -> "Chances":
        """For trips that were quoted on a card."""
        placed, is_metered, excess, weight = Kinds.of(card, fares)
        errors = np.zeros((len(telling), 2, len(LEAST_SD)))
        for k, meter in enumerate(card.meters):
            if (own := telling & is_metered & (placed.rate == k)).any():
                found = residuals(meter, fares.charges.take(own))
                errors[own] = np.stack([found.expected.T, found.share.T], 1)
        before = np.insert(card.fixed_odds(placed), 0, 1, axis=1)
        classes = (class_of(excess) == np.arange(len(CLASSES))[:, None]) & (weight > 0)
        after = np.stack([is_metered, placed.is_flat, *classes], 1)
        fixed = np.stack([before, after * (before > 0)], 1)
        return cls(errors, fixed * (telling & fixed[:, 1].any(1))[:, None, None])
