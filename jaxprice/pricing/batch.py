"""A table of trips as arrays: all the work on the host that comes before a price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.errors import A_MODEL, require
from jaxprice.kernel import Distances, PerComponent, PerTrip, Tensor, Term
from jaxprice.laws import Coded, Law, coded
from jaxprice.learning import Known, Pickups, after_start, places_of
from jaxprice.pricing.terms import term_columns
from jaxprice.tables import COMPONENT_COLUMNS, MOST_COMPONENTS, Trips, planned_or_zero


class Batch(NamedTuple):
    """Trips as `price_arrays` takes them. All but an edge table's routes have trips on axis 0."""

    arrays: Coded  # from `Law.encode`; with no law, the table's `Mixture` and any `Distances`
    distance: PerTrip  # metres, as planned; zero for a trip whose law forecasts them instead
    lead: PerTrip  # seconds from the quote to the pickup
    terms: dict[str, PerTrip]  # from the table's own columns, by keyword
    pickups: Pickups | None = None  # if the law has a network, or follows traffic
    known: Known | None = None  # by a history; or else the model's own tables are read
    clock_change: PerTrip | None = None  # seconds that the wall clock gains within the lead
    riders: Float[Tensor, "trips features"] | None = None  # a demand's features, for offers

    @property
    def lead_on_clock(self) -> PerTrip:
        """The lead as the learner's clock shows it."""
        return self.lead if self.clock_change is None else self.lead + self.clock_change


def _components(trips: Trips, names: Sequence[str]) -> list[PerComponent]:
    """A forecast table's numbered columns side by side, if it has them."""
    numbers = [k for k in range(1, MOST_COMPONENTS + 1) if names[0].format(k) in trips.columns]
    return [np.stack([trips[name.format(k)] for k in numbers], 1) for name in names if numbers]


def _given_forecasts(trips: Trips) -> tuple[Mixture, Distances | None]:
    require(trips.kind == "forecast", f"this {trips.kind} table needs a model; {A_MODEL}")
    if not (given := _components(trips, COMPONENT_COLUMNS[:3])):
        return Mixture.normal(trips["mean_s"], trips["variance_s2"]), None
    weights, means, variances = given
    distances = _components(trips, COMPONENT_COLUMNS[3:])
    duration = Mixture(weights / weights.sum(1, keepdims=True), means, variances)
    return duration, Distances(*distances) if distances else None


def quote_times(trips: Trips, law: Law, lead: Term) -> Float[np.ndarray, " trips"]:
    """When each quote is made, in milliseconds on the learner's clock."""
    zone = law.timezone or trips.timezone
    return after_start(trips, -1000 * np.asarray(lead, float), zone, latest=False)


def batch_of(
    trips: Trips, law: Law | None, lead: Term, quoted_at: Float[np.ndarray, " trips"] | None = None
) -> Batch:
    """Checked trips for quotes made `lead` seconds ahead.

    `quoted_at` gives other moments than the `quote_times` to take the traffic from.
    """
    arrays = _given_forecasts(trips) if law is None else coded(law, trips)
    lead, places = np.broadcast_to(np.asarray(lead, float), len(trips)), places_of(law)
    pickups = places.encode(trips) if places else None
    batch = Batch(arrays, planned_or_zero(trips), lead, term_columns(trips), pickups)
    if law is None or law.live is None or pickups is None:
        return batch
    if quoted_at is None and (law.timezone or trips.timezone):
        quoted_at = quote_times(trips, law, lead)
    if quoted_at is None:
        return batch
    return batch._replace(clock_change=(pickups.start.milliseconds - quoted_at) / 1000 - lead)
