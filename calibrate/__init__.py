"""Fit jaxprice's travel-time laws to trips with optax, and backtest them."""

from calibrate.backtesting import Backtest, backtest
from calibrate.estimation import ConvergenceWarning
from calibrate.fitting import Fit, fit
from jaxprice.laws import forecast_loss

__all__ = ["Backtest", "ConvergenceWarning", "Fit", "backtest", "fit", "forecast_loss"]
