"""The edge and route samplers, and prices by Monte Carlo."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import jaxprice
from jaxprice import InputError, TimeBins
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.sampling import (
    EdgeSampler,
    Paths,
    dependence,
    edge_times,
    monte_carlo_premium,
    trip_times,
)
from jaxprice.sampling.normals import four_normals, philox

pytestmark = pytest.mark.usefixtures("x64")
BINS = TimeBins({"first_minute": "Mon 0:00-0:01"})


def sampler_of(location, scale, xi, kind="full", logarithmic=True):
    """Rows are edges; a single column serves both bins."""
    tables = (
        np.vstack([np.broadcast_to(np.reshape(x, (len(x), -1)), (len(x), 2)), [1, 1]]).astype(float)
        for x in (location, scale)
    )
    return EdgeSampler(*tables, xi, BINS, kind, dependence.memory(xi, kind), logarithmic)


def copies(edges, count=1):
    """The route over edges 0, 1, … from Monday 00:00, under `count` names."""
    names = np.stack([np.arange(count)] * 2, 1).astype(np.uint32)
    route = np.tile(np.arange(edges), (count, 1))
    return Paths(names, np.zeros(count, np.uint32), np.full(count, edges), route, route * 0 + 300.0)


def copula(xi, edges, lags=10_000):
    lag = np.abs(np.subtract.outer(*[np.arange(edges)] * 2))
    return 2 * np.sin(np.pi / 6 * xi**lag) * (lag <= lags)


def assert_within_errors(samples, truth, limit=4):
    """Independent estimates along the first axis."""
    error = np.std(samples, 0, ddof=1) / np.sqrt(len(samples))
    assert (np.abs(np.mean(samples, 0) - truth) <= limit * error + 1e-12).all(), (
        np.mean(samples, 0),
        truth,
        error,
    )


@pytest.mark.parametrize(
    ("xi", "kind", "lags"),
    [(xi, "full", 99) for xi in (-0.3, 0.0, 0.31, 0.9)]
    + [(0.31, "first", 1), (0.5, "second", 2), (0.9, "none", 0)],
)
def test_marginals_and_rank_correlations(xi, kind, lags):
    location, scale = np.linspace(1, 3, 30), np.linspace(0.2, 0.8, 30)
    times = edge_times(
        jax.random.key(0), sampler_of(location, scale, xi, kind), copies(30, 200), 500
    )
    z = (np.log(times) - location[:, None]) / scale[:, None]
    dense = np.linalg.cholesky(copula(xi, 30, lags)) @ np.random.default_rng(0).standard_normal(
        z.shape
    )
    assert_within_errors(z.mean(-1), 0)
    assert_within_errors(z.var(-1, ddof=1), 1)
    assert stats.kstest(z[:, -1].ravel(), "norm").pvalue > 1e-3
    for first in (0, 24):  # the recursion starts in its stationary law, and stays in it
        ours, theirs = (
            np.array([stats.spearmanr(x[first : first + 6].T)[0][0, 1:] for x in xs])
            for xs in (z, dense)
        )
        assert_within_errors(ours, xi ** np.arange(1, 6) * (np.arange(1, 6) <= lags))
        assert_within_errors(ours - theirs, 0)


@pytest.mark.parametrize("edges", [1, 2000])
def test_short_and_long_routes(edges):
    sampler = sampler_of(np.full(edges, 2.0), np.full(edges, 0.5), 0.31)
    totals = trip_times(jax.random.key(1), sampler, copies(edges, 20), 200)
    mean = np.exp(2.125)
    assert_within_errors(totals.mean(1), edges * mean)
    assert_within_errors(
        totals.var(1, ddof=1), mean**2 * np.expm1(0.25 * copula(0.31, edges)).sum()
    )


@pytest.mark.parametrize(("xi", "kind"), [(0.6, "first"), (0.9, "second"), (1.0, "full")])
def test_invalid_correlations_are_refused(law_of, xi, kind):
    with pytest.raises(InputError, match="correlation"):
        EdgeSampler.of(law_of("population"), kind, correlation=xi)


def test_normals_are_philox_and_box_muller():
    """The words are Random123's known answer for the digits of π."""
    key = jnp.array([0xA4093822, 0x299F31D0], jnp.uint32)
    counter = jnp.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], jnp.uint32)
    assert_array_equal(philox(key, counter), [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1])

    draw = jnp.arange(5000, dtype=jnp.uint32)
    words = np.array(philox(counter, (draw, draw * 0 + 7, *(draw * 0 + x for x in counter[2:]))))
    points = np.sqrt(-2 * np.log((words[::2] + 0.5) / 2**32)) * np.exp(
        2j * np.pi * words[1::2] / 2**32
    )
    found = np.array(four_normals(counter, jnp.int32(7), 5000, jnp.float64))
    assert_allclose(found[::2] + 1j * found[1::2], points, rtol=1e-14)


