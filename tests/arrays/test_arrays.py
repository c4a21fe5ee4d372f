"""Every array function gives the same numbers however they are held, and keeps faults to a row."""

import subprocess
import sys
from datetime import timedelta

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxprice
from jaxprice import InputError, Mixture, Tariff, products
from jaxprice.kernel import QUEBEC

TERMS = {"tariff": QUEBEC}
SECONDS = np.timedelta64(1, "s")


normal = Mixture.normal


FUNCTIONS = {
    "premium": lambda m, v, d, k: jaxprice.premium(m, v, d, k, **TERMS),
    "greeks": lambda m, v, d, k: jaxprice.greeks(m, v, d, k, **TERMS).d_strike,
    "mixture_premium": lambda m, v, d, k: jaxprice.mixture_premium(normal(m, v), d, k, **TERMS),
    "mixture_greeks": lambda m, v, d, k: (
        jaxprice.mixture_greeks(normal(m, v), d, k, **TERMS).d_mean
    ),
    "quantile": lambda m, v, d, k: normal(m, v).quantile(0.9),
    "survival": lambda m, v, d, k: normal(m, v).survival(1300),
    "crps": lambda m, v, d, k: normal(m, v).crps(1300),
    "strike_for": lambda m, v, d, k: products.strike_for(normal(m, v), d, premium=1, **TERMS).value,
    "implied_variance": lambda m, v, d, k: products.implied_variance(9, m, d, k, **TERMS).value,
}
CONTAINERS = {
    "list": np.ndarray.tolist,
    "tuple": lambda x: tuple(x.tolist()),
    "int32": lambda x: x.astype("int32"),
    "uint64": lambda x: x.astype("uint64"),
    "big-endian": lambda x: x.astype(">f8"),
    "object": lambda x: x.astype(object),
    "strided": lambda x: np.repeat(x, 2)[::2],
    "masked": np.ma.masked_array,
    "series": pd.Series,
    "nullable": lambda x: pd.Series(x, dtype="Int64"),
    "arrow": pa.array,
}
SIZES = [0, 1, 33, 2**13 + 1, 2**16, 2**16 + 1, 2**18 + 1]


