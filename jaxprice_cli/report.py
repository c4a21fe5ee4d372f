"""A backtest as one self-contained HTML page."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calibrate import Backtest
from calibrate.holding_out import FROZEN
from calibrate.wording import Rates
from jaxprice import products
from jaxprice.compute import Hardware, run
from jaxprice.kernel import Meter, Tensor
from jaxprice.meters import Charges
from jaxprice.pricing import Forecaster
from jaxprice.risk import Ledger, ratio, slopes, slopes_by_group
from jaxprice.tables import period_of
from jaxprice.terms import Amount
from jaxprice_cli import plots
from jaxprice_cli.decision import decision
from jaxprice_cli.display import Records, cell
from jaxprice_cli.exploring import surface_terms
from jaxprice_cli.pages import pictures, write_page

_FAN_DAYS, _MOST_DOTS = 120, 5000
_SAMPLE = 50_000  # trips, for the frontier
_FEW_TRIPS = 0.02  # of those in a usual period
_COLUMNS = {  # a heading and a format
    "rate": ("Rate", ""),
    "applies_to": ("Applies to", ""),
    "outcome": ("Outcome", ""),
    "law": ("Law", ""),
    "strike_ratio": ("Cap ÷ expected fare", ".3f"),
    "time_bin": ("Time bin", ""),
    "by": ("By", ""),
    "periods": ("Periods", ","),
    "band_95": ("In the 95% band", ".0%"),
    "band_50": ("In the 50% band", ".0%"),
    "independent_95": ("In the 95% band of independent rides", ".0%"),
    "week": ("Week of", ""),
    "month": ("Month of", ""),
    "length_km": ("Length (km)", ""),
    "premium_decile": ("Decile of premium", ""),
    "origin": ("Pickup zone", ""),
    "feature": ("Feature", ""),
    "value": ("Value", ""),
    "trips": ("Trips", ","),
    "base": ("Base", ".2f"),
    "per_minute": ("Per minute", ".3f"),
    "per_km": ("Per km", ".3f"),
    "minimum": ("Minimum", ".2f"),
    "flat_fare": ("Flat fare", ".2f"),
    "chance": ("Its chance", ".0%"),
    "premium": ("Premiums", ",.0f"),
    "payout": ("Payouts", ",.0f"),
    "premium_over_fare": ("Premium ÷ fare", ".2%"),
    "loss_ratio": ("Loss ratio", ".2f"),
    "win_rate": ("Win rate", ".0%"),
    "average_profit": ("Average profit", ".3f"),
    "profit_factor": ("Profit factor", ".2f"),
    "worst_loss": ("Worst loss", ",.2f"),
    "cvar_95": ("Net loss on the worst 5% of rides", ",.2f"),
    "crps_s": ("CRPS (s)", ".1f"),
    "coverage_50": ("50% coverage", ".0%"),
    "coverage_95": ("95% coverage", ".0%"),
}


def _calibration(ledgers: dict[str, Ledger], ordinary: np.ndarray, columns: int) -> Figure:
    labels = (
        ("Forecast probability", "Share of trips that were quicker"),
        ("Mean premium, by decile", "Mean payout"),
    )
    figure, (left, right) = plots.panels(*labels, columns=columns)
    levels = np.linspace(0, 1, 41)
    for law, ledger in ledgers.items():
        left.plot(
            levels,
            np.sort(ledger.level[ordinary]).searchsorted(levels, "right") / ordinary.sum(),
            label=law,
        )
        deciles = np.array_split(np.argsort(ledger.premium), min(10, len(ledger.premium)))
        right.plot(*([x[rows].mean() for rows in deciles] for x in ledger[:2]), marker=".")
    for axes in (left, right):
        axes.axline((0, 0), slope=1, color="black", lw=0.6)
    plots.legend(left)
    return figure


def _fairness(tables: dict[str, Records], law: str, columns: int) -> Figure:
    """One law's loss ratios with their intervals, by premium and by zone or length."""
    second = ("by_zone", "origin") if "by_zone" in tables else ("by_length", "length_km")
    shown = dict([("by_premium", "premium_decile"), second])
    figure, panels = plots.panels(
        *((_COLUMNS[x][0], "Loss ratio") for x in shown.values()), columns=columns
    )
    for axes, (table, label) in zip(panels, shown.items(), strict=True):
        rows = pd.DataFrame([x for x in tables[table] if x["law"] == law])
        plots.loss_ratios(axes, rows, [cell(str(x))[:16] for x in rows[label]])
    return figure


