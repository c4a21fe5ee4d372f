"""Raw sheets to checked trips. No files and no JAX."""

from jaxprice.tables.arrow import (
    NOT_AVAILABLE,
    flat,
    frame_of,
    is_text,
    matches,
    spelled_out,
    to_frame,
    values,
)
from jaxprice.tables.bins import (
    DAY_MS,
    DAYS,
    MINUTE_MS,
    RUSH_HOURS,
    WEEK_MS,
    WEEKEND,
    TimeBins,
    Weekend,
    bin_at,
    is_weekend,
    period_of,
    rush_hours,
    week_clock,
    whole_milliseconds,
)
from jaxprice.tables.chunks import Chunk, checked_chunks
from jaxprice.tables.columns import (
    COMPONENT_COLUMNS,
    MOST_COMPONENTS,
    OFFER_COLUMNS,
    TERMS,
    Kind,
    Purpose,
    header_score,
    recognise,
)
from jaxprice.tables.coordinates import COORDINATES, POINTS, Area, north_and_east, points_of
from jaxprice.tables.distances import (
    as_its_model_reads,
    driven,
    goes_by_distance,
    has_coordinates,
    has_places,
    planned,
    planned_or_zero,
    with_cells_for_zones,
)
from jaxprice.tables.features import FEATURE, FeatureKind, named_features
from jaxprice.tables.grouping import run_starts
from jaxprice.tables.ids import FORMULA, as_integers, fingerprints, join_ids, parse_ids
from jaxprice.tables.options import ReadOptions, check_timezone
from jaxprice.tables.parsing import parse_sheets
from jaxprice.tables.points import Cleaning, Prepared, points_to_trips
from jaxprice.tables.rejects import REJECT_FIELDS, OnReject, report_faults
from jaxprice.tables.rows import Fault, Rows
from jaxprice.tables.schema import NO_SCHEMA, Schema
from jaxprice.tables.screening import (
    FASTEST,
    NO_DISTANCE,
    Rules,
    Screened,
    first_broken,
    impossible,
    is_mostly_lost,
    only_charged,
    refuse_if_mostly_lost,
    screen,
    warn_of_clock,
)
from jaxprice.tables.seen import SeenIds
from jaxprice.tables.sheet import TITLE_ROWS, HeaderScore, Sheet, check_width, from_records
from jaxprice.tables.synthetic import synthetic_city, synthetic_trips
from jaxprice.tables.times import Moment, parse_moment
from jaxprice.tables.trips import UTC_OFFSET, Trips, spans
from jaxprice.tables.units import SECONDS
from jaxprice.tables.vocabulary import Vocabulary
from jaxprice.tables.zones import clocks_may_change, to_instants, to_steady_clock
