"""Price ride-fare guarantees as options."""

from jaxprice.compute import Mixture, greeks, mixture_greeks, mixture_premium, premium
from jaxprice.errors import DataWarning, InputError
from jaxprice.files import prepare, read_trips
from jaxprice.kernel import Distances, Greeks, Tariff
from jaxprice.laws import Law, load_model, save_model
from jaxprice.pricing import forecast, forecast_distance, price, update
from jaxprice.risk import Shocks, risk, sensitivity, shocks_of
from jaxprice.sampling import simulate
from jaxprice.tables import Cleaning, ReadOptions, TimeBins, synthetic_trips

__all__ = [
    "Cleaning",
    "DataWarning",
    "Distances",
    "Greeks",
    "InputError",
    "Law",
    "Mixture",
    "ReadOptions",
    "Shocks",
    "Tariff",
    "TimeBins",
    "forecast",
    "forecast_distance",
    "greeks",
    "load_model",
    "mixture_greeks",
    "mixture_premium",
    "premium",
    "prepare",
    "price",
    "read_trips",
    "risk",
    "save_model",
    "sensitivity",
    "shocks_of",
    "simulate",
    "synthetic_trips",
    "update",
]