def test_each_draw_follows_its_own_clock():
    sampler = sampler_of(np.log([[60, 60], [10, 1000]]), [0.3, 0.01], 0.0)
    first, second = edge_times(jax.random.key(0), sampler, copies(2), 1000)[0]
    assert 400 < (first < 60).sum() < 600
    assert_array_equal(first < 60, second < 100)


def slopes(premiums, point):
    """Each path's premium, then its derivative in each entry of `point`."""
    derivatives, values = jax.jit(jax.jacfwd(lambda x: (premiums(x),) * 2, has_aux=True))(point)
    return np.column_stack([values, derivatives])


@pytest.mark.parametrize("zeta", [0.0, 0.1])
@pytest.mark.slow
def test_gaussian_times_agree_with_the_closed_form(zeta):
    mean, sd = np.linspace(40, 90, 12), np.linspace(10, 30, 12)
    base, paths = sampler_of(mean, sd, 0.31, logarithmic=False), copies(12, 100)
    lag = np.abs(np.subtract.outer(*[np.arange(12)] * 2))

    def simulated(x, **how):
        sampler = replace(
            base, correlation=x[2], location=base.location * x[3], scale=base.scale * x[4]
        )
        return monte_carlo_premium(
            jax.random.key(0),
            sampler,
            paths,
            x[0],
            tariff=QUEBEC,
            zeta=x[1],
            rate=x[5],
            lead=1e6,
            draws=3000,
            **how,
        )

    def exact(x):
        variance = x[4] ** 2 * sd @ (2 * jnp.sin(np.pi / 6 * x[2] ** lag)) @ sd
        return jaxprice.premium(
            x[3] * mean.sum(), variance, 3600, x[0], tariff=QUEBEC, zeta=x[1], rate=x[5], lead=1e6
        )

    point = jnp.array([10.5 * np.exp(-zeta), zeta, 0.31, 1, 1, 0.5])
    found = slopes(lambda x: simulated(x, control=False).premium, point)
    premium, gradient = jax.jit(jax.value_and_grad(exact))(point)
    assert_within_errors(found, [premium, *gradient])
    assert_allclose(
        jax.grad(lambda x: simulated(x, control=False).premium.mean())(point),
        found[:, 1:].mean(0),
        atol=1e-12,
    )
    assert_allclose(simulated(point).premium, premium, rtol=2e-4)  # the control is nearly exact


