"""Forecasts under the traffic that was known when each quote was made."""

from collections import Counter

import numpy as np
from jaxtyping import Float

from jaxprice.compute import Hardware, Mixture
from jaxprice.errors import warn
from jaxprice.files import Source
from jaxprice.kernel import Distance
from jaxprice.laws import Beliefs, Law, at_rest, milliseconds, under_traffic
from jaxprice.pricing.forecasts import LawOnDevices, distance_of, read_for, warn_if_lost
from jaxprice.pricing.history import History
from jaxprice.pricing.terms import check_number
from jaxprice.tables import Trips

STALE_HOURS = 7 * 24


class Forecaster:
    """A law with its traffic, and a tally of what it has not recognised or is too old for."""

    def __init__(
        self, law: Law | None, hardware: Hardware, history: History | None = None, lead: float = 0.0
    ) -> None:
        self.law, self.lead, self.frozen = law, lead, LawOnDevices(law, hardware)
        self.tally = self.frozen.tally
        self.replay = at_rest(law.live) if law and law.live else None
        if history is not None:
            self.replay = history.replay(law)

    def moments(self, trips: Trips, times: np.ndarray) -> Float[np.ndarray, " trips"]:
        """The traffic layer's clock at each trip's lead before some times."""
        return milliseconds(times) - 1000 * trips.columns.get("lead_s", self.lead)

    def with_shocks(
        self,
        trips: Trips,
        moments: Float[np.ndarray, " trips"] | None = None,
        beliefs: Beliefs | None = None,
    ) -> tuple[Mixture, Float[np.ndarray, " trips"]]:
        """Each trip's law as known at some moment, and the SD of the city's part in it.

        That SD is relative to the duration, and NaN where no traffic is known.
        """
        law, sd = self.frozen(trips), np.full(len(trips), np.nan)
        if self.replay is None:
            return law, sd
        pickups = self.replay.traffic.places.encode(trips)
        moments = self.moments(trips, trips["start_time"]) if moments is None else moments
        rows, outlook, silence = self.replay.outlook(pickups, law, moments, beliefs)
        self.frozen.count({"stale trips": int((silence > STALE_HOURS).sum())})
        if not len(rows):
            return law, sd
        means, variances = np.array(law.means), np.array(law.variances)
        _, means[rows], variances[rows] = under_traffic(Mixture(*(x[rows] for x in law)), outlook)
        sd[rows] = outlook.shared_sd
        return Mixture(law.weights, means, variances), sd

    def distance(self, trips: Trips) -> Distance:
        """Each trip's distance, or the law of it."""
        return distance_of(trips, self.law)

    def __call__(self, trips: Trips) -> Mixture:
        """Each trip's law of duration, in NumPy."""
        return self.with_shocks(trips)[0]


def warn_of_quotes(counts: Counter[str]) -> None:
    """Warn if a `Forecaster`'s tally shows a model that is stale, or from another city."""
    warn_if_lost(counts)
    if counts["stale trips"]:
        warn(
            f"the model is stale for {counts['stale trips']:,} trips: it knows of no trip in the "
            "week before their quotes. Refresh it with `jaxprice update MODEL FINISHED -o MODEL`, "
            "or pass --history FINISHED"
        )


def forecast(
    trips: Source,
    law: Law | None = None,
    *,
    history: Source | History | None = None,
    lead: float = 0.0,
) -> Mixture:
    """Each trip's law of duration, as float64 NumPy arrays. A forecast table needs no law.

    See `price` for `history` and `lead`.
    """
    check_number("the lead time", lead)
    forecaster = Forecaster(law, Hardware(), History.of(history), lead)
    found = forecaster(read_for(trips, law))
    warn_if_lost(forecaster.tally)
    return found
