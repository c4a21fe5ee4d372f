"""The learner, which corrects any law's forecasts and goes on learning as trips finish.

`step` has the model, and is the pure function from one midnight to the next. Its parts are `cells`,
the filter that both `traffic` and `feedback` feed; `city`; and the network, in `perceptron` and
`training`. `quoting` applies what was learned, by way of `conditions` and `response`. On the
host, `replay` runs the steps through a feed, whose trips wait in a `log`.
"""

from jaxprice.learning import cells, city, priors
from jaxprice.learning.calendar import KINDS_OF_DAY, Calendar
from jaxprice.learning.cells import CellFilter, Cells
from jaxprice.learning.city import Belief, Dynamics, News, level_covariance, stationary
from jaxprice.learning.clock import (
    DAY_TICKS,
    HOUR_MS,
    RECENT_HOURS,
    TICK_HOURS,
    TICK_MS,
    Time,
    after_start,
    iso_time,
    milliseconds,
    moment_known,
    tick_after,
)
from jaxprice.learning.conditions import Conditions
from jaxprice.learning.corrections import (
    DISTANCE,
    DURATION,
    Corrections,
    Joint,
    added,
    aspect_of,
    reshaped,
)
from jaxprice.learning.features import NO_FEATURES, Feature, Features
from jaxprice.learning.feedback import Settled, daily_sds, feedback, odds_errors, settled, stacked
from jaxprice.learning.finished import PLAIN, WITH_ETA, Finished, end_times
from jaxprice.learning.inputs import (
    COVARIATES,
    Covariates,
    Described,
    Rows,
    described,
    embedding_blocks,
    length_terms,
    numbers_of,
    table_sizes,
)
from jaxprice.learning.models import (
    Learner,
    Live,
    Refinement,
    features_of,
    live_of,
    places_of,
)
from jaxprice.learning.outcomes import Outcomes, Residuals, fare_of, premium_at
from jaxprice.learning.perceptron import (
    DURATION_OUTPUTS,
    HIDDEN,
    UNITS,
    Dense,
    Perceptron,
    as_corrections,
)
from jaxprice.learning.places import (
    ENDS,
    NEW_PAIR,
    NO_PLACES,
    STOPS,
    Cross,
    Grid,
    Pickups,
    Places,
    bin_edge,
    codes_of,
    rate_codes,
)
from jaxprice.learning.progress import REMEMBERED, feed_time
from jaxprice.learning.quoting import Corrected, Known, card_known, corrected
from jaxprice.learning.replay import CaughtUp, Replay
from jaxprice.learning.response import Response
from jaxprice.learning.step import Corrector, Parameters, State, residuals, response_to, usual
from jaxprice.learning.traffic import Traffic, TrafficModel
from jaxprice.learning.training import Examples, Rates, TrainState, train