def _profit(ledgers: dict[str, Ledger], order: np.ndarray, columns: int) -> Figure:
    labels = ("Profit on a ride", "Rides"), ("Rides, in order of pickup", "Cumulative profit")
    figure, (left, right) = plots.panels(*labels, columns=columns)
    profits = {law: ledger.premium - ledger.payout for law, ledger in ledgers.items()}
    bins = np.histogram_bin_edges(np.concatenate(list(profits.values())), 60).tolist()
    for law, profit in profits.items():
        left.hist(profit, bins, histtype="step", log=True, label=law, lw=1.3)
        right.plot(profit[order].cumsum())
    right.axhline(0, color="black", lw=0.6)
    right.locator_params(axis="x", nbins=4)
    plots.legend(left, loc="upper left")
    return figure


def _totals_by(periods: np.ndarray, *columns: Tensor) -> list[np.ndarray]:
    """The periods, and each column's totals in them, but for those of a few misdated trips."""
    firsts, group, counts = np.unique(periods, return_inverse=True, return_counts=True)
    shown = counts >= _FEW_TRIPS * np.median(counts[group])
    return [x[shown] for x in (firsts, *(np.bincount(group, x) for x in columns))]


def _over_time(result: Backtest, ledgers: dict[str, Ledger], best: str, columns: int) -> Figure:
    times, live = result.trips["start_time"], best.removesuffix(FROZEN)
    forecasts = (result.forecasts[law].mean for law in (live, live + FROZEN))
    by_trip = period_of(times, "day"), result.trips["duration_s"], *forecasts
    days, real, tracked, frozen = _totals_by(*(np.asarray(x)[result.ordinary] for x in by_trip))
    period = "week" if len(days) > 28 else "day"
    labels = ("", f"Loss ratio, by {period}"), ("", "Duration ÷ frozen forecast, by day")
    figure, (left, right) = plots.panels(*labels, columns=columns)
    for law, ledger in ledgers.items():
        firsts, *totals = _totals_by(period_of(times, period), ledger.payout, ledger.premium)
        left.plot(firsts, ratio(*totals), marker=".", label=law)
    right.plot(days, real / frozen, ".", color="grey", ms=4, label="real")
    right.plot(days, tracked / frozen, lw=1, label="tracked")
    for axes in (left, right):
        axes.axhline(1, color="black", lw=0.6)
        plots.date_axis(axes)
        plots.legend(axes)
    return figure


def _fan(days: pd.DataFrame, drivers: pd.DataFrame, columns: int) -> Figure:
    labels = (
        ("", "A day's payout"),
        ("Premium added by 1% slower", drivers.columns[0].replace("_", " ").capitalize()),
    )
    figure, (left, right) = plots.panels(*labels, columns=columns)
    for low, high, label, alpha in (
        ("q0.025", "q0.975", "95%", 0.2),
        ("q0.25", "q0.75", "50%", 0.45),
    ):
        left.fill_between(
            days.period,
            days[low],
            days[high],
            step="mid",
            color=plots.COLOURS[0],
            alpha=alpha,
            lw=0,
            label=label,
        )
    left.plot(days.period, days.paid, ".", color="black", ms=3, label="paid")
    plots.date_axis(left)
    left.set_ylim(0, 1.15 * left.get_ylim()[1])  # room for the legend
    plots.legend(left, ncols=3)
    top = drivers[:12][::-1]
    right.barh(range(len(top)), top.d_slower / 100)
    right.set_yticks(range(len(top)), [cell(str(x))[:24] for x in top.iloc[:, 0]], parse_math=False)
    return figure


