"""A table of trips to a table of quotes: terms, forecasts and the stream."""

from jaxprice.pricing.forecasts import (
    LawOnDevices,
    distance_of,
    forecast_distance,
    kinds_for,
    options_for,
    read_for,
)
from jaxprice.pricing.history import History, update, updated
from jaxprice.pricing.live import Forecaster, forecast, warn_of_quotes
from jaxprice.pricing.quotes import Pricing, price, quote, totals
from jaxprice.pricing.stream import Reading, collect, read_parts, stream
from jaxprice.pricing.terms import Offer, Terms, check_number, for_each
