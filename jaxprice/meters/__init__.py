"""The meter that a model learns from the fares really charged, and follows as they change.

`charges` says which fares tell of the meter. `regression` fits a `kernel.Meter` to them, on the
host, and `tilt` corrects its mean. `following` repeats those a day at a time. `odds` is for the
learner, which finds the trips that are often charged off the meter.
"""

from jaxprice.meters.charges import (
    FLAT,
    NO_FARE,
    Charged,
    Charges,
    LearnedMeter,
    impossible_fares,
    minimum_fare_spike,
)
from jaxprice.meters.following import (
    FollowedDay,
    FollowedMeter,
    MeterState,
    changes_from,
    follow_fares,
)
from jaxprice.meters.odds import ODDS, with_log_odds
from jaxprice.meters.regression import LEAST_SD, USUAL, Posterior, linear_design, regress, residuals
from jaxprice.meters.tilt import Tilt
