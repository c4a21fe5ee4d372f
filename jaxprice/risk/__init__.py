"""What guarantees can lose: scores, profit and loss, a book's distribution, and sensitivities."""

from jaxprice.risk.distribution import book_risk, distributions, risk
from jaxprice.risk.factors import Shocks, shocks_of
from jaxprice.risk.losses import book_cvar, smooth_losses, worst_noise
from jaxprice.risk.periods import Period, Periods, groups
from jaxprice.risk.sales import OfferColumns
from jaxprice.risk.scores import (
    TAIL_LEVEL,
    Ledger,
    blocks,
    covered,
    cvar,
    cvar_with_error,
    figures,
    interval,
    ratio,
    ratio_interval,
    resample,
    score_draws,
    settle,
)
from jaxprice.risk.sensitivities import (
    SLOPES,
    book_sensitivity,
    sensitivity,
    slopes,
    slopes_by_group,
)
from jaxprice.risk.totals import Noise
