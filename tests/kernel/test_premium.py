"""The premium and its Greeks, against 40-digit values, integrals and peers."""

import subprocess
import sys
from functools import partial

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import QuantLib
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxprice
from jaxprice import Greeks, Mixture, Tariff
from jaxprice.compute import Hardware
from jaxprice.compute.hardware import CPU
from jaxprice.kernel import exp, inverse_sqrt, log
from jaxprice.kernel.normal import tail
from jaxprice.kernel.tariff import QUEBEC

pytestmark = pytest.mark.usefixtures("strict")
POINT = np.array([1500.0, 6e4, 12e3, 22.0, 3.17, 0.31, 0.9, 0.05, 0.3, 8e6])
SKEWED = Mixture(
    np.array([0.7, 0.25, 0.05]), np.array([900.0, 1200, 1900]), np.array([1e4, 4e4, 3e5])
)


def of_vector(x, function=jaxprice.premium):
    return function(*x[:4], tariff=Tariff(*x[4:7]), zeta=x[7], rate=x[8], lead=x[9])


def exact(mean, variance, distance, strike, base, per_minute, per_km, zeta, rate, lead):
    c1, r = per_minute / 60, rate / (365 * 86400)
    fare, s = base + c1 * mean + per_km * distance / 1000, c1 * mpmath.sqrt(variance)
    x = (strike * mpmath.exp(zeta) - fare) / s + r * mpmath.sqrt(variance)
    bracket = (fare - r * c1 * variance - strike) * mpmath.ncdf(-x) + s * mpmath.npdf(x)
    return mpmath.exp(-r * (lead + mean) + r**2 * variance / 2) * bracket


@pytest.fixture
def reference(shared):
    return pd.read_csv(shared("reference/premiums.csv"))


def test_reference_premiums_and_greeks(reference):
    inputs = reference.iloc[:, :10].to_numpy().T
    assert_allclose(of_vector(inputs), reference.premium, rtol=1e-9)
    for name, found in of_vector(inputs, jaxprice.greeks)._asdict().items():
        assert_allclose(found, reference[name], rtol=1e-9, err_msg=name)


def test_float32_is_within_1e_5_of_the_fare(reference):
    inputs = reference.iloc[:, :10].to_numpy().T
    found = of_vector(inputs.astype(np.float32))
    assert found.dtype == np.float32
    fare = Tariff(*inputs[4:7]).fare(inputs[0], inputs[2])
    assert (np.abs(found - reference.premium) < 1e-5 * fare).all()


@pytest.mark.parametrize(
    ("dtype", "reach", "error"), [(np.float64, 37, 2e-13), (np.float32, 12, 1e-5)]
)
def test_tail_keeps_relative_accuracy(dtype, reach, error):
    x = np.linspace(-reach, reach, 801).astype(dtype)
    assert_allclose(tail(jnp.asarray(x))[0], [float(mpmath.ncdf(-float(y))) for y in x], rtol=error)


def test_gradient_and_hessian_in_every_argument():
    gradient, hessian = jax.grad(of_vector)(POINT), jax.hessian(of_vector)(POINT)
    unit = np.eye(10, dtype=int)
    with mpmath.workdps(40):
        point = list(map(mpmath.mpf, POINT))
        for i in range(10):
            assert_allclose(
                gradient[i], float(mpmath.diff(exact, point, unit[i].tolist())), rtol=1e-10
            )
            for j in range(i + 1):
                truth = float(mpmath.diff(exact, point, (unit[i] + unit[j]).tolist()))
                assert_allclose(hessian[i, j], truth, rtol=1e-8, atol=1e-25)


def test_quantlib_agrees_without_cutoff_or_interest():
    strikes = np.linspace(15, 26, 12)
    fare, sd = QUEBEC.fare(1200, 1e4), 0.31 / 60 * 250
    peer = [QuantLib.bachelierBlackFormula(QuantLib.Option.Call, k, fare, sd) for k in strikes]
    assert_allclose(jaxprice.premium(1200, 250**2, 1e4, strikes, tariff=QUEBEC), peer, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("index", "value"), [(1, 0.0), (5, 0.0), (3, 72.5), (3, -29.0), (1, 1e-12)]
)
def test_finite_at_the_edges(dtype, index, value):
    x = POINT.astype(dtype)
    x[index] = value
    chex.assert_tree_all_finite(
        (jax.grad(of_vector)(x), jax.hessian(of_vector)(x), of_vector(x, jaxprice.greeks))
    )


