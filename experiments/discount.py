"""Study 5: a membership capped at 10% below each ride's expected fare."""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.setting import LAWS, Results, Setting, mean_and_error
from jaxprice import products
from jaxprice.kernel import QUEBEC
from jaxprice.pricing import Terms
from jaxprice.products import COUNTERFACTUAL
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """Margins per ride, and the fee for the paper's 40-ride rider."""
    rows = []
    for law in LAWS:
        rider = products.Rides.counterfactual(setting.split[1], setting.laws[law])
        for zeta in (0.0, 0.1):
            ledger = replace(setting.backtest, terms=Terms(strike_ratio=0.9, zeta=zeta)).ledger(law)
            profit = ledger.premium - ledger.payout
            fee = products.discount_membership(
                rider, 0.1, tariff=QUEBEC, zeta=zeta, **COUNTERFACTUAL
            ).premium
            rows.append(
                {"law": law, "zeta": zeta}
                | mean_and_error("profit_percent", 100 * profit / ledger.fare)
                | mean_and_error("average_profit", profit)
                | mean_and_error("premium_percent", 100 * ledger.premium / ledger.fare)
                | {"worst_loss": -profit.min(), "monthly_fee": float(fee)}
            )
    table = pd.DataFrame(rows)
    figure, panels = plots.panels(("", "Premium, % of fare"), ("", "Profit, % of fare"))
    for axes, name in zip(panels, ("premium_percent", "profit_percent"), strict=True):
        for offset, (zeta, own) in zip((-0.2, 0.2), table.groupby("zeta"), strict=True):
            axes.bar(
                np.arange(len(LAWS)) + offset,
                own[name],
                0.38,
                yerr=2 * own[f"{name}_se"],
                label=f"ζ = {zeta:g}",
            )
        axes.set_xticks(range(len(LAWS)), LAWS)
    plots.legend(panels[1])
    return {"per_ride": table, "margins": figure}
