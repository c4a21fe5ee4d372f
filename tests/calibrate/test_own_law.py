"""A user's subclass of `Law` is fitted, saved and used as the built-in ones are."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from made_up import taxis
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import calibrate
import jaxprice
from jaxprice import InputError, Law, Mixture

pytestmark = pytest.mark.usefixtures("nothing_kept")  # as the cache cannot see this law change


class Power(NamedTuple):
    log_factor: jax.Array
    exponent: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class PowerLaw(Law):
    name = "power"
    mean: Power
    extras: dict
    unit_m: float = field(default=4000.0, metadata={"static": True})

    def encode(self, trips):
        return {"log_distance": np.log(trips["distance_m"] / self.unit_m)}

    def forecast(self, arrays):
        mean = jnp.exp(self.mean.log_factor + self.mean.exponent * arrays["log_distance"])
        return Mixture.normal(mean, (mean * jnp.exp(self.extras["log_spread"])) ** 2)


START = PowerLaw(mean=Power(jnp.array(6.5), jnp.array(1.0)), extras={"log_spread": jnp.array(-1.0)})


@pytest.fixture(scope="module")
def trips():
    return taxis(20 * 400, 20, shocks=0.04)


@pytest.fixture(scope="module")
def fit(trips):
    return calibrate.fit(trips[:5600], START)


def test_its_leaves_reach_the_truth(fit):
    value, standard_error = fit.estimates["mean.exponent"]
    assert fit.converged
    assert abs(value - 0.85) < 3 * standard_error < 0.03


def test_any_optimiser_trains_it(trips, fit):
    adam = calibrate.fit(trips[:5600], START, optimizer=optax.adam(0.05), traffic=False).law
    assert_allclose(adam.mean, fit.law.mean, atol=5e-3)


def test_it_reopens_only_with_its_class(trips, fit, tmp_path):
    jaxprice.save_model(fit.law, tmp_path / "model")
    opened = jaxprice.load_model(tmp_path / "model", laws=[PowerLaw])
    assert_frame_equal(*(jaxprice.price(trips[5700:], x) for x in (opened, fit.law)))
    with pytest.raises(InputError, match=r"'power'.*laws=\["):
        jaxprice.load_model(tmp_path / "model")
    with pytest.raises(InputError, match="cannot be saved"):
        jaxprice.save_model(replace(fit.law, extras={"f": print}), tmp_path / "model")


def test_it_follows_traffic_and_has_a_book(trips, fit):
    slowed = trips[5700:].assign(duration_s=1.2 * trips.duration_s)
    live, frozen = calibrate.backtest(slowed, fit.law, live=True).summary().itertuples()
    assert live.loss_ratio < 1.3 < 2 < frozen.loss_ratio
    days = jaxprice.risk(slowed, fit.law, history=slowed)
    assert (days.payout_sd > 1.2 * days.independent_payout_sd)[1:].all()
    assert len(jaxprice.sensitivity(slowed, fit.law)) == 24


def test_it_is_refitted_in_each_fold_of_a_backtest(trips):
    result = calibrate.backtest(trips, START, split_at="2024-04-15", live=True).summary()
    assert result.loss_ratio[0] == pytest.approx(1, abs=0.1)


def test_mistakes_are_named(trips):
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Unregistered(PowerLaw):
        pass

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Ragged(PowerLaw):
        def encode(self, trips):
            return np.zeros(3)

    for kind, advice in ((Unregistered, "register_dataclass"), (Ragged, "first axis")):
        with pytest.raises(InputError, match=advice):
            jaxprice.price(trips[:10], kind(mean=START.mean, extras=START.extras))


def test_the_loss_is_half_crps_and_half_log_score(x64):
    weights, means, sds, seen, scale = np.array([0.7, 0.3]), [600, 800], [50, 150], 710.0, 60.0
    law = Mixture(weights[None], np.array([means], float), np.square([sds], dtype=float))

    def below(x):
        return weights @ stats.norm.cdf(x, means, sds)

    crps = integrate.quad(lambda x: below(x) ** 2, -1000, seen)[0]
    crps += integrate.quad(lambda x: (1 - below(x)) ** 2, seen, 3000)[0]
    density = weights @ stats.norm.pdf(seen, means, sds) * scale * np.sqrt(2 * np.pi)
    found = calibrate.forecast_loss(law, np.array([seen]), scale)
    assert_allclose(found, 0.5 * crps / scale - 0.5 * np.log(density), rtol=1e-8)