def test_no_variance_pays_the_discounted_payoff():
    fare, strikes = QUEBEC.fare(600, 5000), np.array([9.0, 10.5, 11.0])
    found = jaxprice.premium(600, 0, 5000, strikes, tariff=QUEBEC, zeta=0.1, rate=0.5, lead=1e7)
    assert_allclose(found, [(fare - 9) * np.exp(-0.5 * (1e7 + 600) / 31_536_000), 0, 0])


def test_zeta_greek_is_exactly_zero_without_a_cutoff():
    assert not jaxprice.greeks(900, 4e4, 8e3, np.linspace(5, 25, 50), tariff=QUEBEC).d_zeta.any()


@pytest.mark.parametrize("index", [0, 1, 2, 4, 5, 6, 7, 9])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_invalid_numbers_give_nan(index, value):
    x = POINT.copy()
    x[index] = value
    assert np.isnan([of_vector(x), *of_vector(x, jaxprice.greeks)]).all()


def test_transformations_and_broadcasting():
    mean, strike = jnp.array([[600.0], [900.0]]), jnp.array([10.0, 12.0, 14.0])
    greeks = partial(jaxprice.greeks, tariff=QUEBEC, zeta=0.02)
    whole = greeks(mean, 1e4, 5e3, strike)
    chex.assert_shape(list(whole), (2, 3))
    mapped = jax.jit(jax.vmap(lambda m: greeks(m[0], 1e4, 5e3, strike)))(mean)
    chex.assert_trees_all_close(whole, mapped, rtol=1e-12)
    assert_allclose(
        jax.grad(lambda k: greeks(600.0, 1e4, 5e3, k).d_strike)(10.0), whole.d2_strike[0, 0]
    )
    assert_allclose(jax.jit(lambda: greeks(600.0, 1e4, 5e3, 10.0).premium)(), whole.premium[0, 0])


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_large_batches_equal_small_ones(convert):
    strike = np.random.default_rng(0).uniform(8, 14, 1_200_003)
    greeks = partial(jaxprice.greeks, 600, 1e4, 5e3, tariff=QUEBEC, zeta=0.02, only=["d_zeta"])
    large, small = greeks(convert(strike)), greeks(strike[::-1001])
    assert type(large.premium) is type(convert(strike))
    assert large.d_rate is None
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[::-1001], large), small, rtol=1e-12)


