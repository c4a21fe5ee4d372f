"""A day's step is a pure function, and repeating it keeps prices fair."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from numpy.testing import assert_allclose, assert_array_less
from scipy.special import ndtr

import jaxprice
from jaxprice.learning import DAY_TICKS, PLAIN, Learner, Replay
from jaxprice.learning.replay import day_of
from jaxprice.learning.step import step

AFTER_THE_FIT = pd.Timestamp("2024-05-13 06:00")


def loss_ratios(trips, law, history=None):
    """At the mean duration and 1 and 2 SDs above it, by the truth's own expected payouts."""
    forecast, truth = jaxprice.forecast(trips, law, history=history), trips.true_mean.to_numpy()
    strike = np.outer([1, 1.15, 1.3], forecast.mean)
    above = np.log(truth / strike) / 0.15
    payout = truth * ndtr(above + 0.075) - strike * ndtr(above - 0.075)
    premium = jaxprice.mixture_premium(forecast, 0, strike, tariff=jaxprice.Tariff(0, 60, 0))
    return payout.sum(1) / premium.sum(1)


@pytest.mark.slow
def test_a_scan_of_steps_gives_what_an_update_does(live_law, x64):
    live = live_law.live
    (parameters, closed, latest), trips = live.learners[PLAIN], live.pending.unpadded()
    ended = trips.tick // DAY_TICKS
    each = (trips.take(ended == day) for day in np.unique(ended)[:-1])
    days = jax.tree.map(lambda *x: np.stack(x), *(day_of(x, PLAIN, live.places) for x in each))
    assert len(days.size) >= 7
    found = jax.lax.scan(lambda state, day: step(parameters, state, day), closed, days)[0]
    jax.tree.map(lambda x, both: assert_allclose(x, both[0], 1e-6, 1e-9), found, latest)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model is stale")
@pytest.mark.parametrize("channel", ["duration_level", "duration_spread", "tail"])
def test_feedback_mends_a_wrong_correction(live_law, channel, x64):
    parameters, closed, _ = live_law.live.learners[PLAIN]
    mean = np.array(closed.lasting.mean)
    wrong = {"duration_level": -0.1, "duration_spread": -0.3, "tail": 2.0}[channel]
    mean[0, 0, parameters.lasting.channels.index(channel)] += wrong
    learner = Learner.at(parameters, closed._replace(lasting=closed.lasting._replace(mean=mean)))
    harmed = replace(live_law.live, learners={PLAIN: learner})
    trips = taxis(30_000, 30, seed=7, first=AFTER_THE_FIT)
    assert np.abs(np.log(loss_ratios(trips[:2000], replace(live_law, live=harmed)))).max() > 0.3
    law = replace(live_law, live=Replay(harmed).caught_up().live)
    assert_array_less(np.abs(loss_ratios(trips[20_000:], law, trips) - 1), [0.05, 0.1, 0.2])


@pytest.mark.slow
def test_a_town_that_never_changes_stays_fair_and_its_corrections_small(live_law):
    trips = taxis(60_000, 200, seed=8, shocks=0.06, first=AFTER_THE_FIT)
    found = loss_ratios(trips[30_000:], live_law, trips)
    assert_array_less(np.abs(found - 1), [0.04, 0.07, 0.15])
    lasting = jaxprice.update(live_law, trips).live.learners[PLAIN].closed.lasting
    assert np.abs(lasting.mean).max() < 1.5  # of which 3 is the bound
