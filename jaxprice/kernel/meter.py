"""A meter that is not linear, and that the fare charged does not follow exactly."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprice.kernel.cpu import exp, log
from jaxprice.kernel.elementary import clip
from jaxprice.kernel.numbers import namespace
from jaxprice.kernel.shapes import PerTrip, Tensor, Term
from jaxprice.kernel.tariff import Tariff, scaled

_LEAST_READING = 0.05
"""A share of the typical fare. For lower readings, the fare's error shrinks no further."""

_PACE_RANGE = 3.0
"""The error's size follows a trip's pace only within this factor of the typical pace."""

_LONGEST = 25.0
"""The weights of the error's components follow the distance up to this many typical distances."""

_CERTAIN = 1e30  # as odds


class Bend(NamedTuple):
    """A hinge in the meter: a further charge for each minute or kilometre beyond a knot."""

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

    weight: Term  # at the typical distance
    mean: Term  # at the typical fare and pace
    sd: Term  # likewise
    exponent: Term  # both grow as this power of the reading
    pace_exponent: Term  # and as this power of the pace
    odds_slope: Term = 0.0  # of the weight's logarithm, in the trip's `length`


class Fixed(NamedTuple):
    """A normal fare that owes nothing to how the trip goes, such as a flat one."""

    odds: Term  # against a fare by the meter
    mean: Term
    sd: Term


class Growth(NamedTuple):
    """The size of a trip's fare error, relative to that of a typical trip."""

    factor: PerTrip
    slope: PerTrip  # its derivative in the reading, at one pace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Meter:
    """The fare as a linear tariff, plus some bends, plus an error from a mixture of normals.

    Or else, by its odds, the fare is one of those that are `fixed`. Each number is one for all
    trips, or an array with one for each.
    """

    tariff: Tariff
    bends: dict[str, Bend]
    errors: dict[str, Error]
    typical_fare: Term
    typical_pace: Term  # seconds a metre
    typical_distance: Term
    minimum: Term | None = None  # the least that is charged
    fixed: dict[str, Fixed] = field(default_factory=dict)
    mix_sd: Term | None = None  # of a factor on all their odds, which a day's trips share
    surges_minimum: bool = field(default=False, metadata={"static": True})
    slices: int = field(default=1, metadata={"static": True})  # see `kernel.pieces`

    @property
    def chance(self) -> Term:
        """That the fare is by the meter, and not `fixed`."""
        return 1 / (1 + sum(self.fixed[name].odds for name in sorted(self.fixed)))

    def reading(self, duration: Term, distance: Term) -> PerTrip:
        """The fare without its error, for `duration` seconds and `distance` metres."""
        found = self.tariff.fare(duration, distance)
        for name, (rate, knot) in sorted(self.bends.items()):
            found = found + rate * excess(name, knot).fare(duration, distance).clip(0)
        return found

    def length(self, distance: Term) -> PerTrip:
        """√(distance / typical distance) − 1, the covariate of the error components' weights."""
        xp = namespace(distance, self.typical_distance)
        return xp.sqrt(xp.clip(distance / self.typical_distance, 1e-6, _LONGEST)) - 1

    def errors_at(self, distance: Term) -> list[Error]:
        """The error's components, in order of name, with their weights for these distances."""
        errors, length = [self.errors[name] for name in sorted(self.errors)], self.length(distance)
        odds = [x.weight * exp(x.odds_slope * length) for x in errors]
        return [
            x._replace(weight=own * (1 / sum(odds))) for x, own in zip(errors, odds, strict=True)
        ]

    def growth(self, duration: Term, distance: Term, reading: PerTrip, error: Error) -> Growth:
        """The factor by which one error component scales, for trips with these meter readings."""
        xp, least = namespace(reading, *error), _LEAST_READING * self.typical_fare
        floored = xp.maximum(reading, least)
        pace = duration / (self.typical_pace * xp.maximum(distance, 1))
        factor = exp(
            error.exponent * log(floored / self.typical_fare)
            + error.pace_exponent * log(clip(pace, 1 / _PACE_RANGE, _PACE_RANGE))
        )
        return Growth(factor, error.exponent * factor * xp.where(reading > least, 1 / floored, 0))

    def fare(self, duration: Term, distance: Term) -> PerTrip:
        """The mean fare of trips that took `duration` seconds over `distance` metres."""
        found = reading = self.reading(duration, distance)
        for error in self.errors_at(distance):
            growth = self.growth(duration, distance, reading, error).factor
            found = found + error.weight * error.mean * growth
        return self.chance * found + sum(self.chance * x.odds * x.mean for x in self.fixed.values())

    def drawn(self, distance: Term, uniform: Tensor, score: Tensor) -> "Meter":
        """The meter with one random draw of its error, or of a fixed fare.

        `uniform` chooses the component, and `score` is a standard normal within it.
        """
        chosen, *others = self.errors_at(distance)
        passed = self.chance * chosen.weight
        for error in others:
            chosen = jax.tree.map(partial(jnp.where, uniform >= passed), error, chosen)
            passed = passed + self.chance * error.weight
        certain = chosen._replace(weight=1.0, mean=chosen.mean + chosen.sd * score, sd=0.0)
        fixed = Fixed(0.0, 0.0, 0.0)
        for _, (odds, mean, sd) in sorted(self.fixed.items()):
            own = Fixed(_CERTAIN, jnp.maximum(mean + sd * score, 0), 0.0)
            fixed = jax.tree.map(partial(jnp.where, (uniform >= passed) & (odds > 0)), own, fixed)
            passed = passed + self.chance * odds
        return replace(self, errors={"drawn": certain}, fixed={"drawn": fixed})

    def given_mix(self, score: Tensor) -> "Meter":
        """On a day whose mix of rates is so many SDs from the usual.

        The chance of a fixed fare is linear in that score, so that its mean stays as it was.
        """
        if self.mix_sd is None:
            return self
        shift = self.mix_sd * score
        factor = (1 + shift * self.chance) / jnp.maximum(1 - shift * (1 - self.chance), 1e-6)
        fixed = {name: x._replace(odds=factor * x.odds) for name, x in self.fixed.items()}
        return replace(self, fixed=fixed)

    def times(self, factor: Term) -> "Meter":
        """With every charge but the minimum and the `fixed` fares multiplied by `factor`."""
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
