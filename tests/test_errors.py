"""A message names the keyword in Python, and the flag on the command line."""

import ast
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxprice
from jaxprice.errors import for_command

ROOT = Path(__file__).parents[1]
TRIPS = pd.DataFrame({"start_time": ["2024-04-01 08:00"], "distance_m": [5000.0]})
FORECASTS = pd.DataFrame({"mean_s": [600.0], "sd_s": [60.0], "distance_m": [5000.0]})


@pytest.mark.parametrize(
    ("table", "keyword", "flag"),
    [
        (TRIPS, "pass one as `law`", "give one with -m"),
        (FORECASTS.assign(mean_s=-1), "`on_reject` sets", "--on-error skip sets"),
        (
            FORECASTS.rename(columns={"distance_m": "distance"}),
            "options=ReadOptions(units={'distance_m': 'UNIT'})",
            "--unit distance_m=UNIT",
        ),
    ],
)
def test_an_error_is_worded_for_its_reader(cli, table, keyword, flag):
    table.to_csv("trips.csv", index=False)
    with pytest.raises(jaxprice.InputError) as raised:
        jaxprice.price("trips.csv")
    from_a_worker = pickle.loads(pickle.dumps(raised.value))
    assert keyword in str(from_a_worker)
    assert flag not in str(from_a_worker)
    assert flag in for_command(from_a_worker)
    assert cli("price", "trips.csv", code=2).stderr == f"error: {for_command(from_a_worker)}\n"


def test_a_warning_is_worded_for_its_reader(cli):
    FORECASTS.assign(surge_amount=2).to_csv("trips.csv", index=False)
    with pytest.warns(jaxprice.DataWarning, match=re.escape("columns={'surge': 'surge_amount'}")):
        jaxprice.price("trips.csv")
    assert "--column surge=surge_amount" in cli("price", "trips.csv").stderr


def texts(node):
    """The strings in some code, but for docstrings and the command's side of an `either`."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "either":
        yield from texts(node.args[0])
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def test_no_message_in_the_library_names_a_flag_alone():
    for path in [*ROOT.glob("jaxprice/**/*.py"), *ROOT.glob("calibrate/*.py")]:
        for text in texts(ast.parse(path.read_text())):
            assert not re.search(r"(^| )(--[a-z]|-[mo]\b)", text), path
