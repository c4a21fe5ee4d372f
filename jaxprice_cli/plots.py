"""Figures of the library's tables. They use no global state, so they work without a display."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxprice.files import PathLike, atomic

if TYPE_CHECKING:
    import pandas as pd

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255")
"""Mostly Okabe and Ito's, which stay distinct to colour-blind readers."""


def panels(*labels: tuple[str, str], columns: int = 3) -> tuple[Figure, Sequence[Axes]]:
    """A figure with one panel for each pair of x and y labels."""
    columns = min(columns, len(labels))
    rows = -(-len(labels) // columns)
    figure = Figure((4.4 * columns, 3.3 * rows), layout="constrained")
    for index, (x, y) in enumerate(labels, 1):
        axes = figure.add_subplot(rows, columns, index, xlabel=x, ylabel=y)
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, figure.axes


def legend(axes: Axes, **options: Any) -> None:
    """A quiet legend whose labels are never read as mathematics."""
    for text in axes.legend(frameon=False, fontsize=9, **options).get_texts():
        text.set_parse_math(False)


def date_axis(axes: Axes) -> None:
    """A few short dates along the bottom."""
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def save(figure: Figure, path: PathLike) -> None:
    """Write a PNG, atomically."""
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=110, metadata={"Software": "jaxprice"})


def frontier(table: "pd.DataFrame", columns: int = 2) -> Figure:
    """`products.frontier`: the premium and the tail loss against the cap."""
    cap = "Cap ÷ expected fare"
    figure, (left, right) = panels(
        (cap, "Premium ÷ expected fare"),
        (cap, "Payout less premium, worst 5% of rides"),
        columns=columns,
    )
    left.plot(table.strike_ratio, table.premium_share, marker=".")
    left.yaxis.set_major_formatter(PercentFormatter(1))
    right.plot(table.strike_ratio, table.cvar_95, marker=".")
    right.set_ylim(0)
    return figure


def greeks(table: "pd.DataFrame", columns: int = 2) -> Figure:
    """`products.greeks_surface`: a colour for each ζ and a line style for each variance."""
    names = {
        "premium": "Premium",
        "d_strike": "∂ premium / ∂ strike",
        "d_zeta": "∂ premium / ∂ ζ",
        "d_variance": "∂ premium / ∂ variance (per s²)",
    }
    figure, axes = panels(*(("Cap ÷ expected fare", y) for y in names.values()), columns=columns)
    colours = dict(zip(np.unique(table.zeta), COLOURS * 10, strict=False))
    styles = dict(zip(np.unique(table.variance_factor), [":", "-", "--", "-."] * 10, strict=False))
    for (zeta, factor), rows in table.groupby(["zeta", "variance_factor"]):
        for panel, name in zip(axes, names, strict=True):
            panel.plot(rows.strike_ratio, rows[name], styles[factor], color=colours[zeta], lw=1.3)
    for zeta, colour in colours.items():
        axes[0].plot([], color=colour, label=f"ζ = {zeta:g}")
    for factor, style in styles.items():
        axes[0].plot([], style, color="grey", label=f"variance × {factor:g}")
    axes[-1].ticklabel_format(axis="y", scilimits=(-2, 2))
    legend(axes[0])
    return figure


def loss_ratios(axes: Axes, groups: "pd.DataFrame", labels: list[str]) -> None:
    """A backtest's breakdown on one panel: each group's loss ratio, with its interval."""
    axes.axhline(1, color="black", lw=0.6)
    for unfair, rows in groups.groupby("unfair"):
        colour, name = (COLOURS[1], "excludes 1") if unfair else (COLOURS[0], "95% interval")
        axes.vlines(rows.index, rows.loss_ratio_low, rows.loss_ratio_high, colour, lw=1.3)
        axes.plot(
            rows.index, rows.loss_ratio, "D" if unfair else "o", color=colour, ms=4, label=name
        )
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 40 else {}
    axes.set_xticks(groups.index, labels, parse_math=False, **slant)
    axes.margins(y=0.2)  # room for the legend
    legend(axes, ncols=2, loc="upper center")


def take_up(groups: "pd.DataFrame") -> Figure:
    """`DemandFit.groups`: the log's take-up with its 95% intervals, and the fit's."""
    names = {"fee": "Fee", "strike_ratio": "Cap ÷ expected fare"}
    names["fare_ratio"] = "Real fare ÷ expected fare"
    each = dict(list(groups.groupby("by", sort=False)))
    figure, axes = panels(*((names[by], "Take-up") for by in each))
    for panel, rows in zip(axes, each.values(), strict=True):
        error = 1.96 * np.sqrt(rows.logged * (1 - rows.logged) / rows.offers)
        panel.plot(rows["at"], rows.fitted, "_-", label="fitted")
        panel.errorbar(rows["at"], rows.logged, error, fmt="o", ms=3, color="black", label="logged")
        panel.yaxis.set_major_formatter(PercentFormatter(1, 0))
        panel.set_ylim(0, 1.15 * groups.logged.max())
    legend(axes[0])
    return figure


def exercise(axes: Axes, curves: "pd.DataFrame") -> None:
    """`Exercise.curves` on one panel: profit against utilisation."""
    axes.axhline(0, color="black", lw=0.6)
    quarters = curves[curves.foresight.isin([0, 0.25, 0.5, 0.75, 1])]
    for foresight, rows in quarters.groupby("foresight"):
        axes.plot(rows.utilisation, rows.profit, label=f"λ = {foresight:g}")
    axes.set(xlabel="Share of rides taken", ylabel="Profit per member")
    legend(axes)


def exposure(axes: Axes, table: "pd.DataFrame") -> None:
    """`products.long_ride_exposure` on one panel."""
    axes.plot(table.mean_km, table.flat_cap_cost, marker=".", label="flat cap")
    axes.plot(table.mean_km, table.fixed_discount_cost, marker=".", label="fixed discount")
    axes.set(xlabel="Members' mean ride (km)", ylabel="Expected cost per member", ylim=0)
    legend(axes)
