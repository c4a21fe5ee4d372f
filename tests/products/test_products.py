"""Scheduled rides, memberships, discounts and their abuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprice
from jaxprice import Mixture, products
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.products import Rides

MEANS = np.array([[500.0, 700], [900, 1400], [1500, 1900]])
RIDES = Rides(
    Mixture(np.tile([0.8, 0.2], (3, 1)), MEANS, (0.15 * MEANS) ** 2),
    distance=np.array([6e3, 5e3, 4e3]),
    weight=np.array([0.5, 0.3, 0.2]),
    lead=np.array([0, 1e6, 3e6]),
    days=30,
)
EXPECTED_FARES = QUEBEC.fare(RIDES.law.mean, RIDES.distance)


def lived(rate, count=5, utilisation=0.7):
    """Members' rides, simulated without the library: which ride, its fare, and its weight today."""
    random, shape = np.random.default_rng(0), (200_000, count)
    ride = random.choice(3, shape, p=RIDES.weight)
    duration = MEANS[ride, (random.random(shape) < 0.2).astype(int)] * random.normal(1, 0.15, shape)
    years = (RIDES.lead[ride] + 86_400 * random.integers(0, 30, shape) + duration) / (365 * 86_400)
    fare = 3.17 + 0.31 * duration / 60 + 0.9 * RIDES.distance[ride] / 1000
    return ride, fare, np.exp(-rate * years) * (random.random(shape) < utilisation)


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) < 4 * samples.std() / np.sqrt(samples.size)


@pytest.mark.parametrize(("zeta", "rate"), [(0.0, 0.0), (0.1, 3.0)])
@pytest.mark.parametrize("product", ["scheduled", "flat", "discount", "commuter"])
def test_guarantees_agree_with_their_own_payoffs(product, zeta, rate):
    terms = {"tariff": QUEBEC, "zeta": zeta, "rate": rate, "loading": 0.5}
    use = {"count": 5, "utilisation": 0.7}
    quote, strikes = {
        "scheduled": lambda: (products.scheduled(RIDES, 12.0, **terms), 12.0),
        "flat": lambda: (products.membership(RIDES, 12.0, **use, **terms), 12.0),
        "discount": lambda: (
            products.discount_membership(RIDES, 0.1, **use, **terms),
            0.9 * EXPECTED_FARES,
        ),
        "commuter": lambda: (
            products.commuter_membership(RIDES, 0.1, **use, **terms),
            0.9 * RIDES.weight @ EXPECTED_FARES,
        ),
    }[product]()
    ride, fare, weight = lived(rate, 1, 1) if product == "scheduled" else lived(rate)
    strike = np.broadcast_to(strikes, 3)[ride]
    paid = (weight * (fare - strike) * (fare >= strike * np.exp(zeta))).sum(1)
    assert quote.premium.dtype == np.float64
    assert_mean(paid, quote.premium)
    assert_mean((paid - paid.mean()) ** 2, quote.payout_sd**2)
    assert_allclose(quote.total, quote.premium + 0.5 * quote.payout_sd)


@pytest.mark.parametrize("rate", [0.0, 3.0])
def test_fixed_discount_agrees_with_its_payoff_and_bound(rate):
    cost = products.fixed_discount(RIDES, 12.0, count=5, utilisation=0.7, tariff=QUEBEC, rate=rate)
    _, fare, weight = lived(rate)
    assert_mean((weight * np.minimum(fare, 12)).sum(1), cost.expected)
    assert_allclose(cost.bound, 60)
    assert_allclose(products.fixed_discount(RIDES, 2.0, count=5, tariff=QUEBEC), [10, 10])


