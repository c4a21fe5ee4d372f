"""Follow a rate card a day at a time.

Each meter has a filter of its own, so a change in one leaves the others alone. Each flat fare
counts how often it is charged. The last week's fares are searched for rates that the card lacks.
Fares that no tariff would charge are passed over.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxprice.compute import concatenate
from jaxprice.kernel import Fixed, Tensor
from jaxprice.meters.card import Placed, RateCard, RateTables
from jaxprice.meters.charges import Fares
from jaxprice.meters.credibility import credible
from jaxprice.meters.discovery import Surprises, best_scope, flat_scope, suspects
from jaxprice.meters.following import (
    MeterState,
    Scalar,
    borrowed,
    new_tariff_log_odds,
    next_day,
)
from jaxprice.meters.mix import Mix
from jaxprice.meters.odds import Kinds
from jaxprice.meters.off_meter import OffMeter
from jaxprice.meters.regression import Vector
from jaxprice.meters.scopes import MOST_SCOPES, Scope, number_among

_SEARCHED_DAYS, _SEARCHED_TRIPS = 7, 1024  # the latter on each day
_FEWEST_KEPT = 10  # recent fares, below which a flat fare gives way when the card is full
_FLAT_DAYS, _FLAT_TRIPS = 28, 100  # a flat fare's odds remember the longer of the two


class Flat(NamedTuple):
    """A flat fare, with running counts of the trips in its scope."""

    scope: Scope
    amount: Scalar
    charged: Scalar = 0.0  # how many were charged it
    metered: Scalar = 0.0  # and how many by the meter

    @property
    def fare(self) -> Fixed:
        """As quotes have it."""
        return Fixed((self.charged + 0.5) / (self.metered + 0.5), self.amount, 0.0)

    def after(self, days: float, charged: int, metered: int) -> "Flat":
        """With more trips, so many days later."""
        kept = max(
            np.exp(-days / _FLAT_DAYS), min(_FLAT_TRIPS / (self.charged + self.metered + 1), 1)
        )
        return Flat(
            self.scope, self.amount, kept * self.charged + charged, kept * self.metered + metered
        )


class RatesState(NamedTuple):
    """What is known of the rates at a midnight."""

    meters: list[MeterState]
    scopes: list[Scope]  # see `RateCard`
    flats: list[Flat]
    off_meter: OffMeter
    mix: Mix
    recent: list[Surprises]  # a sample from each of the last few days

    @classmethod
    def of(cls, meter: MeterState) -> "RatesState":
        """With just one meter."""
        return cls([meter], [], [], OffMeter.none(), Mix.none(), [])

    def card(self, *, tilted: bool = True) -> RateCard:
        """Quotes use the meters with their `Tilt`. Fares are judged by those without."""
        meters = [x.meter if tilted else x.posterior.meter for x in self.meters]
        flats, flat_scopes = [x.fare for x in self.flats], [x.scope for x in self.flats]
        return RateCard(
            meters, self.scopes, flats, flat_scopes, self.off_meter.classes, self.mix.sd
        )

    def counted(self, days: float, kinds: Kinds) -> "RatesState":
        """With more fares in the odds of those that are fixed, so many days later."""
        (_, flat, is_flat, _), is_metered, excess, weight = kinds
        flats = [
            x.after(days, is_flat[flat == k].sum(), is_metered[flat == k].sum())
            for k, x in enumerate(self.flats, 1)
        ]
        off_meter = self.off_meter.after(
            days, is_metered.sum(), excess[weight > 0], weight[weight > 0]
        )
        return self._replace(flats=flats, off_meter=off_meter)

    def with_new_rate(self, sizes: Vector, left_out: Collection[str]) -> "RatesState | None":
        """With one more meter or flat fare, if the `recent` trips call for one.

        Codes of time are `left_out` where too few days could mistake a new tariff for a rate.
        """
        trips = concatenate(self.recent)
        for own in suspects(trips, left_out) if len(self.scopes) < MOST_SCOPES else ():
            rate = number_among(self.scopes, own.codes, len(own.score))
            meter = borrowed(self.meters[np.bincount(rate).argmax()], sizes, own.charges)
            if meter and (scope := best_scope(trips, meter.posterior.meter, left_out)):
                recent = [x.explained(scope) for x in self.recent]
                meters, scopes = [*self.meters, meter], [*self.scopes, scope]
                return self._replace(meters=meters, scopes=scopes, recent=recent)
        latest = np.arange(len(trips.score)) >= len(trips.score) - len(self.recent[-1].score)
        if len(self.flats) < MOST_SCOPES and (found := flat_scope(trips, latest, left_out)):
            recent = [x.explained(*found) for x in self.recent]
            return self._replace(flats=[*self.flats, Flat(*found)], recent=recent)
        return None


def _sampled(trips: Surprises) -> Surprises:
    """An even sample, padded so that the state keeps its shape."""
    count = len(trips.score)
    rows = np.linspace(0, count - 1, min(count, _SEARCHED_TRIPS)).astype(int)
    found: Surprises = jax.tree.map(
        lambda x: np.pad(x[rows].astype(float), (0, _SEARCHED_TRIPS - len(rows))), trips
    )
    return found


class FollowedDay(NamedTuple):
    """The rates through one day."""

    before: RatesState
    after: RatesState
    telling: Bool[np.ndarray, " trips"]  # those whose fares can judge the day's quotes
    incredible: float  # the share of the fares that no meter explains, and that were passed over


def _surprised(state: RatesState, fares: Fares, kinds: Kinds) -> Bool[np.ndarray, " trips"]:
    """The trips whose meter has too few fares near its readings, as under a new tariff."""
    each = [
        new_tariff_log_odds(x.posterior.meter, fares.charges.take(own)) > 0 if own.any() else False
        for k, x in enumerate(state.meters)
        for own in [kinds.is_metered & (kinds.placed.rate == k)]
    ]
    return np.array(each)[kinds.placed.rate]


def _searched(state: RatesState, sizes: Vector, day: int, trips: Surprises) -> RatesState:
    """With a day's trips among the recent ones, and with any rates that those show."""
    state = state._replace(recent=[*state.recent, _sampled(trips)][-_SEARCHED_DAYS:])
    charged = np.array([x.charged for x in state.flats])
    if len(charged) == MOST_SCOPES and min(charged) < _FEWEST_KEPT:  # to make room for another
        state = state._replace(
            flats=[x for k, x in enumerate(state.flats) if k != np.argmin(charged)]
        )
    left_out = ["day", *["half hour"] * (len(state.recent) < _SEARCHED_DAYS)]
    while day + 1 > state.meters[0].fitted_until and (more := state.with_new_rate(sizes, left_out)):
        state = more
    return state


