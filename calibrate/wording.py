"""A rate card in words, to check against the published tariff."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from calibrate.meter import FEWEST_FARES, nearest_tariff
from jaxprice.laws import Law
from jaxprice.learning import ENDS, KINDS_OF_DAY, Feature, Places, bin_edge
from jaxprice.meters import Fares, Kinds, RateCard, Scope

_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_TERMS = ("base", "per_minute", "per_km", "minimum", "flat_fare", "chance")
_SHOWN = 12  # values of one code


def _runs(values: list[int], cycle: int | None = None) -> list[tuple[int, int]]:
    """The first and the last of each run of consecutive values, which may wrap around."""
    groups = ([x for _, x in run] for _, run in groupby(enumerate(values), lambda x: x[1] - x[0]))
    found = [(run[0], run[-1]) for run in groups]
    if cycle and len(found) > 1 and found[0][0] == 0 and found[-1][1] == cycle - 1:
        found = [*found[1:-1], (found[-1][0], found[0][1])]
    return found


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)
    return ", ".join(names[:_SHOWN]) + more


def _clock(half_hour: int) -> str:
    return f"{half_hour // 2:02}:{half_hour % 2 * 30:02}"


def _values(feature: Feature) -> list[str]:
    """A name for each of its rows."""
    known = (
        feature.values.ids.to_pylist()
        if feature.values
        else [f"{x:.4g}" for x in feature.knots or ()]
    )
    return [*map(str, known), *["a new value"] * len(feature.unknown_rows[0]), "blank"]


def _condition(code: str, values: list[int], places: Places) -> str:
    if code == "half hour":
        return _listed([f"{_clock(a)} to {_clock(b + 1)}" for a, b in _runs(values, 48)])
    if code == "day":
        return _listed([_DAYS[a] + f" to {_DAYS[b]}" * (a != b) for a, b in _runs(values, 7)])
    if code == "distance":
        spans = ((bin_edge(a) / 1000, bin_edge(b + 1) / 1000) for a, b in _runs(values))
        return _listed(
            [f"{a:.2g} to {b:.2g} km" if b < np.inf else f"over {a:.2g} km" for a, b in spans]
        )
    if code in ENDS:
        names = [*map(str, places.ids.ids.to_pylist()), "an unknown zone"]
        each = (names[x] if places.corridor is None else f"corridor {x}" for x in values)
        return f"{'from' if code == ENDS[0] else 'to'} {_listed([*each])}"
    features, number = places.features, int(code.split()[1])
    named = [(x.name, _values(x)) for x in features.columns]
    if features.calendar:
        named += [
            ("the day", [*KINDS_OF_DAY]),
            ("the holiday", [*features.calendar.names, "another"]),
        ]
    name, names = named[number]
    return f"{name} is {_listed([*dict.fromkeys(names[x] for x in values)])}"


def scope_in_words(scope: Scope, places: Places) -> str:
    """Such as "from 4, 7; to 132; 22:00 to 05:00"."""
    order = sorted(scope, key=lambda code: (code != ENDS[0], code != ENDS[1], code))
    return "; ".join(_condition(x, np.flatnonzero(scope[x]).tolist(), places) for x in order)


class Rates(NamedTuple):
    """A rate card, beside some trips' fares."""

    card: RateCard
    rows: list[dict[str, Any]]  # for each meter, with its nearest plain tariff; then each flat fare
    row: Int[np.ndarray, " trips"]  # the one that each trip was charged by, or else −1

    @classmethod
    def of(cls, card: RateCard, places: Places, fares: Fares) -> "Rates":
        """A later row takes over from the earlier ones, where it applies."""
        (rate, flat, is_flat, _), is_metered, *_ = Kinds.of(card, fares)
        row = np.select([is_flat, is_metered], [len(card.scopes) + flat, rate], -1)
        terms: list[dict[str, Any]] = []
        for k, meter in enumerate(card.meters):
            own = row == k if (row == k).sum() >= FEWEST_FARES else fares.charges.duration > 0
            tariff = nearest_tariff(meter, fares.charges.take(own))._asdict()
            terms.append(tariff | {"minimum": float(meter.minimum) if meter.minimum else None})
        terms += [
            {"flat_fare": float(x.mean), "chance": float(x.odds / (1 + x.odds))} for x in card.flats
        ]
        words = [scope_in_words(x, places) for x in (*card.scopes, *card.flat_scopes)]
        rows = [
            {"applies_to": name, "trips": int((row == k).sum())} | dict.fromkeys(_TERMS) | terms[k]
            for k, name in enumerate(["other trips" if words else "all trips", *words])
        ]
        return cls(card, rows, row)


def latest_rates(law: Law) -> Rates | None:
    """A model's rates as they stand, beside the trips of its last few days."""
    live = law.live
    if not (live and live.meter and live.pending):
        return None
    return Rates.of(
        live.meter.tables.card(-1), live.places, live.pending.unpadded().fares(live.places)
    )
