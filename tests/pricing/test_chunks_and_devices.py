"""Chunks, devices and other platforms give the same quotes."""

import os
import re
import subprocess
import sys
from collections import Counter
from functools import partial

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from watching import compilations

import jaxprice
from calibrate import paper, tail
from calibrate.estimation import MeanLoss
from jaxprice import products
from jaxprice.compute import descent, options
from jaxprice.kernel import Contract
from jaxprice.kernel.tariff import QUEBEC
from jaxprice.pricing import Terms
from jaxprice.risk import Noise, slopes, smooth_losses, totals
from jaxprice.risk.rides import CASES, ExposedRides, payout_moments, payout_range
from jaxprice.sampling import (
    EdgeSampler,
    Matcher,
    Paths,
    monte_carlo_premium,
    similar_states,
    trip_times,
)
from jaxprice.tables.seen import SeenIds


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["price", "--greeks"], ["simulate", "--draws", 64, "--sampler", "full"]]
)
def test_trips_that_straddle_chunks_row_groups_and_files(cli, tmp_path, city, model_of, command):
    trips = city[city.trip_id < 150]
    trips.to_parquet("whole.parquet")
    (tmp_path / "parts").mkdir()
    for index, start in enumerate(range(0, len(trips), 401)):
        trips[start : start + 401].to_parquet(f"parts/{index}.parquet", row_group_size=50)
    cli(*command, "whole.parquet", "-m", model_of("mixture"), "-o", "whole.csv")
    for rows in (7, 333):
        cli(*command, "parts", "-m", model_of("mixture"), "-o", "parts.csv", "--chunk-rows", rows)
        assert (tmp_path / "parts.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_scattered_rows_are_refused_and_never_priced_as_fragments(cli, city, model_of):
    city[:600].sample(frac=1, random_state=0).to_csv("in.csv")
    result = cli(
        "price",
        "in.csv",
        "-m",
        model_of("route"),
        "--chunk-rows",
        200,
        "--on-error",
        "skip",
        code=2,
    )
    assert "--chunk-rows 0" in result.stderr
    assert result.stdout == ""
    assert (
        cli("price", "in.csv", "-m", model_of("route"), "--chunk-rows", 0).stdout.count("\n")
        == 1 + city[:600].trip_id.nunique()
    )


@pytest.mark.parametrize("spell", [int, str, "trip number {}".format])
def test_seen_ids_agree_with_a_set(spell):
    random, seen, known = np.random.default_rng(0), SeenIds(), set()
    for batch in [np.arange(100, 150), *random.integers(0, 3000, (40, 50))]:
        expected = [x in known or known.add(x) for x in batch]
        assert list(seen.add(pa.array(map(spell, batch)))) == list(map(bool, expected))


def test_few_programs_serve_every_size(city, law_of, nothing_kept):
    jaxprice.price(city[:1], law_of("population"))
    with compilations() as compiled:
        for rows in range(10, len(city), 300):
            jaxprice.price(city[:rows], law_of("population"))
    assert max(Counter(compiled).values(), default=0) <= 6


@pytest.mark.slow
def test_several_devices(tmp_path, city, law_of, model_of):
    city.to_parquet(tmp_path / "trips.parquet")
    script = f"""
import jax, numpy as np, jaxprice
assert jax.device_count() == 3
law = jaxprice.load_model({str(model_of("mixture"))!r})
jaxprice.price("trips.parquet", law, greeks=True).to_parquet("quotes.parquet")
jaxprice.simulate("trips.parquet", law, draws=64, sampler="full").to_parquet("draws.parquet")
tariff = jaxprice.Tariff(3.17, 0.31, 0.9)
np.save("many", jaxprice.premium(600, 1e4, 5e3, np.linspace(9, 12, 900_001), tariff=tariff))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert_frame_equal(
        pd.read_parquet(tmp_path / "quotes.parquet"),
        jaxprice.price(city, law_of("mixture"), greeks=True),
        rtol=1e-12,
    )
    assert_frame_equal(
        pd.read_parquet(tmp_path / "draws.parquet"),
        jaxprice.simulate(city, law_of("mixture"), draws=64, sampler="full"),
        check_exact=True,
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "many.npy"),
        jaxprice.premium(600, 1e4, 5e3, np.linspace(9, 12, 900_001), tariff=QUEBEC),
        rtol=1e-12,
    )


def calibration_step(losses, start, data):
    leaves, tree = jax.tree.flatten(start)
    loss = MeanLoss(losses, tree, tuple(map(np.shape, leaves)))

    def step(x, data):
        (value, _), gradient = descent.evaluate.__wrapped__(x, data, loss=loss)
        given = x, descent.LBFGS.init(x), value, gradient, None
        return descent.advance.__wrapped__(*given, optimizer=None, loss=None)

    return step, np.concatenate([np.ravel(x) for x in leaves]), (data, np.int32(8))


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "double"), [("cuda", False), ("tpu", True)])
def test_programs_lower_for_accelerators(city, taxi_trips, law_of, platform, double):
    few, key, ones = city[city.trip_id < 8], jax.random.key(0), np.ones(8, np.float32)
    law, _, _ = map(law_of, ("mixture", "route", "distance"))
    jax.clear_caches()
    sampler, paths = EdgeSampler.of(law), Paths.of(law, few)
    summary = tail.TailInputs(ones, np.ones((8, 8)), np.ones((8, 28)))

    def priced(sampler):
        return monte_carlo_premium(key, sampler, paths, 6.0, tariff=QUEBEC, draws=64).premium.sum()

    def whole_pass(law, batch):
        return jaxprice.price_arrays(law, batch, greeks=True, quantiles=[0.9], minimum_fare=5.0)

    def passes():
        for name, trips in (("route", few), ("mixture", few), ("distance", taxi_trips[:300])):
            for history in (None, trips):
                yield whole_pass, law_of(name), jaxprice.encode(trips, law_of(name), history)

    forecast = jax.tree.map(np.float32, jaxprice.forecast(few, law))
    contract = Contract.of(ones, ones, QUEBEC, 0.1 * ones, lead=ones)
    shocks, noise = jaxprice.Shocks(ones, np.arange(8), np.eye(8)), Noise.of(0, 8, 400)
    rides = ExposedRides(forecast, jax.tree.map(partial(np.resize, new_shape=8), contract), ones)
    noise = noise._replace(own=jax.tree.map(lambda x: x[:8], noise.own))
    book = totals._Book(rides, ones > 0, shocks.slot, np.ones((8, CASES, 4)), shocks.root)
    programs = [
        *passes(),
        (smooth_losses, forecast, contract, shocks, noise),
        (lambda rides: (payout_moments(rides), payout_range(rides)), rides),
        (partial(totals._drawn, with_parts=True), jax.tree.map(lambda x: x[None], book), noise),
        (slopes, forecast, ones, Terms(QUEBEC).with_columns({})),
        (partial(products.strike_for, tariff=QUEBEC, share=0.01), forecast, ones),
        (partial(products.strike_for, tariff=QUEBEC, premium=0.0, band=0.1), forecast, ones),
        (partial(products.implied_variance, tariff=QUEBEC), ones, ones, ones, ones),
        (partial(jaxprice.greeks, tariff=QUEBEC, rate=0.1), ones, ones, ones, ones),
        *((law_of(name).forecast, law_of(name).encode(few)) for name in ("route", "mixture")),
        (law_of("distance").forecast, law_of("distance").encode(taxi_trips[:8])),
        (lambda key: trip_times(key, sampler, paths, 64), key),
        (
            lambda scale: jax.grad(priced)(type(sampler)(**vars(sampler) | {"scale": scale})).scale,
            sampler.scale,
        ),
        (lambda states: similar_states(key, Matcher.of(law), states), np.arange(64)),
        calibration_step(
            paper.total_losses, (np.zeros(1), np.zeros(1)), (ones, ones, np.zeros(8, int))
        ),
        calibration_step(tail._losses, law.tail.shape, (law.tail, summary, ones, 1.0, 8.0)),
    ]
    for function, *arguments in programs:
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *x, f=function, t=tree: jax.tree.leaves(f(*t.unflatten(x))))
        with jax.enable_x64(double):
            exported = jax.export.export(flat, platforms=[platform])(*leaves)
        assert exported.platforms == (platform,)
        assert "callback" not in exported.mlir_module().split("#loc")[0]
        text = exported.mlir_module()
        assert "python_cpu_callback" not in text
        assert not re.search(r"bitcast_convert.*f64", text), "a TPU has no 64-bit bitcast"
        rounded = [x for x in re.findall("dot_general.*f32.*", text) if "HIGHEST" not in x]
        assert not rounded


def test_an_unknown_xla_option_costs_only_speed(monkeypatch):
    wanted = {"xla_cpu_no_such_option": True, "xla_cpu_prefer_vector_width": 256}
    monkeypatch.setitem(options.OPTIONS, "cpu", wanted)
    assert options.accepted.__wrapped__("cpu") == {"xla_cpu_prefer_vector_width": 256}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["route", "mixture", "distance"])
def test_a_quote_does_not_depend_on_the_size_of_its_table(city, taxi_trips, law_of, name):
    trips = taxi_trips if name == "distance" else city
    many = pd.concat([trips.assign(trip_id=trips.trip_id + 1000 * k) for k in range(20)])
    few, whole = (
        jaxprice.price(x, law_of(name), greeks=True, zeta=0.01)
        for x in (trips[trips.trip_id < 10], many)
    )
    assert_frame_equal(few, whole[:10], check_exact=True)
