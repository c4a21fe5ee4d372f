"""`price_arrays` is the price that `price` quotes, as a pure function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from made_up import MONDAY
from numpy.testing import assert_allclose
from watching import compilations

import jaxprice
from jaxprice import InputError, Tariff, encode, price_arrays

SPLIT = MONDAY + pd.Timedelta(days=42)
TARIFF = Tariff(3.0, 0.4, 1.1)


@pytest.fixture(scope="module")
def later(shocked):
    return shocked[shocked.start_time >= SPLIT + pd.Timedelta(hours=3)][:900].reset_index(drop=True)


def premiums(law, batch, **terms):
    return price_arrays(law, batch, **terms)["premium"]


def assert_same_quotes(arrays, frame, rtol=1e-9):
    assert arrays.keys() == set(frame.columns[1:])
    for name, column in arrays.items():
        assert_allclose(column, frame[name], rtol=rtol, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("replayed", [False, True])
def test_it_gives_the_table_directly_and_under_jit(x64, live_law, later, replayed):
    known = {"history": later} if replayed else {}
    terms = {"tariff": TARIFF, "strike_ratio": 1.05, "zeta": 0.01, "rate": 0.3, "max_payout": 2.0}
    outputs = {"greeks": True, "quantiles": [0.9], "components": True}
    frame = jaxprice.price(later, live_law, lead=600, **known, **terms, **outputs)
    batch = encode(later, live_law, lead=600, **known)
    direct = price_arrays(live_law, batch, **terms, **outputs)
    assert list(direct) == list(frame.columns[1:])
    assert all(type(x) is np.ndarray for x in direct.values())
    assert_same_quotes(direct, frame)
    assert_same_quotes(jax.jit(partial(price_arrays, **outputs))(live_law, batch, **terms), frame)


def test_the_premium_is_the_integral_of_the_payout_under_the_forecast(live_law, later):
    found = price_arrays(live_law, encode(later[:3], live_law), tariff=TARIFF, strike=11.0)
    weights, means, variances = jaxprice.forecast(later[:3], live_law)
    seconds = np.linspace(-3000, 9000, 400_001)[:, None, None]
    density = weights * np.exp(-0.5 * (seconds - means) ** 2 / variances)
    density = (density / np.sqrt(2 * np.pi * variances)).sum(-1)
    fare = 3.0 + 0.4 * seconds[:, 0] / 60 + 1.1 * later.distance_m[:3].to_numpy() / 1000
    expected = np.trapezoid((fare - 11).clip(0) * density, seconds[:, 0, 0], axis=0)
    assert_allclose(found["premium"], expected, rtol=1e-6, atol=1e-10)


@pytest.mark.filterwarnings("ignore:the model is stale")
@pytest.mark.parametrize("name", ["route", "mixture"])
@pytest.mark.slow
def test_edge_tables_go_through_it(x64, city, law_of, name):
    law, trips = law_of(name), city[city.trip_id < 40]
    trips = trips.assign(entry_time=trips.entry_time + pd.Timedelta(days=28))
    frame = jaxprice.price(trips, law)
    assert_same_quotes(jax.jit(price_arrays)(law, encode(trips, law)), frame)
    assert not np.allclose(frame.mean_s, law.forecast(law.encode(trips)).mean)


@pytest.mark.slow
def test_terms_may_be_arrays_and_are_mapped_over(x64, live_law, later):
    batch, strikes = encode(later, live_law), np.linspace(8, 14, len(later))
    by_column = jaxprice.price(later.assign(strike=strikes), live_law).premium
    assert_allclose(premiums(live_law, batch, strike=strikes), by_column, rtol=1e-9)
    both = jax.vmap(lambda ratio: premiums(live_law, batch, strike_ratio=ratio))(
        jnp.array([1, 1.2])
    )
    assert_allclose(both[1], jaxprice.price(later, live_law, strike_ratio=1.2).premium, rtol=1e-9)
    with pytest.raises(InputError, match="one for each trip"):
        premiums(live_law, batch, strike=strikes[:5])
    with pytest.raises(InputError, match="from `encode`"):
        premiums(live_law, later)


@pytest.mark.parametrize("replayed", [False, True])
@pytest.mark.slow
def test_gradients_are_those_of_the_quoted_price(x64, live_law, later, replayed):
    known = {"history": later} if replayed else {}
    batch = encode(later[:200], live_law, **known)
    slope = jax.jit(jax.grad(lambda law: premiums(law, batch, strike=10.0).sum()))(live_law)

    def responses(law):
        return law.live.learners["plain"].parameters.responses

    def quoted(step):
        law = jax.tree.map(np.array, live_law)
        for own, direction in zip(
            *(jax.tree.leaves((x.line, responses(x))) for x in (law, slope)), strict=True
        ):
            own += step * np.asarray(direction)
        return price_arrays(law, batch, strike=10.0)["premium"].sum()

    squares = sum((x**2).sum() for x in jax.tree.leaves((slope.line, responses(slope))))
    step = 1e-6 / float(squares) ** 0.5
    assert (quoted(step) - quoted(-step)) / (2 * step) == pytest.approx(float(squares), rel=1e-6)
    assert np.any(responses(slope)["duration"].loadings)
    assert np.any(slope.live.dynamics.sd) != replayed  # as a batch holds what its replay knew
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slope))


@pytest.mark.slow
def test_a_large_batch_under_jit_has_the_same_quotes_and_slopes(x64, live_law, later):
    many = later.loc[later.index.repeat(19)][:17_003]  # three tiles, of which the last overlaps
    many = many.assign(trip_id=np.arange(len(many)), strike=np.linspace(8, 14, len(many)))
    frame = jaxprice.price(many, live_law, zeta=0.01, greeks=True)
    batch, strikes = encode(many.drop(columns="strike"), live_law), many.strike.to_numpy()
    found = jax.jit(partial(price_arrays, greeks=True))(live_law, batch, strike=strikes, zeta=0.01)
    assert_same_quotes(found, frame)
    slopes = jax.grad(lambda x, law: premiums(law, batch, strike=x, zeta=0.01).sum())
    assert_allclose(jax.jit(slopes)(strikes, live_law), frame.d_strike, rtol=1e-9, atol=1e-12)


def test_repeating_a_transformation_outside_jit_compiles_nothing(x64, live_law, later):
    batch = encode(later, live_law)
    slopes = jax.vmap(jax.grad(lambda ratio: premiums(live_law, batch, strike_ratio=ratio).sum()))
    ratios = jnp.array([1, 1.2])
    assert (slopes(ratios) < 0).all()
    with compilations() as compiled:
        slopes(ratios)
    assert not compiled


def test_a_batch_can_be_sliced_and_outlives_an_update(live_law, later):
    batch = jax.tree.map(lambda x: x[500:], encode(later, live_law))
    updated = jaxprice.update(live_law, later[:450])
    assert_same_quotes(price_arrays(updated, batch), jaxprice.price(later[500:], updated))


@pytest.mark.slow
def test_one_trip_has_the_quote_that_it_has_among_very_many(live_law, later):
    many = later.loc[later.index.repeat(100)].assign(trip_id=np.arange(100 * len(later)))
    whole = jaxprice.price(many, live_law, greeks=True)
    for row in (0, 44_444, len(many) - 1):
        one = jaxprice.price(many[row : row + 1], live_law, greeks=True)
        assert one.iloc[0].equals(whole.iloc[row])


def test_an_updated_model_compiles_nothing(live_law, later, nothing_kept):
    law = jaxprice.update(live_law, later[:100])
    jaxprice.price(later[800:], law)
    with compilations() as compiled:
        for first in range(100, 800, 100):
            law = jaxprice.update(law, later[first : first + 100])
            jaxprice.price(later[800:], law)
    assert not compiled


def test_an_update_leaves_the_old_model_as_it_was(live_law, later):
    before = jax.tree.map(np.copy, live_law.live)
    jaxprice.update(live_law, later)
    assert jax.tree.all(jax.tree.map(np.array_equal, before, live_law.live))


def exported(function, example):
    """A function of a pytree with trips on axis 0, for any number of them, after a round trip."""
    shapes, structure = jax.tree.flatten(jax.export.symbolic_args_specs(example, "trips, ..."))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(structure.unflatten(leaves))))
    program = jax.export.export(flat, platforms=("cpu", "cuda", "tpu"))(*shapes)
    return lambda given: program.call(*jax.tree.leaves(given))


@pytest.mark.slow
@pytest.mark.parametrize("replayed", [False, True])
def test_it_exports_for_any_number_of_trips(x64, live_law, later, replayed):
    known = {"history": later} if replayed else {}
    batch = encode(later, live_law, **known)
    program = exported(partial(premiums, live_law), batch)
    expected = jaxprice.price(later, live_law, **known).premium
    for count in (1, 300):
        [found] = program(jax.tree.map(lambda x, count=count: x[:count], batch))
        assert_allclose(found, expected[:count], rtol=1e-9)


@pytest.mark.parametrize("name", ["premium", "greeks", "mixture_premium", "mixture_greeks"])
def test_the_array_functions_export(x64, name):
    def inputs(count):
        mean, distance = np.linspace(600, 900, count), np.full(count, 5000.0)
        two = np.stack([mean, 1.2 * mean], 1)
        mixture = jaxprice.Mixture(0 * two + 0.5, two, 10 * two)
        return *([mixture] if "mixture" in name else [mean, 10 * mean]), distance, mean / 60

    function = partial(getattr(jaxprice, name), tariff=TARIFF, zeta=0.02)
    program = exported(lambda given: function(*given), inputs(3))
    assert_allclose(program(inputs(7)), jax.tree.leaves(function(*inputs(7))), 1e-9, 1e-300)


@pytest.mark.slow
def test_precision_holds_for_the_traffic_and_the_history(live_law, later):
    single, double = (
        jaxprice.price(later, live_law, history=later, precision=x) for x in ("float32", "float64")
    )
    assert set(single.dtypes[1:]) == {np.dtype("float32")}
    assert_allclose(single.premium, double.premium, rtol=2e-4)
    batch = jax.tree.map(
        lambda x: x.astype(np.float32) if x.dtype == float else x, encode(later, live_law)
    )
    with jax.enable_x64(True):
        text = jax.jit(premiums).lower(live_law, batch).as_text()
    assert f"{len(later)}xf32" in text
    assert f"{len(later)}xf64" not in text


def test_a_frame_of_quotes_is_the_callers_own(live_law, later):
    trips = later.copy()
    quotes = jaxprice.price(trips, live_law)
    quotes.iloc[0, 1:] = -1.0
    assert (quotes.iloc[0, 1:] == -1).all()
    assert trips.equals(later)
