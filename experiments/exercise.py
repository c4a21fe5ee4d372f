"""Study 7: members who use the cap on their dearest rides."""

from itertools import product

import pandas as pd

from experiments.members import HISTORIES, members
from experiments.setting import Results, Setting
from jaxprice import products
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """At the longest history that each city can supply."""
    results: Results = {}
    tables: dict[str, list[pd.DataFrame]] = {"loss_ratios": [], "break_even": [], "thresholds": []}
    for city, routes in product(setting.cities, ("similar", "own")):
        cases = next(filter(None, (members(city, h, routes) for h in reversed(HISTORIES))), [])
        if not cases:
            continue
        cases = sorted(cases, key=lambda case: -case.labels["cap"])
        figure, panels = plots.panels(*[("", "")] * len(cases))
        figure.suptitle(
            "{pairs} commuters with {history} past trips, on {routes} routes, from {data}".format(
                **cases[0].labels
            )
        )
        for axes, (labels, premium, months) in zip(panels, cases, strict=True):
            found = products.selective_exercise(setting.key(7), months, premium)
            curves = found.curves()
            own = (
                curves[curves.utilisation.round(6).isin([0.8, 1])],
                found.break_even(),
                found.threshold(),
            )
            for parts, table in zip(tables.values(), own, strict=True):
                parts.append(table.assign(**labels)[[*labels, *table]])
            plots.exercise(axes, curves)
            axes.set_title("{law}, cap at {cap:g}".format(**labels))
        results[f"{'data' if city is setting else 'synthetic'}_{routes}"] = figure
    return results | {name: pd.concat(parts) for name, parts in tables.items()}
