"""Find rates that a card lacks, from the fares that surprise it.

A new meter shows as a scope in which most fares are above their readings, or most are below. A new
flat fare shows as a scope in which one amount is often charged, whatever the meter read.
"""

from collections.abc import Collection, Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import Meter
from jaxprice.meters.card import Placed, RateCard
from jaxprice.meters.charges import Charges, Fares, minimum_fare_spike
from jaxprice.meters.regression import USUAL
from jaxprice.meters.scopes import Codes, Scope, included, scope_of

DISTANCE_CODE = "distance"
"""It may bound a flat fare's scope, but not a meter's, whose bends follow the distance already."""

_LEAST_SD = 0.01  # of a fare about its reading, as a share of that
_ASIDE, _FAR = 0.5, 3.0  # SDs
_MOST_ASIDE = 0.7  # the share of a new meter's fares that are to one side. By chance it is 0.3
_HEAP = 0.3  # the share of a scope's fares at one amount, from which it is taken for a flat fare
_FEWEST_FLAT, _LEAST_FLAT_SHARE = 10, 0.15
_FLAT_CONTRAST = 4.0  # Smaller differences in its odds are left to the learner.
_TRIES, _AMOUNTS_TRIED = 3, 8  # the former are scopes on each side


class Surprises(NamedTuple):
    """Finished trips, against the card of their own day. A fare of zero stands for no trip."""

    charges: Charges
    codes: Codes
    gap: Float[np.ndarray, " trips"]  # the fare less its reading
    score: Float[np.ndarray, " trips"]  # that in SDs of the usual error
    is_flat: Float[np.ndarray, " trips"]  # 1 if it was charged a flat fare of that card

    @classmethod
    def of(cls, card: RateCard, fares: Fares, placed: Placed) -> "Surprises":
        """For trips whose records are sound."""
        charges, sd = fares.charges, _LEAST_SD * np.abs(placed.reading) + 1e-9
        for k, meter in enumerate(card.meters):
            own, usual = placed.rate == k, meter.errors[USUAL]
            trips = charges.take(own)
            growth = meter.growth(*trips[:2], meter.reading(*trips[:2]), usual).factor
            sd[own] = np.maximum(sd[own], trips.surge * usual.sd * growth)
        gap = np.where(placed.is_flat, 0, charges.fare - placed.reading)
        return cls(charges, fares.codes, gap, gap / sd, 1.0 * placed.is_flat)

    def take(self, index: np.ndarray) -> "Surprises":
        """Those at some positions, or under a mask."""
        found: Surprises = jax.tree.map(itemgetter(index), self)
        return found

    def without_new_tariffs(self, rate: Int[np.ndarray, " trips"]) -> "Surprises":
        """Without the trips of any meter whose fares have all moved, as its filter follows that."""
        above, below = (np.bincount(rate, side * self.score > _ASIDE) for side in (1, -1))
        return self.take((np.maximum(above, below) < _MOST_ASIDE * np.bincount(rate))[rate])

    def explained(self, scope: Scope, amount: float | None = None) -> "Surprises":
        """With no surprise in a new meter's scope, or in a new flat fare."""
        inside = included(scope, self.codes)
        if amount is None:
            return self._replace(gap=self.gap * ~inside, score=self.score * ~inside)
        paid = inside & (self.charges.fare.round(2) == amount)
        return self._replace(
            score=np.where(paid, 0, self.score), is_flat=self.is_flat * ~inside + paid
        )


def _usable(codes: Codes, left_out: Collection[str]) -> Codes:
    return {name: x.astype(int) for name, x in codes.items() if name not in left_out}


def _is_flat(fare: Float[np.ndarray, " trips"]) -> bool:
    """Whether many of some fares are one amount, which is not their minimum."""
    values, counts = np.unique(fare.round(2), return_counts=True)
    spike = minimum_fare_spike(fare)
    is_minimum = spike is not None and round(spike[0], 2) == values[counts.argmax()]
    return bool(counts.max() > _HEAP * len(fare)) and not is_minimum


def suspects(trips: Surprises, left_out: Collection[str]) -> Iterator[Surprises]:
    """The trips of each scope that may have a meter of its own."""
    trips = trips.take((trips.charges.fare > 0) & (trips.is_flat == 0))
    for side in (1, -1):
        left = trips._replace(codes=_usable(trips.codes, [DISTANCE_CODE, *left_out]))
        for _ in range(_TRIES):
            wanted = side * left.score > _ASIDE
            if not (scope := scope_of(left.codes, wanted)):
                break
            inside = included(scope, left.codes)
            if wanted[inside].mean() < _MOST_ASIDE:
                break
            own = trips.take(included(scope, trips.codes))
            if (side * own.score > _ASIDE).mean() >= _MOST_ASIDE and not _is_flat(own.charges.fare):
                yield own
            left = left.take(~inside)


def best_scope(trips: Surprises, meter: Meter, left_out: Collection[str]) -> Scope:
    """Where a new meter is clearly nearer to most fares than the card is. It may be nowhere.

    Only the fares that either explains count, so other rates that the card lacks cannot bend it.
    """
    trips, card = trips.take((trips.charges.fare > 0) & (trips.is_flat == 0)), RateCard.of(meter)
    fares = Fares(trips.charges, {}, *trips.charges[:2])
    new = Surprises.of(card, fares, card.placed(fares))
    telling = np.abs(np.where(np.abs(new.gap) < np.abs(trips.gap), new.score, trips.score)) < _FAR
    codes = _usable(trips.take(telling).codes, [DISTANCE_CODE, *left_out])
    wanted = (np.abs(trips.gap) - np.abs(new.gap) > _LEAST_SD * trips.charges.fare)[telling]
    scope = scope_of(codes, wanted) if wanted.any() else {}
    return scope if scope and wanted[included(scope, codes)].mean() >= _MOST_ASIDE else {}


def flat_scope(
    trips: Surprises, latest: Bool[np.ndarray, " trips"], left_out: Collection[str]
) -> tuple[Scope, float] | None:
    """A new flat fare's scope, and its amount.

    In the `latest` trips of that scope, it must be commoner than any that it would replace.
    """
    trips, latest = trips.take(trips.charges.fare > 0), latest[trips.charges.fare > 0]
    codes, fare, is_far = (
        _usable(trips.codes, left_out),
        trips.charges.fare.round(2),
        abs(trips.score) > _FAR,
    )
    values, group, counts = np.unique(fare, return_inverse=True, return_counts=True)
    far = np.bincount(group, is_far)
    at_stake = np.bincount(group, is_far * np.abs(trips.gap)) * far / counts
    common = np.flatnonzero(far >= _FEWEST_FLAT)
    for k in common[np.argsort(-at_stake[common], kind="stable")][:_AMOUNTS_TRIED]:
        # A fare that the meter might have charged too tells nothing either way.
        paid = fare == values[k]
        telling = ~paid | is_far
        own = {name: x[telling] for name, x in codes.items()}
        if scope := scope_of(own, paid[telling], _FLAT_CONTRAST):
            inside = included(scope, codes)
            found = paid[inside & telling]
            is_common = found.sum() >= _FEWEST_FLAT and found.mean() >= _LEAST_FLAT_SHARE
            if is_common and (paid - trips.is_flat)[inside & latest].sum() > 0:
                return scope, float(values[k])
    return None
