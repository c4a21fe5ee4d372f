"""The shapes in annotations are really checked."""

import numpy as np
import pytest
from shape_checks import ShapeError

from jaxprice.kernel import take_rows
from jaxprice.learning import Time, feed_time
from jaxprice.pricing.observing import end_days


def test_ranks_dtypes_and_named_axes_are_checked():
    with pytest.raises(ShapeError, match="feed_time: ends"):
        feed_time(np.zeros((2, 2)), np.zeros(2), 2)
    with pytest.raises(ShapeError, match="take_rows: row"):
        take_rows(np.zeros(5), np.zeros(2))
    with pytest.raises(ShapeError, match="end_days: the result"):
        end_days({"start_time": np.zeros((3, 1), "M8[s]")}, np.zeros(1, int), np.ones(3, bool))
    with pytest.raises(ShapeError, match=r"Time\.of: since_1970"):
        Time.of(np.zeros(2, bool))
