"""Travel-time laws. Each turns trips into a Gaussian mixture per trip.

A law is an immutable pytree. `law.encode(trips)` codes a table as arrays on the host, and
`law.forecast(arrays)` is a pure function, differentiable in the law's own arrays.
"""

from jaxprice.laws.atlas import (
    DIMENSIONS,
    LEAST_DETOUR_M,
    Atlas,
    City,
    Gazetteer,
    PairRow,
    ZoneRow,
)
from jaxprice.laws.base import (
    STATIC,
    Coded,
    Group,
    Law,
    check_law,
    coded,
    law_alone,
    road_network,
    routes_of,
    trips_for,
)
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
from jaxprice.laws.loss import forecast_loss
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
from jaxprice.laws.network import EdgeStatistics, Network, lognormal_moments, zone_codes, zones_of
from jaxprice.laws.paper import PopulationLaw, RouteLaw
from jaxprice.laws.pickup import (
    ESTIMATES,
    CodedPickups,
    Layers,
    PickupLaw,
    Sketch,
    coded_pickups,
    embedding_rows,
    joint_forecast,
    sketch,
    standardised,
    without_estimates,
)
from jaxprice.laws.routes import Routes, is_routes, routes_in
from jaxprice.laws.tail import Tail, TailInputs, TailShape

__all__ = ["DistanceLaw", "Law", "MixtureLaw", "PickupLaw", "PopulationLaw", "RouteLaw"]
