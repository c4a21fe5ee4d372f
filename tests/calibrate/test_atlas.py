"""What sums over pairs of zones say of a city of square blocks."""

import numpy as np
import pandas as pd
import pytest
from made_up import unplanned
from numpy.testing import assert_allclose

from calibrate.atlas import Survey
from calibrate.pair_sums import PairSums
from jaxprice.files import load
from jaxprice.tables import COORDINATES

PAIR = ["origin", "destination"]


def checked(trips):
    return load(trips.drop(columns=list(COORDINATES)), "fit", None)


def test_sums_over_parts_are_those_over_the_whole():
    trips = unplanned(900, 3)
    trips = checked(trips.assign(destination=trips.destination.where(trips.index % 9 > 0)))
    whole = PairSums.of(trips)
    parts = PairSums.joined([PairSums.of(trips.part(slice(k, k + 300))) for k in (600, 0, 300)])
    frames = (
        pd.DataFrame(x.sums, [x.origin.to_pylist(), x.destination.fill_null(-1).to_pylist()])
        for x in (whole, parts)
    )
    assert_allclose(*(x.sort_index() for x in frames))
    assert whole.sums[:, 0].sum() == 900


def test_pairs_that_had_no_trips_are_reckoned_from_their_zones():
    past, future = unplanned(4000, 7), unplanned(60_000, 7, seed=1)
    survey = Survey(PairSums.of(checked(past)), None)
    ends = survey.gazetteer.encode(checked(future))
    error = np.log(future.driven_m) - survey.atlas(survey.sums).reckon(ends).log_distance
    is_new = ends.pair == len(survey.gazetteer.pairs)
    assert is_new.sum() > 2000
    assert error[is_new].mean() == pytest.approx(0, abs=0.15)  # which the network then corrects
    assert error[is_new].std() < 0.7 * np.log(future.driven_m[is_new]).std()