def test_a_hundred_lengths_share_a_few_programs():
    compiled = []
    listener = lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        for size in np.linspace(100, 3000, 100).astype(int):
            jaxprice.mixture_premium(
                SKEWED, 8e3, np.linspace(9, 20, size), tariff=QUEBEC, lead=np.ones(size)
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert 1 <= sum(compiled) <= 3


def test_large_sums_differentiate_twice_under_vmap():
    strike = jnp.linspace(10, 20, 600).reshape(2, 300)
    greeks = jaxprice.mixture_greeks(
        SKEWED, 8e3, strike, tariff=QUEBEC, zeta=0.02, only=["d_strike", "d2_strike"]
    )
    slope = jax.grad(
        lambda k: jaxprice.mixture_premium(SKEWED, 8e3, k, tariff=QUEBEC, zeta=0.02).sum()
    )
    first, second = jax.jit(jax.vmap(lambda k: (slope(k), jax.grad(lambda x: slope(x).sum())(k))))(
        strike
    )
    assert greeks.d_mean is None
    assert_allclose([first, second], [greeks.d_strike, greeks.d2_strike], rtol=1e-10, atol=1e-15)


def test_numpy_float64_survives_without_x64():
    with jax.enable_x64(False):
        assert of_vector(POINT[:, None]).dtype == np.float64
        assert of_vector(jnp.asarray(POINT)).dtype == np.float32


def density(duration, law=SKEWED):
    return law.weights @ stats.norm.pdf(duration, law.means, law.variances**0.5)


def test_mixture_premium_is_the_integral_of_its_payoff():
    threshold = (16 * np.exp(0.05) - QUEBEC.fare(0, 8e3)) / QUEBEC.per_second

    def integrand(t):
        return np.exp(-5 * (1e6 + t) / 31_536_000) * (QUEBEC.fare(t, 8e3) - 16) * density(t)

    found = jaxprice.mixture_premium(SKEWED, 8e3, 16, tariff=QUEBEC, zeta=0.05, rate=5, lead=1e6)
    assert_allclose(found, integrate.quad(integrand, threshold, 9000)[0], rtol=1e-9)


def test_mixture_greeks_shift_and_stretch_the_whole_law():
    def premium(shift, extra):
        stretch = 1 + extra / SKEWED.variance
        means = SKEWED.mean + shift + (SKEWED.means - SKEWED.mean) * stretch**0.5
        law = Mixture(SKEWED.weights, means, SKEWED.variances * stretch)
        return jaxprice.mixture_premium(law, 8e3, 16, tariff=QUEBEC, zeta=0.05)

    found = jaxprice.mixture_greeks(SKEWED, 8e3, 16, tariff=QUEBEC, zeta=0.05)
    assert isinstance(found, Greeks)
    assert_allclose(found.d_mean, (premium(0.01, 0) - premium(-0.01, 0)) / 0.02, rtol=1e-7)
    assert_allclose(found.d_variance, (premium(0, 1) - premium(0, -1)) / 2, rtol=1e-7)


@pytest.mark.parametrize("level", [1e-9, 0.1, 0.5, 0.9, 1 - 1e-6])
def test_quantiles_invert_the_distribution(level):
    found = float(SKEWED.quantile(level))
    assert_allclose(
        SKEWED.weights @ stats.norm.cdf(found, SKEWED.means, SKEWED.variances**0.5),
        level,
        rtol=1e-10,
    )
    assert_allclose(jax.grad(SKEWED.quantile)(level), 1 / density(found), rtol=1e-7)


def test_crps_is_its_integral():
    def gap(t):
        return (
            SKEWED.weights @ stats.norm.cdf(t, SKEWED.means, SKEWED.variances**0.5) - (t > 1300)
        ) ** 2

    assert_allclose(
        SKEWED.crps(1300.0), integrate.quad(gap, -3000, 9000, points=[1300])[0], rtol=1e-8
    )


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "from jaxprice import *; from calibrate import *; import jaxprice_cli.app\n"
        "from jax._src import xla_bridge\n"
        "assert not xla_bridge.backends_are_initialized()\n"
        "assert all(jax.config.values[k] == v for k, v in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_our_exp_and_log_are_numpys(x64):
    x = np.concatenate([np.linspace(-10, 10, 20_001), [-700, 700]])
    for ours, theirs, at, slope in [
        (exp, np.exp, x, np.exp(x)),
        (log, np.log, np.exp(x), np.exp(-x)),
    ]:
        value, derivative = jax.jit(jax.vmap(jax.value_and_grad(ours)))(at)
        rounding = 5e-16 * (2 + np.abs(x))  # as much as rounding the argument would do
        assert (np.abs(value - theirs(at)) <= rounding * np.abs(theirs(at))).all()
        np.testing.assert_allclose(derivative, slope, rtol=1e-12)
    beyond = exp(jax.numpy.array([-1e4, 1e4, np.nan]))
    np.testing.assert_array_equal(beyond, [0, np.inf, np.nan])


@pytest.mark.parametrize(
    ("dtype", "decades", "rtol"), [("float64", 190, 1e-15), ("float32", 24, 1e-6)]
)
def test_the_inverse_square_root_and_its_slope_hold_over_the_whole_range(x64, dtype, decades, rtol):
    x = np.logspace(-decades, decades, 1001).astype(dtype)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(inverse_sqrt)))(x)
    assert value.dtype == slope.dtype == dtype
    assert_allclose(value, x.astype(float) ** -0.5, rtol=rtol)
    assert_allclose(slope, -0.5 * x.astype(float) ** -1.5, rtol=rtol)


@pytest.mark.parametrize("skipped", [0, 1, 5])
def test_blocks_that_share_their_memory_keep_their_own_results(monkeypatch, skipped):
    monkeypatch.setattr(Hardware, "policy", CPU._replace(most_rows=256))
    mean = np.random.default_rng(0).uniform(300, 3000, 5003)[skipped:]
    sd, tariff = 0.2 * mean, Tariff(0.0, 60.0, 0.0)
    found = jaxprice.greeks(mean, sd**2, 0.0, mean, tariff=tariff)
    np.testing.assert_allclose(found.premium, sd / np.sqrt(2 * np.pi), rtol=1e-13)
    np.testing.assert_allclose(found.d2_strike, 1 / (sd * np.sqrt(2 * np.pi)), rtol=1e-12)
