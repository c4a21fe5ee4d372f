"""Price ride-fare guarantees as options."""

from jaxprice.arrays import greeks, mixture_greeks, mixture_premium, premium
from jaxprice.batch.forecasts import forecast
from jaxprice.data.bins import TimeBins
from jaxprice.data.options import ReadOptions
from jaxprice.data.points import Cleaning, prepare
from jaxprice.data.reader import read_trips
from jaxprice.data.synthetic import synthetic_trips
from jaxprice.errors import DataWarning, InputError
from jaxprice.kernel.greeks import Greeks
from jaxprice.kernel.mixture import Mixture
from jaxprice.kernel.tariff import Tariff
from jaxprice.laws import Law
from jaxprice.model_file import load_model, save_model
from jaxprice.pricing import price
from jaxprice.sampling.tables import simulate

__all__ = [
    "Cleaning",
    "DataWarning",
    "Greeks",
    "InputError",
    "Law",
    "Mixture",
    "ReadOptions",
    "Tariff",
    "TimeBins",
    "forecast",
    "greeks",
    "load_model",
    "mixture_greeks",
    "mixture_premium",
    "premium",
    "prepare",
    "price",
    "read_trips",
    "save_model",
    "simulate",
    "synthetic_trips",
]
