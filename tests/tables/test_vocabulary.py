"""Numbering ids."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxprice.tables import Vocabulary

ANY = st.integers(-(2**63), 2**63 - 1)


@pytest.mark.parametrize("ids", [st.integers(0, 300), st.integers(-5, 5), ANY])
@given(data=st.data())
def test_integer_codes_agree_with_a_dict(ids, data):
    known = sorted(data.draw(st.sets(ids)))
    near = st.sampled_from([*known, -1, -2, 2**63 - 1, -(2**63)])
    asked = data.draw(st.lists(near | ids | ANY | st.none()))
    found = Vocabulary.of(pa.array(known, pa.int64())).codes(pa.array(asked, pa.int64()))
    numbers = {x: k for k, x in enumerate(known)}
    np.testing.assert_array_equal(found, [numbers.get(x, len(known)) for x in asked])


def test_many_large_ids_are_coded_as_a_dictionary_would():
    random = np.random.default_rng(0)
    ids = random.integers(0, 2**40, 3000)
    vocabulary, asked = Vocabulary.of(pa.array(ids[:2000])), random.choice(ids, 150_000)
    code = {x: k for k, x in enumerate(vocabulary.ids.to_pylist())}
    assert vocabulary.codes(pa.array(asked)).tolist() == [code.get(x, 2000) for x in asked]


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u3000"])
def test_any_kind_of_space_spells_the_same_id(space):
    typed = pa.array([f"East{space}Harlem", "East Harlem", "Astoria", None])
    fitted, saved = Vocabulary.of(typed), Vocabulary(typed.take([2, 0]))
    assert fitted.ids.to_pylist() == ["Astoria", "East Harlem"]
    for vocabulary in (fitted, saved):
        assert vocabulary.codes(typed).tolist() == [1, 1, 0, 2]
        assert not vocabulary.look_alikes(typed)
