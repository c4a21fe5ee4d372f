"""Coordinates, and odometers that are outcomes."""

import h3.api.basic_int as h3
import numpy as np
import pandas as pd
import pytest
from made_up import CENTRE, unplanned
from numpy.testing import assert_allclose

import calibrate
import jaxprice
from jaxprice import InputError, ReadOptions
from jaxprice.files import load
from jaxprice.tables import COORDINATES, north_and_east
from jaxprice.tables.coordinates import cells_of

TRIPS = unplanned(60, 1)[["start_time", *COORDINATES]]


@pytest.mark.parametrize(
    "names",
    [
        "pick_lat pick_lng drop_lat drop_lng",
        "start_lat start_lng end_lat end_lng",
        "OriginLatitude OriginLongitude DestinationLatitude DestinationLongitude",
        "lat_from lon_from lat_to lon_to",
    ],
)
def test_coordinates_are_read_under_their_usual_names(names):
    found = jaxprice.read_trips(TRIPS.set_axis(["start_time", *names.split()], axis=1))
    assert_allclose(found[list(COORDINATES)], TRIPS[list(COORDINATES)])


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        (CENTRE[::-1], "swapped"),
        ((0, 0), r"\(0, 0\)"),
        ((95, 200), "not degrees"),
        ((48, 2), "far"),
    ],
)
def test_a_misplaced_point_is_a_faulty_row(point, cause):
    trips = TRIPS.copy()
    trips.loc[6, ["dropoff_latitude", "dropoff_longitude"]] = point
    with pytest.raises(InputError, match=f"row 7, column 'dropoff_latitude'.*{cause}"):
        load(trips, "price", None)


@pytest.mark.parametrize("start", [(0.1, 30.0), (60.0, 25.0), (-17.8, 179.99)])
def test_straight_lines_are_great_circles_at_a_citys_scale(start):
    end = start[0] + 0.07, (start[1] + 0.11 + 180) % 360 - 180
    metres = np.hypot(*north_and_east(*(tuple(np.array([x]).T) for x in (start, end))))
    assert metres[0] == pytest.approx(h3.great_circle_distance(start, end, "m"), rel=1e-3)


def test_a_points_cell_is_beside_it_and_a_blank_has_none():
    latitude, longitude = (np.append(TRIPS[x], np.nan) for x in COORDINATES[:2])
    *cells, blank = cells_of(latitude, longitude).to_pylist()
    points = zip(cells, latitude, longitude, strict=False)
    assert max(h3.great_circle_distance(h3.cell_to_latlng(c), x, "m") for c, *x in points) < 1800
    assert blank is None


def test_a_published_odometer_is_an_outcome_unless_it_is_called_planned():
    published = pd.DataFrame(
        {
            "lpep_pickup_datetime": ["2023-03-01 08:00"],
            "lpep_dropoff_datetime": ["2023-03-01 08:10"],
            "PULocationID": [74],
            "DOLocationID": [75],
            "trip_distance": [2.0],
        }
    )
    plain = jaxprice.read_trips(published)
    assert "distance_m" not in plain
    planned = jaxprice.read_trips(
        published, options=ReadOptions(columns={"distance_m": "trip_distance"})
    )
    assert plain.driven_m[0] == planned.distance_m[0] == pytest.approx(3218.688)
    with pytest.raises(InputError, match=r"origin and destination.*'distance_m': 'HEADER'"):
        calibrate.fit(published.drop(columns=["PULocationID", "DOLocationID"]))
