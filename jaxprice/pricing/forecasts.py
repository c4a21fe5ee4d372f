"""From a table of trips to forecasts of their durations and distances."""

from jaxprice.compute import Hardware, Mixture
from jaxprice.files import Source
from jaxprice.kernel import Distance
from jaxprice.laws import Law
from jaxprice.pricing.history import History, forecaster_for
from jaxprice.pricing.pure import Forecast
from jaxprice.pricing.stream import read_for
from jaxprice.pricing.tallies import warn_of_quotes
from jaxprice.pricing.terms import check_number


def forecast_trips(
    trips: Source, law: Law | None, history: Source | History | None = None, lead: float = 0.0
) -> Forecast:
    """Each trip's whole forecast, with the warnings that `price` would give."""
    check_number("the lead time", lead)
    forecaster = forecaster_for(law, Hardware(), History.of(history), lead)
    found = forecaster(read_for(trips, law))
    warn_of_quotes(forecaster.tally)
    return found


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
    return forecast_trips(trips, law, history, lead).duration


def forecast_distance(
    trips: Source,
    law: Law | None = None,
    *,
    history: Source | History | None = None,
    lead: float = 0.0,
) -> Distance:
    """The `distance` to price `forecast` with: `Distances` if the law learned from `driven_m`.

    If the law learned from fares, it is `Metered`, and then needs no tariff beside it.
    Give it the same `history` and `lead`.
    """
    return forecast_trips(trips, law, history, lead).distance
