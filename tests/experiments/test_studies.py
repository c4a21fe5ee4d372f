"""The paper's studies and their baselines."""

import numpy as np
import pandas as pd
import pytest

from experiments.__main__ import STUDIES, main
from experiments.markov import fit_hidden_markov
from experiments.published import published_estimates
from jaxprice.files.reader import load
from jaxprice.tables.bins import RUSH_HOURS


@pytest.mark.slow
def test_every_study_runs_on_the_synthetic_city(tmp_path):
    assert main(["all", "--small", "-o", str(tmp_path)]) == 0
    for study in STUDIES:
        assert {path.suffix for path in (tmp_path / study).iterdir()} == {".csv", ".png"}
    samplers = pd.read_csv(tmp_path / "fidelity/samplers.csv", index_col="sampler")
    assert samplers.coverage_95["dependence: full"] > samplers.coverage_95["dependence: none"]
    assert samplers.crps_s["mixture"] < samplers.crps_s["population"]
    assert set(pd.read_csv(tmp_path / "commuters/by_history.csv").data) == {"the synthetic city"}


def test_the_hidden_markov_baseline_recovers_its_own_truth():
    random, trips, edges = np.random.default_rng(0), 1500, 20
    free = np.zeros((trips, edges), bool)
    for step in range(edges):
        free[:, step] = random.random(trips) < (
            np.where(free[:, step - 1], 0.9, 0.3) if step else 0.6
        )
    log_speed = random.normal(np.where(free, 3.0, 1.5), 0.2) + random.normal(0, 0.1, (trips, 1))
    trip, edge = np.divmod(np.arange(trips * edges), edges)
    table = {
        "trip_id": trip,
        "edge_id": edge,
        "length_m": 0 * trip + 200,
        "duration_s": 200 / np.exp(log_speed.ravel()),
    }
    table = load(pd.DataFrame(table).assign(entry_time=pd.Timestamp("2024-04-02 12:00")), "fit")
    model = fit_hidden_markov(table, RUSH_HOURS)
    own = model.unit[1:edges, -1]
    assert model.mean[own].mean(0) == pytest.approx([1.5, 3.0], abs=0.02)
    assert model.transition[own, :, 1].mean(0) == pytest.approx([0.3, 0.9], abs=0.02)
    assert model.trip_sd == pytest.approx(0.1, abs=0.015)
    draws = model.sample(table.take(np.arange(1)), 20_000, 0)
    assert [draws.mean(), draws.std()] == pytest.approx(
        [table["duration_s"].mean(), table["duration_s"].std()], rel=0.05
    )


def test_the_papers_estimators_give_its_values_on_quebec(quebec):
    found = published_estimates(load(quebec, "fit"), RUSH_HOURS, np.ones(5000, bool))
    assert found["edge_sd"][0] == pytest.approx(quebec.duration_s.std(), rel=1e-4)
    assert found["correlation"][0] == pytest.approx(0.31, abs=0.005)
    assert found["profile_sd"][0] == pytest.approx(141, abs=3)
