"""Neither a lost column, nor one bad record, nor a broken export changes what a model quotes."""

import json

import numpy as np
import pandas as pd
import pytest
from made_up import metered
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError, ReadOptions, Tariff

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(quietest hours|is stale)")]
WEEK, BOOK = metered(21, 7, seed=1), metered(29, 2, seed=2)


@pytest.fixture(scope="module")
def law():
    return calibrate.fit(
        metered(0, 21, seed=0), fare="charged", features=["vehicle", "snow_cm"]
    ).law


def premium_after(law, feed, book=BOOK):
    return jaxprice.price(book, jaxprice.update(law, feed)).premium.sum()


def loss_ratio(trips, quotes):
    return (trips.charged.values - quotes.strike).clip(0).sum() / quotes.premium.sum()


def on_day(trips, day):
    """Which trips ended on this day of April."""
    return (trips.start_time + pd.to_timedelta(trips.duration_s, "s")).dt.day == day


@pytest.mark.parametrize("column", ["surge", "origin", "destination", "driven_m", "charged"])
def test_a_feed_without_a_learned_column_is_refused_by_name(law, column):
    with pytest.raises(InputError, match=f"has no .*{column}.*blank throughout"):
        jaxprice.update(law, WEEK.drop(columns=column))


def test_a_table_without_its_surge_needs_one_for_all_trips(law):
    plain = BOOK.drop(columns="surge")
    for command in (jaxprice.price, jaxprice.risk, jaxprice.sensitivity):
        with pytest.raises(InputError, match=r"no surge column.*surge=1"):
            command(plain, law)
    with pytest.raises(InputError, match="no surge column"):
        jaxprice.price_arrays(law, jaxprice.encode(plain, law))
    assert_frame_equal(
        jaxprice.price(plain, law, surge=1), jaxprice.price(plain.assign(surge=1), law)
    )


def test_a_quote_needs_no_outcome_and_a_column_may_be_called_blank(law):
    asked = BOOK.drop(columns=["duration_s", "driven_m", "charged"])
    assert_frame_equal(jaxprice.price(asked, law), jaxprice.price(BOOK, law))
    for column in ("origin", "snow_cm"):
        options = ReadOptions(columns={column: ""})
        assert_frame_equal(
            jaxprice.price(asked.drop(columns=column), law, options=options),
            jaxprice.price(asked.assign(**{column: np.nan}), law),
        )


@pytest.mark.filterwarnings("ignore:.*the fit did not see")
@pytest.mark.parametrize(
    "hidden", [{"vehicle": None}, {"vehicle": "bus"}, {"snow_cm": np.nan}, {"origin": np.nan}]
)
def test_what_is_unknown_is_priced_fairly_on_average(law, hidden):
    book = pd.concat([metered(22, 5, seed=seed) for seed in range(10, 20)], ignore_index=True)
    informed, blind = (jaxprice.price(x, law) for x in (book, book.assign(**hidden)))
    assert loss_ratio(book, blind) == pytest.approx(loss_ratio(book, informed), abs=0.08)
    assert blind.expected_fare.sum() == pytest.approx(informed.expected_fare.sum(), rel=0.01)


def test_a_number_far_outside_the_fit_counts_as_blank(law):
    coded, blank = (jaxprice.price(BOOK.assign(snow_cm=x), law) for x in (9999, np.nan))
    assert_frame_equal(coded, blank)


@pytest.mark.parametrize(
    "record",
    [
        {"distance_m": 0.1},
        {"distance_m": 900},
        {"distance_m": 1e8},
        {"duration_s": 9000},
        {"driven_m": 30_000},
        {"surge": 500},
        {"surge": 0.01},
        {"charged": 70},
        {"charged": 1e6},
    ],
    ids=str,
)
def test_one_bad_record_does_not_move_a_model(law, record):
    spoilt = WEEK.copy()
    spoilt.loc[1500, list(record)] = list(record.values())
    assert premium_after(law, spoilt) == pytest.approx(premium_after(law, WEEK), rel=0.015)


@pytest.mark.parametrize("seconds", [1500, 36_000])
def test_one_stuck_edge_does_not_move_a_model(seconds):
    city = jaxprice.synthetic_trips(3000, size=12, days=16)
    day = city.groupby("trip_id").entry_time.transform("min").dt.day
    law, feed = calibrate.fit(city[day <= 10]).law, city[day.between(11, 14)].reset_index(drop=True)
    stuck = feed.assign(duration_s=feed.duration_s.mask(feed.index == 5000, seconds))
    right = premium_after(law, feed, city[day == 16])
    assert premium_after(law, stuck, city[day == 16]) == pytest.approx(right, rel=0.02)


