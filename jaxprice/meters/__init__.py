"""The rates that a model learns from the fares really charged, and follows as they change.

A `card` lists the meters and the flat fares, each with its `scopes`. The fares that it does not
explain are `off_meter`. `regression` fits one `kernel.Meter` to some `charges`, on the host, `tilt`
corrects its mean, and `following` repeats those a day at a time. `rates` follows the whole card,
to which `discovery` adds. `odds` is for the learner, which finds where unusual fares are common.
"""

from jaxprice.meters.card import LearnedMeter, RateCard, RateTables, of_one_form
from jaxprice.meters.charges import (
    FARTHEST,
    FLAT,
    NO_FARE,
    Charged,
    Charges,
    Fares,
    impossible_fares,
    minimum_fare_spike,
)
from jaxprice.meters.discovery import Surprises
from jaxprice.meters.following import LEAST_RATE_CHANGE, MeterState, borrowed, differ
from jaxprice.meters.odds import (
    ERROR_ODDS,
    FIXED_ODDS,
    ODDS,
    Chances,
    Kinds,
    for_quotes,
    with_log_odds,
)
from jaxprice.meters.off_meter import OffMeter
from jaxprice.meters.rates import (
    FollowedDay,
    FollowedMeter,
    RatesState,
    follow_fares,
)
from jaxprice.meters.regression import (
    LEAST_SD,
    USUAL,
    Posterior,
    Vector,
    linear_design,
    regress,
    residuals,
)
from jaxprice.meters.scopes import Codes, Scope
from jaxprice.meters.tilt import Tilt
