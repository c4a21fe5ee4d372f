"""The distribution of a book's total payout, period by period."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jaxprice.compute import Hardware
from jaxprice.errors import A_NEW_FIT, require, warn
from jaxprice.files import Source, files
from jaxprice.laws import Law
from jaxprice.learning import milliseconds
from jaxprice.pricing import (
    History,
    ReadSettings,
    Terms,
    forecaster_for,
    read_for,
    read_parts,
    warn_of_quotes,
)
from jaxprice.risk.exposure import sum_by
from jaxprice.risk.factors import Span
from jaxprice.risk.periods import Period, PeriodBook, Periods, Segment
from jaxprice.risk.totals import Noise, Totals, cvar_parts, draw_totals, tail_size
from jaxprice.tables import DAY_MS, OnReject, ReadOptions, Trips, to_frame

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 10_000
QUANTILES = (0.025, 0.975)
_BATCHES = 20  # of draws, whose spread gives the Monte Carlo error


class Risk(NamedTuple):
    """A row for each period, and one for each segment of each."""

    periods: "pd.DataFrame"
    contributions: "pd.DataFrame"


def _figures(
    draws: Float[np.ndarray, "*batches draws"], levels: Sequence[float]
) -> dict[str, np.ndarray]:
    ranked = np.sort(draws)
    rank = np.multiply(levels, ranked.shape[-1] - 1)  # `np.quantile` would order them again
    below, above = (ranked[..., near(rank).astype(int)] for near in (np.floor, np.ceil))
    quantiles = (below + (above - below) * (rank % 1)).T
    found = {
        "payout_sd": ranked.std(-1),
        "cvar_95": ranked[..., -tail_size(draws.shape[-1]) :].mean(-1),
    }
    return found | {f"q{level}": x for level, x in zip(levels, quantiles, strict=True)}


def _row(book: PeriodBook, totals: Totals, levels: Sequence[float]) -> dict[str, float]:
    """One period's figures."""
    shared, premium = totals.shared, book.exposure.premiums[1].sum()
    batches = _figures(shared[: len(shared) // _BATCHES * _BATCHES].reshape(_BATCHES, -1), levels)
    row = {"trips": book.exposure.trips, "paying": book.exposure.paying, "premium": premium}
    row |= _figures(shared, levels)
    row["book_cvar_95"] = row["cvar_95"] - premium
    row |= {f"{name}_se": x.std(ddof=1) / _BATCHES**0.5 for name, x in batches.items()}
    row |= {f"independent_{name}": x for name, x in _figures(totals.independent, levels).items()}
    return {name: np.asarray(x).item() for name, x in (row | {"paid": book.paid}).items()}


def _parts(book: PeriodBook, totals: Totals, noise: Noise) -> tuple[np.ndarray, ...]:
    """A period's segments, with the premium of each and its part of the CVaR."""
    by_cell = book.exposure.premiums, cvar_parts(book.exposure, totals, noise)
    (segments, premium), (_, tail) = (sum_by(x // book.span.slots, own) for x, own in by_cell)
    return segments, premium, tail


def distributions(
    book: Periods, by: Period, levels: Sequence[float], draws: int, seed: int
) -> list[Risk]:
    """The risk of each of a book's cases. Periods also have `Exposure.paying`, and `paid`."""
    import pandas as pd

    require(all(0 < q < 1 for q in levels), "quantile levels must lie between 0 and 1")
    require(400 <= draws <= 1_000_000, f"draws must be from 400 to 1,000,000, not {draws:,}")
    require(cases := book.books(by), "there are no trips")
    noise, ids = Noise.of(seed, book.span(by, 0).slots, draws), book.labels.ids

    def risk_of(by_day: dict[int, PeriodBook]) -> Risk:
        days, periods = zip(*sorted(by_day.items()), strict=True)

        def root_of(k: int) -> np.ndarray:
            span = periods[k].span
            return span.root(book.traffic, book.forecaster.news(periods[k].sold_at, span.end))

        def summary(k: int, totals: Totals) -> tuple[dict[str, Any], pd.DataFrame]:
            date, parts = {"period": np.datetime64(days[k], "D")}, pd.DataFrame()
            if book.segments:
                segments, premium, tail = _parts(periods[k], totals, noise)
                columns = {book.segments: ids.take(segments), "premium": premium, "cvar_95": tail}
                parts = to_frame(pa.table(columns).sort_by([("cvar_95", "descending")]))
                parts.insert(0, "period", date["period"])
            return date | _row(periods[k], totals, levels), parts

        given = [x.exposure for x in periods], root_of, noise, seed, summary
        found = draw_totals(*given, book.forecaster.hardware, with_parts=bool(book.segments))
        rows, parts = zip(*found, strict=True)
        return Risk(pd.DataFrame(rows), pd.concat(parts, ignore_index=True))

    return list(map(risk_of, cases))


def _profit(
    payouts: "pd.DataFrame", losses: "pd.DataFrame", levels: Sequence[float]
) -> dict[str, Any]:
    """Columns for the distribution of profit, from those of the payouts less the fees."""
    return {
        "sales": losses.paying,
        "fees": payouts.premium - losses.premium,
        "profit": -losses.premium,
        "profit_sd": losses.payout_sd,
        **{f"profit_q{level}": -losses[f"q{1 - level}"] for level in levels},
        "bad_profit": -losses.cvar_95,
        "bad_profit_se": losses.cvar_95_se,
    }


def _extent(parts: Iterable[Trips]) -> Span:
    """From the first trip's midnight to the last trip."""
    times = [milliseconds(x["start_time"]) for x in parts if "start_time" in x.columns and len(x)]
    first, last = min((x.min() for x in times), default=0), max((x.max() for x in times), default=0)
    return Span.between(first // DAY_MS * DAY_MS, last + 1)


def book_risk(
    source: Source,
    law: Law | None,
    terms: Terms,
    reading: ReadSettings,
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
    require(
        law is None or law.live,
        "this model has no traffic, and so none of the shocks that make most of a book's risk. "
        f"Refit it with {A_NEW_FIT}",
    )
    forecaster, extent = forecaster_for(law, hardware, history, terms.lead), None
    if by == "all":  # which begins with its first trip, wherever in the input that is
        source = source if files(source) else read_for(source, law, *reading[:2], "sell")
        quietly = ReadSettings(reading.options, reading.on_reject and (lambda rows: None))
        extent = _extent(read_parts(source, law, quietly, "sell"))
    book = Periods(forecaster, [by], extent, segments, [terms])
    for trips in read_parts(source, law, reading, "sell"):
        book.add(trips)
    if terms.band is None:  # under which payouts have either sign
        book.costs.check()
    if book.traffic is None:
        warn("a forecast table has no shared shocks, so its rides count as independent")
    warn_of_quotes(forecaster.tally)
    levels = tuple(map(float, quantiles))
    mirrored = {1 - x for x in levels} - {*levels} if len(book.books(by)) > 1 else set()
    (periods, contributions), *net = distributions(book, by, (*levels, *mirrored), draws, seed)
    profit = _profit(periods, net[0].periods, levels) if net else {}
    unasked = [x.format(q) for q in mirrored for x in ("q{}", "q{}_se", "independent_q{}")]
    return Risk(periods.drop(columns=["paying", "paid", *unasked]).assign(**profit), contributions)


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
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **terms: Any,
) -> "pd.DataFrame":
    """The distribution of a book's total payout in each period, as known when the period began.

    Args:
        trips: the book, as `read_trips` takes it. A `strike` column is the cap that was promised.
            Without one, strikes come from the terms and from the forecast at the period's start.
            Columns `fee`, `take_up` and `expected_payout`, as from `offer`, say who buys.
        law: a fitted model, or None for a forecast table.
        by: the period: "day", "week" (from Monday) or "all".
        quantiles: the probabilities at which to give the total payout.
        contributions: "origin", "destination" or "hour". The result is then a row for each such
            segment of each period, with its premium and its part of `cvar_95`. The parts add up to
            the whole.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        draws: how many outcomes of each period to simulate.
        seed: for the random draws.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one. The default is JAX's.
        precision: "float64" or "float32", for each ride. Sums and draws are always in float64.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **terms: `tariff`, `strike`, `slower` and the other terms of `price`.

    Returns:
        A row for each period: its `trips`, `premium` (the mean payout), `payout_sd`, quantiles, and
        `cvar_95`: the mean payout in the worst 5% of outcomes. `book_cvar_95` is that less the
        premium, as in `products.frontier`. Each other simulated figure also comes with its Monte
        Carlo error, as `…_se`, and as it would be if rides were independent, as `independent_…`.
        With offers, those are of the rides that are sold. It then adds the mean `sales`, `fees` and
        `profit`; the profit's SD and quantiles; and `bad_profit`, its mean in the worst 5%.

    Examples:
        >>> book = {"mean_s": [1200] * 100, "sd_s": [200] * 100, "distance_m": [15_000] * 100}
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # that forecasts alone share no shocks
        ...     risk(book, by="all")[["trips", "premium", "payout_sd"]].round()
           trips  premium  payout_sd
        0    100     41.0        6.0
    """
    contract_terms = Terms.checked(**terms)
    found = book_risk(
        trips,
        law,
        contract_terms,
        ReadSettings(contract_terms.reading(options), on_reject),
        History.of(history, options, on_reject, fares=not contract_terms.has_tariff),
        by=by,
        segments=contributions,
        quantiles=quantiles,
        draws=draws,
        seed=seed,
        hardware=Hardware(device, precision),
    )
    return found.contributions if contributions else found.periods
