"""A made-up market whose truth is known in closed form. It does not use jaxprice.

Fares are normal. Riders think in ratios, with normal noise, so they are not of the fitted form.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

SCORES = np.linspace(-5, 5, 101)
WEIGHTS = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()


def rides(count, seed=0):
    """A forecast table. Under the tariff 0,60,0 a second is a dollar."""
    random = np.random.default_rng(seed)
    mean, kind = random.lognormal(2.8, 0.4, count), random.choice(["leisure", "work"], count)
    sd = 0.5 * mean**0.5 * random.uniform(0.8, 1.25, count)
    return pd.DataFrame({"mean_s": mean, "sd_s": sd, "distance_m": 0.0, "kind": kind})


def premium(trips, strike):
    x = (trips.mean_s - strike) / trips.sd_s
    return trips.sd_s * (x * ndtr(x) + np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi))


def take_up(trips, strike, fee, score):
    """Given the normal score of the real fare. One rider in ten never looks."""
    worth = np.where(trips.kind == "work", 2.4, 1.5) * premium(trips, strike) ** 0.6
    return 0.9 * ndtr((np.log(worth / fee).to_numpy() + 0.25 * score) / 0.5)


def truth(trips, strike, fee):
    """Each offer's true take-up and expected payout. A fee of NaN is no offer."""
    strike, fee = np.asarray(strike), np.asarray(fee)
    sold = np.nan_to_num(take_up(trips, strike, fee, SCORES[:, None]))
    fares = trips.mean_s.to_numpy() + trips.sd_s.to_numpy() * SCORES[:, None]
    return WEIGHTS @ sold, WEIGHTS @ (sold * (fares - strike).clip(0))


def profit(trips, strike, fee):
    sold, paid = truth(trips, strike, fee)
    return sold * np.nan_to_num(fee) - paid


def settled(trips, strike, fee, seed=0):
    """The log of some offers."""
    random = np.random.default_rng(seed + 1000)
    score = random.normal(size=len(trips))
    bought = random.random(len(trips)) < take_up(trips, strike, fee, score)
    fare = (trips.mean_s + trips.sd_s * score).clip(0)
    return trips.assign(strike=strike, fee=fee, bought=bought, fare=fare)


def log(count, seed=0):
    """Offers at random."""
    trips, random = rides(count, seed), np.random.default_rng(seed + 2000)
    strike = trips.mean_s + trips.sd_s * random.uniform(-0.5, 1.5, count)
    return settled(trips, strike, np.exp(random.uniform(-1.5, 1.5, count)), seed)
