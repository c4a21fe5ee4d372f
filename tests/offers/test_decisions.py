"""Fitting a demand, choosing offers and judging them, against a market's known truth."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import riders
from scipy.special import ndtr, ndtri

import calibrate
import jaxprice
from jaxprice import DataWarning, InputError

DOLLARS = jaxprice.Tariff(0, 60, 0)
BOOK = riders.rides(1500, 1)


@pytest.fixture(scope="module")
def log():
    return riders.log(20_000)


@pytest.fixture(scope="module")
def fitted(log):
    return calibrate.fit_demand(log, features="kind", tariff=DOLLARS)


@pytest.fixture(scope="module")
def offers(fitted):
    return jaxprice.offer(BOOK, fitted.demand)


def true_profit(offers, trips=BOOK):
    return riders.profit(trips, offers.strike, offers.fee).mean()


def test_offers_earn_nearly_the_most_and_what_they_claim(offers, fitted):
    trips = BOOK[:200]
    caps = (trips.mean_s + x * trips.sd_s for x in np.linspace(-0.5, 1.5, 9))
    each = [riders.profit(trips, x, fee) for x in caps for fee in np.geomspace(0.5, 4.4, 30)]
    assert true_profit(offers[:200], trips) > 0.96 * np.max(each, 0).mean()
    assert offers.expected_profit.mean() == pytest.approx(true_profit(offers), rel=0.08)
    assert fitted.demand.check.profit_low < true_profit(offers) < fitted.demand.check.profit_high
    position = (offers.strike - BOOK.mean_s) / BOOK.sd_s
    assert position.between(-0.55, 1.55).all()
    assert offers.fee.between(np.exp(-1.5), np.exp(1.5)).all()


def test_the_figures_hold_the_true_ones(fitted, log):
    sold, dearer, looser = (
        riders.truth(log, cap * log.strike, fee * log.fee)[0]
        for cap, fee in ((1, 1), (1, 1.001), (1.01, 1))
    )
    scored = (
        riders.SCORES
        * riders.WEIGHTS
        @ riders.take_up(log, log.strike, log.fee, riders.SCORES[:, None])
    )
    density = np.exp(-0.5 * ndtri(sold.clip(1e-9)) ** 2) / np.sqrt(2 * np.pi)
    true = {
        "take_up_per_fee": ((dearer - sold) / (0.001 * log.fee)).mean(),
        "fee_elasticity": (dearer.sum() / sold.sum() - 1) / 0.001,
        "cap_elasticity": (looser.sum() / sold.sum() - 1) / 0.01,
        "foresight": scored.sum() / density.sum(),
    }
    for name, (estimate, low, high) in fitted.figures.iterrows():
        assert abs(estimate - true[name]) < high - low < 0.25 * abs(true[name]), name
    np.testing.assert_allclose(fitted.groups.fitted, fitted.groups.logged, atol=0.035)


def test_limits_hold_and_cost_little(fitted, offers):
    def book(**limits):
        found = jaxprice.offer(BOOK, fitted.demand, **limits)
        return found, found.expected_payout.sum() / (found.fee * found.take_up).sum()

    free = book()[1]
    found, loss_ratio = book(max_loss_ratio=free - 0.08, min_take_up=0.35, fee_step=0.25, max_fee=2)
    assert free - 0.085 < loss_ratio <= free - 0.08
    assert found.take_up.mean() >= 0.35
    assert set(found.fee.dropna()) <= set(np.arange(1, 9) / 4)
    assert 0.7 < true_profit(found) / true_profit(offers) < 1
    assert book(min_take_up=0.6)[0].take_up.mean() == pytest.approx(0.601, abs=0.001)


@pytest.mark.slow
def test_a_limit_on_the_cvar_holds_for_simulated_riders():
    demand, random = calibrate.stated_demand(0.4, -1.5, 0), np.random.default_rng(0)
    fares = random.normal(BOOK.mean_s, BOOK.sd_s, (400, len(BOOK)))
    luck = random.random(fares.shape)

    def cvar(**limit):
        found = jaxprice.offer(BOOK, demand, tariff=DOLLARS, max_payout=3, **limit).fillna(0)
        losses = (fares - found.strike.values).clip(0, 3) - found.fee.values
        return np.sort(losses * (luck < found.take_up.values), None)[-fares.size // 20 :].mean()

    limit = 0.6 * cvar()
    assert cvar(cvar_limit=limit) == pytest.approx(limit, 0.02)


@pytest.mark.parametrize(
    ("limit", "others"),
    [
        ({"min_take_up": 0.99}, {}),
        ({"max_loss_ratio": 0.001}, {}),
        ({"min_take_up": 0.6}, {"max_loss_ratio": 0.3}),
        ({"min_take_up": 0.6}, {"max_loss_ratio": 0.1}),
        pytest.param({"cvar_limit": 0}, {}, marks=pytest.mark.slow),
        pytest.param({"min_take_up": 0.6}, {"cvar_limit": 0.3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_limit_that_cannot_be_met_is_refused_with_the_nearest_that_can(fitted, limit, others):
    with pytest.raises(InputError, match=f"meet `{next(iter(limit))}`.* The nearest") as refusal:
        jaxprice.offer(BOOK[:300], fitted.demand, **limit, **others)
    limits = others | dict.fromkeys(limit, float(str(refusal.value).split()[-1]))
    found = jaxprice.offer(BOOK[:300], fitted.demand, **limits)
    assert found.take_up.mean() > limits.get("min_take_up", 0)
    loss_ratio = found.expected_payout.sum() / (found.fee * found.take_up).sum()
    assert loss_ratio <= limits.get("max_loss_ratio", np.inf)


def test_fees_beyond_the_log_are_refused(fitted):
    with pytest.raises(InputError, match="covers only fees from"):
        jaxprice.offer(BOOK, fitted.demand, min_fee=50)


@pytest.mark.slow
def test_a_segment_gets_one_offer(fitted, offers):
    found = jaxprice.offer(BOOK, fitted.demand, segment_by="kind")
    made = found.assign(ratio=(found.strike / BOOK.mean_s).round(9)).dropna()
    each = made.groupby(BOOK.kind)[["fee", "ratio"]]
    assert (each.nunique() == 1).all(axis=None)
    assert each.first().fee.work > each.first().fee.leisure
    assert 0.85 < true_profit(found) / true_profit(offers) < 1


def test_rides_unlike_the_logs_get_no_offer_and_new_values_a_warning(fitted):
    odd = BOOK[:3].assign(mean_s=[900, 15, 15], sd_s=[2, 2, 0], kind=["work", "wrok", "work"])
    with pytest.warns(
        DataWarning, match="1 trips have a value of 'kind' that the log did not have"
    ):
        found = jaxprice.offer(odd, fitted.demand)
    assert found.fee.isna().tolist() == [True, False, True]
    assert found.take_up[0] == found.expected_profit[0] == 0


@pytest.mark.slow
def test_cover_that_is_worth_less_than_any_logged_is_not_sold(fitted):
    assert jaxprice.offer(BOOK, fitted.demand, max_payout=0.001).fee.isna().all()
    assert jaxprice.offer(BOOK, fitted.demand, max_payout=3).fee.notna().all()


def test_a_log_corrects_a_wrong_demand(log):
    wrong = calibrate.stated_demand(0.6, -1.2, 0.0)
    true = true_profit(jaxprice.offer(BOOK, wrong, tariff=DOLLARS))
    found = calibrate.evaluate_offers(log, wrong, tariff=DOLLARS).summary()
    assert found["profit_low"] < true < found["profit_high"] < 0.75 * found["claimed_profit"]
    with pytest.raises(InputError, match="has no offers like 100%"):
        calibrate.evaluate_offers(log, wrong, tariff=DOLLARS, strike_ratio=0.5)


def test_fees_that_follow_a_rule_are_refused(log):
    fee = (1.5 * riders.premium(log, log.strike) + np.where(log.kind == "work", 0.9, 0.3)).clip(0.5)
    with pytest.raises(InputError, match=r"vary by only .* Run a test.*explore"):
        calibrate.fit_demand(riders.settled(log, log.strike, fee), features="kind", tariff=DOLLARS)


@pytest.mark.slow
def test_a_logged_jitter_gives_the_slope_whatever_the_seller_knew(fitted):
    trips = riders.rides(20_000, 2)
    tried = jaxprice.offer(trips, fitted.demand, explore=0.15)
    pd.testing.assert_frame_equal(
        jaxprice.offer(trips.assign(trip_id=trips.index)[::-7], fitted.demand, explore=0.15),
        tried[::-7].reset_index(drop=True),
    )
    assert tried.fee_jitter.std() == pytest.approx(0.15, abs=0.005)
    sold, dearer = (riders.truth(trips, tried.strike, x * tried.fee)[0].sum() for x in (1, 1.001))
    log = riders.settled(trips, tried.strike, tried.fee, 2)
    untold, told = (
        calibrate.fit_demand(x, tariff=DOLLARS).figures.estimate.fee_elasticity
        for x in (log, log.assign(fee_jitter=tried.fee_jitter))
    )
    assert told == pytest.approx((dearer / sold - 1) / 0.001, rel=0.15)
    assert untold > 0.8 * told  # as the keener riders were charged more


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(bought=x.bought * 2), r"row \d+, column 'bought'.*is not 1 or 0"),
        (lambda x: x.assign(fee=-x.fee), r"row 1, column 'fee'.*is negative"),
        (lambda x: x.assign(fee=x.fee.where(~x.bought)), r"column 'fee'.*is missing"),
        (lambda x: x.assign(fare=x.fare.where(x.bought)), "lacks the fares of 0% .* 100% of the o"),
        (lambda x: x.assign(fare=100 * x.fare), "typically .* times those expected"),
        (lambda x: x[x.bought], "0 offers turned down"),
        (lambda x: x.drop(columns="fare"), "has no fares"),
    ],
)
def test_a_log_that_would_mislead_is_refused(log, change, message):
    with pytest.raises(InputError, match=message):
        calibrate.fit_demand(change(log[:500]), tariff=DOLLARS)


def test_the_commands_remember_a_logs_columns_and_keep_to_their_own_files(cli, log, offers):
    typed = log.assign(bought=log.bought.map({True: "Yes", False: "no"}))
    typed.rename(columns={"fare": "charged", "bought": "Sold", "kind": "Type"}).to_csv("log.csv")
    BOOK.rename(columns={"kind": "Type"}).to_csv("book.csv", index=False)
    flags = [
        "--fare",
        "charged",
        "--column",
        "bought=Sold",
        "--feature",
        "Type",
        "--tariff",
        "0,60,0",
    ]
    assert (
        "not a jaxprice demand" in cli("demand", "log.csv", *flags, "-o", "book.csv", code=2).output
    )
    told = json.loads(cli("demand", "log.csv", *flags, "-o", "demand", "--json").stdout)
    assert told["take_up_per_fee"] < 0
    assert Path("demand.png").read_bytes().startswith(b"\x89PNG")

    cli("offer", "book.csv", "-d", "demand", "-o", "offers.csv", "--chunk-rows", 400)
    assert pd.read_csv("offers.csv").expected_profit.mean() == pytest.approx(
        offers.expected_profit.mean(), 0.01
    )
    Path("log.csv").rename("<b>.csv")
    judged = json.loads(
        cli("evaluate", "<b>.csv", "-d", "demand", "--report", "a.html", "--json").stdout
    )
    assert judged["profit"] == pytest.approx(told["best_offers_on_its_log"]["profit"])
    page = Path("a.html").read_text()
    assert "These offers make money" in page
    assert "&lt;b&gt;.csv" in page

    text = Path("demand").read_text()
    for damaged in (text[:-9], re.sub(r'"curve.powers": \[', r"\g<0>1.0, ", text), "[]"):
        Path("demand").write_text(damaged)
        assert "is damaged" in cli("offer", "book.csv", "-d", "demand", code=2).output


def test_stated_beliefs_give_a_range_and_the_foresight_that_breaks_even(cli):
    BOOK.to_csv("book.csv", index=False)
    beliefs = [
        "--tariff",
        "0,60,0",
        "--take-up",
        "0.3",
        "--elasticity",
        "2.5",
        "--markup",
        "1.5",
        "--foresight",
    ]
    told = json.loads(cli("demand", "book.csv", *beliefs, 0.1, "-o", "demand", "--json").stdout)
    offers = jaxprice.offer(BOOK, jaxprice.load_demand("demand"))
    assert offers.expected_profit.mean() == pytest.approx(told["claimed_profit"])
    assert all(x["profit"] >= x["profit_if_unchanged"] - 1e-3 for x in told["what_if"])
    keener = calibrate.stated_demand(0.3, 2.5, told["break_even_foresight"], 1.5)
    found = jaxprice.offer_arrays(
        None, jaxprice.encode(BOOK), keener, fee=offers.fee, tariff=DOLLARS
    )
    assert abs(found["expected_profit"].mean()) < 0.02 * told["claimed_profit"]


@pytest.mark.slow
def test_a_plain_price_test_gives_its_slope():
    random = np.random.default_rng(0)
    group = random.integers(0, 2, 20_000)
    fee = 4 + 4 * group + random.uniform(-2, 2, len(group))
    bought = random.random(len(fee)) < 0.3 + 0.2 * group - 0.03 * fee
    test = {"fee": fee, "bought": bought, "group": group}
    _, low, high = calibrate.fit_demand(test, features="group").figures.loc["take_up_per_fee"]
    assert -0.04 < low < -0.03 < high < -0.02


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 400])
def test_risk_gives_the_profit_of_simulated_riders(count):
    trips, draws = BOOK[:count], 2_000_000 // count
    trips = trips.assign(strike=trips.mean_s, fee=2.5 * riders.premium(trips, trips.mean_s))
    take_up, payout = riders.truth(trips, trips.strike, trips.fee)
    many = trips.loc[np.tile(trips.index, draws)]
    sales = riders.settled(many, many.strike, many.fee)
    paid = (sales.bought * (sales.fare - sales.strike).clip(0)).to_numpy().reshape(draws, -1).sum(1)
    profit = np.sort((sales.bought * sales.fee).to_numpy().reshape(draws, -1).sum(1) - paid)
    book = trips.assign(take_up=take_up, expected_payout=payout)
    with pytest.warns(DataWarning, match="count as independent"):
        found = jaxprice.risk(book, by="all", tariff=DOLLARS, quantiles=[0.1]).iloc[0]
    assert found.sales == pytest.approx(take_up.sum())
    assert found.premium == pytest.approx(payout.sum())
    assert found.profit == pytest.approx(riders.profit(trips, trips.strike, trips.fee).sum())
    assert found.profit_sd == pytest.approx(profit.std(), rel=0.05)
    assert found.bad_profit == pytest.approx(profit[: draws // 20].mean(), abs=0.3 * profit.std())
    assert found["profit_q0.1"] == pytest.approx(profit[draws // 10], abs=0.3 * profit.std())


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"band": 0.1}, {"slower": 0.05}], ids=str)
def test_risk_takes_offers_under_a_band_or_a_slower_day(terms):
    trips, width = BOOK[:400], terms.get("band")
    trips = trips.assign(strike=0.97 * trips.mean_s, fee=0.3 if width else 2.0)
    mean, sd, strike = (trips[x].to_numpy() for x in ("mean_s", "sd_s", "strike"))

    def simulated(slower):
        random = np.random.default_rng(0)
        usual = random.normal(mean, sd, (5000, len(trips)))
        over, foreseen = usual * (1 + slower) - strike, usual * (1 + slower / 2)
        paid = over * (np.abs(over) <= width * strike) if width else over.clip(0)
        sold = random.random(over.shape) < ndtr(-0.5 + 0.3 * (foreseen - mean) / sd)
        return sold, sold * paid

    sold, paid = simulated(0)
    book = trips.assign(take_up=sold.mean(0), expected_payout=paid.mean(0))
    sold, paid = simulated(terms.get("slower", 0))
    profit = (sold * trips.fee.to_numpy() - paid).sum(1)
    with pytest.warns(DataWarning, match="count as independent"):
        found = jaxprice.risk(book, by="all", tariff=DOLLARS, **terms).iloc[0]
    assert found.sales == pytest.approx(sold.sum(1).mean(), rel=0.03)
    assert found.premium == pytest.approx(paid.sum(1).mean(), rel=0.05)
    assert found.profit_sd == pytest.approx(profit.std(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("per_minute", [0.3, 90])
def test_risk_refuses_offers_that_were_made_by_another_tariff(offers, per_minute):
    book = BOOK.join(offers.drop(columns="trip_id"))
    with pytest.raises(InputError, match=f"adds up to {offers.expected_payout.sum():.2f}.*tariff"):
        jaxprice.risk(book, by="all", tariff=jaxprice.Tariff(0, per_minute, 0))


@pytest.mark.slow
def test_a_backtest_settles_the_offers_in_its_table(law_of, taxi_trips):
    law, random = law_of("distance"), np.random.default_rng(0)
    fare = 3.17 + 0.31 * taxi_trips.duration_s / 60 + 0.9 * taxi_trips.distance_m / 1000
    fee = np.where(random.random(len(fare)) < 0.1, np.nan, 0.2)
    bought = (random.random(len(fare)) < 0.5) & (fee > 0)
    sold = taxi_trips.assign(strike=fare - 0.05, fee=fee, bought=bought)
    found = calibrate.backtest(sold, law).profit("distance").summary()
    assert found["profit"] == pytest.approx(0.15 * bought.mean())
    assert found["loss_ratio"] == pytest.approx(0.25)
    assert found["profit_low"] < found["profit"] < found["profit_high"]
    assert 0 < found["bad_day"] < found["usual_day"]


@pytest.mark.slow
def test_a_backtest_with_no_record_of_sales_gives_what_riders_would_have_paid(law_of, taxi_trips):
    """Slower rides are bought more often, by a rule that the columns give only the means of."""
    law = law_of("distance")
    ledger = calibrate.backtest(taxi_trips, law).ledger("distance")
    chance = 0.1 + 0.4 * ledger.level
    share = 0.1 + 0.4 * (2 + 2**0.5) / 4  # E[Φ(z)·z⁺] / E[z⁺], for a normal fare at the money
    offers = taxi_trips.assign(
        fee=0.5, take_up=chance.mean(), expected_payout=share * ledger.premium
    )
    found = calibrate.backtest(offers, law).profit("distance").summary()
    assert found["profit"] == pytest.approx((chance * (0.5 - ledger.payout)).mean(), abs=0.005)
    with pytest.warns(DataWarning, match="no likelier to be paid"):
        at_random = calibrate.backtest(offers.drop(columns="expected_payout"), law).profit(
            "distance"
        )
    assert at_random.summary()["profit"] == pytest.approx(
        chance.mean() * (0.5 - ledger.payout.mean())
    )


def test_a_ride_with_no_offer_is_never_priced_at_a_cap_of_zero():
    with pytest.raises(InputError, match=r"row 2, column 'strike'.*is missing"):
        jaxprice.read_trips(BOOK[:2].assign(strike=[20, np.nan], fee=[1, np.nan]))
