"""Arrow columns as NumPy arrays."""

import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from jaxprice.tables import values


@given(st.lists(st.booleans() | st.none()), st.integers(0, 20), st.booleans())
def test_flags_are_unpacked_from_any_slice(flags, start, missing):
    found = values(pa.array(flags, pa.bool_())[start:], missing)
    assert found.dtype == bool
    assert found.tolist() == [missing if x is None else x for x in flags[start:]]
