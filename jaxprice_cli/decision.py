"""The page for whoever decides: the offer, its profit, a bad day, and what a quote knew."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibrate import Profit
from jaxprice_cli import plots
from jaxprice_cli.display import records
from jaxprice_cli.pages import pictures, write_page

_MOST_DOTS = 3000


def _offers_and_days(profit: Profit, has_days: bool, columns: int) -> Figure:
    labels = [("Cap", "Fee"), *[("", "Profit, by day")] * has_days]
    figure, (left, *right) = plots.panels(*labels, columns=columns)
    made = np.flatnonzero(~np.isnan(profit.fee))
    made = made[:: 1 + len(made) // _MOST_DOTS]
    left.plot(profit.strike[made], profit.fee[made], ".", ms=3, alpha=0.3)
    if len(made):
        left.set_xlim(0, 1.1 * np.quantile(profit.strike[made], 0.99))
        left.set_ylim(0, 1.15 * np.quantile(profit.fee[made], 0.99) + 0.01)
    for axes in right:
        days = profit.by_day()
        axes.bar(days.day, days.profit, color=np.where(days.profit < 0, *plots.COLOURS[1::-1]))
        axes.axhline(0, color="black", lw=0.6)
        plots.date_axis(axes)
    return figure


def decision(profit: Profit) -> dict[str, Any]:
    """What `decision.html` shows."""
    figures = profit.summary()
    return figures | {
        "is_estimate": profit.steady is not None,
        "knew": profit.quotes_knew,
        "by_cap": records(profit.by_cap()),
        "picture": pictures(partial(_offers_and_days, profit, "bad_day" in figures)),
    }


def write_decision(profit: Profit, source: str, path: Path) -> None:
    """Write that page by itself."""
    write_page("page.html", path, title="offers", source=source, decision=decision(profit))
