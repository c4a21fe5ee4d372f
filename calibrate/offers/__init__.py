"""Learn who buys from logged offers, and judge a policy on them."""

from calibrate.offers.evaluation import evaluate_offers, evaluated
from calibrate.offers.fitting import DemandFit, fit_demand
from calibrate.offers.log import read_log
from calibrate.offers.stated import Stated, stated_demand, what_if

__all__ = [
    "DemandFit",
    "Stated",
    "evaluate_offers",
    "evaluated",
    "fit_demand",
    "read_log",
    "stated_demand",
    "what_if",
]