def whole_numbers(size, seed=0):
    """Means, variances, distances and strikes that every container holds exactly."""
    ranges = [(900, 1500), (10_000, 90_000), (7000, 9000), (15, 20)]
    random = np.random.default_rng(seed)
    return [random.integers(*x, size).astype(float) for x in ranges]


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=25)
@given(st.lists(st.sampled_from(sorted(CONTAINERS)), min_size=4, max_size=4), st.integers(0, 99))
def test_containers_and_dtypes_agree(name, kinds, seed):
    plain = whole_numbers(33, seed)
    held = [CONTAINERS[kind](x) for kind, x in zip(kinds, plain, strict=True)]
    assert_allclose(FUNCTIONS[name](*held), FUNCTIONS[name](*plain), rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize(
    "size",
    [x if x < 100 or x == 2**16 + 1 else pytest.param(x, marks=pytest.mark.slow) for x in SIZES],
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_sizes_agree_and_a_fault_stays_in_its_row(name, size):
    few = whole_numbers(33)
    mean, *rest = (np.resize(x, size) for x in few)
    bad = np.random.default_rng(size).random(size) < 0.1
    spans = np.ma.masked_array(mean.astype("int64") * SECONDS, bad).astype("m8[ms]")
    expected = np.where(bad, np.nan, np.resize(FUNCTIONS[name](*few), size))
    assert_allclose(FUNCTIONS[name](spans, *rest), expected, rtol=1e-9)


@pytest.mark.parametrize("variance", [np.nan, -1.0])
@pytest.mark.parametrize("name", list(FUNCTIONS)[:-1])
def test_an_impossible_variance_is_nan(name, variance):
    given = whole_numbers(33)
    given[1][5] = variance
    assert np.flatnonzero(np.isnan(FUNCTIONS[name](*given))).tolist() == [5]


def test_wide_integers_and_spans_of_time():
    wide = jaxprice.premium(1200, np.array([5 * 10**9]), 15_000, 22.87, **TERMS)
    assert_allclose(wide, 0.31 / 60 * np.sqrt(5e9 / (2 * np.pi)), rtol=1e-5)
    for span in (np.array([20], "m8[m]"), timedelta(minutes=20), pd.to_timedelta(["20min"])):
        found = jaxprice.premium(span, 40_000, 15_000, 22.87, **TERMS)
        assert_allclose(found, 0.31 / 60 * 200 / np.sqrt(2 * np.pi), rtol=1e-4)
    assert_allclose(normal(1200, 40_000).quantile(0.9), stats.norm.ppf(0.9, 1200, 200), rtol=1e-6)


def test_a_fare_keeps_its_index():
    fare = QUEBEC.fare(pd.Series([600.0], index=["a"]), pd.Series([1000], index=["a"]))
    assert fare["a"] == pytest.approx(3.17 + 3.1 + 0.9)


@pytest.mark.parametrize("weights", [[0.9, 0.9], [1.5, -0.5]])
def test_impossible_weights_are_nan(weights):
    law = Mixture(np.array([weights, [0.5, 0.5]]), np.full((2, 2), 1200.0), np.full((2, 2), 4e4))
    premium = jaxprice.mixture_premium(law, 15e3, 23.0, **TERMS)
    for found in (premium, law.quantile(0.5), law.survival(1200.0), law.crps(1200.0)):
        assert np.isnan(found).tolist() == [True, False]


@pytest.mark.parametrize("name", ["premium", "mixture_premium"])
@pytest.mark.parametrize("argument", range(3))
def test_an_invalid_row_leaves_a_shared_gradient_alone(name, argument, x64):
    given = whole_numbers(3)[:3]
    given[argument][0] = np.nan
    slope = jax.grad(lambda k: jnp.nansum(FUNCTIONS[name](*given, k)))(17.0)
    mean, variance, distance = (x[1:] for x in given)
    chance = stats.norm.sf(17, QUEBEC.fare(mean, distance), 0.31 / 60 * np.sqrt(variance))
    assert_allclose(slope, -chance.sum())


def test_crps_of_one_mixture_against_many_outcomes():
    law, outcomes = Mixture(*np.array([[0.3, 0.7], [900, 1400], [1e4, 9e4]])), [800.0, 1500.0]

    def cdf(t):
        return law.weights @ stats.norm.cdf(t, law.means, np.sqrt(law.variances))

    def crps(y):
        below = integrate.quad(lambda t: cdf(t) ** 2, -2000, y)[0]
        return below + integrate.quad(lambda t: (1 - cdf(t)) ** 2, y, 5000)[0]

    assert_allclose(law.crps(np.array(outcomes)), list(map(crps, outcomes)), rtol=1e-6)


def test_the_intrinsic_value_implies_no_variance():
    mean, _, distance, strike = whole_numbers(33)
    premium = jaxprice.premium(mean, 0.0, distance, strike - 1, **TERMS)
    assert 0 < (premium > 0).sum() < 33
    found = products.implied_variance(premium, mean, distance, strike - 1, **TERMS)
    assert not found.value.any()
    assert not found.status.any()


def test_no_table_shows_a_negative_duration():
    table = {"trip_id": [1], "mean_s": [60.0], "variance_s2": [1e4], "distance_m": [500.0]}
    assert jaxprice.price(table, quantiles=[0.01])["q0.01_s"][0] == 0
    with pytest.raises(InputError, match="strike is one number"):
        jaxprice.price(table, strike=np.array([10.0, 11.0]))


def test_a_tariff_with_its_own_fare_is_refused():
    class Night(Tariff):
        def fare(self, duration, distance):
            return 2 * super().fare(duration, distance)

    with pytest.raises(InputError, match="cannot have its own fare"):
        jaxprice.premium(1200.0, 4e4, 15e3, 23.0, tariff=Night(3.17, 0.31, 0.9))


def test_a_users_own_law_is_not_saved_as_a_built_in_one(law_of, tmp_path):
    law = law_of("population")
    own = type("Own", (type(law),), {})(**vars(law))
    with pytest.raises(InputError, match="Own"):
        jaxprice.save_model(own, tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("product", [products.discount_membership, products.commuter_membership])
def test_more_than_the_whole_fare_is_no_discount(product):
    rides = products.Rides(normal(np.array([1200.0]), 4e4), np.array([15e3]), np.ones(1))
    found = product(rides, np.array([[1.0], [10.0]]), count=1, **TERMS).premium
    assert_allclose(found, [22.87, np.nan], rtol=1e-6)


def test_arrays_are_priced_without_the_packages_that_only_files_need():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['platformdirs', 'rdata', 'tzdata']));"
        "import jaxprice; jaxprice.price, jaxprice.risk, jaxprice.simulate;"
        "tariff = jaxprice.Tariff(3.17, 0.31, 0.9);"
        "print(*jaxprice.premium([1200], 4e4, 15e3, 22.87, tariff=tariff))"
    )
    said = subprocess.check_output([sys.executable, "-c", script])
    assert float(said) == pytest.approx(0.412, abs=1e-3)
