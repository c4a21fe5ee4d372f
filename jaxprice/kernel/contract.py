"""What is promised on a trip, and the shape of the payout that follows."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.errors import InputError, require
from jaxprice.kernel.meter import Meter
from jaxprice.kernel.normal import tail_moment
from jaxprice.kernel.numbers import as_numbers, namespace
from jaxprice.kernel.shapes import PerComponent, PerTrip, Term
from jaxprice.kernel.tariff import Tariff, scaled
from jaxprice.terms import FARE_TERMS, Amount


class Distances(NamedTuple):
    """An uncertain distance, which is normal within each component of the duration's `Mixture`.

    `forecast_distance` gives one for a model that was fitted to the distances really driven. Pass
    it as the `distance` beside that mixture.

    Attributes:
        means: metres, `[*trips, components]`.
        variances: metres², `[*trips, components]`.
        correlations: between the distance and the duration, `[*trips, components]`.
    """

    means: PerComponent
    variances: PerComponent
    correlations: PerComponent


class Metered(NamedTuple):
    """Trips' distances, with the meter that a model expects each to be charged by.

    `forecast_distance` gives one for a model that was fitted to fares. Pass it as the `distance`,
    and no tariff is needed. A tariff that is given takes the meter's place.

    Attributes:
        distance: metres, `[*trips]`; or `Distances`.
        meter: the learned meter, as it was known at each trip's quote.
    """

    distance: Term | Distances
    meter: Meter


Distance: TypeAlias = Term | Distances | Metered


def unmetered(distance: Distance) -> Term | Distances:
    """The distance alone."""
    return distance.distance if isinstance(distance, Metered) else distance


class NormalFare(NamedTuple):
    """One piece of a meter's fare. Within that piece, it takes the meter's place."""

    mean: PerTrip
    variance: PerTrip
    covariance: PerTrip  # with the duration


def _charged_by(distance: Distance, tariff: Tariff | None) -> Tariff | Meter:
    """A tariff that was given, or else a learned meter."""
    if tariff is not None:
        return tariff
    if not isinstance(distance, Metered):
        raise InputError("give a tariff, or the `forecast_distance` of a model fitted to fares")
    return distance.meter


class Window(NamedTuple):
    """A payout as a function of y, the metered fare less the strike.

    With y raised to `floor`, it is y from `lower` to `upper`, and nothing below. Above, it is
    `upper` if `capped`, and otherwise nothing.
    """

    lower: Term
    upper: Term | None
    floor: Term | None
    capped: bool

    def less(self, kept: Term) -> "Window":
        """The window for the part of the payout above `kept`, as a function of y − `kept`."""
        upper, floor = (None if x is None else x - kept for x in (self.upper, self.floor))
        upper = jnp.maximum(upper, 0) if self.capped and upper is not None else upper
        return Window(jnp.maximum(self.lower - kept, 0), upper, floor, self.capped)

    def at(self, y: Term, power: int = 1) -> Array:
        """The payout at y, raised to a power.

        With power 0 it is an indicator: 1 if the guarantee pays, or if a band's price is honoured.
        """
        y = jnp.asarray(y) if self.floor is None else jnp.maximum(y, self.floor)
        pays = y >= self.lower
        if self.upper is not None:
            y, pays = (
                (jnp.minimum(y, self.upper), pays) if self.capped else (y, pays & (y <= self.upper))
            )
        return jnp.where(pays & (y > 0) if self.capped else pays, y**power, 0)

    def expect(self, mean: PerTrip, variance: PerTrip, power: int = 1) -> PerTrip:
        """The mean of `at` when y is normal. It is a sum of tail moments, one at each threshold."""
        beyond = partial(tail_moment, mean, variance)
        low = jnp.asarray(self.lower) if self.floor is None else jnp.maximum(self.lower, self.floor)
        total = beyond(low, power)
        if self.floor is not None:
            total += self.at(self.floor, power) * (1 - beyond(low, 0))
        if self.upper is not None:
            high = jnp.maximum(self.upper, low)
            total -= beyond(high, power)
            if self.capped:
                total += (self.upper**power if power else jnp.sign(self.upper)) * beyond(high, 0)
        if self.capped and power:
            return total
        # A certain y may lie on an edge. A band includes its top, and a payout of nothing is none.
        return jnp.where(variance > 0, total, self.at(mean, power))


def check_compatible(tariff: Tariff | None, zeta: Term, fare: Mapping[str, Term | None]) -> None:
    """Refuse unknown terms, and combinations of terms that have no meaning."""
    if unknown := fare.keys() - set(FARE_TERMS):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    require(
        tariff is None
        or (type(tariff).fare is Tariff.fare and type(tariff).per_second is Tariff.per_second),
        "prices are in closed form for the linear meter, so a Tariff cannot have its own fare. "
        "Use minimum_fare and surge, or sampling.monte_carlo_premium with a payoff",
    )
    if fare.get("band") is not None:
        require(
            fare.get("max_payout") is None,
            "a band already bounds the payout, so it takes no max_payout",
        )
        cut = not isinstance(zeta, jax.core.Tracer) and np.any(np.asarray(as_numbers(zeta)) > 0)
        require(not cut, "a band pays from its lower edge, so it takes no cutoff zeta")


class Contract(NamedTuple):
    """The provider pays P − K at drop-off when the fare P is at least K·e^ζ, or within a band."""

    distance: Term | Distances
    strike: Term  # K
    tariff: Tariff | Meter | NormalFare  # with any surge in it
    zeta: Term  # ζ
    rate: Term | None  # continuous, per year; None spares the kernel an `exp`
    lead: Term  # seconds until pickup
    minimum_fare: Term | None = None
    max_payout: Term | None = None
    band: Term | None = None
    rate_probe: Term | None = None  # a zero, for the derivative in a rate that is None

    @classmethod
    def of(
        cls,
        distance: Distance,
        strike: Term,
        tariff: Tariff | None,
        zeta: Term = 0.0,
        rate: Term | None = 0.0,
        lead: Term = 0.0,
        **fare: Amount,
    ) -> "Contract":
        """Build a contract from a caller's keywords.

        A rate that is a plain Python zero becomes None, so that no discounting is compiled.
        """
        check_compatible(tariff, zeta, fare)
        meter, surge = _charged_by(distance, tariff), fare.pop("surge", None)
        surge = None if surge is None else as_numbers(surge)
        if isinstance(meter, Meter) and fare.get("minimum_fare") is None:
            fare["minimum_fare"] = meter.least(surge)
        if surge is not None:
            meter = meter.times(surge) if isinstance(meter, Meter) else scaled(meter, surge)
        free = isinstance(rate, int | float) and rate == 0
        return cls(unmetered(distance), strike, meter, zeta, None if free else rate, lead, **fare)

    @property
    def fare_terms(self) -> dict[str, Term]:
        """The optional terms that this contract has, by name. A surge is already in its tariff."""
        terms = self._asdict()
        return {name: terms[name] for name in FARE_TERMS if terms.get(name) is not None}

    @property
    def gap(self) -> PerTrip:
        """The smallest overrun that a guarantee pays on, K·e^ζ − K."""
        return self.strike * jnp.expm1(self.zeta)

    @property
    def window(self) -> Window:
        """The shape of the payout."""
        floor = None if self.minimum_fare is None else self.minimum_fare - self.strike
        if self.band is not None:
            return Window(-self.band * self.strike, self.band * self.strike, floor, capped=False)
        # An infinite cap, which stands for none, would make NaN of its own zero chance.
        most = None if self.max_payout is None else jnp.minimum(self.max_payout, 1e12)
        return Window(self.gap, most, floor, capped=True)

    @property
    def metres(self) -> Term:
        """The distance in metres. For one component of `Distances`, it is the mean."""
        return self.distance.means if isinstance(self.distance, Distances) else self.distance

    def fare(self, duration: Term) -> PerTrip:
        """P, for a trip that took `duration` seconds."""
        assert not isinstance(self.tariff, NormalFare)
        metered = self.tariff.fare(duration, self.metres)
        return (
            metered
            if self.minimum_fare is None
            else namespace(metered, self.minimum_fare).maximum(metered, self.minimum_fare)
        )

    def settled(self, driven: Term, fare: Term | None) -> "Contract":
        """This contract for settling finished trips, on the metres that they drove.

        If a `fare` is given, it is used as charged, in place of the tariff, surge and minimum.
        """
        if fare is None:
            return self._replace(distance=driven)
        return self._replace(distance=driven, tariff=Tariff(fare, 0.0, 0.0), minimum_fare=None)

    def component(self, index: int) -> "Contract":
        """The contract within one component of a mixture."""
        if not isinstance(self.distance, Distances):
            return self
        return self._replace(distance=Distances(*(x[..., index] for x in self.distance)))
