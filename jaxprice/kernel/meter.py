"""A meter that is not linear, and that the fare charged does not follow exactly."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import PerTrip, Tensor, Term
from jaxprice.kernel.tariff import Tariff, scaled

_LEAST_READING = 0.05
"""Of the typical fare. The error is taken to shrink no further below that."""


class Bend(NamedTuple):
    """A further charge for each minute or kilometre beyond a knot."""

    rate: Term  # may be negative
    knot: Term


def excess(name: str, knot: Term) -> Tariff:
    """How far a trip is beyond a bend's knot, which is linear in its duration and distance.

    The bend's name begins with what its knot is in: the "pace" in minutes a kilometre, the
    "duration" in minutes, or the "distance" in kilometres. An excess of pace is in minutes.
    """
    return {
        "pace": Tariff(0.0, 1.0, -knot),
        "duration": Tariff(-knot, 1.0, 0.0),
        "distance": Tariff(-knot, 0.0, 1.0),
    }[name.split("_")[0]]


class Error(NamedTuple):
    """One normal component of the fare less the meter's reading."""

    weight: Term
    mean: Term  # at the typical fare
    sd: Term  # likewise
    exponent: Term  # both grow as this power of the reading


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Meter:
    """The fare as a linear tariff, plus some bends, plus an error from a mixture of normals.

    Each number is one for all trips, or an array with one for each.
    """

    tariff: Tariff
    bends: dict[str, Bend]
    errors: dict[str, Error]
    typical_fare: Term
    minimum: Term | None = None  # the least that is charged
    surges_minimum: bool = field(default=False, metadata={"static": True})
    slices: int = field(default=1, metadata={"static": True})  # see `kernel.fares`

    def reading(self, duration: Term, distance: Term) -> PerTrip:
        """The fare without its error, for `duration` seconds and `distance` metres."""
        found = self.tariff.fare(duration, distance)
        for name, (rate, knot) in sorted(self.bends.items()):
            found = found + rate * excess(name, knot).fare(duration, distance).clip(0)
        return found

    def growth(self, reading: PerTrip, exponent: Term) -> tuple[PerTrip, PerTrip]:
        """The factor on an error at some reading, and its derivative in that reading."""
        xp, least = namespace(reading, exponent), _LEAST_READING * self.typical_fare
        floored = xp.maximum(reading, least)
        factor = xp.exp(exponent * xp.log(floored / self.typical_fare))
        return factor, xp.where(reading > least, exponent * factor / floored, 0)

    def fare(self, duration: Term, distance: Term) -> PerTrip:
        """The mean fare of trips that took `duration` seconds over `distance` metres."""
        found = reading = self.reading(duration, distance)
        for error in self.errors.values():
            found = found + error.weight * error.mean * self.growth(reading, error.exponent)[0]
        return found

    def drawn(self, uniform: Tensor, score: Tensor) -> "Meter":
        """With a certain error: `uniform` chooses the component, and `score` is normal."""
        chosen, *others = (self.errors[name] for name in sorted(self.errors))
        passed = chosen.weight
        for error in others:
            chosen = jax.tree.map(partial(jnp.where, uniform >= passed), error, chosen)
            passed = passed + error.weight
        certain = Error(1.0, chosen.mean + chosen.sd * score, 0.0, chosen.exponent)
        return replace(self, errors={"drawn": certain})

    def times(self, factor: Term) -> "Meter":
        """With every charge but the minimum multiplied by `factor`."""
        return replace(
            self,
            tariff=scaled(self.tariff, factor),
            bends={name: x._replace(rate=factor * x.rate) for name, x in self.bends.items()},
            errors={
                name: x._replace(mean=factor * x.mean, sd=factor * x.sd)
                for name, x in self.errors.items()
            },
            typical_fare=factor * self.typical_fare,
        )

    def least(self, surge: Term | None) -> Term | None:
        """The minimum fare under a surge."""
        surged = self.surges_minimum and surge is not None and self.minimum is not None
        return surge * self.minimum if surged else self.minimum  # type: ignore[operator]
