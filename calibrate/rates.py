"""Find the rates that made some fares, with no regard to when they were charged."""

import numpy as np

from calibrate.meter import FEWEST_FARES, fit_meter
from jaxprice.meters import (
    LEAST_RATE_CHANGE,
    Fares,
    Kinds,
    MeterState,
    RatesState,
    Surprises,
    Tilt,
    Vector,
    borrowed,
    differ,
)

_MOST_FARES = 60_000  # that are searched
_ENOUGH_ALONE = 200  # fares, from which a rate needs to borrow nothing
_REFITTED = 0.05  # A meter is fitted again once its trips have changed by this share.


def _simplest(state: RatesState, fares: Fares) -> RatesState:
    """Without any condition, and then any meter, that the others as they now are make needless."""

    def simpler(other: RatesState) -> RatesState:
        before, after = (x.card().placed(fares) for x in (other, state))
        own = (before.reading != after.reading) & ~after.is_flat
        given = before.reading[own], after.reading[own], fares.charges.fare[own]
        return state if own.any() and differ(*given, LEAST_RATE_CHANGE) else other

    for k, code in [(k, code) for k, scope in enumerate(state.scopes) for code in scope]:
        if wider := {name: x for name, x in state.scopes[k].items() if name != code}:
            state = simpler(
                state._replace(scopes=[*state.scopes[:k], wider, *state.scopes[k + 1 :]])
            )
    for k in range(len(state.scopes), 0, -1):
        meters, scopes = [*state.meters], [*state.scopes]
        del meters[k], scopes[k - 1]
        state = simpler(state._replace(meters=meters, scopes=scopes))
    return state


def fit_rates(fares: Fares, column: str, first_day: int, until: float) -> tuple[RatesState, Vector]:
    """The rates before the first day of some sound trips, and the `FollowedMeter.sizes`.

    One meter is fitted to them all. Each further rate is found among the fares that surprise the
    rates so far, which are then fitted again to the trips that are left to them.
    """

    def fitted(own: Fares) -> tuple[MeterState, Vector]:
        posterior, sizes = fit_meter(own.charges, column)
        tilt = Tilt.none(own.charges.take(own.charges.fare > 0))
        return MeterState.starting(posterior, sizes, tilt, first_day, until), sizes

    def refitted(state: RatesState) -> RatesState:
        (rate, _, is_flat, _), meters = state.card().placed(fares), [*state.meters]
        counts = np.bincount(rate[~is_flat], minlength=len(meters))
        for k in np.argsort(-counts, kind="stable"):
            own, before = fares.take((rate == k) & ~is_flat), fitted_to.get(k, 0)
            if counts[k] < _ENOUGH_ALONE and k != counts.argmax():
                if counts[k] and (meter := borrowed(meters[counts.argmax()], sizes, own.charges)):
                    meters[k] = meter
            elif counts[k] >= FEWEST_FARES and abs(counts[k] - before) > _REFITTED * before:
                meters[k], fitted_to[k] = fitted(own)[0], counts[k]
        return state._replace(meters=meters)

    def completed(state: RatesState) -> RatesState:
        while True:
            card = state.card(tilted=False)
            state = state._replace(recent=[Surprises.of(card, some, card.placed(some))])
            if not (more := state.with_new_rate(sizes, ["day"] * (until - first_day < 14))):
                return state._replace(recent=[])
            state = refitted(more)

    first, sizes = fitted(fares)
    fares = fares.take(fares.charges.fare > 0)
    some = fares.take(np.random.default_rng(0).permutation(len(fares.seconds))[:_MOST_FARES])
    fitted_to = {0: len(fares.seconds)}
    state = completed(RatesState.of(first))
    if state.scopes and state.flats:  # One of the later meters may explain an early flat fare.
        state = completed(state._replace(flats=[]))
    state = _simplest(state, some)
    return state.counted(0, Kinds.of(state.card(tilted=False), fares)), sizes
