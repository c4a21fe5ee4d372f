"""Solving for strikes and variances, and optimising a book."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxprice
from jaxprice import InputError, Mixture, products
from jaxprice.compute import minimise
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.products import Rides, Status


def book(trips, components=3):
    random = np.random.default_rng(0)
    mean = random.uniform(300, 3000, (trips, 1))
    spread = random.uniform(0.05, 0.25, (trips, 1))
    weights = random.dirichlet([8, 3, 1][:components], trips)
    law = Mixture(
        weights,
        mean * (1 + spread * [0, 1, 3][:components]),
        (mean * spread * [1, 1.3, 3][:components]) ** 2,
    )
    return law, mean[:, 0] * random.uniform(6, 15, trips)


@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.parametrize("terms", [{}, {"zeta": 0.1, "rate": 0.3, "lead": 1e6}])
def test_solved_strikes_reprice_from_deep_in_to_far_out_of_the_money(components, terms):
    law, distance = book(4000, components)
    share = np.concatenate([np.logspace(-200, -12, 500), np.logspace(-12, np.log10(0.98), 3500)])
    strike, status = products.strike_for(law, distance, tariff=QUEBEC, share=share, **terms)
    assert not status.any()
    found = jaxprice.mixture_premium(law, distance, strike, tariff=QUEBEC, **terms)
    assert_allclose(found, share * QUEBEC.fare(law.mean, distance), rtol=1e-9)


def test_each_row_says_why_it_has_no_solution(x64):
    law = Mixture.normal(np.full(6, 600.0), np.array([1e4, -1, 1e4, 1e4, 0, 0]))
    target = np.array([0.2, 0.2, 0, 50, 0.2, 3])

    def solve(zeta, law=law):
        return products.strike_for(law, 5e3, tariff=QUEBEC, premium=target, zeta=zeta)

    strike, status = solve(0.1)
    assert list(status) == [
        0,
        Status.INVALID_INPUT,
        Status.TARGET_TOO_LOW,
        Status.TARGET_TOO_HIGH,
        Status.NO_EXACT_SOLUTION,
        0,
    ]
    assert list(np.isnan(strike)) == list(status != 0)
    assert_allclose(strike[-1], QUEBEC.fare(600, 5e3) - 3)
    valid = law._replace(variances=np.abs(law.variances))
    assert np.isfinite(jax.grad(lambda zeta: jnp.nansum(solve(zeta, valid).value))(0.1))


@pytest.mark.parametrize("solver", ["strike", "variance", "cap"])
@pytest.mark.slow
def test_implicit_derivatives_match_finite_differences(x64, solver):
    law, distance = book(5)

    @jax.jit
    def solve(x):
        terms = {"tariff": QUEBEC._replace(per_minute=x[1]), "zeta": x[2], "rate": x[3]}
        own = law._replace(variances=law.variances * x[4])
        if solver == "strike":
            return products.strike_for(own, distance, premium=x[0], **terms).value
        if solver == "variance":
            return products.implied_variance(x[0], 900 * x[4], 8e3, 15.2, **terms).value
        return products.cap_for_fee(
            Rides(own, distance, np.full(5, 0.2), 1e6), 30 * x[0], count=30, **terms
        ).value

    point, steps = jnp.array([0.3, 0.31, 0.05, 0.2, 1.0]), 1e-5 * np.eye(5)
    differences = np.stack([(solve(point + h) - solve(point - h)) / 2e-5 for h in steps], -1)
    assert_allclose(jax.jit(jax.jacrev(solve))(point), differences, rtol=2e-5, atol=1e-8)


@pytest.mark.slow
def test_the_cap_that_a_fee_buys():
    rides, use = (
        Rides(*book(50), np.full(50, 0.02), days=30),
        {"count": 30, "utilisation": 0.8, "tariff": QUEBEC, "rate": 0.1},
    )
    caps, status = products.cap_for_fee(rides, np.array([0.01, 25, 300, 1e5]), **use)
    assert list(status) == [0, 0, 0, Status.TARGET_TOO_HIGH]
    assert_allclose(
        products.membership(rides, caps[:3, None], **use).premium, [0.01, 25, 300], rtol=1e-9
    )


@pytest.mark.parametrize("zeta", [0.0, 0.05])
def test_implied_variance(zeta):
    variance, strike = np.meshgrid(np.logspace(4, 6, 20), np.linspace(14.2, 20, 20))
    premium = jaxprice.premium(900, variance, 8e3, strike, tariff=QUEBEC, zeta=zeta)
    assert_allclose(
        products.implied_variance(premium, 900, 8e3, strike, tariff=QUEBEC, zeta=zeta).value,
        variance,
        rtol=1e-8,
    )
    status = products.implied_variance(
        np.array([1.0, np.nan]), 900, 8e3, 10.0, tariff=QUEBEC, zeta=zeta
    ).status
    assert list(status) == [Status.TARGET_TOO_LOW, Status.INVALID_INPUT]


@pytest.mark.parametrize("how", [{}, {"optimizer": optax.adam(0.02)}])
def test_the_budget_optimum_has_equal_exercise_probabilities(how):
    found = products.optimize_strikes(*book(300), tariff=QUEBEC, budget=30.0, **how)
    assert found.converged
    assert 30 * (1 - 1e-5) < found.book.premium.sum() <= 30
    assert np.ptp(found.book.exercise_probability) < 1e-4


def test_segments_share_a_ratio():
    (law, distance), segments = book(300), np.array(["a", "b", "c"])[np.arange(300) // 100]
    law = law._replace(variances=law.variances * np.repeat([0.3, 1, 3], 100)[:, None])
    found = products.optimize_strikes(
        law, distance, tariff=QUEBEC, budget=30.0, segments=segments
    ).book
    strike, fare, chance = (
        x.reshape(3, 100) for x in (found.strike, found.expected_fare, found.exercise_probability)
    )
    assert np.ptp(strike / fare, axis=1).max() < 1e-12
    assert np.ptp(np.average(chance, 1, fare)) < 1e-5


@pytest.mark.parametrize("zeta", [0.0, 0.05])
@pytest.mark.slow
def test_a_tail_limit_binds_and_beats_raising_every_cap(zeta):
    (law, distance), terms = (
        book(200),
        {"tariff": QUEBEC, "budget": 40.0, "zeta": zeta, "draws": 400},
    )
    free = products.optimize_strikes(law, distance, cvar_limit=100.0, **terms)
    limited = products.optimize_strikes(law, distance, cvar_limit=0.7 * free.cvar, **terms)
    uniform = products.optimize_strikes(
        law, distance, cvar_limit=0.7 * free.cvar, segments=np.zeros(200), **terms
    )
    assert 0.67 * free.cvar < limited.cvar <= 0.7 * free.cvar
    assert free.objective < limited.objective < uniform.objective


def test_a_researchers_objective():
    law, distance = book(20)

    def loss(strike, premium, fare):  # a margin of a fifth, earned when the rider accepts
        return -(0.2 * fare - premium) / (1 + jnp.exp(20 * (strike / fare - 1.05)))

    found = products.optimize_strikes(
        law, distance, tariff=QUEBEC, objective=lambda b: loss(*b[:3]).sum()
    ).book
    one, fare = Mixture(*(x[7] for x in law)), found.expected_fare[7]
    with jax.enable_x64(True):
        best = optimize.minimize_scalar(
            lambda k: loss(k, jaxprice.mixture_premium(one, distance[7], k, tariff=QUEBEC), fare),
            bounds=(0.8 * fare, 1.2 * fare),
        )
    assert found.strike[7] == pytest.approx(float(best.x), rel=1e-4)


@pytest.mark.parametrize("budget", [None, -1.0, 1e9])
def test_impossible_budgets(budget):
    with pytest.raises(InputError, match="budget"):
        products.optimize_strikes(*book(20), tariff=QUEBEC, budget=budget)


def test_frontier_and_surface():
    law, distance = book(101)
    line = products.frontier(law, distance, tariff=QUEBEC, strike_ratios=[1.0, 1.1])
    fare = QUEBEC.fare(law.mean, distance)
    assert_allclose(
        line.premium[0], jaxprice.mixture_premium(law, distance, fare, tariff=QUEBEC).mean()
    )
    assert line.cvar_95[0] > line.cvar_95[1] > 0
    surface = products.greeks_surface(law, distance, tariff=QUEBEC).query(
        "zeta == 0 and variance_factor == 2"
    )
    assert_allclose(
        np.gradient(surface.premium, surface.strike)[1:-1], surface.d_strike[1:-1], atol=0.01
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.contrib.sophia(0.05, weight_decay=0),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-6)),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-6), opaque_mode=True),
        optax.sm3(0.5),
    ],
)
def test_each_calling_convention_of_optax(optimizer, x64):
    found = minimise(bowl, np.zeros(2), np.array([1.0, -2.0]), optimizer, 3000, 1e-4)
    assert_allclose(found.parameters, [1, -2], atol=1e-3)


def bowl(x, centre):
    return ((x - centre) ** 2).sum(), None


def test_an_optimiser_that_needs_more_is_refused():
    needy = optax.GradientTransformationExtraArgs(lambda x: (), lambda g, s, x, *, batch: (g, s))
    with pytest.raises(InputError, match="this optimiser cannot step"):
        minimise(bowl, np.zeros(2), np.ones(2), needy, 5, 1e-4)
