"""How summaries look in a terminal."""

import io

import pytest

from jaxprice_cli.display import Summary


@pytest.mark.parametrize("name", ["edge_id", "origin"])
def test_counts_have_thousands_separators_and_ids_do_not(name):
    stream = io.StringIO()
    summary = Summary({"groups": 1}, {"largest": [{name: 210_600, "trips": 1234}]})
    summary.show(as_json=False, stream=stream)
    assert stream.getvalue().splitlines()[-1].split() == ["210600", "1,234"]
