"""A model's file gives back the model, or is refused."""

import io
import zipfile

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxprice
from jaxprice import InputError
from jaxprice.saving import sparse


@pytest.mark.parametrize("name", ["population", "route", "mixture", "distance"])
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


@pytest.mark.parametrize(
    "entry",
    [
        "refinement.correctors.plain.network.embeddings",
        "live.learners.plain.closed.network.network.lengths",
        "live.learners.plain.latest.lasting.mean",
        "live.learners.plain.parameters.lasting.sd.tail",
        "live.pending.places",
    ],
)
def test_a_model_whose_table_is_cut_short_is_refused(model_of, entry, tmp_path):
    with zipfile.ZipFile(model_of("distance")) as old, zipfile.ZipFile(tmp_path / "m", "w") as new:
        for name in old.namelist():
            data = io.BytesIO(old.read(name))
            if name in (f"{entry}.npy", f"{entry}.others.npy"):
                array, data = np.load(data), io.BytesIO()
                np.save(data, array[:-1])
            new.writestr(name, data.getvalue())
    with pytest.raises(InputError, match="damaged"):
        jaxprice.load_model(tmp_path / "m")
