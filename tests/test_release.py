"""What a release promises: its interface, and that its saved models open."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import typer
from made_up import taxis
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice.laws import sparse
from jaxprice_cli.app import app

RELEASED = Path(__file__).parent / "released"
PACKAGES = [
    "jaxprice",
    "jaxprice.laws",
    "jaxprice.sampling",
    "jaxprice.products",
    "jaxprice.cluster",
    "calibrate",
]
LAWS = ["population", "route", "mixture", "distance"]


def parameters(name, function):
    """One line for each, so that adding an optional one changes no other line."""
    yield name
    for position, own in enumerate(inspect.signature(function).parameters.values()):
        place = position if own.kind is own.POSITIONAL_OR_KEYWORD else own.kind.description
        plain = isinstance(own.default, int | float | str | None | jaxprice.Tariff)
        default = "" if own.default is own.empty else f"={own.default!r}" if plain else "=..."
        yield f"{name}({place}: {own.name}{default})"


def own_and_inherited(value):
    bases = [x for x in getattr(value, "__mro__", ()) if x is value or hasattr(x, "_fields")]
    return {key: own for base in reversed(bases) for key, own in vars(base).items()}


def members(name, value):
    if isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name}={member.value}" for member in value)
    elif isinstance(value, type) and issubclass(value, Exception):
        yield f"{name}({value.__base__.__name__})"
    else:
        yield from parameters(name, value)
        fields = (
            {field.name for field in dataclasses.fields(value)}
            if dataclasses.is_dataclass(value)
            else ()
        )
        for key, own in own_and_inherited(value).items():
            if key.startswith("_") or key in fields:
                continue
            if isinstance(own, property):
                yield f"{name}.{key}"
            elif callable(getattr(value, key)):
                yield from parameters(f"{name}.{key}", getattr(value, key))


def flags(name, command):
    for own in command.params:
        yield from (f"{name} {flag}" for flag in (*own.opts, *own.secondary_opts))
    for key, own in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {key}", own)


def interface():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            yield from members(f"{package.__name__}.{name}", getattr(package, name))
    yield from flags("$ jaxprice", typer.main.get_command(app))


def test_the_public_interface_is_the_pinned_one():
    pinned, found = set((RELEASED / "interface.txt").read_text().splitlines()), set(interface())
    # A required argument may gain a default.
    kept = found | {re.sub(r"=.*\)$", ")", line) for line in found}
    assert not pinned - kept, "these were promised"
    assert not found - pinned, "add these to interface.txt, to promise them for good"


def assert_whole(law, model, folder):
    """Saved again in today's format, the law has every array of its file, to the last bit."""
    jaxprice.save_model(law, folder / "again")
    old, new = arrays_in(model), arrays_in(folder / "again")
    for name, array in old.items():
        assert_array_equal(new[name], array, name, strict=True)
    assert jax.tree.structure(jaxprice.load_model(folder / "again")) == jax.tree.structure(law)


def arrays_in(model):
    with np.load(model) as archive:
        arrays = dict(archive)
    manifest = json.loads(arrays.pop("manifest.json"))
    return sparse.unpacked(arrays, manifest.get("sparse", {}))


@pytest.mark.parametrize("name", LAWS)
def test_version_1_models_open_whole(name, tmp_path):
    folder = RELEASED / "v1"
    law = jaxprice.load_model(folder / f"{name}.model")
    trips = folder / ("trips.csv" if name == "distance" else "edges.csv")
    expected = pd.read_csv(folder / "quotes.csv").query("law == @name").drop(columns="law")
    assert_frame_equal(jaxprice.price(trips, law), expected.reset_index(drop=True), rtol=1e-9)
    assert (law.name, law.timezone, law.bins.names) == (name, "America/Toronto", ("rush", "other"))
    assert (law.statistics is None) == (name == "distance")
    assert_whole(law, folder / f"{name}.model", tmp_path)


@pytest.mark.parametrize("model", sorted(RELEASED.glob("v2/*.model")), ids=lambda x: x.stem)
def test_version_2_models_open_whole(model, tmp_path):
    law, trips = jaxprice.load_model(model), model.with_suffix(".trips.csv")
    expected = pd.read_csv(model.with_suffix(".quotes.csv"))
    # These quotes were made with the time of day's cosine in float32.
    assert_frame_equal(jaxprice.price(trips, law, history=trips), expected, rtol=1e-7)
    assert_whole(law, model, tmp_path)


@pytest.mark.parametrize("model", sorted(RELEASED.glob("v[3-9]/*.model")), ids=lambda x: x.stem)
def test_later_models_open_whole(model, tmp_path):
    law, expected = jaxprice.load_model(model), pd.read_csv(model.with_suffix(".quotes.csv"))
    assert_frame_equal(jaxprice.price(model.with_suffix(".trips.csv"), law), expected, rtol=1e-9)
    assert_whole(law, model, tmp_path)


def test_a_meter_of_version_4_still_follows_its_fares():
    law = jaxprice.load_model(RELEASED / "v4" / "followed_meter.model")
    trips = taxis(1500, 5, first=pd.Timestamp("2024-04-13"))
    charged = 1.5 * law.meter.fitted.fare(trips.duration_s.values, trips.distance_m.values)
    trips["surge"] = 1.0
    quotes = jaxprice.price(trips, law, history=trips.assign(**{law.meter.column: charged}))
    assert quotes.expected_fare[-300:].sum() == pytest.approx(charged[-300:].sum(), rel=0.02)


@pytest.mark.parametrize("name", LAWS)
def test_saving_changes_no_quote(city, taxi_trips, law_of, model_of, name):
    trips = taxi_trips if name == "distance" else city
    opened = jaxprice.load_model(model_of(name))
    assert_frame_equal(
        jaxprice.price(trips, opened), jaxprice.price(trips, law_of(name)), check_exact=True
    )


def test_a_sparse_table_comes_back_to_the_last_bit():
    rare = np.where(np.random.default_rng(0).random((600, 500)) < 0.02, np.pi, 0.0)
    arrays = {"zeros": rare, "signed": -rare, "ones": (1 + rare).T, "dense": np.arange(1e5)}
    parts, outlines = sparse.packed(arrays)
    assert outlines.keys() == {"zeros", "signed", "ones"}
    assert sum(x.nbytes for x in parts.values()) < arrays["dense"].nbytes + 0.1 * rare.nbytes
    again = sparse.unpacked(parts, outlines)
    assert {k: x.tobytes() for k, x in again.items()} == {k: x.tobytes() for k, x in arrays.items()}
