"""Travel-time laws. Each turns trips into a Gaussian mixture per trip.

A law is an immutable pytree. `law.encode(trips)` codes a table as arrays on the host, and
`law.forecast(arrays)` is a pure function, differentiable in the law's own arrays.
"""

from jaxprice.laws.base import (
    STATIC,
    Coded,
    Law,
    edge_seconds,
    routes_of,
    streets,
    tally,
    trips_for,
)
from jaxprice.laws.detours import Detour
from jaxprice.laws.distance import (
    AroundEta,
    DistanceLaw,
    Journeys,
    Zones,
    design,
    driven_distance,
    log_distance,
    summarise_journeys,
)
from jaxprice.laws.mixture import (
    DAY_SLOTS,
    KNOTS,
    SHORTEST_EDGE,
    SLOTS,
    EdgeTerms,
    MixtureLaw,
    baseline,
    slots,
    summarise_routes,
)
from jaxprice.laws.model_file import load_model, read_model, save_model, write_model
from jaxprice.laws.network import EdgeStatistics, Network, lognormal_moments
from jaxprice.laws.paper import PopulationLaw, RouteLaw
from jaxprice.laws.routes import Routes
from jaxprice.laws.tail import Shape, Summary, Tail
from jaxprice.laws.traffic.city import (
    FAST_FACTORS,
    Belief,
    Dynamics,
    Readings,
    follow,
    ignorance,
    level_covariance,
)
from jaxprice.laws.traffic.places import HOUR_MS, Pickups, Places, milliseconds
from jaxprice.laws.traffic.recent import MEMORIES, TICK_MS
from jaxprice.laws.traffic.replay import Beliefs, Replay, at_rest, finished_trips, last_sure_end
from jaxprice.laws.traffic.response import (
    TRAITS,
    Conditions,
    Response,
    respond,
    traits,
    under_traffic,
)
from jaxprice.laws.traffic.state import (
    Day,
    Finished,
    Traffic,
    TrafficState,
    initial_state,
    read_ticks,
)

__all__ = ["DistanceLaw", "Law", "MixtureLaw", "PopulationLaw", "RouteLaw"]
