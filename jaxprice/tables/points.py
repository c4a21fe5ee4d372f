"""From map-matched GPS points to an edge table, by the rules of the paper's data section.

A step is the move between two consecutive points. Rules remove steps, which cuts a recording into
pieces, and then whole pieces. Each step that is left shares its time among the edges it crossed.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.errors import require
from jaxprice.tables.arrow import values
from jaxprice.tables.grouping import driving_order
from jaxprice.tables.rejects import OnReject, report_faults
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.trips import Trips, spans
from jaxprice.tables.zones import to_local

if TYPE_CHECKING:
    import pandas as pd

_KMH = 3.6


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """The thresholds by which `prepare` cleans recordings. All but `idle_kmh` are the paper's.

    Attributes:
        max_gap_s: split a recording where two points are more seconds apart.
        max_idle_s: split it where it idles for more seconds, and remove the idling.
        idle_kmh: the speed below which it is idling.
        trim_kmh: trim both ends while they are slower.
        min_median_kmh: drop a trip whose median speed is lower.
        min_top_kmh: drop a trip whose top speed is lower.
        min_distance_m: drop a trip of fewer metres.
    """

    max_gap_s: float = 120.0
    max_idle_s: float = 240.0
    idle_kmh: float = 2.0
    trim_kmh: float = 10.0
    min_median_kmh: float = 20.0
    min_top_kmh: float = 35.0
    min_distance_m: float = 1000.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(value >= 0, f"{name} must be at least 0, not {value}")


class Prepared(NamedTuple):
    """An edge table, and what became of the recordings' time."""

    trips: "pd.DataFrame"
    report: "pd.DataFrame"  # for each rule and for "kept": stretches of steps, steps, and seconds


