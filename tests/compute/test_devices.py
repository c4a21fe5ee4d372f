"""A chosen device reaches everything, and an accelerator's policy changes no number."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxprice
from benchmarks.gpu.inputs import BY_TARIFF, requests, routes, saved

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")]


def jobs(**chosen):
    """Trips from before the model's time get its fitted network, and the others its latest."""
    law, trips = saved(BY_TARIFF), requests(BY_TARIFF, 3000)
    trips["start_time"] -= pd.Timedelta(hours=8)
    history = trips[::3].assign(duration_s=trips.distance_m / 5)
    roads = routes(40, 30), saved("v1/route")
    return {
        "price": jaxprice.price(trips, law, greeks=True, **chosen),
        "replay": jaxprice.price(trips, law, history=history, **chosen),
        "risk": jaxprice.risk(trips, law, draws=400, **chosen),
        "parts": jaxprice.risk(trips, law, draws=400, contributions="hour", **chosen),
        "simulate": jaxprice.simulate(*roads, sampler="full", draws=512, **chosen),
        "sensitivity": jaxprice.sensitivity(*roads, **chosen),
    }


def in_a_process(script, folder, **environment):
    paths = os.pathsep.join(map(str, Path(__file__).parents[:3:2]))
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", **environment}
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)


def test_the_forms_for_an_accelerator_give_the_numbers_of_those_for_a_cpu(tmp_path):
    script = """
import jax
jax.lax.platform_dependent = lambda *arguments, default, **others: default(*arguments)
from jaxprice.compute import hardware
hardware.CPU = hardware.ACCELERATOR._replace(most_draws=1 << 14)
from test_devices import jobs
for name, frame in jobs().items():
    frame.to_pickle(name)
"""
    in_a_process(script, tmp_path)
    for name, expected in jobs().items():
        assert_frame_equal(pd.read_pickle(tmp_path / name), expected, rtol=1e-6, obj=name)


def test_every_program_runs_on_the_chosen_device_but_the_hosts_own_steps(tmp_path):
    script = """
import jax, numpy as np, jaxprice
from jaxprice.compute.programs import Program
from test_devices import jobs
ran, call = set(), Program.__call__

def watched(program, *arguments):
    found = call(program, *arguments)
    if not program.function.__module__.startswith("jaxprice.learning"):
        ran.update(x.device.id for x in jax.tree.leaves(found))
    return found

Program.__call__ = watched
jobs(device="cpu:1")
with jax.default_device(jax.devices()[1]):
    jobs()
    jaxprice.premium(np.ones(3), 1, 1, 1, tariff=jaxprice.Tariff(1, 1, 1))
assert ran == {1}, ran
"""
    in_a_process(script, tmp_path, JAX_NUM_CPU_DEVICES="2")
