"""Study 4: sensitivity to the strike, premium against time and distance, and the profit profile."""

from typing import Any

import numpy as np

from experiments.setting import LAWS, Results, Setting
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """Settled on real held-out durations."""
    result = setting.backtest
    ledgers = {law: result.ledger(law) for law in LAWS}
    labels = (
        ("Expected duration (min)", "Premium"),
        ("Distance (km)", "Premium"),
        ("Route law's premium", "Other laws' premium"),
    )
    premiums, (by_time, by_distance, between) = plots.panels(*labels)
    dots: dict[str, Any] = {"s": 4, "alpha": 0.4, "lw": 0}
    for (law, ledger), colour in zip(ledgers.items(), plots.COLOURS, strict=False):
        by_time.scatter(
            result.forecasts[law].mean / 60, ledger.premium, label=law, color=colour, **dots
        )
        by_distance.scatter(result.trips["distance_m"] / 1000, ledger.premium, color=colour, **dots)
        if law != "route":
            between.scatter(ledgers["route"].premium, ledger.premium, color=colour, **dots)
    between.axline((1, 1), (2, 2), color="black", lw=0.6)
    for axes in (by_time, by_distance, between):
        axes.set(xscale="log", yscale="log")
    plots.legend(by_time, markerscale=3)

    profile, panels = plots.panels(*[("Fare ÷ cap", "Profit, % of cap")] * len(LAWS))
    fares = np.linspace(0.6, 1.6, 101)
    for axes, (law, ledger) in zip(panels, ledgers.items(), strict=True):
        axes.scatter(
            ledger.fare / ledger.strike,
            100 * (ledger.premium - ledger.payout) / ledger.strike,
            **dots,
        )
        typical = np.median(ledger.premium / ledger.strike)
        axes.plot(
            fares,
            100 * (typical - (fares - 1).clip(0)),
            color="black",
            lw=1,
            label="at the median premium",
        )
        axes.set(title=law, xlim=(0.6, 1.6), ylim=(-60, 20))
    plots.legend(panels[0], loc="lower left")
    return {"by_strike": result.by_strike(), "premiums": premiums, "profit_profile": profile}