class _Track(NamedTuple):
    """Steps, on one line of metres along which every visit to an edge has its own span."""

    point: np.ndarray  # [steps] the row that each starts from
    time: np.ndarray  # [steps]
    seconds: np.ndarray
    begin: np.ndarray  # [steps] metres
    end: np.ndarray
    visits: tuple[np.ndarray, np.ndarray]  # [steps] the first and last
    follows: np.ndarray  # [steps] whether it starts where the one before ended
    visit_row: np.ndarray  # [visits]
    bounds: np.ndarray  # [visits + 1] metres

    def stretches(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kept steps, and the number of the unbroken run that each is in."""
        joined = np.roll(kept, 1) & self.follows
        return np.flatnonzero(kept), np.cumsum(~joined[kept]) - 1


def _track(rows: Rows, on_reject: OnReject | None) -> _Track:
    found = rows.columns
    time = found.get("instant", found["time"])
    crossed = np.isnat(time) & np.isnan(found["offset_m"])  # an edge with no point on it
    for role in ("trip_id", "edge_id", "length_m"):
        rows.flag_missing(role)
    for role in ("time", "offset_m"):
        rows.flag(np.isnan(found[role]) & ~crossed, role, Fault.MISSING)
    for role in ("offset_m", "length_m"):
        rows.flag_out_of_range(role)
    rows.flag(found["offset_m"] > 1.01 * found["length_m"] + 1, "offset_m", Fault.BEYOND_EDGE)
    order, first = driving_order(rows, "time")
    order = np.arange(len(rows)) if order is None else order
    trip = np.repeat(np.arange(len(first)), np.diff(first, append=len(rows)))
    same = (np.diff(trip) == 0) & (time[order[1:]] == time[order[:-1]])
    same &= np.diff(found["offset_m"][order]) == 0
    rows.flag(order[1:][same], "time", Fault.DUPLICATE)
    report_faults(rows, on_reject)
    sound = found["fault"][order] == 0
    order, trip = order[sound], trip[sound]
    require(len(order), "there are no points to prepare")

    edge = found["edge_id"].take(order)
    turned = values(pc.not_equal(edge[1:], edge[:-1]), True)
    entered = np.concatenate([[True], turned | (np.diff(trip) != 0)])
    visit, visit_row = np.cumsum(entered) - 1, order[entered]
    bounds = np.concatenate([[0], np.cumsum(found["length_m"][visit_row])])
    timed = ~crossed[order]
    order, trip, visit = order[timed], trip[timed], visit[timed]
    # A point that jitters backward along its edge is taken as standing still.
    place = np.minimum(bounds[visit] + found["offset_m"][order], bounds[visit + 1])
    place = np.maximum.accumulate(place)
    at = np.flatnonzero(np.diff(trip) == 0)
    seconds = (time[order[at + 1]] - time[order[at]]) / np.timedelta64(1, "s")
    follows = np.diff(at, prepend=-2) == 1
    ends = place[at], place[at + 1], (visit[at], visit[at + 1])
    return _Track(order[at], time[order[at]], seconds, *ends, follows, visit_row, bounds)


def _clean(track: _Track, rules: Cleaning) -> tuple[np.ndarray, list[dict[str, object]]]:
    """Which steps are kept, and the report."""
    metres = track.end - track.begin
    speed = _KMH * metres / np.maximum(track.seconds, 1e-3)
    kept, report = np.ones(len(speed), bool), []

    def note(rule: str, steps: np.ndarray) -> None:
        count = len(np.unique(track.stretches(steps)[1]))
        sizes = {"steps": int(steps.sum()), "seconds": float(track.seconds[steps].clip(0).sum())}
        report.append({"rule": rule, "stretches": count} | sizes)

    def remove(rule: str, steps: np.ndarray) -> None:
        removed = np.zeros_like(kept)
        removed[steps] = True
        note(rule, removed)
        kept[steps] = False

    remove("long gap", (track.seconds > rules.max_gap_s) | (track.seconds < 0))
    step, run = track.stretches(kept & (speed < rules.idle_kmh))
    remove("idling", step[np.bincount(run, track.seconds[step])[run] > rules.max_idle_s])

    step, piece = track.stretches(kept)
    moving = speed[step] >= rules.trim_kmh
    count = np.bincount(piece, moving)
    so_far = np.cumsum(moving) - (np.cumsum(count) - count)[piece]
    at_an_end = (so_far == 0) | (so_far == count[piece])
    remove("slow ends", step[~moving & at_an_end & (count[piece] > 0)])

    for rule in ("low median speed", "low top speed", "too short"):
        step, piece = track.stretches(kept)
        size = np.bincount(piece)
        first, ranked = np.cumsum(size) - size, speed[step][np.lexsort((speed[step], piece))]
        median = (ranked[first + (size - 1) // 2] + ranked[first + size // 2]) / 2
        failed = {
            "low median speed": median < rules.min_median_kmh,
            "low top speed": ranked[first + size - 1] < rules.min_top_kmh,
            "too short": np.bincount(piece, metres[step]) < rules.min_distance_m,
        }
        remove(rule, step[failed[rule][piece]])
    note("kept", kept)
    return kept, report


def _edges(track: _Track, kept: np.ndarray, rows: Rows) -> Trips:
    step, piece = track.stretches(kept)
    start = step[np.diff(piece, prepend=-1) > 0]
    first, last = (x[step] for x in track.visits)
    visit = spans(first, last - first + 1)
    opening = visit == np.repeat(first, last - first + 1)
    step, piece = (np.repeat(x, last - first + 1) for x in (step, piece))
    begin, end = track.begin[step], track.end[step]
    metres = np.minimum(end, track.bounds[visit + 1]) - np.maximum(begin, track.bounds[visit])
    metres = metres.clip(0)
    share = np.divide(metres, end - begin, opening.astype(float), where=end > begin)

    new = (np.diff(piece, prepend=-1) > 0) | (np.diff(visit, prepend=-1) != 0)
    row = np.cumsum(new) - 1
    length, seconds = np.bincount(row, metres), np.bincount(row, share * track.seconds[step])
    driven = (length > 0) | (seconds > 0)
    piece, visit, length, seconds = (x[driven] for x in (piece[new], visit[new], length, seconds))
    present, count = np.unique(piece, return_counts=True)
    start = start[present]

    ids = rows.columns["trip_id"].take(track.point[start])
    recording = values(ids.dictionary_encode().indices, 0)
    pieces = np.bincount(recording)
    if (pieces > 1).any():
        number = spans(np.ones_like(pieces), pieces)
        suffix = np.where(pieces[recording] > 1, np.char.add("#", number.astype(str)), "")
        ids = pc.binary_join_element_wise(ids.cast("string"), pa.array(suffix, pa.string()), "")
    edge_ids = rows.columns["edge_id"].take(track.visit_row[visit])
    edges = {"edge_id": edge_ids, "length_m": length.round(6), "duration_s": seconds}
    trips = Trips.of_edges({"trip_id": ids, "start_time": track.time[start]}, count, edges, None)
    entry = trips.entries_after(seconds)
    entry = to_local(entry, rows.timezone) if "instant" in rows.columns and rows.timezone else entry
    trips = trips.with_columns(start_time=entry[trips.first])
    return replace(trips, edges=edges | {"entry_time": entry})


def points_to_trips(rows: Rows, rules: Cleaning, on_reject: OnReject | None) -> Prepared:
    """Clean recordings, and share their time among the edges."""
    import pandas as pd

    track = _track(rows, on_reject)
    kept, report = _clean(track, rules)
    return Prepared(_edges(track, kept, rows).to_table().to_pandas(), pd.DataFrame(report))
