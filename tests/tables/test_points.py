"""From map-matched GPS points to an edge table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprice
from jaxprice import Cleaning, InputError

KEEP_ALL = Cleaning(
    max_idle_s=np.inf, trim_kmh=0, min_median_kmh=0, min_top_kmh=0, min_distance_m=0
)
START = pd.Timestamp("2024-04-02 08:00")


def points_along(trips, every):
    """A point every few seconds and at each trip's end, with a blank row for each edge between."""
    parts = []
    for name, trip in trips.groupby("trip_id"):
        ends = trip.duration_s.cumsum().to_numpy()
        seconds = np.append(np.arange(0, ends[-1] - 1e-3, every), ends[-1])
        row = ends.searchsorted(seconds, "right").clip(max=len(trip) - 1)
        left = (ends[row] - seconds) / trip.duration_s.to_numpy()[row]
        own = pd.DataFrame(
            {
                "time": trip.entry_time.iloc[0] + pd.to_timedelta(seconds, "s"),
                "share": (1 - left).clip(0, 1),
            },
            row,
        )
        joined = trip.reset_index(drop=True).join(own)
        parts.append(joined.assign(trip_id=name, offset_m=joined.share * joined.length_m))
    return pd.concat(parts)[["trip_id", "time", "edge_id", "offset_m", "length_m"]]


def drive(*legs):
    """A point every 10 s along 1 km edges, for legs of (seconds, km/h); None km/h is a gap."""
    steps = [
        (s, 500) if kmh is None else (10, kmh / 0.36)
        for s, kmh in legs
        for _ in range(1 if kmh is None else s // 10)
    ]
    seconds, metres = np.cumsum([(0, 0), *steps], 0).T
    edge, offset = np.divmod(metres, 1000)
    return pd.DataFrame(
        {
            "trip_id": "t",
            "time": START + pd.to_timedelta(seconds, "s"),
            "edge_id": edge.astype(int),
            "offset_m": offset,
            "length_m": 1000,
        }
    )


def test_time_is_shared_by_distance():
    times = START + pd.to_timedelta([0, np.nan, 30, 35], "s")
    points = pd.DataFrame(
        {
            "trip_id": 1,
            "time": times,
            "edge_id": list("abcc"),
            "offset_m": [40, np.nan, 140, 190],
            "length_m": [100, 100, 200, 200],
        }
    )
    trips = jaxprice.prepare(points, KEEP_ALL).trips
    assert_allclose(trips[["length_m", "duration_s"]], [[60, 6], [100, 10], [190, 19]])
    assert list((trips.entry_time - START).dt.total_seconds()) == [0, 6, 16]


@pytest.mark.parametrize(
    ("legs", "durations", "removed"),
    [
        ([(200, 50), (200, 0), (200, 50)], {"t": 600}, {}),
        ([(200, 50), (130, None), (300, 50)], {"t#1": 200, "t#2": 300}, {"long gap": 130}),
        ([(200, 50), (250, 0), (50, 50)], {"t": 200}, {"idling": 250, "too short": 50}),
        ([(30, 5), (200, 50), (40, 5)], {"t": 200}, {"slow ends": 70}),
        ([(1000, 5)], {}, {"low median speed": 1000}),
        ([(1000, 25)], {}, {"low top speed": 1000}),
    ],
)
def test_each_rule(legs, durations, removed):
    trips, report = jaxprice.prepare(drive(*legs))
    assert trips.groupby("trip_id").duration_s.sum().to_dict() == pytest.approx(durations)
    seconds = report.set_index("rule").seconds
    assert seconds.pop("kept") == sum(durations.values())
    assert seconds[seconds > 0].to_dict() == removed


def test_an_offset_beyond_its_edge():
    with pytest.raises(InputError, match=r"row 1, column 'offset_m'.*beyond"):
        jaxprice.prepare(drive((100, 50)).assign(offset_m=2000))


def test_points_along_quebec_trips_come_back_with_their_time(quebec, cli):
    trips = quebec[quebec.trip_id < 800]
    points = points_along(trips, every=4)
    back = jaxprice.prepare(points, KEEP_ALL).trips
    assert list(back.edge_id) == list(trips.edge_id)
    assert_allclose(back.length_m, trips.length_m, atol=1e-5)
    assert_allclose(*(x.groupby("trip_id").duration_s.sum() for x in (back, trips)), atol=1e-5)
    assert np.abs(back.duration_s - trips.duration_s.to_numpy()).max() < 8

    points.to_csv("points.csv", index=False)
    cli("prepare", "points.csv", "-o", "trips.parquet")
    cleaned, report = jaxprice.prepare("points.csv")
    assert_allclose(report.seconds.sum(), trips.duration_s.sum())
    assert_allclose(report.seconds.iloc[-1], pd.read_parquet("trips.parquet").duration_s.sum())
    kept = cleaned.groupby("trip_id").agg(start=("entry_time", "first"), took=("duration_s", "sum"))
    ends = (kept.start + pd.to_timedelta(kept.took, "s")).rename("end").rename_axis("piece")
    ends = ends.reset_index().assign(trip_id=[int(str(x).split("#")[0]) for x in kept.index])
    ends = ends.merge(points)
    nearest = (ends.time - ends.end).abs().groupby(ends.piece).min()
    assert len(nearest) == len(kept) > 100
    assert nearest.max() < pd.Timedelta("1ms")  # each runs from one of its points to another
