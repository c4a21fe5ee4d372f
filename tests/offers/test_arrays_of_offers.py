"""The closed form for a sale's cost, against the premium, simulated riders and differences."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import calibrate
import jaxprice

RELEASED = Path(__file__).parents[1] / "released"
TARIFF = jaxprice.Tariff(3.0, 0.5, 1.0)
SKEWED = {"distance_m": [5000.0]} | {
    name.format(k): [x]
    for k, part in enumerate([(0.8, 900.0, 120.0**2), (0.2, 1300.0, 300.0**2)], 1)
    for name, x in zip(("weight_{}", "mean_{}_s", "variance_{}_s2"), part, strict=True)
}
TERMS = [
    {},
    {"zeta": 0.05, "max_payout": 2.0, "minimum_fare": 19.0, "surge": 1.2},
    {"band": 0.1, "rate": 0.5, "lead": 1e6},
]


@pytest.mark.parametrize("terms", TERMS, ids=["plain", "fare terms", "band"])
def test_a_sale_costs_what_simulated_riders_are_paid(terms):
    """They buy when a signal, which is correlated with the fare's normal score, is over a bar."""
    random, count, strike = np.random.default_rng(0), 1_000_000, 16.5 * terms.get("surge", 1)
    seconds = np.where(
        random.random(count) < 0.8, random.normal(900, 120, count), random.normal(1300, 300, count)
    )
    score = ndtri(0.8 * ndtr((seconds - 900) / 120) + 0.2 * ndtr((seconds - 1300) / 300))
    fare = np.maximum(terms.get("surge", 1) * (8 + seconds / 120), terms.get("minimum_fare", 0))
    if "band" in terms:
        paid = (fare - strike) * (np.abs(fare - strike) <= 0.1 * strike) * np.exp(-0.5 / 31.536)
    else:
        paid = (fare - strike) * (fare >= strike * np.exp(terms.get("zeta", 0)))
        paid = paid.clip(max=terms.get("max_payout"))
    batch = jaxprice.encode(SKEWED)
    terms = terms | {"tariff": TARIFF, "strike": strike}
    premium = jaxprice.price_arrays(None, batch, **terms)["premium"]
    fee = 2 * premium.clip(1e-3)
    for foresight in (0, 0.4):
        demand = calibrate.stated_demand(0.3, -1.5, foresight)
        found = jaxprice.offer_arrays(None, batch, demand, fee=fee, **terms)
        signal = foresight * score + (1 - foresight**2) ** 0.5 * random.normal(size=count)
        bought = signal > np.quantile(signal, 1 - found["take_up"][0])
        assert found["expected_payout"] == pytest.approx((bought * paid).mean(), 0.03, 0.004)
        if not foresight:
            assert found["expected_payout"] == pytest.approx(found["take_up"] * premium, 1e-5)


def test_a_stated_demand_has_its_take_up_and_elasticity_and_no_fee_is_no_offer(x64):
    batch, demand = jaxprice.encode(SKEWED), calibrate.stated_demand(0.3, -1.5, 0.4, markup=3)
    fee = 3 * jaxprice.price_arrays(None, batch)["premium"]
    offered = jax.jit(lambda fee: jaxprice.offer_arrays(None, batch, demand, fee=fee))
    found, change = jax.jvp(offered, (fee,), (fee,))
    assert found["take_up"] == pytest.approx(0.3, abs=0.003)
    assert change["take_up"] / found["take_up"] == pytest.approx(-1.5, abs=0.03)
    assert offered(np.nan * fee)["expected_profit"] == offered(np.nan * fee)["take_up"] == 0
    assert np.isnan(offered(-fee)["expected_profit"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*that the fit did not see")
def test_learned_fares_cost_their_premium_where_riders_foresee_nothing():
    path = sorted(RELEASED.glob("v11/*.model"))[0]
    law, trips = jaxprice.load_model(path), pd.read_csv(path.with_suffix(".trips.csv"))
    assert law.meter is not None
    offers = jaxprice.offer(trips, calibrate.stated_demand(0.3, -1.5, 0), law, max_payout=4)
    quotes = jaxprice.price(trips, law, max_payout=4)
    np.testing.assert_allclose(offers.expected_payout, offers.take_up * quotes.premium, 1e-4, 1e-6)
    assert (offers.expected_profit > 0).all()


@pytest.mark.slow
def test_profit_has_the_slopes_of_its_differences(x64):
    law = jaxprice.load_model(RELEASED / "v1" / "population.model")
    batch = jaxprice.encode(RELEASED / "v1" / "edges.csv", law)
    demand = calibrate.stated_demand(0.3, -1.5, 0.4)

    @jax.jit
    def profit(x):
        fee, ratio, slower, keener = x
        model = jax.tree.map(lambda own: own * slower, replace(law, statistics=None))
        curve = demand.curve._replace(
            riders=jax.tree.map(lambda own: keener * own, demand.curve.riders)
        )
        given = model, batch, replace(demand, curve=curve)
        return jaxprice.offer_arrays(*given, fee=fee, strike_ratio=ratio)["expected_profit"].sum()

    x, steps = np.array([0.3, 1.013, 1.0, 1.0]), 1e-6 * np.eye(4)
    differences = [(profit(x + step) - profit(x - step)) / 2e-6 for step in steps]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(jax.jit(jax.grad(profit))(x), differences, 1e-4)


def test_the_choice_lowers_for_accelerators_with_no_call_to_the_host():
    batch, demand = jaxprice.encode(SKEWED), calibrate.stated_demand(0.3, -1.5, 0.4)
    offers = jax.jit(lambda *x: jaxprice.offer_arrays(None, *x)).trace(batch, demand)
    assert "callback" not in offers.lower(lowering_platforms=("cuda", "tpu")).as_text()


@pytest.mark.parametrize("path", sorted(RELEASED.glob("demands/*.json")), ids=lambda x: x.stem)
def test_a_demand_saved_by_a_release_gives_the_same_figures(path):
    demand, saved = jaxprice.load_demand(path), pd.read_csv(path.with_suffix(".csv"))
    batch = jaxprice.encode_offers(saved.drop(columns=["fee", "take_up"]), demand)
    found = jaxprice.offer_arrays(None, batch, demand, fee=saved.fee.to_numpy())
    for name in ("take_up", "expected_payout"):
        np.testing.assert_allclose(found[name], saved[name], 1e-4)
