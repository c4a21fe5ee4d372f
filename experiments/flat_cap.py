"""Study 8: a flat cap against a fixed discount, as members shift toward long rides."""

import pandas as pd

from experiments.setting import LAWS, Results, Setting
from jaxprice import products
from jaxprice.kernel import QUEBEC
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """The argument of the paper's discussion: 40 rides, capped at the mean expected fare."""
    figure, panels = plots.panels(*[("", "")] * len(LAWS))
    tables = []
    for axes, law in zip(panels, LAWS, strict=True):
        rides = products.Rides.of(setting.split[1], setting.laws[law])
        cap = float(rides.average(QUEBEC.fare(rides.law.mean, rides.metres)))
        table = products.long_ride_exposure(rides, cap, count=40, tariff=QUEBEC)
        plots.exposure(axes, table)
        axes.set_title(law)
        tables.append(table.assign(law=law, cap=cap))
    return {"exposure": pd.concat(tables), "costs": figure}
