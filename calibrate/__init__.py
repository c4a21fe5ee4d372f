"""Fit jaxprice's travel-time laws and its demand with optax, and judge them on what happened."""

from calibrate.backtesting import Backtest, backtest
from calibrate.estimation import ConvergenceWarning
from calibrate.fitting import Fit, fit
from calibrate.offers import DemandFit, evaluate_offers, fit_demand, stated_demand
from calibrate.profit import Profit
from jaxprice.laws import forecast_loss

__all__ = [
    "Backtest",
    "ConvergenceWarning",
    "DemandFit",
    "Fit",
    "Profit",
    "backtest",
    "evaluate_offers",
    "fit",
    "fit_demand",
    "forecast_loss",
    "stated_demand",
]
