"""A rate card: the meters and the flat fares that a city charges, and the trips that get each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.kernel import Fixed, Meter, Tensor, materialised, take_rows
from jaxprice.meters.charges import FARTHEST, FLAT, Charged, Fares, impossible_fares
from jaxprice.meters.off_meter import CLASSES, OffMeter
from jaxprice.meters.scopes import (
    Codes,
    Scope,
    ScopeTables,
    as_tables,
    from_tables,
    last_including,
    number_among,
)
from jaxprice.tables import Rules

Record = TypeVar("Record")
FLAT_FARE = "flat"
"""The name of a trip's flat fare, among those that are `Meter.fixed`."""

_NO_FLAT_FARE = Fixed(0.0, 0.0, 0.0)


class Placed(NamedTuple):
    """Finished trips under a rate card."""

    rate: Int[np.ndarray, " trips"]
    flat: Int[np.ndarray, " trips"]  # the flat fare that it might be charged, from 1; or else 0
    is_flat: Bool[np.ndarray, " trips"]  # and it was
    reading: Float[np.ndarray, " trips"]  # see `Charges.readings`


class RateCard(NamedTuple):
    """The first meter is for all trips. A later meter or flat fare takes over within its scope."""

    meters: list[Meter]
    scopes: list[Scope]  # of all but the first meter
    flats: list[Fixed]
    flat_scopes: list[Scope]
    off_meter: dict[str, Fixed]  # see `meters.off_meter`
    mix_sd: float = 0.0  # see `meters.mix`

    @classmethod
    def of(cls, meter: Meter) -> "RateCard":
        """With just one meter."""
        return cls([meter], [], [], [], OffMeter.none().classes)

    def placed(self, fares: Fares) -> Placed:
        """Each trip's rate."""
        count = len(fares.charges.fare)
        rate, flat = (number_among(x, fares.codes, count) for x in (self.scopes, self.flat_scopes))
        reading, amounts = np.zeros(count), np.array([np.nan, *(x.mean for x in self.flats)])
        for k, meter in enumerate(self.meters):
            reading[rate == k] = fares.charges.take(rate == k).readings(meter)
        return Placed(rate, flat, fares.charges.fare.round(2) == amounts[flat], reading)

    def fixed_odds(self, placed: Placed) -> Float[np.ndarray, "trips fixed"]:
        """Each trip's odds of a flat fare, and then of each class that is off the meter."""
        flat = np.array([0.0, *(x.odds for x in self.flats)])[placed.flat]
        return np.stack(np.broadcast_arrays(flat, *(self.off_meter[x].odds for x in CLASSES)), 1)

    def charged(self, fares: Fares, used: Bool[np.ndarray, " trips"]) -> Charged:
        """The fares of some trips, beside their meters. The others' are zero."""
        meters = RateTables.of([self]).meters_of(np.zeros(len(used), int), fares.codes)
        return fares.charges.charged(replace(meters, fixed={}, mix_sd=None), used)

    def unmetered(self, fares: Fares, placed: Placed | None = None) -> Rules:
        """The rules by which a fare is not by its trip's meter."""
        fare, (_, _, is_flat, reading) = fares.charges.fare, placed or self.placed(fares)
        return impossible_fares(fare) | {
            FLAT: is_flat,
            f"over {FARTHEST:.0f} times the meter": fare > FARTHEST * reading,
            f"under 1/{FARTHEST:.0f} of the meter": fare < reading / FARTHEST,
        }


def of_one_form(meters: Sequence[Meter]) -> list[Meter]:
    """Meters that can be stacked. Beside one that has a minimum, the others get one of zero."""
    slices, surges = max(x.slices for x in meters), any(x.surges_minimum for x in meters)
    if any(x.minimum is not None for x in meters):
        meters = [
            replace(x, minimum=0 * x.typical_fare) if x.minimum is None else x for x in meters
        ]
    return [replace(x, slices=slices, surges_minimum=surges) for x in meters]


class RateTables(NamedTuple):
    """Some rate cards as quotes read them. Each array has the cards on its first axis."""

    meters: Meter  # `[cards, rates]`
    scopes: ScopeTables
    flats: Fixed  # `[cards, 1 + flats]`, of which the first has no odds
    flat_scopes: ScopeTables
    off_meter: dict[str, Fixed]
    mix_sd: Float[Tensor, " cards"]

    @classmethod
    def of(cls, cards: Sequence[RateCard]) -> "RateTables":
        """Those with fewer rates than others are padded."""

        def stacked(records: Sequence[Record], shape: tuple[int, ...]) -> Record:
            found: Record = jax.tree.map(lambda *x: np.array(x, float).reshape(shape), *records)
            return found

        def padded(lists: Sequence[list[Record]]) -> list[Record]:
            size = max(map(len, lists))
            return [x for own in lists for x in own + own[:1] * (size - len(own))]

        return cls(
            stacked(of_one_form(padded([x.meters for x in cards])), (len(cards), -1)),
            as_tables([x.scopes for x in cards]),
            stacked(padded([[_NO_FLAT_FARE, *x.flats] for x in cards]), (len(cards), -1)),
            as_tables([x.flat_scopes for x in cards]),
            stacked([x.off_meter for x in cards], (-1,)),
            np.array([x.mix_sd for x in cards]),
        )

    def card(self, number: int) -> RateCard:
        """One of the cards, on the host."""
        own: RateTables = jax.tree.map(np.asarray, self)
        scopes, flat_scopes = (from_tables(x, number) for x in (own.scopes, own.flat_scopes))
        meters, flats = (
            [jax.tree.map(itemgetter((number, k)), table) for k in range(1 + len(x))]
            for table, x in ((own.meters, scopes), (own.flats, flat_scopes))
        )
        off_meter = jax.tree.map(itemgetter(number), own.off_meter)
        return RateCard(
            meters, scopes, flats[1:], flat_scopes, off_meter, float(own.mix_sd[number])
        )

    def meters_of(self, card: Int[Tensor, " trips"], codes: Codes) -> Meter:
        """Each trip's meter on one of the cards, in NumPy or JAX. See `for_quotes` for its use."""

        def chosen(tables: Record, scopes: ScopeTables) -> Record:
            size = jax.tree.leaves(tables)[0].shape[1]
            row = materialised(card * size + last_including(scopes, card, codes))
            found: Record = jax.tree.map(lambda x: take_rows(x.ravel(), row), tables)
            return found

        fixed, mix_sd = jax.tree.map(lambda x: take_rows(x, card), (self.off_meter, self.mix_sd))
        fixed[FLAT_FARE] = chosen(self.flats, self.flat_scopes)
        return replace(chosen(self.meters, self.scopes), fixed=fixed, mix_sd=mix_sd)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LearnedMeter:
    """What a fit learned of the fares."""

    column: str = field(metadata={"static": True})  # the header that they were read from
    tables: RateTables  # of one card

    @property
    def card(self) -> RateCard:
        """The rates as they stood at the end of the fit."""
        return self.tables.card(0)
