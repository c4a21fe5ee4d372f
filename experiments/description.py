"""Study 1: trips by hour of the week, and the distributions over (edge, bin) states."""

from typing import Any

import numpy as np
import pandas as pd

import calibrate
from calibrate.edges import ENOUGH
from experiments.setting import Results, Setting
from jaxprice.tables import DAYS, RUSH_HOURS, week_clock
from jaxprice_cli import plots


def run(setting: Setting) -> Results:
    """Tables and plots."""
    trips = setting.trips
    known: Any = calibrate.fit(trips, "population", traffic=False).law.statistics
    start = trips["start_time"]
    every_hour = np.arange(
        start.min().astype("M8[D]"), start.max().astype("M8[D]") + 1, dtype="M8[h]"
    )
    counts, weeks = (
        np.bincount(week_clock(x) // 3_600_000, minlength=168) for x in (start, every_hour)
    )
    hourly = pd.DataFrame(
        {"hour_of_week": np.arange(168), "trips_per_hour": counts / weeks.clip(1)}
    )
    by_hour, (axes,) = plots.panels(("", "Trips an hour"))
    by_hour.set_figwidth(9)
    axes.bar(hourly.hour_of_week + 0.5, hourly.trips_per_hour, 1)
    axes.set_xticks(np.arange(0, 168, 24), [day.title() for day in DAYS], ha="left")

    seen = known.count > 0
    visits, often = known.count[seen], known.count >= ENOUGH
    ranked = np.sort(visits)[::-1]
    histograms = {
        "Edges in a trip": (trips["edge_count"], None),
        "A state's mean log seconds": (known.log_mean[:-1][seen], visits),
        "A state's SD of log seconds": (known.log_sd[:-1][often], known.count[often]),
        "Trip duration (min)": (trips["duration_s"] / 60, None),
        "Trip distance (km)": (trips["distance_m"] / 1000, None),
    }
    states, (first, *others) = plots.panels(
        ("State, by rank", "Share of visits"), *((x, "Density") for x in histograms)
    )
    first.loglog(np.arange(1, len(ranked) + 1), ranked / ranked.sum())
    for axes, (values, weights) in zip(others, histograms.values(), strict=True):
        axes.hist(values, 50, weights=weights, density=True)

    shares = np.bincount(RUSH_HOURS.of(start), minlength=3) / len(trips)
    facts = {
        "trips": len(trips),
        "edges": len(known.length),
        "states": len(visits),
        "share_of_states_seen_once": (visits == 1).mean(),
        "share_of_visits_in_busiest_tenth": ranked[: len(ranked) // 10].sum() / ranked.sum(),
        **{f"share_{name}": share for name, share in zip(RUSH_HOURS.names, shares, strict=True)},
    }
    for name, values in [
        ("minutes", trips["duration_s"] / 60),
        ("km", trips["distance_m"] / 1000),
        ("edge_metres", known.length),
    ]:
        facts |= {
            f"{name}_median": np.median(values),
            f"{name}_mean": values.mean(),
            f"{name}_max": values.max(),
        }
    summary = pd.DataFrame({"figure": list(facts), "value": list(facts.values())})
    return {"summary": summary, "hourly": hourly, "by_hour": by_hour, "states": states}
