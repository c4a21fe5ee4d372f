"""Forecasts under the traffic that was known when each quote was made."""

from collections import Counter

import numpy as np
from jaxtyping import Int

from jaxprice.compute import Hardware
from jaxprice.errors import warn
from jaxprice.files import Source
from jaxprice.kernel import Mixture, Term
from jaxprice.laws import Law, Outlook, at_rest, under_traffic
from jaxprice.pricing.forecasts import LawOnDevices, read_for, warn_if_lost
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

    def outlook(self, trips: Trips, law: Mixture, lead: Term) -> tuple[np.ndarray, Outlook]:
        """The trips that traffic bears on when quoted `lead` seconds ahead, and its effect."""
        assert self.replay is not None
        pickups = self.replay.traffic.places.encode(trips)
        rows, outlook, silence = self.replay.outlook(pickups, law, lead)
        self.frozen.count({"stale trips": int((silence > STALE_HOURS).sum())})
        return rows, outlook

    def __call__(self, trips: Trips) -> Mixture:
        """Each trip's law of duration, in NumPy."""
        law = self.frozen(trips)
        if self.replay is None:
            return law
        rows, outlook = self.outlook(trips, law, trips.columns.get("lead_s", self.lead))
        return with_rows(law, rows, under_traffic(Mixture(*(x[rows] for x in law)), outlook))


def with_rows(law: Mixture, rows: Int[np.ndarray, " some"], others: Mixture) -> Mixture:
    """A copy of `law` with some rows replaced."""
    if not len(rows):
        return law
    means, variances = np.array(law.means), np.array(law.variances)
    means[rows], variances[rows] = others.means, others.variances
    return Mixture(law.weights, means, variances)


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