def _next_day(before: RatesState, sizes: Vector, day: int, fares: Fares) -> FollowedDay:
    state, card, charges = before, before.card(tilted=False), fares.charges
    old = kinds = Kinds.of(card, fares)
    is_sound, surprised = (charges.fare > 0) & (charges.duration > 0), _surprised(state, fares, old)
    used, judged = charges.fare > 0, old.is_metered
    surprising = bool(2 * surprised[judged].sum() > judged.sum())
    used[judged] = credible(charges.fare[judged], old.placed.reading[judged], surprising=surprising)
    incredible = (judged & ~used).sum() / max(judged.sum(), 1)
    if not (used & is_sound).any() or incredible == 1:
        return FollowedDay(before, before, np.zeros_like(used), incredible)

    placed = Placed(*(x[is_sound] for x in old.placed))
    trips = Surprises.of(card, fares.take(is_sound), placed).without_new_tariffs(placed.rate)
    state = _searched(state, sizes, day, trips) if len(trips.score) else state
    if state.scopes is not before.scopes or state.flats is not before.flats:
        kinds = Kinds.of(state.card(tilted=False), fares)
    used |= kinds.placed.is_flat

    meters, rate = [], kinds.placed.rate
    for k, meter in enumerate(state.meters):
        own = used & kinds.is_metered & (rate == k)
        meters.append(next_day(meter, sizes, day, charges.take(own)) if own.any() else meter)
    is_steady = np.array([x.day > y.changed_on for x, y in zip(state.meters, meters, strict=True)])
    counted: Kinds = jax.tree.map(lambda x: x[used & is_steady[rate]], kinds)
    days = max(day - max(x.day for x in state.meters), 1)
    as_quoted = (rate == old.placed.rate) & (kinds.placed.flat == old.placed.flat)
    telling, is_fixed = used & is_steady[rate] & as_quoted, old.placed.is_flat | (old.weight > 0)
    mix = state.mix.after(day, card.fixed_odds(old.placed).sum(1)[telling], is_fixed[telling])
    after = state._replace(meters=meters, mix=mix).counted(float(days), counted)
    return FollowedDay(before, after, telling, incredible)


def follow_fares(
    state: RatesState, sizes: Vector, days: Iterable[tuple[int, Fares]]
) -> dict[int, FollowedDay]:
    """The rates through some days, in order. A fare of zero stands for none."""
    found = {}
    for day, fares in days:
        found[day] = _next_day(state, sizes, day, fares)
        state = found[day].after
    return found


class FollowedMeter(NamedTuple):
    """A model's rates as they are followed. Days count from 1970, and zero stands for none."""

    sizes: Vector  # the typical size of each of a meter's `coefficients`
    closed: RatesState  # before the days that are still open to late trips
    tables: RateTables  # as fitted, at the last midnight, and after the fares since then
    changed_on: Scalar  # the day of the last new tariff since the fit
    moved_on: Scalar  # that of the first, or else the end of the fit

    @classmethod
    def of(cls, fitted: RateCard, sizes: Vector, states: Sequence[RatesState]) -> "FollowedMeter":
        """From three states: the `closed` one, that at the last midnight, and the latest."""
        closed, midnight, latest = states
        tables = RateTables.of([fitted, midnight.card(), latest.card()])
        changed = [x for x in latest.meters if x.first_changed_on]
        changed_on = max((x.changed_on for x in changed), default=0.0)
        moved_on = min((x.first_changed_on for x in changed), default=latest.meters[0].fitted_until)
        found = cls(sizes, closed, tables, changed_on, moved_on)
        return cast(FollowedMeter, jax.tree.map(lambda x: np.asarray(x, float), found))

    @property
    def new_tariff_on(self) -> str | None:
        """The date of the last new tariff."""
        return str(np.datetime64(int(self.changed_on), "D")) if self.changed_on else None

    def has_moved_on(self, day: Float[Tensor, " trips"]) -> Bool[Tensor, " trips"]:
        """Which rides from before the model's time get its latest rates, and not the fitted ones.

        They are those from the day that the fitted tariff ended, or if it has not, from the fit on.
        """
        return day >= self.moved_on

    def for_quotes(self) -> "FollowedMeter":
        """With None for each array that only learning reads."""
        nothing: Any = None
        return self._replace(sizes=nothing, closed=nothing)
