"""The terms on which a table of trips is priced."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxprice import limits
from jaxprice.arrays import Mixture
from jaxprice.errors import either, read_option, require, warn
from jaxprice.kernel import (
    QUEBEC,
    Contract,
    Distance,
    Metered,
    PerTrip,
    Tariff,
    Term,
    as_numbers,
    check_compatible,
    expected_fare,
    slowed,
)
from jaxprice.laws import Law
from jaxprice.tables import ReadOptions, Schema, Trips
from jaxprice.terms import DECLARED, FARE_TERMS, METER_TERMS, Amount, DeclaredTerms, columns_of

Scalars = TypeVar("Scalars")


def for_each(terms: Scalars, trips: int) -> Scalars:
    """Terms in which every scalar has become one value for each trip."""
    return jax.tree.map(lambda x: x if np.ndim(x) else np.broadcast_to(x, trips), terms)


def check_number(
    name: str, value: Term | Sequence[float], low: float = 0, high: float = limits.LARGEST_NUMBER
) -> None:
    """Refuse a term that is not within its range, or not a number."""
    if type(value) is float and low <= value <= high:
        return
    numbers = np.asarray(as_numbers(value), float)
    capped = high < limits.LARGEST_NUMBER
    bounds = f"from {low:g} to {high:g}" if capped else f"at least {low:g} and at most {high:g}"
    require(((numbers >= low) & (numbers <= high)).all(), f"{name} must be {bounds}, not {value}")


def term_columns(trips: Trips) -> dict[str, PerTrip]:
    """The terms that a table sets trip by trip, by their keywords."""
    return {name: trips[column] for name, column in columns_of().items() if column in trips.columns}


def _is_unset(value: Amount) -> bool:
    """Whether a term is absent or a plain zero, and so needs no place in a compiled program."""
    return value is None or (isinstance(value, int | float) and value == 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms(DeclaredTerms):
    """The terms of some trips' contracts, as a pytree. Each is one number, or one for each trip."""

    tariff: Tariff | None = None

    @classmethod
    def checked(cls, tariff: Tariff | None = None, **given: Term | None) -> "Terms":
        """Terms for a whole table from a caller's keywords, each one number within its range."""
        numbers = {}
        for name, value in vars(DeclaredTerms(**given)).items():
            if value is None:
                continue
            require(
                type(value) is float or np.ndim(value) == 0,
                f"{name} is one number for the whole table. For one for each trip, add a"
                " column to the table, or use `encode` and `price_arrays`",
            )
            numbers[name], declared = float(as_numbers(value)), DECLARED[name]
            check_number(declared.label or name, numbers[name], declared.low, declared.high)
        for name, charge in tariff._asdict().items() if tariff else ():
            check_number(f"the tariff's {name}", charge)
        terms = cls(tariff, **numbers)
        require(terms.slower > -1, "slower must be above -1, at which trips would take no time")
        terms.with_columns({})  # which refuses terms that have no meaning together
        return terms

    @property
    def has_tariff(self) -> bool:
        """Whether a tariff was given, which takes the place of any learned meter."""
        return self.tariff is not None

    def reading(self, options: ReadOptions | None) -> ReadOptions | None:
        """The options by which to read trips for these terms."""
        if self.tariff is None or np.any(self.tariff.per_km):
            return options
        return replace(options or ReadOptions(), by_time_alone=True)

    def check_given(self, model: Schema, columns: Collection[str], table: str) -> None:
        """Refuse a tariff that a model cannot price by, or its meter without a needed term."""
        require(
            not (self.has_tariff and model.implied_tariff),
            "this model was fitted to fares with no distances, so it can price only by its own "
            "meter. Leave out the tariff, or fit it to trips with driven_m",
        )
        for name in METER_TERMS:
            if name in model.learned and not (name in columns or self.has_tariff):
                none = f"{DECLARED[name].blank:g}"
                for_all = either(f"{name}={none}", f"--{name.replace('_', '-')} {none}")
                require(
                    getattr(self, name) is not None,
                    f"{table} has no {name} column, which the model learned from. If it has one by "
                    f"another name, pass {read_option('columns', {name: 'HEADER'})}. Or give one "
                    f"value for all trips, such as {for_all} for none",
                )

    def _with_columns_of(self, trips: Trips) -> "Terms":
        self.check_given(trips.schema, trips.columns, trips.name)
        return self.with_columns(term_columns(trips))

    def uses_meter_of(self, law: Law | None) -> bool:
        """Whether the law has learned a meter, and no tariff was given in its place."""
        return law is not None and law.meter is not None and not self.has_tariff

    def tariff_for(self, distance: Distance) -> Tariff | None:
        """The tariff given; or else None if this distance brings a meter, and Quebec's if not."""
        return self.tariff or (None if isinstance(distance, Metered) else QUEBEC)

    def pricing(self, distance: Distance) -> dict[str, Any]:
        """The keyword arguments that every product takes, for trips of this distance."""
        tariff = self.tariff_for(distance)
        return {"tariff": tariff, "zeta": self.zeta, "rate": self.rate, **self.fare}

    @property
    def keywords(self) -> dict[str, Any]:
        """The keyword arguments for a function of a table, such as `backtest`, without `slower`."""
        return {name: value for name, value in vars(self).items() if name != "slower"}

    @property
    def fare(self) -> dict[str, Term]:
        """The terms of the meter and the payout that were given."""
        given = {name: getattr(self, name) for name in FARE_TERMS}
        return {name: value for name, value in given.items() if value is not None}

    def with_columns(self, columns: Mapping[str, PerTrip]) -> "Terms":
        """These terms ready for `on`, with a table's `term_columns` in place of their own."""
        require(
            self.strike is None or self.strike_ratio is None,
            "give a strike or a strike ratio, not both",
        )
        asked = vars(self) | ({"strike": self.strike_ratio} if self.strike is None else {})
        for name in (name for name in columns if not _is_unset(asked[name])):
            column = DECLARED[name].column
            warn(f"the table's {column} column is used, not the value given for all trips")
        found: dict[str, Any] = vars(self) | dict(columns)
        cap = found["max_payout"]
        if self.band is not None and isinstance(cap, np.ndarray) and np.isinf(cap).all():
            found["max_payout"] = None  # a column of blanks
        if found["strike"] is not None:
            found["strike_ratio"] = None
        elif found["strike_ratio"] is None:
            found["strike_ratio"] = 1.0
        found |= {name: None for name in ("rate", "slower") if _is_unset(found[name])}
        terms = Terms(**found)
        check_compatible(terms.tariff, terms.zeta, terms.fare)
        return terms

    def for_trips(self, trips: Trips) -> "Terms":
        """`with_columns` for a table, in NumPy."""
        terms = self._with_columns_of(trips)
        found: Terms = jax.tree.map(lambda x: np.asarray(x, float), terms)
        return found

    def on_table(self, trips: Trips, distance: Distance) -> dict[str, Any]:
        """`pricing` for these trips, whose columns come first."""
        return self._with_columns_of(trips).pricing(distance) | {"rate": self.rate}

    def contract(self, distance: Distance) -> Contract:
        """The contract on trips of this distance. A strike that is still a ratio is left at 0."""
        strike = 0.0 if self.strike is None else self.strike
        return Contract.of(distance, strike, lead=self.lead, **self.pricing(distance))

    def on(self, forecast: Mixture, distance: Distance) -> tuple[Mixture, Contract]:
        """The forecast to price under, and the contract, for trips with these forecasts.

        A strike ratio applies to the expected fare before any `slower` scenario.
        """
        contract = self.contract(distance)
        if self.strike_ratio is not None:
            strike = self.strike_ratio * expected_fare(forecast, contract)
            contract = contract._replace(strike=strike)
        return forecast if self.slower is None else slowed(forecast, 1 + self.slower), contract
