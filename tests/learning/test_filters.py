"""The city's filter and the cells', against Gaussian conditioning written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprice.learning import TICK_HOURS, CellFilter, Dynamics, cells, city

pytestmark = pytest.mark.usefixtures("x64")


def test_the_citys_filter_is_gaussian_conditioning():
    hours, sd = np.array([1.0, 5, 50, 900]), np.array([0.03, 0.02, 0.02, 0.05])
    dynamics = Dynamics(hours, sd, np.array(1.0))
    wait, weight = np.array([0.0, 0.5, 3, 0.1, 20]), np.array([50.0, 200, 10, 400, 90])
    level, belief = np.array([0.05, -0.02, 0.1, 0.03, 0.04]), city.stationary(dynamics)
    for k in range(5):
        belief = city.predict(dynamics, belief, wait[k])
        belief = city.condition_on(belief, level[k] - belief.mean.sum(), weight[k])[0]
    prior = np.exp(-np.abs(wait.cumsum()[:, None] - wait.cumsum())[..., None] / hours) @ sd**2
    gain = np.linalg.solve(prior + np.diag(1 / weight + 0.003**2), prior[-1])
    assert_allclose(belief.mean.sum(), gain @ level, rtol=1e-10)
    assert_allclose(belief.covariance.sum(), prior[-1, -1] - gain @ prior[-1], rtol=1e-10)


def conditioned(model, belief, rows, error, weight, shared_sd=0.0):
    in_cell = np.stack([np.bincount(row, weight)[row] for row in rows])[..., None]
    errors = cells.Errors(error[:, None], weight[:, None])
    shared = np.array([shared_sd**2])
    return cells.condition_on(belief, model.variance, rows, errors, in_cell, shared)[0]


@pytest.mark.parametrize("shared_sd", [0.0, 0.03])
@pytest.mark.parametrize("rows", [[[0, 0, 1, 2, 2, 2]], [[0], [2], [3]]], ids=["cross", "trip"])
def test_one_cross_or_one_trip_is_gaussian_conditioning(rows, shared_sd):
    rows, random = np.array(rows), np.random.default_rng(0)
    model = CellFilter(np.array([1.0, 8]), {"level": np.tile([0.05, 0.02], (len(rows), 1))})
    error, weight = random.normal(0, 0.1, rows.shape[1]), random.uniform(20, 200, rows.shape[1])
    found = conditioned(model, model.initial(4), rows, error, weight, shared_sd)

    design = np.eye(4)[rows].sum(0).repeat(2, 1)
    prior = np.tile([0.05**2, 0.02**2], 4)
    gain = np.linalg.solve(
        design * prior @ design.T + shared_sd**2 + np.diag(1 / weight), design * prior
    )
    assert_allclose(found.mean.ravel(), error @ gain, atol=1e-14)
    assert_allclose(found.explained.ravel(), (gain * design * prior).sum(0), atol=1e-14)


def test_a_cell_reverts_between_its_trips():
    model, row = CellFilter(np.array([2.0]), {"level": np.array([[0.05]])}), np.zeros((1, 1), int)
    hours, level, belief = np.array([0.0, 1, 4]), np.array([0.1, -0.05, 0.08]), model.initial(1)
    for hour, seen in zip(hours, level, strict=True):
        belief = cells.predict(model, belief, np.array(hour / TICK_HOURS))
        belief = conditioned(model, belief, row, seen - belief.mean.ravel(), np.array([300.0]))
    prior = 0.05**2 * np.exp(-np.abs(hours[:, None] - hours) / 2)
    assert_allclose(
        belief.mean.ravel(), prior[-1] @ np.linalg.solve(prior + np.eye(3) / 300, level)
    )


def test_many_crosses_together_do_not_overshoot():
    model = CellFilter(np.array([1.0]), {"level": np.full((10, 1), 0.3)})
    rows = np.arange(10)[:, None].repeat(500, 1)
    found = conditioned(model, model.initial(10), rows, np.full(500, 0.1), np.full(500, 50.0))
    assert 0.099 < found.mean.sum() < 0.1
