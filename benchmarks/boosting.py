"""The peer for forecasts: LightGBM with features of recent errors, refitted every Monday."""

from collections.abc import Iterator
from typing import NamedTuple

import lightgbm
import numba
import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri

from jaxprice.tables import Trips, period_of, screen

LEVELS = (np.arange(200) + 0.5) / 200
_FITTED_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
MEMORIES = {  # hours
    "city": (0.5, 2, 12, 48, 168),
    "origin": (1, 8, 504),
    "destination": (1, 8, 504),
    "band": (1, 8, 504),
    "pair": (8, 504),
}


@numba.njit
def _recent_mean(
    start: np.ndarray, end: np.ndarray, group: np.ndarray, error: np.ndarray, hours: float
) -> np.ndarray:
    """The fading, shrunk mean error of each trip's group, from the trips ended by its start."""
    state, out = np.zeros((group.max() + 1, 3)), np.zeros(len(start))
    ended, taken = np.argsort(end), 0
    for trip in np.argsort(start):
        while taken < len(end) and end[ended[taken]] <= start[trip]:
            other, taken = ended[taken], taken + 1
            own = state[group[other]]
            kept = np.exp((own[2] - end[other]) / hours)
            own[:] = own[0] * kept + error[other], own[1] * kept + 1, end[other]
        total, count, last = state[group[trip]]
        kept = np.exp((last - start[trip]) / hours)
        out[trip] = total * kept / (count * kept + 5)
    return out


def _train(
    features: pd.DataFrame, target: np.ndarray, trees: int, **objective: object
) -> lightgbm.Booster:
    settings = {"learning_rate": 0.1, "num_leaves": 63, "min_data_in_leaf": 50, "verbose": -1}
    return lightgbm.train(
        settings | objective | {"seed": 0}, lightgbm.Dataset(features, target), trees
    )


def _cross_fit(features: pd.DataFrame, target: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Forecasts from the `past` trips; for those themselves, from the other folds."""
    found = np.asarray(_train(features[past], target[past], 200).predict(features))
    for fold in range(4):
        own = past & (np.arange(len(past)) % 4 == fold)
        found[own] = _train(features[past & ~own], target[past & ~own], 200).predict(features[own])
    return found


class Week(NamedTuple):
    """A week's trips, and the outcome's quantiles at the `LEVELS` for each."""

    own: np.ndarray  # a mask
    scaled: np.ndarray  # from models of the mean and of the error's size
    regressed: np.ndarray | None  # from quantile regressions of that error


def weekly(
    trips: Trips,
    outcome: str,
    usual: np.ndarray,
    since: np.datetime64,
    known: pd.DataFrame | None = None,
    *,
    regress: bool = False,
) -> Iterator[Week]:
    """Forecasts of a column, whose logarithm is modelled about that of its `usual` value.

    The scaled quantiles have the shape of the last four weeks' own errors, out of sample. Every
    trip is forecast, but impossible records teach nothing. It sees what is `known` of each trip's
    length, which has a column "far" and is by default just that: its log distance.
    """
    start = trips["start_time"].astype("M8[s]").view(np.int64) / 3600
    known = pd.DataFrame({"far": np.log(trips["distance_m"])}) if known is None else known
    usable, far = screen(trips)[0] & (trips[outcome] > 0), known.far.to_numpy()
    end = np.where(usable, start + trips["duration_s"] / 3600, np.inf)
    origin, destination = (trips[x].to_numpy() for x in ("origin", "destination"))
    features = known.assign(hour=start % 24, weekday=(start // 24 + 3) % 7)
    features = features.assign(
        origin=pd.Categorical(origin), destination=pd.Categorical(destination)
    )
    target = np.log(np.where(usable, trips[outcome] / usual, 1))
    first = since.astype("M8[h]").view(np.int64)
    frozen = _cross_fit(features, target, end <= first)
    groups = [0 * origin, origin, destination, (2 * far).astype(int), 300 * origin + destination]
    for (name, memories), group in zip(MEMORIES.items(), groups, strict=True):
        for hours in memories:
            error = (target - frozen).clip(-0.7, 0.7)
            features[f"{name}_{hours}"] = _recent_mean(start, end, group, error, hours)
    middle, size = _cross_fit(features, target, end <= first), np.zeros(len(start))
    week = period_of(trips["start_time"], "week").astype("M8[h]").view(np.int64)
    for monday in np.unique(week[start >= first]):
        now = max(monday, first)
        past, own = end <= now, (week == monday) & (start >= now)
        middle[own] = _train(features[past], target[past], 200).predict(features[own])
        lately, error = past & (start > now - 8 * 168), target - middle
        scale = _train(features[lately], np.abs(error[lately]), 40)
        shown = own | (lately & (size == 0))
        size[shown] = np.maximum(scale.predict(features[shown]), 0.02)
        shape = np.quantile((error / size.clip(0.02))[past & (start > now - 4 * 168)], LEVELS)
        centre = (usual * np.exp(middle))[own, None]
        spread = _regressed(features[lately], error[lately], features[own]) if regress else None
        scaled = centre * np.exp(size[own, None] * shape)
        yield Week(own, scaled, None if spread is None else centre * np.exp(spread))


def _regressed(features: pd.DataFrame, error: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    """An error's quantiles at the `LEVELS`, between those of a regression at each of a few."""
    models = (_train(features, error, 40, objective="quantile", alpha=x) for x in _FITTED_LEVELS)
    found = np.sort(np.column_stack([model.predict(new) for model in models]))
    return np.asarray(make_interp_spline(ndtri(_FITTED_LEVELS), found, 1, axis=1)(ndtri(LEVELS)))