@pytest.mark.slow
def test_gradients_are_unbiased_across_bins_and_the_cutoff():
    base, tariff = (
        sampler_of(np.log([[58, 58], [40, 90]]), [0.3, 0.4], 0.0),
        jaxprice.Tariff(0.0, 60.0, 0.0),
    )

    def simulated(x):
        sampler = replace(
            base, location=jnp.asarray(base.location).at[0].add(x[2]), scale=base.scale * x[3]
        )
        return monte_carlo_premium(
            jax.random.key(0), sampler, copies(2, 100), x[0], tariff=tariff, zeta=x[1], draws=4000
        ).premium

    def exact(strike, zeta, shift, stretch):
        def given(first, median):
            b = 0.4 * stretch
            x = (np.log(max(strike * np.exp(zeta) - first, 1e-9)) - np.log(median)) / b
            paid = (first - strike) * stats.norm.sf(x) + median * np.exp(b * b / 2) * stats.norm.sf(
                x - b
            )
            return paid * stats.lognorm.pdf(first, 0.3 * stretch, scale=58 * np.exp(shift))

        return (
            integrate.quad(given, 0, 60, (40,))[0]
            + integrate.quad(given, 60, 600, (90,), points=[strike * np.exp(zeta)])[0]
        )

    point = np.array([120.0, 0.2, 0.0, 1.0])
    truth = [(exact(*point + h) - exact(*point - h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    assert_within_errors(slopes(simulated, jnp.asarray(point)), [exact(*point), *truth])


@pytest.mark.slow
def test_a_users_payoff():
    def premiums(x):
        sampler = sampler_of([100.0, 200.0], [10.0, 20.0], 0.0, logarithmic=False)
        sampler = replace(sampler, scale=sampler.scale * x[1])
        return monte_carlo_premium(
            jax.random.key(0),
            sampler,
            copies(2, 50),
            x[0],
            tariff=jaxprice.Tariff(0.0, 60.0, 0.0),
            payoff=lambda fare, strike: (fare - strike) ** 2,
        ).premium

    assert_within_errors(slopes(premiums, jnp.array([290.0, 1.0])), [100 + 500, -20, 1000])


@pytest.mark.slow
def test_standard_errors_are_honest_and_reduction_works():
    sampler, spreads = sampler_of(np.full(40, 2.5), np.full(40, 0.6), 0.31), []
    strike = QUEBEC.fare(40 * np.exp(2.68), 12_000)
    for on in (False, True):
        found = monte_carlo_premium(
            jax.random.key(0),
            sampler,
            copies(40, 300),
            strike,
            tariff=QUEBEC,
            draws=1500,
            antithetic=on,
            control=on,
        )
        assert found.premium.std() / found.standard_error.mean() == pytest.approx(1, abs=0.15)
        spreads.append(found.premium)
    assert_within_errors(spreads[0] - spreads[1], 0)
    assert spreads[0].var() > 3 * spreads[1].var()


@pytest.mark.slow
def test_a_trips_draws_depend_on_the_seed_and_its_id_alone(city, law_of):
    law, trips = law_of("route"), city[city.trip_id < 90]
    simulate = partial(jaxprice.simulate, sampler="full")
    whole = simulate(trips, law, draws=200, seed=3)
    some = simulate(trips[trips.trip_id % 7 == 0].astype({"trip_id": str}), law, draws=200, seed=3)
    assert_frame_equal(
        whole[::7].astype({"trip_id": str}).reset_index(drop=True), some, check_exact=True
    )
    assert (simulate(trips, law, draws=200, seed=4).premium != whole.premium).mean() > 0.9
    pure = monte_carlo_premium(
        jax.random.key(3),
        EdgeSampler.of(law),
        Paths.of(law, trips),
        whole.strike.to_numpy(),
        tariff=QUEBEC,
        draws=200,
    )
    assert_allclose(pure.premium, whole.premium, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["population", "distance"])
def test_direct_draws_agree_with_the_closed_form(city, taxi_trips, law_of, name):
    trips = taxi_trips if name == "distance" else city
    found = jaxprice.simulate(trips, law_of(name), sampler="law", zeta=0.01, draws=2000)
    exact = jaxprice.price(trips, law_of(name), zeta=0.01)
    scores = (found.premium - exact.premium) / found.premium_se
    assert abs(scores.median()) < 0.15
    assert scores.std() == pytest.approx(1, abs=0.15)
    assert_within_errors(
        (found[["mean_s", "variance_s2"]] / exact[["mean_s", "variance_s2"]]).to_numpy(), 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_one_trip_alone_is_priced_as_in_a_table(city, law_of, double):
    law, trip = law_of("route"), city[city.trip_id == 0]
    table = jaxprice.simulate(trip, law, sampler="full").iloc[0]
    with jax.enable_x64(double):
        paths, key = Paths.of(law, trip), jax.random.key(0)
        alone = monte_carlo_premium(key, EdgeSampler.of(law), paths, table.strike, tariff=QUEBEC)
    assert_allclose(np.ravel(alone[:2]), [table.premium, table.premium_se], rtol=1e-2)


def test_unseen_edges_are_timed_by_their_length(city, law_of):
    trips = pd.DataFrame(
        {
            "trip_id": [1, 2],
            "edge_id": "new",
            "entry_time": "2024-04-02 12:00",
            "length_m": [100, 1000],
        }
    )
    law = law_of("route")
    means = trip_times(jax.random.key(0), EdgeSampler.of(law), Paths.of(law, trips), 5000).mean(1)
    assert_allclose(means, trips.length_m * city.duration_s.sum() / city.length_m.sum(), rtol=0.2)


def test_too_many_similar_routes_are_refused(city, law_of):
    with pytest.raises(jaxprice.InputError, match="limit of 100,000,000 edges"):
        jaxprice.sampling.similar_routes(jax.random.key(0), law_of("route"), city[:50], 10**8)
