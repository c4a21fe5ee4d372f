"""From a table of trips to forecasts of their durations and distances."""

from dataclasses import replace

from jaxprice.compute import Hardware, Mixture
from jaxprice.files import Source
from jaxprice.kernel import Distance
from jaxprice.laws import Law
from jaxprice.pricing.forecaster import Forecaster, warn_if_lost
from jaxprice.pricing.history import History, forecaster_for
from jaxprice.pricing.stream import read_for
from jaxprice.pricing.terms import check_number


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
    forecaster = forecaster_for(law, Hardware(), History.of(history), lead)
    found = forecaster(read_for(trips, law))
    warn_if_lost(forecaster.tally)
    return found.duration


def forecast_distance(trips: Source, law: Law | None = None) -> Distance:
    """The `distance` to price `forecast` with: `Distances` if the law learned from `driven_m`."""
    return Forecaster(law and replace(law, live=None), Hardware())(read_for(trips, law)).distance