def _meter(result: Backtest, meter: Meter, columns: int) -> Figure:
    """The fares charged beside the meter that each quote knew, with any surge divided out."""
    labels = ("The meter's mean fare", "Fare charged"), ("Pace (minutes a km)", "Fare for each km")
    figure, (left, right) = plots.panels(*labels, columns=columns)
    given = Charges.of(result.trips), replace(meter, fixed={})
    trips, meter = jax.tree.map(lambda x: x[result.ordinary], given)
    km, fare = trips.distance / 1000, trips.unsurged
    mean = np.maximum(meter.fare(*trips[:2]), trips.floor(meter) / trips.surge)
    some, pace = slice(None, None, 1 + len(km) // _MOST_DOTS), trips.duration / 60 / km
    left.plot(mean[some], fare[some], ".", ms=2, alpha=0.3, color="grey", rasterized=True)
    left.axline((0, 0), slope=1, lw=1)
    top = 1.2 * np.quantile(mean, 0.995)
    left.set(xlim=(0, top), ylim=(0, top))

    # Trips of a middling length, as the base fare would otherwise blur the bends.
    middling = np.flatnonzero((km >= np.quantile(km, 0.35)) & (km <= np.quantile(km, 0.65)))
    middling = middling[np.argsort(pace[middling])][: int(np.ceil(0.99 * len(middling)))]
    dots = middling[:: 1 + len(middling) // _MOST_DOTS]
    right.plot(pace[dots], (fare / km)[dots], ".", ms=2, alpha=0.3, color="grey", label="fares")
    groups = np.array_split(middling, min(30, len(middling)))
    x, charged, read = (
        [own[rows].mean() for rows in groups] for own in (pace, fare / km, mean / km)
    )
    right.plot(x, read, label="the meter")
    right.plot(x, charged, ".", label="mean fare")
    right.set_ylim(0, 1.4 * max(read))
    plots.legend(right, loc="lower right")
    return figure


def _rates(rates: Rates, trips: Charges, columns: int) -> Figure:
    """The busiest rates, numbered as in their table: each as a line, with its latest fares."""
    labels = ("Kilometres, in their usual time", "Fare"), ("Minutes, at the usual distance", "Fare")
    figure, (left, right) = plots.panels(*labels, columns=columns)
    meters, _, flats, *_ = rates.card
    known = trips.take((rates.row >= 0) & (trips.duration > 0) & (trips.distance > 0))
    metres, seconds = np.median(known.distance), np.median(known.duration)
    far = np.linspace(0, 1.2 * np.quantile(known.distance, 0.995), 200)
    length, time = np.log(known.distance / metres), np.log(known.duration / seconds)
    power = max(length @ time / (length @ length + 1e-9), 0)  # under 1, as long trips go faster
    usual = seconds * (far / metres) ** power
    long, top = np.linspace(0.4, 3, 200) * seconds, 0.0
    busiest = np.argsort([-x["trips"] for x in rates.rows], kind="stable")[: len(plots.COLOURS)]
    for k, colour in zip(sorted(busiest), plots.COLOURS, strict=False):
        own = trips.take(np.flatnonzero(rates.row == k)[-_MOST_DOTS // len(busiest) :])
        left.plot(own.distance / 1000, own.unsurged, ".", ms=2, alpha=0.25, color=colour)
        for axes, x, trip in (
            (left, far / 1000, (usual, far)),
            (right, long / 60, (long, metres)),
        ):
            if k < len(meters):
                fare, style = np.maximum(meters[k].reading(*trip), meters[k].minimum or 0), "-"
            else:
                fare, style = 0 * x + flats[k - len(meters)].mean, "--"
            axes.plot(x, fare, style, lw=1.2, color=colour, label=f"rate {k + 1}")
            top = max(top, fare.max())
    left.set(xlim=(0, far[-1] / 1000), ylim=(0, 1.1 * top))
    right.set_ylim(0)
    plots.legend(left, ncols=2, loc="upper left")
    return figure


def _table(rows: Records) -> dict[str, Any]:
    names = [name for name in _COLUMNS if name in rows[0]]
    names = [*names[: names.index("payout") + 1], "loss_ratio"] if "outcome" in names else names

    def text(row: dict[str, Any], name: str) -> str:
        shown = format(row[name], _COLUMNS[name][1]) if pd.notna(row[name]) else "–"
        return (
            f"{shown} ({row['loss_ratio_low']:.2f}–{row['loss_ratio_high']:.2f})"
            + " *" * row.get("unfair", False)
            if name == "loss_ratio"
            else shown
        )

    return {
        "head": [_COLUMNS[x][0] for x in names],
        "rows": [[text(row, x) for x in names] for row in rows],
    }


def write_report(result: Backtest, tables: dict[str, Records], source: str, path: Path) -> None:
    """Write the page. The law with the best CRPS gets the headline, the frontier and the Greeks."""
    best = min(tables["laws"], key=lambda row: row["crps_s"])
    ledgers = {law: result.ledger(law) for law in result.forecasts}
    chosen = np.sort(np.random.default_rng(result.seed).permutation(len(result.trips))[:_SAMPLE])
    whole, some = (
        (result.forecasts[best["law"]], result.distances[best["law"]]),
        result.trips.take(chosen),
    )
    book = jax.tree.map(lambda x: x[chosen], whole)
    terms, own = result.terms, result.terms.on_table(some, book[1])
    lead: Amount = some.columns.get("lead_s", terms.lead)
    frontier = products.frontier(*book, lead=lead, seed=result.seed, **own)
    surface = products.greeks_surface(*book, **surface_terms(own, terms))
    figures = {
        "calibration": partial(_calibration, ledgers, result.ordinary),
        "fairness": partial(_fairness, tables, best["law"]),
        "profit": partial(_profit, ledgers, np.argsort(result.trips["start_time"])),
        "frontier": partial(plots.frontier, frontier),
        "greeks": partial(plots.greeks, surface),
    }
    learned = best["law"] in result.meters and not terms.has_tariff
    if result.fare and best["law"] in result.meters:
        figures["meter"] = partial(_meter, result, result.meters[best["law"]])
    if result.rates and (result.rates.row >= 0).any():
        figures["rates"] = partial(_rates, result.rates, Charges.of(result.trips))
        tables = tables | {"rates": [{"rate": k} | x for k, x in enumerate(tables["rates"], 1)]}
    if "by_week" in tables:
        figures["time"] = partial(_over_time, result, ledgers, best["law"])
        name = best["law"].removesuffix(FROZEN)
        days = pd.DataFrame(
            [
                x
                for x in tables["book"]
                if (x["law"], x["by"], x["strike_ratio"]) == (name, "day", 1)
            ]
        )
        law, days = result.live[name], days[-_FAN_DAYS:]
        latest = result.trips["start_time"] >= days.period.to_numpy()[0]
        trips, forecasts = (
            result.trips.take(latest),
            (result.forecasts[name], result.distances[name]),
        )
        given = *jax.tree.map(lambda x: x[latest], forecasts), terms.for_trips(trips)
        sloped = trips, run(slopes, given)
        drivers = slopes_by_group([sloped], Forecaster(law, Hardware()), law.finest_group)
        figures["book"] = partial(_fan, days, drivers)
    has_fees = "fee" in result.trips.columns
    write_page(
        "report.html",
        path,
        title="backtest",
        decision=decision(result.profit(best["law"])) if has_fees else None,
        source=source,
        result=result,
        terms=terms,
        tariff=own["tariff"],
        best=best,
        learned=learned,
        sampled=len(some),
        set_aside=cell(result.set_aside),
        tables={
            name: _table(rows) for name, rows in tables.items() if name not in ("book", "offers")
        },
        figures={name: pictures(draw) for name, draw in figures.items()},
    )
