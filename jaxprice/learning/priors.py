"""The cells that a new model learns in, and how large their errors are expected to be."""

import numpy as np

from jaxprice.kernel import Tensor
from jaxprice.learning.cells import CellFilter
from jaxprice.learning.city import Dynamics
from jaxprice.learning.places import EITHER_WAY, STOPS, Cross, Places
from jaxprice.meters import ODDS

Priors = dict[Cross, tuple[float, ...]]

_DRIFT_HOURS = 8 * 365 * 24.0
"""With this memory, a lasting error drifts by about half its prior SD in a year."""

# The SD of a cell's lasting error in level, in spread, in the tail and in the fare's log odds.
# Coarse crosses come first, since each learns from the errors that those before it leave.
_ANYWHERE: Priors = {
    (): (0, 0.2, 0.9, 0.7),
    ("day",): (0.04, 0.03, 0.08, 0.7),
    ("distance",): (0.04, 0.15, 0.45, 0.7),
    ("hour",): (0.04, 0.06, 0.15, 0.7),
    ("log_spread",): (0.02, 0.08, 0.15, 0),
    ("log_duration",): (0.02, 0.06, 0.15, 0),
    ("log_pace",): (0.02, 0.06, 0.15, 0),
    ("band", "period"): (0.03, 0.03, 0, 0),
}
PLACELESS = tuple(_ANYWHERE)
"""The crosses that need no places and no features."""

_ZONES: Priors = {
    ("blanks",): (0.02, 0.03, 0, 0),
    ("origin",): (0.04, 0.06, 0.3, 1.4),
    ("destination",): (0.04, 0.06, 0.3, 1.4),
    ("origin", "band"): (0.04, 0.03, 0, 0),
    ("destination", "band"): (0.04, 0.03, 0, 0),
    ("origin", "period"): (0.03, 0.03, 0, 0),
    ("destination", "period"): (0.03, 0.03, 0, 0),
    ("origin", "destination"): (0.04, 0.04, 0, 0.7),
    ("origin", "destination", "distance"): (0.04, 0.03, 0, 0),
    ("origin", "destination", "period"): (0.028, 0.03, 0, 0),
}
_UNPLANNED: Priors = {("new pair",): (0.02, 0.15, 0.3, 0.7), EITHER_WAY: (0.1, 0.08, 0, 0)}
"""With no plan, the distance of a pair that has had few trips can be far from its forecast."""

_WITH_FARES: Priors = {("same zone",): (0, 0, 0, 2.0)}
"""A record that cannot be right often ends where it began."""

_ROUTE_CODES = {"band", "log_duration", "log_pace"}
"""With no plan these follow from the zones, so crosses by them would only learn the same twice."""

_CORRIDOR = 0.02, 0.04, 0.08, 0.35
_FEATURE = (0.04, 0.06, 0.3, 0.7)
_KIND_OF_DAY = (0.08, 0.06, 0.3, 0.7)
_HOLIDAY = (0.05, 0.06, 0.3, 0.7)
_CONTRAST_SD = 0.3  # which all trips share

_RECENT_HOURS = np.array([1.0, 8.0, 96.0])
_RECENT_SD = {"level": np.array([0.034, 0.017, 0.009]), "spread": np.array([0.04, 0.02, 0.01])}
_RECENT_ZONES = (("origin",), ("destination",), ("origin", "destination"))

CITY = Dynamics(np.array([1.5, 8, 72, 8760.0]), np.array([0.02, 0.02, 0.015, 0.1]), np.ones(()))
"""Weeks of trips say little about the slowest factor, which mostly keeps these values."""

_STOPS = tuple((f"corridor {k}",) for k in range(STOPS))


def lasting_crosses(places: Places, *, has_meter: bool = False) -> Priors:
    """The crosses that a city's trips allow, each with its prior SDs."""
    features, (overall, *anywhere) = places.features, _ANYWHERE.items()
    by_feature = [*[_FEATURE] * len(features.columns), _KIND_OF_DAY, _HOLIDAY]
    own = [((f"feature {k}",), by_feature[k]) for k in range(len(features.sizes))]
    found = dict([overall, *own, *anywhere])
    if places.corridor is not None:
        return found | dict.fromkeys(_STOPS, _CORRIDOR)
    found |= _WITH_FARES if has_meter and len(places.ids) else {}
    if not places.forecasts_distance:
        return found | _ZONES if len(places.ids) else found
    found |= _UNPLANNED | _ZONES
    del found["origin", "destination", "distance"]
    return {cross: sds for cross, sds in found.items() if _ROUTE_CODES.isdisjoint(cross)}


def recent_crosses(places: Places) -> tuple[Cross, ...]:
    """The crosses whose cells follow the traffic. With no places, distance stands for them."""
    if places.corridor is not None:
        return _STOPS
    return _RECENT_ZONES if len(places.ids) else (("band",),)


def lasting_filter(crosses: Priors, scales: dict[str, float], *, has_meter: bool) -> CellFilter:
    """The lasting cells' priors. `scales` has a factor on those of the level, for each outcome."""
    level, spread, tail, odds = np.array([*crosses.values()], float).T[..., None]
    contrast = np.array([[0 if cross else _CONTRAST_SD] for cross in crosses])
    sd: dict[str, Tensor] = {"tail": tail, "contrast": contrast}
    sd |= {name: odds for name in ODDS if has_meter}
    for outcome, scale in scales.items():
        sd |= {f"{outcome}_level": scale * level, f"{outcome}_spread": spread}
    return CellFilter(np.array([_DRIFT_HOURS]), sd)


def recent_filter(crosses: int, scale: float) -> CellFilter:
    """The recent cells' priors, with a factor on those of the level."""
    sd = _RECENT_SD | {"level": scale * _RECENT_SD["level"]}
    return CellFilter(_RECENT_HOURS, {name: np.tile(x, (crosses, 1)) for name, x in sd.items()})
