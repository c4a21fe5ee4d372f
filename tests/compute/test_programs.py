"""The programs that the command keeps between runs."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from watching import compilations

import jaxprice
from jaxprice import cache, limits
from jaxprice.compute import executables, loading_ahead
from jaxprice.compute.descriptions import IndescribableError, describe
from jaxprice.compute.programs import Program
from jaxprice.tables import TimeBins, Vocabulary

V1 = Path(__file__).parents[1] / "released" / "v1"


def scaled(x, *, factor):
    return {"scaled": factor * x}


def run_anew(x, factor, function=scaled):
    """As a new process would: the result, and whether anything was compiled for it."""
    with compilations() as compiled:
        found = Program(function, (("factor", factor),), "cpu", False)(x)["scaled"]
    return found.tolist(), any(function.__name__ in name for name in compiled)


@pytest.fixture
def kept(tmp_path, nothing_kept):
    cache.keep_in(tmp_path)
    return tmp_path / "programs"


def test_a_program_serves_only_its_own_shapes_and_settings(kept):
    assert run_anew(np.ones(2), 3) == ([3, 3], True)
    assert run_anew(np.arange(2.0), 3) == ([0, 3], False)
    assert run_anew(np.ones(2), 4) == ([4, 4], True)
    assert run_anew(np.ones(1), 3) == ([3], True)
    with jax.enable_x64(True):
        assert run_anew(np.full(2, 0.1), 3) == ([3 * 0.1] * 2, True)
    assert len([*kept.iterdir()]) == 4


def test_new_source_code_gets_new_programs(kept, monkeypatch):
    run_anew(np.ones(2), 3)
    monkeypatch.setattr(cache, "_installation", lambda: b"edited")
    assert run_anew(np.ones(2), 3) == ([3, 3], True)


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:], bytes.upper]
)
def test_a_damaged_program_is_replaced(kept, damage):
    run_anew(np.ones(2), 3)
    (entry,) = kept.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert run_anew(np.ones(2), 3) == ([3, 3], True)
    assert run_anew(np.ones(2), 3) == ([3, 3], False)


def run_command(name, *factors):
    """As a command would: the programs that it remembered, and each run's `run_anew`."""
    with cache.remembering(name) as remembered, loading_ahead(remembered):
        return len(remembered), [run_anew(np.ones(1), factor) for factor in factors]


def test_a_command_loads_ahead_what_it_last_used(kept, monkeypatch):
    assert run_command("price", 2, 3, 2) == (0, [([2], True), ([3], True), ([2], False)])
    assert run_command("risk", 3) == (0, [([3], False)])
    assert run_command("price", 4, 3, 2) == (2, [([4], True), ([3], False), ([2], False)])
    read, reads = executables._read, []
    monkeypatch.setattr(executables, "_read", lambda name: reads.append(name) or read(name))
    assert run_command("price", 2, 3, 4) == (3, [([2], False), ([3], False), ([4], False)])
    assert len(reads) == 3


@pytest.mark.parametrize("damaged", ["the list", "the program"])
def test_damage_to_what_is_loaded_ahead_costs_one_run(kept, damaged):
    run_command("price", 2)
    names, program = sorted(kept.iterdir(), key=lambda path: path.stat().st_size)
    (names if damaged == "the list" else program).write_bytes(b"damaged")
    assert run_command("price", 2)[1] == [([2], damaged == "the program")]
    assert run_command("price", 2) == (1, [([2], False)])


def test_a_closure_is_never_kept(kept):
    for shift in (1, 2):
        own = lambda x, factor, shift=shift: {"scaled": factor * x + shift}  # noqa: E731
        assert run_anew(np.ones(1), 3, own)[0] == [3 + shift]
    assert not kept.exists()
    with pytest.raises(IndescribableError):
        describe([own])


def factored(x, *, factor):
    return {"scaled": factor * jax.numpy.linalg.cholesky(x)}


def test_a_program_that_calls_lapack_is_never_kept(kept):
    assert run_anew(4 * np.ones((1, 1)), 3, factored)[0] == [[6]]
    assert not kept.exists()


def test_the_least_recently_used_programs_make_room(kept, monkeypatch):
    kept.mkdir()
    for age in range(4):
        (kept / str(age)).write_bytes(bytes(100))
        os.utime(kept / str(age), (1e9 - age, 1e9 - age))
    monkeypatch.setattr(limits, "CACHE_BYTES", 250)
    cache.trim()
    assert sorted(path.name for path in kept.iterdir()) == ["0", "1"]


@pytest.mark.parametrize("part", ["..", ".", "programs", "programs/entry"])
def test_a_cache_that_others_can_write_to_is_found_out(tmp_path, part):
    folder = tmp_path / "parent" / "cache"
    assert cache.exposed_part(folder) is None
    (folder / "programs" / "entry").touch(0o644)
    folder.chmod(0o755)
    assert cache.exposed_part(folder) is None
    (folder / part).chmod(0o777)
    assert cache.exposed_part(folder) == (folder / part).resolve()


def test_a_folder_that_cannot_be_written_only_costs_time(kept):
    kept.write_text("a file")
    assert run_anew(np.ones(2), 3) == ([3, 3], True)


def test_laws_are_told_apart_by_their_static_parts():
    law, again = (jaxprice.load_model(V1 / "route.model") for _ in range(2))
    others = [
        replace(law, timezone="UTC"),
        replace(law, bins=TimeBins({"rush": "7-10"})),
        replace(law, network=replace(law.network, edges=Vocabulary(pa.array([1, 2])))),
    ]
    texts = [describe(jax.tree.structure(x)) for x in (again, law, *others)]
    assert texts[0] == texts[1]
    assert len(set(texts)) == 4


def command(folder, *arguments):
    """What JAX logs in a process of its own."""
    environment = {k: x for k, x in os.environ.items() if not k.startswith("JAX")}
    environment |= {"JAXPRICE_CACHE": str(folder), "JAX_LOG_COMPILES": "1"}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    words = [sys.executable, "-m", "jaxprice_cli", *map(str, arguments)]
    return subprocess.run(words, env=environment, check=True, capture_output=True, text=True).stderr


@pytest.mark.slow
def test_a_second_run_traces_nothing(tmp_path):
    trips, model, output = V1 / "trips.csv", V1 / "distance.model", tmp_path / "quotes.parquet"
    first, second = (command(tmp_path, "price", trips, "-m", model, "-o", output) for _ in range(2))
    assert "Finished tracing" in first
    assert "Finished tracing" not in second
    expected = jaxprice.price(trips, jaxprice.load_model(model))
    assert_frame_equal(pd.read_parquet(output).iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-13)


@pytest.mark.slow
def test_the_command_keeps_nothing_where_others_can_write(tmp_path):
    (folder := tmp_path / "cache").mkdir()
    folder.chmod(0o777)
    said = command(folder, "price", V1 / "trips.csv", "-m", V1 / "distance.model")
    assert "other users can write" in said
    assert not any(path.is_file() for path in folder.rglob("*"))


@pytest.mark.slow
def test_a_damaged_entry_of_jax_is_replaced(tmp_path):
    price = "price", V1 / "trips.csv", "-m", V1 / "distance.model", "-o", tmp_path / "quotes.csv"
    command(tmp_path, *price)
    entries = [*(tmp_path / cache.JAX_FOLDER).iterdir()]
    assert entries
    for entry in [*entries, *(tmp_path / "programs").iterdir()]:
        entry.write_bytes(b"damaged")
    assert "warning" not in command(tmp_path, *price)
    assert all(entry.read_bytes() != b"damaged" for entry in entries)
