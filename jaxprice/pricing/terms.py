"""The terms on which a table of trips is priced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxprice import limits
from jaxprice.compute import Mixture
from jaxprice.errors import require, warn
from jaxprice.kernel import (
    QUEBEC,
    Contract,
    Distance,
    Tariff,
    Term,
    as_numbers,
    expected_fare,
    slowed,
)
from jaxprice.tables import Trips
from jaxprice.terms import DECLARED, FARE_TERMS, DeclaredTerms

Scalars = TypeVar("Scalars")


def for_each(terms: Scalars, trips: int) -> Scalars:
    """Terms in which every scalar has become one value for each trip."""
    return jax.tree.map(lambda x: x if np.ndim(x) else np.broadcast_to(x, trips), terms)


def check_number(
    name: str, value: Term | Sequence[float], low: float = 0, high: float = limits.LARGEST_NUMBER
) -> None:
    """Refuse a term that is not within its range, or not a number."""
    numbers = np.asarray(as_numbers(value), float)
    capped = high < limits.LARGEST_NUMBER
    bounds = f"from {low:g} to {high:g}" if capped else f"finite and at least {low:g}"
    require(((numbers >= low) & (numbers <= high)).all(), f"{name} must be {bounds}, not {value}")


class Offer(NamedTuple):
    """A contract whose strike may still be a multiple of the expected fare."""

    contract: Contract
    ratio: Term | None
    slower: Term | None = None  # a scenario, which the strike does not foresee

    def on(self, law: Mixture) -> tuple[Mixture, Contract]:
        """The law to price under, and the contract, for trips with this forecast."""
        contract = self.contract
        if self.ratio is not None:
            contract = contract._replace(strike=self.ratio * expected_fare(law, contract))
        return law if self.slower is None else slowed(law, 1 + self.slower), contract


@dataclass(frozen=True)
class Terms(DeclaredTerms):
    """Terms for a whole table. Its own columns, such as `strike` and `surge`, come first."""

    tariff: Tariff = QUEBEC

    @classmethod
    def checked(cls, tariff: Tariff = QUEBEC, **given: Term | None) -> "Terms":
        """Terms for a whole table from a caller's keywords, each one number within its range."""
        numbers = {}
        for name, value in vars(DeclaredTerms(**given)).items():
            if value is None:
                continue
            require(
                np.ndim(value) == 0,
                f"{name} is one number for the whole table. For one for each trip, add a"
                " column to the table, or use `encode` and `price_arrays`",
            )
            numbers[name], declared = float(as_numbers(value)), DECLARED[name]
            check_number(declared.label or name, numbers[name], declared.low, declared.high)
        for name, charge in tariff._asdict().items():
            check_number(f"the tariff's {name}", charge)
        terms = cls(tariff, **numbers)
        require(terms.slower > -1, "slower must be above -1, at which trips would take no time")
        require(
            terms.strike is None or terms.strike_ratio is None,
            "give a strike or a strike ratio, not both",
        )
        Contract.of(0.0, 0.0, **terms.pricing)  # which refuses terms that have no meaning together
        return terms

    @property
    def pricing(self) -> dict[str, Any]:
        """The keyword arguments that every product takes."""
        return {"tariff": self.tariff, "zeta": self.zeta, "rate": self.rate, **self.fare}

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of a function that takes a table, but no scenario."""
        return {name: value for name, value in vars(self).items() if name != "slower"}

    @property
    def fare(self) -> dict[str, Term]:
        """The terms of the meter and the payout that were given."""
        given = {name: getattr(self, name) for name in FARE_TERMS}
        return {name: value for name, value in given.items() if value is not None}

    def on_table(self, trips: Trips) -> dict[str, Any]:
        """`pricing` for these trips, whose columns come first."""
        asked = {"strike": self.strike or self.strike_ratio, "zeta": self.zeta, "lead_s": self.lead}
        for column in (
            name for name, x in (asked | self.fare).items() if x and name in trips.columns
        ):
            warn(f"the table's {column} column is used, not the value given for all trips")
        own = trips.columns.keys() & {"zeta", *FARE_TERMS}
        return self.pricing | {name: trips[name] for name in own}

    def offer(self, trips: Trips, distance: Distance | None = None) -> Offer:
        """These terms for these trips, whose `distance` may be uncertain."""
        strike = trips.columns.get("strike", self.strike)
        lead = trips["lead_s"] if "lead_s" in trips.columns else self.lead
        distance = trips["distance_m"] if distance is None else distance
        contract = Contract.of(
            distance, 0.0 if strike is None else strike, lead=lead, **self.on_table(trips)
        )
        ratio = 1.0 if self.strike_ratio is None else self.strike_ratio
        offer = Offer(contract, ratio if strike is None else None, self.slower or None)
        return jax.tree.map(lambda x: np.asarray(x, float), offer)
