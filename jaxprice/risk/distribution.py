"""The distribution of a book's total payout, period by period."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxprice.compute import Hardware, concatenate, pad, padded_size
from jaxprice.errors import require, warn
from jaxprice.files import Source, files
from jaxprice.laws import Law, Traffic, milliseconds
from jaxprice.pricing import (
    History,
    Reading,
    Terms,
    forecaster_for,
    read_for,
    read_parts,
    warn_of_quotes,
)
from jaxprice.risk.factors import Span
from jaxprice.risk.periods import Period, Periods, Segment, Sums
from jaxprice.risk.totals import from_cumulants, from_rides, standard_normals, tail_size
from jaxprice.tables import DAY_MS, OnReject, ReadOptions, Trips

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 10_000
QUANTILES = (0.025, 0.975)
_BATCHES = 20  # of draws, whose spread gives the Monte Carlo error
_MOST_SKEW = 0.5  # of an independent total, beyond which a few rides are drawn one by one


class Risk(NamedTuple):
    """A row for each period, and one for each segment of each."""

    periods: "pd.DataFrame"
    contributions: "pd.DataFrame"


@partial(jax.jit, static_argnums=0)
def _draw(totals: Callable[..., Array], weights: Array, *given: PyTree) -> Array:
    return totals(weights, *given)


@partial(jax.jit, static_argnums=0)
def _divide(totals: Callable[..., Array], weights: Array, tail: Array, *given: PyTree) -> Array:
    return jax.grad(lambda w: totals(w, *given)[0][tail].mean())(weights)


def _figures(
    draws: Float[np.ndarray, "*batches draws"], levels: Sequence[float]
) -> dict[str, np.ndarray]:
    ranked = np.sort(draws)
    quantiles = np.quantile(ranked, levels, -1)
    found = {
        "payout_sd": ranked.std(-1),
        "cvar_95": ranked[..., -tail_size(draws.shape[-1]) :].mean(-1),
    }
    return found | {f"q{level}": x for level, x in zip(levels, quantiles, strict=True)}


def _period(
    sums: Sums,
    traffic: Traffic | None,
    normals: np.ndarray,
    key: Array,
    levels: Sequence[float],
    divide: bool,
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """One period's figures, and those of its segments."""
    segment, slot = np.divmod(sums.keys, sums.span.slots)
    present, segment = np.unique(segment, return_inverse=True)
    size = padded_size(len(present) + 1, 2, 8)  # the last is for padding
    weights, root = (
        (np.arange(size) < len(present)).astype(float),
        sums.span.root(traffic, sums.news),
    )
    mean, variance, third = sums.cumulants[:, -1].sum(0)
    totals: Callable[..., Array]
    given: tuple[PyTree, ...]
    if sums.rides and abs(third) > _MOST_SKEW * max(variance, 0) ** 1.5:
        room = padded_size(sums.trips, 32, 2)
        *rides, own = concatenate(sums.rides)
        own = np.append(present.searchsorted(own), np.full(room - sums.trips, size - 1))
        totals, given = from_rides, (key, (*jax.tree.map(lambda x: pad(x, room), rides), own))
    else:
        table = np.zeros((size, sums.span.slots, *sums.cumulants.shape[1:]))
        table[segment, slot] = sums.cumulants
        totals, given = from_cumulants, (table,)
    shared, apart = np.asarray(_draw(totals, weights, *given, root, normals))

    batches = _figures(shared[: len(shared) // _BATCHES * _BATCHES].reshape(_BATCHES, -1), levels)
    row = {"trips": sums.trips, "premium": mean, **_figures(shared, levels)}
    row |= {f"{name}_se": x.std(ddof=1) / _BATCHES**0.5 for name, x in batches.items()}
    row |= {f"independent_{name}": x for name, x in _figures(apart, levels).items()}
    parts = {"segment": present, "premium": np.bincount(segment, sums.cumulants[:, -1, 0])}
    if divide:
        tail = np.argsort(shared)[-tail_size(len(shared)) :]
        parts["cvar_95"] = np.asarray(_divide(totals, weights, tail, *given, root, normals))[
            : len(present)
        ]
    return row | {"paid": sums.paid}, parts


def distributions(book: Periods, levels: Sequence[float], draws: int, seed: int) -> list[Risk]:
    """The risk of each of a book's cases. Periods have the column `paid`, if only of NaN."""
    import pandas as pd

    require(all(0 < q < 1 for q in levels), "quantile levels must lie between 0 and 1")
    require(400 <= draws <= 1_000_000, f"draws must be from 400 to 1,000,000, not {draws:,}")
    normals, found = cache(partial(standard_normals, seed, draws=draws)), []
    with jax.enable_x64(True):
        for _, periods in book.cases:
            require(periods, "there are no trips")
            rows, parts = [], []
            for day, sums in sorted(periods.items()):
                key, date = jax.random.key(seed), {"period": np.datetime64(day, "D")}
                row, own = _period(
                    sums, book.traffic, normals(sums.span.slots), key, levels, bool(book.segments)
                )
                rows.append(date | {name: np.asarray(x).item() for name, x in row.items()})
                if book.segments:
                    ids = book.labels.ids.take(own.pop("segment")).to_pandas()
                    parts.append(
                        pd.DataFrame(date | {book.segments: ids} | own).sort_values(
                            "cvar_95", ascending=False
                        )
                    )
            found.append(
                Risk(pd.DataFrame(rows), pd.concat(parts or [pd.DataFrame()], ignore_index=True))
            )
    return found


def _extent(parts: Iterable[Trips]) -> Span:
    """From the first trip's midnight to the last trip."""
    times = [milliseconds(x["start_time"]) for x in parts if "start_time" in x.columns and len(x)]
    first, last = min((x.min() for x in times), default=0), max((x.max() for x in times), default=0)
    return Span.between(first // DAY_MS * DAY_MS, last + 1)


def book_risk(
    source: Source,
    law: Law | None,
    terms: Terms,
    reading: Reading,
    history: History | None,
    *,
    by: Period,
    segments: Segment | None,
    quantiles: Sequence[float],
    draws: int,
    seed: int,
    hardware: Hardware,
) -> Risk:
    """See `risk`."""
    forecaster, extent = forecaster_for(law, hardware, history, terms.lead), None
    if by == "all":  # which begins with its first trip, wherever in the input that is
        source = source if files(source) else read_for(source, law, *reading[:2])
        quietly = Reading(reading.options, reading.on_reject and (lambda rows: None))
        extent = _extent(read_parts(source, law, quietly))
    book = Periods(forecaster, by, extent, segments, [terms])
    for trips in read_parts(source, law, reading):
        book.add(trips)
    if book.traffic is None:
        warn("there are no shared shocks in this model, so rides count as independent; refit it")
    warn_of_quotes(forecaster.tally)
    periods, contributions = distributions(book, tuple(map(float, quantiles)), draws, seed)[0]
    return Risk(periods.drop(columns="paid"), contributions)


def risk(
    trips: Source,
    law: Law | None = None,
    *,
    by: Period = "day",
    quantiles: Sequence[float] = QUANTILES,
    contributions: Segment | None = None,
    history: Source | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    device: str | None = None,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **terms: Any,
) -> "pd.DataFrame":
    """The distribution of a book's total payout in each period, as known when that began.

    Each figure comes with its Monte Carlo error, and with its value if rides were independent.

    Args:
        trips: the book. A `strike` column is the cap that was promised. Without one, strikes
            come from the terms and from the forecast at the period's start.
        by: "day", "week" (from Monday) or "all".
        quantiles: levels of the total payout.
        contributions: "origin", "destination" or "hour", to get instead each such segment's premium
            and its part of `cvar_95`. The parts add up to the whole.
        draws: of the shared shocks.
        terms: `tariff`, `strike`, `slower` and the rest, as in `price`.

    See `price` for the other arguments.
    """
    found = book_risk(
        trips,
        law,
        Terms.checked(**terms),
        Reading(options, on_reject),
        History.of(history, options, on_reject),
        by=by,
        segments=contributions,
        quantiles=quantiles,
        draws=draws,
        seed=seed,
        hardware=Hardware(device),
    )
    return found.contributions if contributions else found.periods
