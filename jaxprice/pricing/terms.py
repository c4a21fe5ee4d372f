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
    FareKeywords,
    Tariff,
    Term,
    as_numbers,
    expected_fare,
    slowed,
)
from jaxprice.tables import Trips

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


class TermKeywords(FareKeywords, total=False):
    """The fields of `Terms`, as a function's keywords."""

    tariff: Tariff
    strike: float | None
    strike_ratio: float | None
    zeta: float
    rate: float
    lead: float
    slower: float


@dataclass(frozen=True)
class Terms:
    """Terms for a whole table. Its own columns, such as `strike` and `surge`, come first."""

    tariff: Tariff = QUEBEC
    strike: float | None = None
    strike_ratio: float | None = None
    zeta: float = 0.0
    rate: float = 0.0
    lead: float = 0.0
    slower: float = 0.0
    minimum_fare: Term | None = None
    surge: Term | None = None
    max_payout: Term | None = None
    band: Term | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "tariff" and value is not None:
                require(
                    np.ndim(value) == 0,
                    f"{name} is one number for the whole table. For one for each trip, add a"
                    " column to the table, or use `forecast` and `mixture_premium`",
                )
                object.__setattr__(self, name, float(as_numbers(value)))
        require(
            self.strike is None or self.strike_ratio is None,
            "give a strike or a strike ratio, not both",
        )
        for name, charge in self.tariff._asdict().items():
            check_number(f"the tariff's {name}", charge)
        check_number("the strike", 0 if self.strike is None else self.strike)
        check_number("the strike ratio", self.strike_ratio or 0)
        check_number("zeta", self.zeta, high=limits.LARGEST_ZETA)
        check_number("the rate", self.rate, -10, 10)
        check_number("the lead time", self.lead)
        for name, value in self.fare.items():
            check_number(name, value)
        Contract.of(
            0.0, 0.0, self.tariff, self.zeta, **self.fare
        )  # which refuses what has no meaning
        require(
            -1 < self.slower <= 100, f"--slower must be above -1 and at most 100, not {self.slower}"
        )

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
        """Those of the `FareKeywords` that were given."""
        given = {name: getattr(self, name) for name in FareKeywords.__annotations__}
        return {name: value for name, value in given.items() if value is not None}

    def on_table(self, trips: Trips) -> dict[str, Any]:
        """`pricing` for these trips, whose columns come first."""
        asked = {"strike": self.strike or self.strike_ratio, "zeta": self.zeta, "lead_s": self.lead}
        for column in (
            name for name, x in (asked | self.fare).items() if x and name in trips.columns
        ):
            warn(f"the table's {column} column is used, not the value given for all trips")
        own = trips.columns.keys() & {"zeta", *FareKeywords.__annotations__}
        return self.pricing | {name: trips[name] for name in own}

    def offer(self, trips: Trips, distance: Distance | None = None) -> Offer:
        """These terms for these trips, whose `distance` may be uncertain."""
        strike, lead = (
            trips.columns.get("strike", self.strike),
            trips.columns.get("lead_s", self.lead),
        )
        distance = trips["distance_m"] if distance is None else distance
        contract = Contract.of(
            distance, 0.0 if strike is None else strike, lead=lead, **self.on_table(trips)
        )
        ratio = 1.0 if self.strike_ratio is None else self.strike_ratio
        offer = Offer(contract, ratio if strike is None else None, self.slower or None)
        return jax.tree.map(lambda x: np.asarray(x, float), offer)
