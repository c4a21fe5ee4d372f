"""The network over a law, and its feedback, against known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from numpy.testing import assert_allclose

import calibrate
import jaxprice
from calibrate.network import best_trust
from jaxprice import Mixture
from jaxprice.learning import Joint, reshaped

SECONDS = jaxprice.Tariff(0, 60, 0)


def mixtures(count):
    u = np.random.default_rng(0).uniform
    mean, width = u(300, 2000, (count, 1)), u(0.5, 2, (count, 1))
    means, sds = mean * (1 + width * [-0.05, 0.1, 0.5]), mean * width * [0.1, 0.15, 0.4]
    return Mixture(np.tile([0.7, 0.25, 0.05], (count, 1)), means, sds**2)


def loss_ratio(forecast, duration, ratio=1.0, chosen=slice(None)):
    strike = ratio * forecast.mean
    premium = jaxprice.mixture_premium(forecast, 0 * strike, strike, tariff=SECONDS)
    return np.maximum(np.asarray(duration) - strike, 0)[chosen].sum() / premium[chosen].sum()


def test_corrections_do_what_their_names_say(x64):
    before, random = mixtures(50), np.random.default_rng(0)
    assert_allclose(reshaped(Joint(before), {}).duration, before, rtol=1e-12)
    given = {"duration_level": np.full(50, np.log(1.2)), "duration_spread": np.full(50, 0.3)}
    after = reshaped(Joint(before), given).duration
    assert_allclose(after.mean, 1.2 * before.mean, rtol=1e-12)
    assert_allclose(after.variance, (1.2 * np.exp(0.3)) ** 2 * before.variance, rtol=1e-12)
    of_shape = ("tail", "tail_weight", "tail_width", "skew", "width_tilt", "separation", "contrast")
    given |= {name: random.normal(0, 0.3, 50) for name in of_shape}
    after = reshaped(Joint(before), given).duration
    assert_allclose(after.mean, 1.2 * before.mean, rtol=1e-12)
    assert_allclose(after.weights.sum(1), 1, rtol=1e-12)


@pytest.mark.parametrize(("least", "trust"), [(-0.3, 0), (0.1, 0.1), (0.62, 0.62), (1.4, 1)])
def test_the_best_trust_is_the_least_loss_within_bounds(least, trust):
    assert best_trust((np.linspace(0, 1, 5) - least) ** 2)[1] == pytest.approx(trust)


@pytest.mark.slow
def test_a_lasting_slowdown_is_kept_in_a_quote_made_a_month_ahead(live_law):
    trips = taxis(10_000, 100, seed=4, first=pd.Timestamp("2024-05-13 06:00"))
    law = jaxprice.update(live_law, trips.assign(duration_s=1.2 * trips.duration_s))
    later = taxis(2000, 7, first=pd.Timestamp("2024-09-21"))
    with pytest.warns(jaxprice.DataWarning, match="stale"):
        mean = jaxprice.forecast(later, law).mean
    assert mean.sum() / later.true_mean.sum() == pytest.approx(1.2, abs=0.03)


@pytest.mark.slow
def test_a_distance_far_too_short_for_its_zones_is_seen_through():
    random, trips = np.random.default_rng(0), taxis(16_000, 28)
    ends = random.integers(0, 40, (len(trips), 2))
    trips[["origin", "destination"]] = ends
    apart = np.linalg.norm(np.diff(random.uniform(0, 8000, (40, 2))[ends], axis=1)[:, 0], axis=1)
    metres = (1000 + apart) * random.lognormal(0, 0.15, len(trips))
    trips["duration_s"] = (metres / 6 * random.lognormal(0, 0.15, len(trips))).round()
    short = random.random(len(trips)) < 0.1
    trips["distance_m"] = metres * np.where(short, random.uniform(0.1, 0.4, len(trips)), 1)
    law, later = calibrate.fit(trips[:12_000], traffic=False).law, trips[12_000:]
    refined, plain = (jaxprice.forecast(later, x) for x in (law, replace(law, refinement=None)))
    seen = later.duration_s.to_numpy()
    assert refined.crps(seen).mean() < 0.97 * plain.crps(seen).mean()
    for chosen in (short[12_000:], ~short[12_000:]):
        assert loss_ratio(refined, seen, 1, chosen) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_rare_long_delays_in_one_zone_reach_its_tail(live_law):
    """They are beyond what the traffic clips its errors to."""
    trips = taxis(100_000, 100, seed=3, first=pd.Timestamp("2024-05-13 06:00"))
    jammed = (trips.origin == 0) & (np.random.default_rng(0).random(len(trips)) < 0.04)
    trips["duration_s"] *= np.where(jammed, 2.5, 1)
    found = jaxprice.forecast(trips, live_law, history=trips)
    zone, day = (trips.origin == 0).to_numpy(), np.arange(len(trips)) // 1000
    early, late = (
        [loss_ratio(found, trips.duration_s, ratio, zone & days) for ratio in (1, 1.3, 1.8)]
        for days in (day < 3, day >= 60)
    )
    assert (np.array(early) > [1.3, 3, 10]).all()
    assert (np.abs(np.log(late)) < np.log([1.12, 1.4, 2])).all()
    others = loss_ratio(found, trips.duration_s, 1, ~zone & (day >= 60))
    assert others == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_only_the_laws_that_want_it_get_a_network(law_of, taxi_trips):
    assert [bool(law_of(x).refinement) for x in ("route", "mixture", "distance")] == [0, 1, 1]
    plain = calibrate.fit(taxi_trips, refine=False, traffic=False).law
    assert plain.refinement is None
    assert_allclose(plain.coefficients, law_of("distance").coefficients)


def test_a_backtest_marks_the_groups_that_are_unfair(live_law):
    trips = taxis(12_000, 28, seed=5, first=pd.Timestamp("2024-05-13 06:00"))
    trips["origin"] = trips.origin.where(trips.index % 7 > 0, 2)  # which makes it the largest
    slow = trips.origin == 2
    trips["duration_s"] *= np.where(slow, 1.2, 1)
    result = calibrate.backtest(trips, replace(live_law, live=None))
    zones, deciles = result.by_zone(most=3), result.by_premium()
    assert (list(zones.origin[:1]), len(zones), zones.trips[0]) == (["2"], 3, slow.sum())
    assert zones.unfair[0]
    forecast = result.forecasts["distance"]
    assert zones.loss_ratio[0] == pytest.approx(loss_ratio(forecast, trips.duration_s, 1, slow))
    premium, payout = result.ledger("distance")[:2]
    dearest = premium > np.quantile(premium, 0.9)
    assert list(deciles.premium_decile) == list(range(1, 11))
    assert deciles.loss_ratio[9] == pytest.approx(payout[dearest].sum() / premium[dearest].sum())
    assert deciles.unfair.equals((deciles.loss_ratio_low > 1) | (deciles.loss_ratio_high < 1))


def test_a_few_trips_are_not_called_unfair(live_law):
    trips = taxis(300, 2, seed=6, first=pd.Timestamp("2024-05-13 06:00"))
    trips["origin"] = np.repeat([1, 2, 3], [270, 29, 1])
    trips["duration_s"] *= 2
    zones = calibrate.backtest(trips, replace(live_law, live=None)).by_zone()
    assert (zones.loss_ratio_low > 1).all()
    assert list(zones.unfair) == [True, False, False]
