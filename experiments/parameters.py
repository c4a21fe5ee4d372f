"""Study 3: μ, σ, ξ and η, pooled and by regime, by the paper's estimators and by ours."""

import numpy as np
import pandas as pd

import calibrate
from experiments.published import published_estimates
from experiments.setting import Results, Setting
from jaxprice import TimeBins
from jaxprice.tables import RUSH_HOURS
from jaxprice_cli import plots

REGIMES = ("pooled", "rush", "other")
PUBLISHED = {
    "edge_mean": (16.46, 17.34, 13.70),
    "edge_sd": (25.18, 26.91, 18.44),
    "correlation": (0.30, 0.31, 0.29),
    "variance_scale": (1.74, 2.04, 1.15),
}


def run(setting: Setting) -> Results:
    """Each estimate with its standard error."""
    trips = setting.trips
    bins = TimeBins({"rush": [span for spans in RUSH_HOURS.spans.values() for span in spans]})
    ours = (
        calibrate.fit(trips, "route", traffic=False).estimates
        | calibrate.fit(trips, "route", bins=bins, by_bin=True, traffic=False).estimates
    )
    rush, rows = bins.of(trips["start_time"]) == 0, []
    for index, (regime, group) in enumerate(zip(REGIMES, [rush | ~rush, rush, ~rush], strict=True)):
        for name, theirs in published_estimates(trips, RUSH_HOURS, group, setting.seed).items():
            own = ours.get(f"{name}[{regime}]" if index else name, (np.nan, np.nan))
            rows.append((name, regime, PUBLISHED.get(name, [np.nan] * 3)[index], *theirs, *own))
    columns = [
        "parameter",
        "regime",
        "published",
        "their_estimator",
        "their_estimator_se",
        "ours",
        "ours_se",
    ]
    table = pd.DataFrame(rows, columns=columns).sort_values("parameter", kind="stable")

    figure, panels = plots.panels(*(("", x) for x in ("μ (s)", "σ (s)", "ξ", "η")), columns=2)
    for axes, name in zip(panels, PUBLISHED, strict=True):
        own = table[table.parameter == name]
        for offset, column in enumerate(["published", "their_estimator", "ours"]):
            error = 2 * own.get(f"{column}_se", 0)
            axes.errorbar(
                np.arange(3) + 0.15 * (offset - 1),
                own[column],
                error,
                fmt="o",
                label=column.replace("_", " "),
            )
        axes.set_xticks(range(3), REGIMES)
    plots.legend(panels[0])
    return {"estimates": table, "comparison": figure}
