"""Quotes from two places and a time, in a made-up city whose truth is known."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import CENTRE, MONDAY, TARIFF, unplanned
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from calibrate import training
from jaxprice import DataWarning, InputError, ReadOptions, Tariff, products
from jaxprice.tables import COORDINATES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(quietest hours|is stale)")]
PAIR, LINEAR = ["origin", "destination"], Tariff(*TARIFF)
LATER = MONDAY + pd.Timedelta(days=21, hours=3)
PAST, BOOK = unplanned(12_000, 21), unplanned(30_000, 6, seed=1, first=LATER)
BRIDGE = [0, 42]


def by_zones(trips):
    return trips.drop(columns=list(COORDINATES))


def asked(trips):
    return trips.drop(columns=["duration_s", "driven_m", "charged"])


def loss_ratio(trips, quotes, chosen=slice(None)):
    paid = (trips.charged.to_numpy() - quotes.strike.to_numpy()).clip(0)
    return paid[chosen].sum() / quotes.premium.to_numpy()[chosen].sum()


def is_between(trips, pairs):
    return pd.MultiIndex.from_frame(trips[PAIR]).isin(pairs)


@pytest.fixture(scope="module")
def law():
    past = PAST[~is_between(PAST, [BRIDGE, BRIDGE[::-1]])]
    return calibrate.fit(by_zones(past), fare="charged").law


@pytest.fixture(scope="module")
def quotes(law):
    return jaxprice.price(asked(BOOK), law, fare_quantiles=[0.05, 0.95])


def test_quotes_are_fair_on_usual_rare_and_new_pairs(law, quotes):
    assert law.name == "pickup"
    seen = PAST.groupby(PAIR).size()
    seen = seen.add(seen.swaplevel().rename_axis(PAIR), fill_value=0)
    trips = BOOK[PAIR].join(seen.rename("trips"), on=PAIR).trips.fillna(0).to_numpy()
    assert loss_ratio(BOOK, quotes) == pytest.approx(1, abs=0.05)
    for chosen in (trips == 0, (trips > 0) & (trips < 4), BOOK.origin == BOOK.destination):
        assert chosen.sum() > 200
        assert loss_ratio(BOOK, quotes, chosen) == pytest.approx(1, abs=0.2)
    assert quotes.distance_m.sum() == pytest.approx(BOOK.driven_m.sum(), rel=0.01)
    assert np.corrcoef(quotes.distance_m[trips == 0], BOOK.driven_m[trips == 0])[0, 1] > 0.8


def test_the_range_shown_to_a_rider_holds_as_often_as_it_says(quotes):
    assert (BOOK.charged < quotes["q0.05_fare"]).mean() == pytest.approx(0.05, abs=0.015)
    assert (BOOK.charged > quotes["q0.95_fare"]).mean() == pytest.approx(0.05, abs=0.015)


def test_a_quote_reads_no_outcome_and_a_tariff_gives_what_its_meter_does(law, quotes):
    assert_frame_equal(jaxprice.price(BOOK, law), quotes.iloc[:, :-2])
    assert_allclose(jaxprice.price(BOOK, law, tariff=LINEAR).premium, quotes.premium, 0.02)


@pytest.mark.parametrize("ends", [["destination"], PAIR])
def test_a_blank_end_is_priced_higher_and_fairly(law, quotes, ends):
    blind = jaxprice.price(asked(BOOK).assign(**dict.fromkeys(ends)), law)
    assert blind.premium.sum() > 2 * quotes.premium.sum()
    assert loss_ratio(BOOK, blind) == pytest.approx(1, abs=0.07 * len(ends))


def test_a_zone_that_was_never_seen_is_priced_as_widely_as_a_blank(law):
    some = asked(BOOK)[:100]
    with pytest.warns(DataWarning, match="zones"):
        new = jaxprice.price(some.assign(destination=99), law)
    blank = jaxprice.price(some.assign(destination=None), law)
    assert new.premium.sum() == pytest.approx(blank.premium.sum(), rel=0.35)


def test_updates_learn_a_new_pair_that_is_far_longer_than_its_zones_suggest(law):
    feed = unplanned(8000, 14, seed=2, first=LATER, bridge=1.6)
    pool = unplanned(400_000, 14, seed=3, first=LATER, bridge=1.6)
    pool = pool[is_between(pool, [BRIDGE, BRIDGE[::-1]])]
    extra = pool.sample(140, replace=True, random_state=0).assign(
        start_time=LATER + pd.to_timedelta(np.arange(140) * 8600, "s")
    )
    updated = jaxprice.update(law, by_zones(pd.concat([feed, extra])))
    ahead = asked(pool).assign(start_time=LATER + pd.Timedelta(days=15))
    before, after = (jaxprice.price(ahead, x).distance_m.mean() for x in (law, updated))
    assert before < 0.8 * extra.driven_m.mean()
    assert after == pytest.approx(extra.driven_m.mean(), rel=0.08)


@pytest.mark.parametrize("wrong", [lambda x: x * 3.28, lambda x: x.to_numpy()[::-1]])
def test_a_feed_whose_distances_are_in_feet_or_on_the_wrong_rows_is_refused(law, wrong):
    feed = by_zones(BOOK[::10])
    with pytest.raises(InputError, match="do not follow their places"):
        jaxprice.update(
            law,
            feed.assign(driven_m=wrong(feed.driven_m)),
            options=ReadOptions(columns={"fare": ""}),
        )


def test_a_file_an_update_a_history_and_jit_agree(x64, law, tmp_path):
    feed, book = by_zones(BOOK[:15_000:5]), asked(BOOK[15_500:16_000])
    jaxprice.save_model(jaxprice.update(law, feed), tmp_path / "model")
    updated = jaxprice.load_model(tmp_path / "model")
    quotes = jaxprice.price(book, updated)
    assert_frame_equal(quotes, jaxprice.price(book, law, history=feed), rtol=1e-9)
    pure = jax.jit(jaxprice.price_arrays)(updated, jaxprice.encode(book, updated))
    assert_allclose(pure["premium"], quotes.premium, rtol=1e-9)


def test_greeks_and_solved_strikes_are_those_of_the_quotes(law):
    book = asked(BOOK[:200])
    quotes = jaxprice.price(book, law, greeks=True)
    moved = jaxprice.price(book.assign(strike=quotes.strike.to_numpy() + 1e-6), law)
    assert_allclose((moved.premium - quotes.premium) / 1e-6, quotes.d_strike, 1e-4)
    both = jaxprice.forecast(book, law), jaxprice.forecast_distance(book, law)
    strikes = products.strike_for(*both, premium=0.1).value
    assert_allclose(jaxprice.price(book.assign(strike=np.asarray(strikes)), law).premium, 0.1, 1e-4)


def test_every_command_runs_with_no_distance(cli, law, quotes):
    jaxprice.save_model(law, "model")
    by_zones(BOOK[:3000]).to_csv("trips.csv", index=False)

    def run(*words):
        return json.loads(cli(*words, "--json").stdout)

    given, premium = ("trips.csv", "-m", "model"), quotes.premium[:3000].mean()
    assert run("price", *given, "-o", "q.csv")["mean_premium"] == pytest.approx(premium)
    cli("simulate", *given, "--draws", 200, "-o", "s.csv")
    assert pd.read_csv("s.csv").premium.mean() == pytest.approx(premium, rel=0.02)
    cli("risk", *given, "--by", "all", "-o", "r.csv")
    assert pd.read_csv("r.csv").premium[0] / 3000 == pytest.approx(premium, rel=0.02)
    assert run("sensitivity", *given, "-o", "d.csv")["d_longer"] > 0
    assert run("backtest", *given, "--live")["quotes_knew"] == "its time and its zones"
    ride = "--at", BOOK.start_time[0].isoformat(), "--origin", BOOK.origin[0]
    one = run("quote", "scheduled", "-m", "model", *ride, "--destination", BOOK.destination[0])
    assert one["premium"] == pytest.approx(quotes.premium[0], rel=0.02)


def test_coordinates_say_more_than_zones_do(quotes):
    names = dict(zip(COORDINATES, ("pick_lat", "pick_lng", "drop_lat", "drop_lng"), strict=True))
    past, book = (x.drop(columns=PAIR).rename(columns=names) for x in (PAST, BOOK))
    law = calibrate.fit(past).law
    found = jaxprice.price(asked(book), law, tariff=LINEAR)
    assert found.premium.sum() < 0.6 * quotes.premium.sum()
    assert loss_ratio(BOOK, found) == pytest.approx(1, abs=0.06)
    swapped = asked(book[:1]).assign(pick_lat=CENTRE[1], pick_lng=CENTRE[0])
    with pytest.raises(InputError, match=r"row 1, column 'pick_lat'.*swapped"):
        jaxprice.price(swapped, law)


def test_fares_alone_stand_for_distances():
    law = calibrate.fit(by_zones(PAST).drop(columns="driven_m"), fare="charged").law
    book = by_zones(BOOK).drop(columns="driven_m")
    found = jaxprice.price(book, law, history=book)
    assert loss_ratio(BOOK, found) == pytest.approx(1, abs=0.05)
    with pytest.raises(InputError, match="only by its own meter"):
        jaxprice.price(book, law, tariff=LINEAR)


@pytest.mark.filterwarnings("ignore:the model knows ETAs")
def test_one_model_is_fair_with_a_plan_an_eta_or_neither():
    def estimated(trips, share):
        random, count = np.random.default_rng(5), len(trips)
        plan = trips.driven_m * random.lognormal(0, 0.05, count)
        has_plan, has_eta = random.random((2, count)) < np.array(share)[:, None]
        return by_zones(trips).assign(
            distance_m=plan.where(has_plan), eta_s=trips.true_eta.where(has_eta)
        )

    law, premiums = calibrate.fit(estimated(PAST, [0.5, 0.5])).law, []
    for share in ([0, 0], [1, 0], [0, 1], [1, 1]):
        found = jaxprice.price(asked(estimated(BOOK, share)), law, tariff=LINEAR)
        assert loss_ratio(BOOK, found) == pytest.approx(1, abs=0.12)
        premiums.append(found.premium.mean())
    assert max(premiums[1:]) < 0.6 * premiums[0]


def test_what_is_known_of_pairs_uses_every_trip_of_a_sampled_fit(monkeypatch):
    whole = calibrate.fit(by_zones(PAST), traffic=False).law
    monkeypatch.setattr(training, "MOST_TRIPS_HELD", 3000)
    monkeypatch.setattr(training, "_CHUNK_ROWS", 2500)
    sampled = calibrate.fit(by_zones(PAST), traffic=False)
    assert (sampled.trips, sampled.law.gazetteer) == (3000, whole.gazetteer)
    assert_allclose(sampled.law.atlas.pairs, whole.atlas.pairs, atol=0.01)
