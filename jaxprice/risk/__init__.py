"""What guarantees can lose: scores, and profit and loss."""

from jaxprice.risk.scores import (
    TAIL_LEVEL,
    Ledger,
    covered,
    cvar,
    figures,
    interval,
    ratio,
    ratio_interval,
    resample,
    score_draws,
    settle,
)
