"""A traffic layer as format versions 2 to 8 held it, brought up to its model's time.

Such a file has the state at a midnight and the trips since then. Unless it also has the tables
that quotes read, they are found here by the rules of its release, so that it quotes as it did.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprice.learning import (
    DAY_TICKS,
    STOPS,
    TICK_HOURS,
    Belief,
    Cross,
    News,
    Pickups,
    Places,
    codes_of,
    tick_after,
)
from jaxprice.tables import DAY_MS

# Each cross, with the prior SDs of its lasting errors, and whether it kept recent ones.
_ANYWHERE = {
    (): (0, 0.2, True),
    ("day",): (0.04, 0, False),
    ("band",): (0.06, 0.1, True),
    ("hour",): (0.05, 0.1, False),
    ("band", "period"): (0.04, 0, False),
}
_ZONES = {
    ("origin",): (0.05, 0.1, True),
    ("destination",): (0.05, 0.1, True),
    ("origin", "band"): (0.05, 0, False),
    ("destination", "band"): (0.05, 0, True),
    ("origin", "period"): (0.04, 0, False),
    ("destination", "period"): (0.04, 0, False),
    ("origin", "destination"): (0.05, 0.1, True),
    ("origin", "destination", "distance"): (0.05, 0, False),
    ("origin", "destination", "period"): (0.035, 0, False),
}
_STOPS = {(f"corridor {k}",): (0.02, 0.03, True) for k in range(STOPS)}
MEMORIES = np.array([1.0, 8.0, 96.0])

Column = Float[np.ndarray, " trips"]


def crosses_of(places: Places) -> dict[Cross, tuple[float, float, bool]]:
    """Those that the release had for a city."""
    return _ANYWHERE | (
        _STOPS if places.corridor is not None else _ZONES if len(places.ids) else {}
    )


def spans_of(places: Places) -> dict[Cross, slice]:
    """The rows of each cross. Those with recent errors came first, and all stops shared theirs."""
    crosses, spans, first = crosses_of(places), dict[Cross, slice](), 0
    for cross in sorted(crosses, key=lambda x: not crosses[x][2]):
        own = slice(first, first + places.grid((cross,)).sizes[0])
        spans[cross] = spans.get(("corridor 0",), own) if cross in _STOPS else own
        first = max(first, spans[cross].stop)
    return spans


class Tables(NamedTuple):
    """What a layer's quotes read."""

    news: News
    lasting: Float[
        np.ndarray, "2 cells 2"
    ]  # before midnight and after; of the level and the spread
    recent_tick: Float[np.ndarray, " recent_cells"]  # of each cell's last trip
    recent_sums: Float[np.ndarray, "recent_cells 3 memories"]  # of weight, and of the two errors


def snapshot(layer: Mapping[str, Any], name: str, at_midnight: np.ndarray) -> np.ndarray:
    """A table before the next midnight and after. The file has its changes from the state."""
    found = np.stack([at_midnight] * 3)
    found.reshape(-1)[layer[f"snapshots.{name}.index"]] = layer[f"snapshots.{name}.values"]
    return found[1:]


def tables_of(layer: Mapping[str, Any], places: Places) -> Tables:
    """From a layer's entries."""
    names = {
        "tick": "tick",
        "city.mean": "city.mean",
        "city.covariance": "city.covariance",
        "volatility": "unrest",
    }
    news = [np.array(layer[f"state.{x}"]) for x in names.values()]
    lasting, tick = layer["state.lasting.mean"].T.copy(), layer["state.recent.tick"].copy()
    sums = layer["state.recent.sums"].transpose(2, 0, 1).copy()
    if "snapshots.lasting.index" not in layer:
        state = Tables(
            News(news[0], Belief(*news[1:3]), news[3]), np.stack([lasting] * 2), tick, sums
        )
        return _replayed(layer, places, state)
    news = [snapshot(layer, f"news.{name}", x)[0] for name, x in zip(names, news, strict=True)]
    recent = snapshot(layer, "recent", np.column_stack([tick, sums.reshape(len(tick), -1)]))[0]
    latest = News(news[0], Belief(*news[1:3]), news[3])
    return Tables(
        latest, snapshot(layer, "lasting", lasting), recent[:, 0], recent[:, 1:].reshape(sums.shape)
    )


def by_day(table: np.ndarray, until: float) -> Iterator[tuple[int, np.ndarray]]:
    """The rows of each day that had ended by some time. Their first column says when."""
    table = table[table[:, 0] <= until]
    day = tick_after(table[:, 0]) // DAY_TICKS
    return ((int(number), table[day == number]) for number in np.unique(day))


