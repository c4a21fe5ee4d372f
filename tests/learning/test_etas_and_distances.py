"""Forecasts around an ETA, and the distance driven, each follow their own traffic."""

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import MONDAY, taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning

SPLIT = MONDAY + pd.Timedelta(days=14)
pytestmark = [
    pytest.mark.filterwarnings("ignore:the model knows ETAs"),
    pytest.mark.slow,  # a fit has two learners, each of two outcomes
]


def platform(days, first, seed, slow=1.0, longer=1.0):
    """Trips with detours, and with an ETA that sees the traffic."""
    trips, random = (
        taxis(300 * days, days, seed=seed, first=first),
        np.random.default_rng(seed + 50),
    )
    detour = longer * random.lognormal(0, 0.08, len(trips))
    eta = slow * trips.duration_s * random.lognormal(0, 0.1, len(trips))
    duration, driven = trips.duration_s * slow * detour, trips.distance_m * detour
    truth = trips.true_mean * slow * longer * np.exp(0.08**2 / 2)
    return trips.assign(duration_s=duration, driven_m=driven, eta_s=eta, true_mean=truth)


@pytest.fixture(scope="module")
def law():
    return calibrate.fit(platform(14, MONDAY, 0)).law


@pytest.fixture(scope="module")
def slowed():
    trips = platform(17, SPLIT, 1, slow=1.2)
    return trips[:4200], trips[4220:]


def with_etas(trips, share):
    kept = np.random.default_rng(0).random(len(trips)) < share
    return trips.assign(eta_s=trips.eta_s.where(kept)) if share else trips.drop(columns="eta_s")


@pytest.mark.parametrize("fed", [0, 0.3, 1])
@pytest.mark.parametrize("quoted", [0, 1])
def test_either_kind_of_trip_teaches_both(law, slowed, fed, quoted):
    feed, book = slowed
    found = jaxprice.forecast(with_etas(book, quoted), jaxprice.update(law, with_etas(feed, fed)))
    assert found.mean.sum() / book.true_mean.sum() == pytest.approx(1, abs=0.03)


def test_an_update_a_history_a_file_and_jit_agree(x64, law, slowed, tmp_path):
    feed, book = (with_etas(x, 0.5) for x in slowed)
    jaxprice.save_model(
        jaxprice.update(jaxprice.update(law, feed[:900]), feed[900:]), tmp_path / "m"
    )
    updated = jaxprice.load_model(tmp_path / "m")
    quotes = jaxprice.price(book, updated)
    assert_frame_equal(quotes, jaxprice.price(book, law, history=feed), rtol=1e-12)
    pure = jax.jit(jaxprice.price_arrays)(updated, jaxprice.encode(book, updated))
    assert_allclose(pure["premium"], quotes.premium, rtol=1e-9)


@pytest.mark.parametrize("unit", [60, 0.001])
def test_implausible_etas_are_reported_and_count_as_none(law, slowed, unit):
    wrong, none = (
        [f(x) for x in slowed]
        for f in (lambda x: x.assign(eta_s=x.eta_s / unit), lambda x: with_etas(x, 0))
    )
    with pytest.warns(DataWarning, match="4,200 ETAs are implausible"):
        updated = jaxprice.update(law, wrong[0])
    with pytest.warns(DataWarning, match="units={'eta_s': 'min'}"):
        quotes = jaxprice.price(wrong[1], updated)
    clean = jaxprice.update(law, none[0])
    assert_frame_equal(quotes, jaxprice.price(none[1], clean))
    assert_frame_equal(*(jaxprice.price(slowed[1], x) for x in (updated, clean)))


def test_a_model_that_knows_etas_says_when_it_has_none(law, slowed):
    for call in (jaxprice.update, lambda law, trips: jaxprice.price(trips, law)):
        with pytest.warns(DataWarning, match="knows ETAs, but these trips have none"):
            call(law, with_etas(slowed[0][:100], 0))


def test_following_a_steady_town_keeps_the_fare_fair(law):
    trips = with_etas(platform(40, SPLIT + pd.Timedelta(hours=2), 3), 0)
    result = calibrate.backtest(trips, law, live=True)
    for ratio, allowed in ((1, 0.04), (1.1, 0.08)):
        live = result.ledger("distance", ratio)
        assert live.payout.sum() / live.premium.sum() == pytest.approx(1, abs=allowed)


def test_longer_routes_are_followed(law):
    trips = platform(25, SPLIT, 2, longer=1.1)
    result = calibrate.backtest(trips, law, live=True)
    live, frozen = (result.ledger(name) for name in result.forecasts)
    assert live.payout[3000:].sum() / live.premium[3000:].sum() == pytest.approx(1, abs=0.08)
    assert frozen.payout.sum() > 2 * frozen.premium.sum()
    driven = jaxprice.forecast_distance(trips[-900:], law, history=trips)
    weights = jaxprice.forecast(trips[-900:], law, history=trips).weights
    assert (weights * driven.means).sum() == pytest.approx(trips.driven_m[-900:].sum(), rel=0.015)
    with pytest.raises(jaxprice.InputError, match="no driven_m column"):
        calibrate.backtest(trips[30:330].drop(columns="driven_m"), law)