BROKEN = {
    "placeholders": lambda x: x.assign(charged=15.0),
    "fares on the wrong rows": lambda x: x.assign(charged=np.roll(x.charged, 1)),
    "fares in cents": lambda x: x.assign(charged=100 * x.charged),
    "kilometres": lambda x: x.assign(driven_m=x.driven_m / 1000),
}


@pytest.mark.filterwarnings("ignore:.*typical speed")
@pytest.mark.parametrize("broken", BROKEN.values(), ids=BROKEN)
def test_a_broken_feed_is_refused_and_a_broken_day_passed_over(law, broken):
    with pytest.raises(InputError, match=r"most of its .* cannot be right"):
        jaxprice.update(law, broken(WEEK))
    bad = on_day(WEEK, 27)
    feed = pd.concat([WEEK[~bad], broken(WEEK[bad])]).sort_index()
    with pytest.warns(DataWarning, match="2024-04-27 were passed over"):
        replayed = jaxprice.price(BOOK, law, history=feed)
    assert replayed.premium.sum() == pytest.approx(premium_after(law, WEEK), rel=0.04)


def test_only_a_tariff_that_changed_is_called_new(law, cli):
    jaxprice.save_model(law, "model")

    def new_tariff_on(feed):
        feed.to_parquet("feed.parquet")
        summary = json.loads(cli("update", "model", "feed.parquet", "-o", "new", "--json").stdout)
        return summary.get("new_tariff_on")

    noise = np.random.default_rng(0).normal(0, 0.3, len(WEEK)) * on_day(WEEK, 25)
    assert new_tariff_on(WEEK.assign(charged=WEEK.charged + noise)) is None
    assert new_tariff_on(metered(21, 7, seed=1, rise=1.2)) == "2024-04-22"


def test_an_old_ride_gets_the_tariff_of_its_day(law):
    later = jaxprice.update(law, pd.concat([WEEK, metered(28, 7, seed=3, rise=1.25)]))
    for old in (metered(23, 2, seed=4), metered(31, 2, seed=5, rise=1.25)):
        quoted = jaxprice.price(old, later).expected_fare
        assert quoted.sum() == pytest.approx(old.charged.sum(), rel=0.03)


def test_a_backtest_by_a_tariff_needs_no_fares_and_agrees_with_price(law):
    terms = {"tariff": Tariff(2.5, 0.5, 1.0), "strike_ratio": 1.05}
    later = WEEK[WEEK.start_time > pd.Timestamp(float(law.live.time), unit="ms")]
    for week in (later, later.drop(columns="charged")):
        result = calibrate.backtest(week, law, live=True, **terms)
        quotes = jaxprice.price(week, law, history=week, **terms)
        assert_allclose(result.ledger(law.name).premium, quotes.premium, rtol=1e-9)


def test_a_backtest_settles_every_sale(law):
    sold = WEEK.copy()
    sold.loc[100:119, "charged"] *= 6
    sold.loc[200:209, "duration_s"] = 86_000
    sold.loc[300:304, "charged"] = np.nan
    refunds = sold.loc[400:402].assign(charged=lambda x: -x.charged)
    result = calibrate.backtest(pd.concat([sold, refunds]), law, live=True)
    assert result.set_aside == {"no fare": 5, "a refund": 3, "reversed by a refund": 3}

    settled = sold.charged.notna() & ~sold.index.isin(refunds.index)
    quotes = jaxprice.price(sold, law, history=sold)
    expected = loss_ratio(sold[settled], quotes[settled])
    assert result.summary().loss_ratio[0] == pytest.approx(expected, rel=1e-3)
    table = result.by_outcome().query("law == @law.name").set_index("outcome")
    assert table.trips.to_dict() == {
        "ordinary": settled.sum() - 30,
        "odd": 30,
        "odd: over 3 h": 10,
        "odd: over 4 times the meter": 20,
    }
    dear = (sold.charged - quotes.strike)[100:120].sum()
    assert table.payout["odd: over 4 times the meter"] == pytest.approx(dear, rel=1e-3)
