"""The shapes in annotations are really checked."""

import numpy as np
import pytest
from shape_checks import ShapeError

from jaxprice.kernel import take_rows
from jaxprice.laws.traffic.lasting import TripsByCell
from jaxprice.laws.traffic.recent import join


def test_ranks_dtypes_and_named_axes_are_checked():
    assert join(np.zeros(5), np.zeros((3, 3, 5))).shape == (5, 10)
    with pytest.raises(ShapeError, match="join: sums"):
        join(np.zeros(5), np.zeros((3, 3, 4)))
    with pytest.raises(ShapeError, match="take_rows: row"):
        take_rows(np.zeros(5), np.zeros(2))
    with pytest.raises(ShapeError, match=r"TripsByCell\.of: cell"):
        TripsByCell.of(np.zeros((2, 2), int), 3)
