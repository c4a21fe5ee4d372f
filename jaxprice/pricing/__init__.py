"""Trips to quotes: the batch, the pure pass, and the blocks and streams that run it on tables."""

from jaxprice.pricing.arrays import encode, price_arrays, with_terms
from jaxprice.pricing.batch import Batch, quote_times
from jaxprice.pricing.blocks import for_quotes
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.forecasts import forecast, forecast_distance, forecast_trips
from jaxprice.pricing.history import History, forecaster_for, update, updated, warn_if_ahead
from jaxprice.pricing.observing import observe_fares, only_for, terms_in, with_distance, with_eta
from jaxprice.pricing.pure import Forecast, Outputs, forecasts, quotes
from jaxprice.pricing.quoting import Pricing, price
from jaxprice.pricing.replaying import joint
from jaxprice.pricing.stream import (
    ReadSettings,
    collect,
    kinds_for,
    options_for,
    read_for,
    read_parts,
    stream,
)
from jaxprice.pricing.tallies import (
    OLD,
    STALE,
    UNSEEN_BY_DEMAND,
    check_familiar,
    known_at_quote,
    warn_of_quotes,
)
from jaxprice.pricing.terms import Terms, check_number, for_each
