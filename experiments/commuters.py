"""Study 6: commuter memberships by history size, with breakage."""

from itertools import product

import numpy as np
import pandas as pd

from experiments.members import HISTORIES, count, members
from experiments.setting import Results, Setting, mean_and_error
from jaxprice import products
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """Rows with too few pairs give only their count."""
    rows, curves, returns = [], [], {}
    for city, routes, history in product(
        setting.cities, ("similar", "own"), HISTORIES[:: 3 if setting.small else 1]
    ):
        if not (cases := members(city, history, routes)):
            rows.append(
                {
                    "data": city.name,
                    "routes": routes,
                    "history": history,
                    "pairs": count(city, history),
                }
            )
        for labels, premium, months in cases:
            fares, profit = months.fare.sum(1), premium - months.payout.sum(1)
            rows.append(
                labels
                | mean_and_error("profit_percent", 100 * profit / fares)
                | mean_and_error("average_profit", profit)
                | {
                    "worst_loss": -profit.min(),
                    "win_rate": (profit > 0).mean(),
                    "premium_percent": (100 * premium / fares).mean(),
                }
            )
            curve = products.selective_exercise(setting.key(6), months, premium, [0]).curves()
            curves.append(curve.assign(**labels))
            if (city, routes, history) == (setting, "similar", HISTORIES[0]):
                returns[labels["law"], labels["cap"]] = 100 * profit / fares, curve

    use = ("Share of rides taken", "Profit per member")
    figure, (spread, *by_cap) = plots.panels(("Member's profit, % of fares", ""), use, use)
    figure.suptitle(f"Commuters with {HISTORIES[0]} past trips, from {setting.name}")
    if returns:
        spread.boxplot(
            [x for x, _ in returns.values()],
            orientation="horizontal",
            tick_labels=[f"{law}, {cap:g}" for law, cap in returns],
        )
    for (law, cap), (_, curve) in returns.items():
        axes = by_cap[int(cap < 1)]
        axes.plot(curve.utilisation, curve.profit, label=law)
        axes.axhline(0, color="black", lw=0.6)
        axes.set_title(f"Cap at {cap:g} × expected fare")
        plots.legend(axes)
    breakage = pd.concat(curves) if curves else pd.DataFrame({"utilisation": np.zeros(0)})
    return {"by_history": pd.DataFrame(rows), "breakage": breakage, "profit": figure}
