"""Study 2: do the samplers reproduce held-out trips, as a population and one by one?"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxprice
from experiments.markov import fit_hidden_markov
from experiments.setting import Results, Setting, mean_and_error
from jaxprice.risk import covered, score_draws
from jaxprice.sampling import EdgeSampler, Matcher, draw_durations, similar_trips
from jaxprice_cli import plots

CORRELATION, COPIES = 0.31, 5  # as in the paper


def _draws(setting: Setting) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Durations `[trips, draws]` on the trips' own routes, and on similar ones."""
    (train, test), law, draws = setting.split, setting.laws["route"], 100 if setting.small else 1000
    kinds: Any = ("full", "second", "first", "none")
    samplers = {kind: EdgeSampler.of(law, kind, correlation=CORRELATION) for kind in kinds}
    own = {
        f"dependence: {kind}": draw_durations(test, law, x, draws, setting.seed)
        for kind, x in samplers.items()
    }
    for name in ("population", "mixture"):
        forecast = jaxprice.forecast(test, setting.laws[name])
        own[name] = np.asarray(forecast.sample(setting.key(0), draws), float).T
    own["hidden Markov"] = fit_hidden_markov(train, law.bins).sample(test, draws, setting.seed)

    similar = {}
    cases: Any = [*product(("normal", "t"), (0.05, 0.5, 0.95), [False]), ("t", 0.05, True)]
    for critical, significance, on_length in cases:
        matcher = Matcher.of(
            law, significance=significance, critical=critical, match_length=on_length
        )
        routes = similar_trips(setting.key(1), law, test, COPIES, matcher)
        durations = draw_durations(routes, law, samplers["full"], draws, setting.seed)
        name = f"similar: {critical}, {significance}" + ", length" * on_length
        similar[name] = durations[:, : draws // COPIES].reshape(len(test), -1)
    return own, similar


def run(setting: Setting) -> Results:
    """The paper's plot of mean times, and the coverage that it cannot show."""
    observed = setting.split[1]["duration_s"]
    labels = [("Trip duration (min)", "Share of trips")] * 2
    labels += [("Nominal coverage of a trip's interval", "Actual coverage")] * 2
    figure, axes = plots.panels(*labels, columns=2)
    figure.set_size_inches(11, 8)
    nominal, rows = np.linspace(0, 0.99, 34), []
    for column, group in enumerate(_draws(setting)):
        top, bottom = axes[column], axes[column + 2]
        top.ecdf(observed / 60, color="black", lw=2.5, label="observed")
        bottom.axline((0, 0), slope=1, color="black", lw=0.6)
        for (name, draws), colour in zip(group.items(), plots.COLOURS, strict=False):
            means, (crps, level) = draws.mean(1), score_draws(draws, observed)
            top.ecdf(means / 60, lw=1, label=name, color=colour)
            bottom.plot(nominal, [covered(level, share).mean() for share in nominal], color=colour)
            rows.append(
                {"sampler": name, "cdf_distance": stats.ks_2samp(means, observed).statistic}
                | {"median_ratio_to_observed": np.median(means / observed)}
                | mean_and_error("crps_s", crps)
                | mean_and_error("coverage_50", covered(level, 0.5))
                | mean_and_error("coverage_95", covered(level, 0.95))
            )
        top.set_xlim(0, np.quantile(observed, 0.995) / 60)
        plots.legend(top, loc="lower right")
    return {"samplers": pd.DataFrame(rows), "fidelity": figure}
