"""Payouts and shared shocks as docs/risk.md states them, one ride at a time."""

import numpy as np


def payoff(meter, strike, zeta=0.0, minimum_fare=0.0, surge=1.0, max_payout=np.inf, band=None):
    fare = np.maximum(minimum_fare, surge * meter)
    if band is not None:
        return (fare - strike) * (np.abs(fare - strike) <= band * strike)
    return np.minimum(fare - strike, max_payout) * (fare >= strike * np.exp(zeta))


def regimes(random, draws):
    """Factors on the shocks' SD. One period in five is three times as wild as the others."""
    return np.where(random.random(draws) < 0.2, 3, 1) / np.sqrt(0.8 + 0.2 * 9)


def durations(random, mean, variance, shared_sd, score):
    """Normal durations that move with the city's score."""
    shared = np.minimum(mean * shared_sd, 0.9 * np.sqrt(variance))
    return mean + shared * score + np.sqrt(variance - shared**2) * random.normal(size=len(score))