def test_one_route_is_on_demand_and_one_pickup_is_m_scheduled_rides(city, law_of):
    law, terms = law_of("mixture"), {"tariff": QUEBEC, "zeta": 0.02, "rate": 0.3}
    trip = city[city.trip_id == 500]
    on_demand = jaxprice.price(trip, law, lead=1e6, **terms).iloc[0]
    one = Rides.at(trip, law, [trip.entry_time.iloc[0]], lead=1e6)
    assert_allclose(
        products.scheduled(one, on_demand.strike, **terms).premium, on_demand.premium, rtol=1e-12
    )

    routes, pickups = city[city.trip_id < 4], ["2024-04-02 08:00", "2024-04-09 13:00"]
    rides = [
        Rides.at(routes, law, [at], weights=[1, 2, 3, 4], lead=lead)
        for at, lead in zip(pickups, [0, 622_800], strict=True)
    ]
    each = np.array([products.scheduled(x, 6.0, **terms).premium for x in rides])
    assert_allclose(
        products.membership(rides[0], 6.0, count=30, **terms).premium, 30 * each[0], rtol=1e-12
    )
    both = Rides.at(routes, law, pickups, weights=[1, 2, 3, 4], pickup_weights=[3, 1])
    assert_allclose(
        products.membership(both, 6.0, count=30, **terms).premium, each @ [22.5, 7.5], rtol=1e-12
    )


def test_riders(city, law_of):
    law = law_of("route")
    rider = Rides.counterfactual(city, law)
    assert_allclose(
        np.bincount(law.bins.of(city.groupby("trip_id").entry_time.first()), rider.weight), 1 / 3
    )
    commute = Rides.commute(
        city[city.trip_id == 0], law, "2024-04-05 08:00", days=7
    )  # from a Friday
    assert_array_equal(commute.lead / 86_400, [0, 3, 4, 5, 6])


def test_products_are_differentiable_in_their_terms(x64):
    def total(x):
        tariff = QUEBEC._replace(per_minute=x[5])
        terms = {"count": 30, "utilisation": x[1], "rate": x[2], "tariff": tariff}
        quote = products.commuter_membership(RIDES, x[0], zeta=x[3], loading=x[4], **terms)
        return quote.total + products.fixed_discount(RIDES, 120 * x[0], **terms).expected

    point = np.array([0.1, 0.7, 0.0, 0.05, 0.5, 0.31])
    differences = [(total(point + h) - total(point - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_allclose(jax.jit(jax.grad(total))(jnp.asarray(point)), differences, rtol=1e-6)


@pytest.fixture(scope="module")
def months():
    return products.simulate_months(
        jax.random.key(0), RIDES, 12.0, count=20, members=3000, tariff=QUEBEC, rate=3.0
    )


def test_selective_exercise(months):
    fair = products.membership(RIDES, 12.0, count=20, tariff=QUEBEC, rate=3.0).premium
    assert_mean(months.payout.sum(1), fair)
    found = products.selective_exercise(jax.random.key(1), months, 0.8 * fair)
    curves = found.curves()
    assert curves[curves.utilisation == 1].loss_ratio.nunique() == 1
    dearest = np.take_along_axis(months.payout, np.argsort(-months.fare, 1), 1).cumsum(1)
    assert_allclose(found.paid[:, -1, 1:], dearest)
    for taken in (3, 10, 17):
        assert_mean(found.paid[:, 0, taken] - taken / 20 * found.paid[:, 0, -1], 0)

    even = found.break_even()
    assert even.break_even_low[0] < 0.8 < even.break_even_high[0]
    assert even.break_even.is_monotonic_decreasing
    assert even.shift_high.iloc[-1] < 0 == even.shift_low[0]
    impossible, possible, certain = found.threshold([0.05, even.break_even[10], 0.9]).threshold
    assert (impossible, certain) == (np.inf, 0)
    assert possible == pytest.approx(even.foresight[10], abs=1e-6)


def test_long_rides_hurt_a_flat_cap_and_not_a_fixed_discount(city, law_of):
    table = products.long_ride_exposure(
        Rides.of(city, law_of("mixture")), 6.0, count=30, tariff=QUEBEC
    )
    assert table.flat_cap_cost.is_monotonic_increasing
    assert table.flat_cap_loss_ratio.iloc[-1] > 2
    assert_allclose(table.fixed_discount_cost, table.flat_cap_cost[0], rtol=1e-6)
