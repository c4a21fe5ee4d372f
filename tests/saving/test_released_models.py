"""A model that any release saved opens, quotes as it did, and goes on learning."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice.saving.model_file import VERSION

RELEASED = Path(__file__).parents[1] / "released"
MODELS = sorted(RELEASED.glob("v*/*.model"), key=lambda x: (int(x.parent.name[1:]), x))
MODELS = [x for x in MODELS if x.parent.name != "v1"]  # which share their files
FIRST_WITH_A_LEARNER = 9
QUICK = ("v2/distance", "v7/many_zones", "v10/pickup")  # as each compiles a pass of its own
NAMES = [f"{x.parent.name}/{x.stem}" for x in MODELS]


def assert_saves_whole(law, folder):
    jaxprice.save_model(law, folder / "again")
    jax.tree.map(assert_array_equal, jaxprice.load_model(folder / "again"), law)


def test_every_version_has_its_models():
    assert {x.parent.name for x in MODELS} == {f"v{k + 1}" for k in range(1, VERSION)}


@pytest.mark.parametrize("name", ["population", "route", "mixture", "distance"])
def test_version_1_models_open_whole(name, tmp_path):
    folder = RELEASED / "v1"
    law = jaxprice.load_model(folder / f"{name}.model")
    trips = folder / ("trips.csv" if name == "distance" else "edges.csv")
    expected = pd.read_csv(folder / "quotes.csv").query("law == @name").drop(columns="law")
    assert_frame_equal(jaxprice.price(trips, law), expected.reset_index(drop=True), rtol=1e-9)
    assert (law.name, law.timezone, law.bins.names) == (name, "America/Toronto", ("rush", "other"))
    assert (law.statistics is None) == (name == "distance")
    assert_saves_whole(law, tmp_path)


@pytest.mark.filterwarnings("ignore:.*that the fit did not see")  # which an update has learned
@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in NAMES]
)
def test_later_models_quote_as_their_release_did(name, tmp_path):
    model = RELEASED / f"{name}.model"
    law, expected = jaxprice.load_model(model), pd.read_csv(model.with_suffix(".quotes.csv"))
    found = jaxprice.price(model.with_suffix(".trips.csv"), law)
    is_converted = law.live is not None and int(model.parent.name[1:]) < FIRST_WITH_A_LEARNER
    found["sd_s"], expected["sd_s"] = (x.pop("variance_s2") ** 0.5 for x in (found, expected))
    assert_frame_equal(found, expected, rtol=0.01 if is_converted else 1e-9)
    assert_saves_whole(law, tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")
@pytest.mark.parametrize("name", ["v2/eta", "v7/many_zones"])
def test_a_converted_model_follows_a_slowdown(name):
    law = jaxprice.load_model(RELEASED / f"{name}.model")
    like = pd.read_csv(RELEASED / f"{name}.trips.csv").drop(columns="eta_s", errors="ignore")
    random, first = np.random.default_rng(0), pd.Timestamp(int(law.live.time), unit="ms")
    trips = like.sample(2000, replace=True, random_state=0).assign(
        trip_id=range(2000), start_time=first + pd.to_timedelta(200 * np.arange(2000), "s")
    )
    slower = 1.2 * jaxprice.forecast(trips, law).mean
    trips = trips.assign(duration_s=slower * random.normal(1, 0.1, 2000), driven_m=trips.distance_m)
    options = jaxprice.ReadOptions(columns={"fare": ""})
    updated = jaxprice.update(law, trips[:1700], options=options)
    assert_allclose(jaxprice.forecast(trips[1720:], updated).mean.sum(), slower[1720:].sum(), 0.04)


@pytest.mark.slow
def test_a_meter_of_version_4_still_follows_its_fares():
    law = jaxprice.load_model(RELEASED / "v4" / "followed_meter.model")
    trips = taxis(1500, 5, first=pd.Timestamp("2024-04-13"))
    charged = 1.5 * law.meter.card.meters[0].fare(trips.duration_s.values, trips.distance_m.values)
    trips["surge"] = 1.0
    quotes = jaxprice.price(trips, law, history=trips.assign(**{law.meter.column: charged}))
    assert quotes.expected_fare[-300:].sum() == pytest.approx(charged[-300:].sum(), rel=0.02)
