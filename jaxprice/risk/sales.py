"""Guarantees that only some riders buy, for a fee. Those who will be paid may buy more often."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxprice.errors import either, keyword, require, warn
from jaxprice.kernel import PerTrip, Tensor
from jaxprice.tables import Trips

_TINY = 1e-9
_BY_CHANCE = 2 / np.pi
"""The share of buyers' excess cost that is from being paid more often, and not more each time.

It is exact at the money, for a normal fare and a take-up that is linear in it.
"""


class Costs(NamedTuple):
    """What a table says that its offers cost, beside what their premiums allow."""

    stated: float = 0.0
    at_random: float = 0.0  # if buyers were typical riders
    all_sold: float = 0.0
    fees: float = 0.0

    def check(self) -> None:
        """Refuse expected payouts that are far from both, as they are then of another product."""
        slight = 0.01 * self.fees + _TINY
        require(
            self.at_random / 3 - slight <= self.stated <= 1.5 * self.all_sold + slight,
            f"the expected_payout column adds up to {self.stated:,.2f}, but these offers would pay "
            f"{self.at_random:,.2f} if riders bought at random, and {self.all_sold:,.2f} if all "
            f"bought. Give their own strikes, model, {keyword('tariff')} and terms",
        )


class OfferColumns(NamedTuple):
    """A table's columns of offers. A ride with none has zeros."""

    fee: PerTrip
    take_up: PerTrip
    payout: PerTrip | None  # expected, for each offer made; None if riders buy at random

    @classmethod
    def of(cls, trips: Trips) -> "OfferColumns | None":
        """None for a table with no such column. With no take-up, all who were offered buy."""
        found = trips.columns
        if not found.keys() & {"fee", "take_up", "bought"}:
            return None
        fee, payout = found.get("fee", np.zeros(len(trips))), found.get("expected_payout")
        take_up = found.get("take_up", found.get("bought", 1.0))
        payout = payout if "take_up" in found else None
        own = (x if x is None else np.where(np.isnan(fee), 0, x) for x in (fee, take_up, payout))
        return cls(*own)  # type: ignore[arg-type]

    def warn_if_at_random(self) -> None:
        """Say so, if not all buy and nothing tells who does."""
        if self.payout is None and ((self.take_up < 1) & (self.fee + self.take_up > 0)).any():
            warn(
                "with no take_up and expected_payout columns, buyers count as no likelier to be "
                "paid than other riders. That overstates profit if they foresee their fares; "
                f"{either('`jaxprice.offer`', '`jaxprice offer`')} writes both columns"
            )

    def costs(self, premium: PerTrip) -> Costs:
        """Totals over the rides that have an offer and an expected payout."""
        fee, take_up, payout = self
        if payout is None:
            return Costs()
        each = payout, take_up * premium, (take_up > 0) * premium, take_up * fee
        return Costs(*(float(np.sum(x)) for x in each))

    def paid(self, premium: PerTrip, payout: PerTrip) -> PerTrip:
        """The mean cost of each offer, given its ride's real payout and not whether it sold.

        The payout's surprise counts for the share of the premium that falls on buyers.
        """
        if self.payout is None:
            return self.take_up * payout
        share = np.where(premium > _TINY, self.payout / np.maximum(premium, _TINY), self.take_up)
        return self.payout + share.clip(0, 1) * (payout - premium)


class Sale(NamedTuple):
    """What turns a ride's payout into the seller's loss, which is payout less fee if it is sold."""

    fee: PerTrip
    if_paid: PerTrip  # the chance of a sale, on a ride whose guarantee would pay
    otherwise: PerTrip
    scale: PerTrip  # on each payout, as buyers' are the larger ones
    extra: PerTrip  # added to each in its place, under a band, whose payouts have either sign

    @classmethod
    def of(
        cls, offers: OfferColumns, premium: PerTrip, chance: PerTrip, *, has_band: bool
    ) -> "Sale":
        """With the offers' take-up and expected payout, for this premium and chance of exercise."""
        (fee, take_up, payout), zero = offers, 0 * premium
        if payout is None:
            return cls(fee, take_up, take_up, 1 + zero, zero)
        if has_band:
            extra = (payout - take_up * premium) / jnp.maximum(take_up * chance, _TINY)
            return cls(fee, take_up, take_up, 1 + zero, extra)
        chance, premium = jnp.clip(chance, _TINY, 1 - 1e-6), jnp.maximum(premium, _TINY)
        if_paid = take_up + _BY_CHANCE * (payout / premium - take_up)
        if_paid = jnp.clip(if_paid, 1 - (1 - take_up) / chance, take_up / chance).clip(0, 1)
        otherwise = ((take_up - if_paid * chance) / (1 - chance)).clip(0, 1)
        return cls(fee, if_paid, otherwise, payout / jnp.maximum(if_paid * premium, _TINY**2), zero)

    @property
    def before_fees(self) -> "Sale":
        """For the payout alone."""
        return self._replace(fee=0 * self.fee, otherwise=0 * self.otherwise)

    def powers(self, payout: list[Tensor], whole: float = 1.0) -> list[Tensor]:
        """The mean of the loss's powers 0 to 2, from the payout's. Their slopes have `whole` 0."""
        (chance, mean, square), shift = payout, self.extra - self.fee
        mean, square = self.scale * mean, self.scale**2 * square
        unpaid = self.otherwise * (whole - chance)
        return [
            self.if_paid * chance + unpaid,
            self.if_paid * (mean + shift * chance) - self.fee * unpaid,
            self.if_paid * (square + shift * (2 * mean + shift * chance)) + self.fee**2 * unpaid,
        ]

    def range(self, least: PerTrip, most: PerTrip) -> tuple[PerTrip, PerTrip]:
        """Of the loss, from the payout's."""
        lowest = jnp.minimum(least + self.extra, 0) - self.fee
        return lowest, jnp.maximum(jnp.maximum(self.scale, 1) * most + self.extra - self.fee, 0)

    def loss(self, payout: Tensor, uniform: Tensor) -> Tensor:
        """On a drawn payout. A uniform number decides the sale."""
        is_paid: Bool[Tensor, "..."] = payout != 0
        is_sold = uniform < jnp.where(is_paid, self.if_paid, self.otherwise)
        return jnp.where(is_sold, self.scale * payout + is_paid * self.extra - self.fee, 0)
