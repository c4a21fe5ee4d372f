"""Travel-time laws. Each turns trips into a Gaussian mixture per trip.

A law is an immutable pytree. `law.encode(trips)` codes a table as arrays on the host, and
`law.forecast(arrays)` is a pure function, differentiable in the law's own arrays.
"""

from jaxprice.laws.base import (
    STATIC,
    Coded,
    Group,
    Law,
    check_law,
    coded,
    features_of,
    law_alone,
    places_of,
    road_network,
    routes_of,
    trips_for,
)
from jaxprice.laws.calendar import Calendar
from jaxprice.laws.detours import Detour
from jaxprice.laws.distance import (
    AroundEta,
    CodedTrips,
    DistanceLaw,
    Zones,
    design,
    log_distance,
    tail_inputs_of_trips,
)
from jaxprice.laws.features import NO_FEATURES, Feature, Features
from jaxprice.laws.loss import forecast_loss
from jaxprice.laws.meter.charges import (
    FLAT,
    NO_FARE,
    Charges,
    LearnedMeter,
    impossible_fares,
    minimum_fare_spike,
)
from jaxprice.laws.meter.following import FollowedMeter, MeterChanges, MeterReplay, fare_table
from jaxprice.laws.meter.odds import ErrorOdds, odds_rows
from jaxprice.laws.meter.regression import (
    LEAST_SD,
    USUAL,
    Posterior,
    linear_design,
    regress,
    residuals,
)
from jaxprice.laws.meter.tilt import Tilt
from jaxprice.laws.mixture import (
    DAY_SLOTS,
    KNOTS,
    SHORTEST_EDGE,
    SLOTS,
    EdgeTerms,
    MixtureLaw,
    baseline,
    slots,
    tail_inputs_of_routes,
)
from jaxprice.laws.model_file import BUILT_IN, load_model, read_model, save_model, write_model
from jaxprice.laws.network import EdgeStatistics, Network, lognormal_moments
from jaxprice.laws.paper import PopulationLaw, RouteLaw
from jaxprice.laws.refinement.effects import MainEffects
from jaxprice.laws.refinement.feedback import Settled, fair_shift, settled
from jaxprice.laws.refinement.inputs import length_terms, numbers_of, rows_of, table_sizes
from jaxprice.laws.refinement.layer import Refinement, candidates, locate, refine
from jaxprice.laws.refinement.learner import (
    Learner,
    best_trust,
    losses_by_trust,
)
from jaxprice.laws.refinement.perceptron import Perceptron
from jaxprice.laws.refinement.reshaping import CORRECTIONS, LEVEL, SPREAD, Corrections, reshaped
from jaxprice.laws.refinement.training import Examples, Rates, TrainState, train
from jaxprice.laws.routes import Routes, is_routes, routes_in
from jaxprice.laws.tail import Tail, TailInputs, TailShape
from jaxprice.laws.traffic.city import (
    FAST_FACTORS,
    Dynamics,
    Observations,
    kalman_filter,
    level_covariance,
    stationary,
)
from jaxprice.laws.traffic.clock import (
    DAY_TICKS,
    HOUR_MS,
    TICK_HOURS,
    TICK_MS,
    Time,
    after_start,
    iso_time,
    milliseconds,
)
from jaxprice.laws.traffic.evidence import RECENT_HOURS, Evidence, News, moment_known
from jaxprice.laws.traffic.feed import Feed, empty_feed, warn_if_ahead
from jaxprice.laws.traffic.finished import Expected, Finished, end_times, expected
from jaxprice.laws.traffic.layer import (
    DISTANCE,
    DURATION,
    WITH_ETA,
    RecentEffects,
    Traffic,
    adjust,
    adjust_all,
    is_cheaper_by_cell,
    meter_changes,
    recent_effects,
    traffic_effect,
)
from jaxprice.laws.traffic.places import NO_PLACES, Pickups, Places
from jaxprice.laws.traffic.progress import REMEMBERED, feed_time
from jaxprice.laws.traffic.recent import MEMORIES
from jaxprice.laws.traffic.replay import (
    Replay,
    advanced_to,
    latest_end_by,
    snapshots_expire,
    with_snapshots,
)
from jaxprice.laws.traffic.response import COVARIATES, Effect, Response, covariates, under_traffic
from jaxprice.laws.traffic.state import initial_state, observe

__all__ = ["DistanceLaw", "Law", "MixtureLaw", "PopulationLaw", "RouteLaw"]