def gain(
    variance: np.ndarray, cell: np.ndarray, weight: Column, sd: float, daily_sd: float, day: int
) -> Column:
    """The gain on the total weighted error of each trip's cell. It updates `variance`."""
    summed, drift = np.bincount(cell, weight)[cell], day / 365
    precision, before = sd**2 / (1 + summed * daily_sd**2), (variance[cell] + drift).clip(0, 1)
    posterior = before / (1 + before * summed * precision)
    variance[cell] = posterior - drift
    return posterior * precision


def _errors(ratio: Column, deviation: Column, weight: Column) -> Float[np.ndarray, "2 trips"]:
    bound = 2.5 * weight**-0.5
    return np.stack(
        [(ratio - 1).clip(-bound, bound), np.minimum(np.abs(ratio - 1) / deviation, 8) - 1]
    )


def _city_after(
    layer: Mapping[str, Any],
    news: News,
    tick: Int[np.ndarray, " trips"],
    ratio: Column,
    weight: Column,
) -> tuple[News, Column]:
    """The news after some trips, and the city's factor on each when it ended."""
    (last, (mean, covariance), _), factors = news, np.empty(len(tick))
    usual = np.diag(layer["dynamics.sd"] ** 2)
    for now in np.unique(tick):
        own, left = tick == now, np.exp((last - now) * TICK_HOURS / layer["dynamics.hours"])
        mean = mean * left
        covariance = usual + (covariance - usual) * np.outer(left, left)
        last = now
        error = np.average(ratio[own], weights=weight[own]) - 1 - mean.sum()
        with_level = covariance.sum(1)
        variance = layer["dynamics.noise"] / weight[own].sum() + 0.003**2 + with_level.sum()
        mean = mean + with_level / variance * np.clip(error, -4 * variance**0.5, 4 * variance**0.5)
        covariance = covariance - np.outer(with_level, with_level) / variance
        factors[own] = max(1 + mean.sum(), 0.1)
    return news._replace(tick=np.array(last, float), city=Belief(mean, covariance)), factors


def _replayed(layer: Mapping[str, Any], places: Places, state: Tables) -> Tables:
    (news, lasting, last, sums), variance = state, layer["state.lasting.doubt"].T.copy()
    crosses = crosses_of(places)
    spans = spans_of(places)
    today = tick_after(layer["time"]) // DAY_TICKS
    for day, table in by_day(layer["pending"], layer["time"]):
        end, ratio, trip_variance, deviation, start, metres = table[:, :6].T
        zones = table[:, 6 : 6 + places.ends]
        codes = codes_of(Pickups.of(start, metres, zones, 0 * start, None, places.features.weekend))
        cells = {
            x: spans[x].start + np.asarray(places.rows(places.grid((x,)), codes)[0])
            for x in crosses
        }
        level, spread = np.exp(lasting[1][np.stack([*cells.values()])].sum(0).T)
        ratio = np.minimum(ratio / level, 4)
        deviation = deviation * spread
        weight = 1 / trip_variance
        usual, tick = 1 + news.city.mean[2:].sum(), tick_after(end)
        news, factors = _city_after(layer, news, tick, ratio, weight)

        terms = weight * np.vstack(
            [np.ones_like(ratio), _errors(ratio / factors, deviation, weight)]
        )
        for cell in (cells[x] for x in crosses if crosses[x][2]):
            before = last.copy()
            np.maximum.at(last, cell, tick)
            sums *= np.exp((before - last)[:, None, None] * TICK_HOURS / MEMORIES)
            left = np.exp((tick - last[cell])[:, None, None] * TICK_HOURS / MEMORIES)
            np.add.at(sums, cell, terms.T[..., None] * left)

        mean = (weight @ ratio + 400 * usual) / (weight.sum() + 400)
        errors = _errors(ratio / mean, deviation, weight)
        errors[0] -= np.average(errors[0], weights=weight)
        for (cross, cell), k in (
            (x, k) for x in cells.items() for k in range(2) if crosses[x[0]][k]
        ):
            each = np.ones_like(weight) if k else weight
            step = gain(variance[:, k], cell, each, crosses[cross][k], 0.02 * (1 + k), day)
            if day * DAY_MS > layer["fitted_until"] or not cross:
                is_weekday = cross == ("day",)
                error = np.clip(mean / max(usual, 0.1) - 1, -0.1, 0.1) if is_weekday else errors[k]
                step *= np.bincount(cell, each * error)[cell]
                lasting[1, cell, k] += step
                errors[k] -= step * (not is_weekday)
        if day < today:
            lasting[0] = lasting[1]
    return Tables(news, lasting, last, sums)
