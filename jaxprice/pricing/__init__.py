"""A table of trips to a table of quotes: terms, forecasts and the stream."""

from jaxprice.pricing.forecasts import (
    Forecaster,
    forecast,
    kinds_for,
    options_for,
    read_for,
    warn_if_lost,
)
from jaxprice.pricing.quotes import Pricing, price, quote, totals
from jaxprice.pricing.stream import Reading, collect, stream
from jaxprice.pricing.terms import Offer, Terms, check_number
