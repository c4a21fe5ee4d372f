"""From a table of trips to forecasts of their durations and distances."""

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware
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
    """Forecast each trip's duration, with the model's network and its traffic.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model, or None for a forecast table.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.

    Returns:
        A `Mixture` of float64 NumPy arrays `[trips, components]`, in seconds.

    Examples:
        >>> table = {"mean_s": [1200, 600], "sd_s": [200, 50], "distance_m": [15_000, 4000]}
        >>> forecast(table).quantile(0.9).round()
        array([1456.,  664.])
    """
    return forecast_trips(trips, law, History.of(history, fares=False), lead).duration


def forecast_distance(
    trips: Source,
    law: Law | None = None,
    *,
    history: Source | History | None = None,
    lead: float = 0.0,
) -> Distance:
    """Forecast each trip's distance, to price beside `forecast` on the same arguments.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model, or None for a forecast table.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.

    Returns:
        The planned metres, `[trips]`; or `Distances`, if the model was fitted to `driven_m`. If it
        was fitted to fares, either comes inside a `Metered`, which needs no tariff.
    """
    return forecast_trips(trips, law, history, lead).distance
