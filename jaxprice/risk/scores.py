"""How guarantees and forecasts fared against what happened."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.arrays import Mixture
from jaxprice.kernel import (
    Distance,
    PerTrip,
    Tensor,
    Term,
    check_shapes,
    crps,
    gaussian,
    mixture,
    survival,
)
from jaxprice.pricing import Terms

RESAMPLES = 1000
TAIL_LEVEL = 0.95
_MOST_GROUPS = 5000


class Ledger(NamedTuple):
    """Each trip's outcome."""

    premium: PerTrip
    payout: PerTrip  # discounted, as the premium is
    fare: PerTrip
    strike: PerTrip
    crps: PerTrip
    level: PerTrip  # the forecast's chance of a shorter trip; uniform if it is calibrated


def settle(
    forecast: Mixture,
    distance: Distance,
    terms: Terms,
    duration: PerTrip,
    driven: PerTrip,
    fare: PerTrip | None = None,
) -> Ledger:
    """Price trips on their forecasts. Pay out on their fares, or else on the tariff's for them."""
    check_shapes(forecast.mean, duration)
    forecast, contract = terms.on(forecast, distance)
    real = contract.settled(driven, fare)
    return Ledger(
        premium=mixture.premium(forecast, contract),
        payout=gaussian.payout(duration, real),
        fare=real.fare(duration),
        strike=contract.strike + 0 * duration,
        crps=crps(forecast, duration),
        level=1 - survival(forecast, duration),
    )


def ratio(numerator: Term, denominator: Term) -> np.ndarray:
    """A quotient that is infinite or NaN, without complaint, where nothing was at stake."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(numerator, denominator)


def resample(count: int, seed: int) -> Tensor:
    """Bootstrap weights `[RESAMPLES, count]`: how many times each item is drawn."""
    return np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), RESAMPLES)


def interval(resampled: Tensor) -> Tensor:
    """The central 95% along the first axis. Infinite values are allowed."""
    return np.quantile(resampled, [0.025, 0.975], 0, method="inverted_cdf")


def blocks(times: np.ndarray) -> Int[np.ndarray, " trips"]:
    """Number the blocks for a block bootstrap: weeks, or days in a record of under 8 weeks.

    Under four days are too few to resample, so such a record is divided into hours.
    """
    day = times.astype("M8[D]").view(np.int64)
    days = len(np.unique(day))
    span = (day + 3) // 7 if days >= 56 else day if days >= 4 else times.astype("M8[h]")
    return np.unique(span, return_inverse=True)[1]


def ratio_interval(
    numerator: PerTrip,
    denominator: PerTrip,
    seed: int,
    times: np.ndarray | None = None,
    least: float = 0.0,
) -> Float[np.ndarray, "2"]:
    """A 95% bootstrap interval for a ratio of totals, by whole `blocks` of the trips' times.

    Without times, or with all in one block, trips count as independent.
    """
    from scipy.special import ndtri, stdtrit

    group = np.zeros(1, int) if times is None else blocks(times)
    if not group.any():
        group = np.random.default_rng(seed).permutation(len(numerator)) % _MOST_GROUPS
    totals = np.stack([np.bincount(group, x) for x in (numerator, denominator)], 1)
    count, centre = len(totals), ratio(*totals.sum(0))
    ends = np.asarray(interval(ratio(*(resample(count, seed) @ totals).T)))
    if count < 2 or not np.isfinite(centre):
        return ends
    # The bootstrap of a few blocks is too narrow, by the ratio of Student's t to the normal.
    wider = stdtrit(count - 1, 0.975) / ndtri(0.975) * np.sqrt(count / (count - 1))
    return (centre + wider * (ends - centre)).clip(least)


def cvar_with_error(losses: Tensor, level: float = TAIL_LEVEL) -> tuple[float, float]:
    """The mean of the worst 1 − `level` of the losses, and its standard error if they are draws."""
    threshold = np.quantile(losses, level, method="inverted_cdf")
    excess = np.maximum(losses - threshold, 0) / (1 - level)
    return float(threshold + excess.mean()), float(excess.std() / np.sqrt(excess.size))


def cvar(losses: Tensor, level: float = TAIL_LEVEL) -> float:
    """The mean of the worst 1 − `level` of the losses."""
    return cvar_with_error(losses, level)[0]


def figures(
    ledger: Ledger,
    seed: int = 0,
    times: np.ndarray | None = None,
    ordinary: Bool[np.ndarray, " trips"] | None = None,
) -> dict[str, float]:
    """The paper's five figures, then those of fairness, tail risk and calibration.

    Every trip counts in the money. Ratios to a fare and scores of a duration are only for the
    `ordinary` ones, since a fare of zero or a clock left running would make them meaningless.
    """

    def usual(each: Tensor) -> np.ndarray:
        each = each if ordinary is None else each[ordinary]
        return ratio(each.sum(), len(each))

    profit = ledger.premium - ledger.payout
    low, high = ratio_interval(ledger.payout, ledger.premium, seed, times)
    found = {
        "win_rate": (profit > 0).mean(),
        "average_profit": profit.mean(),
        "worst_loss": max(-profit.min(), 0),
        "profit_factor": ratio(profit.clip(0).sum(), (-profit).clip(0).sum()),
        "premium_over_fare": usual(ratio(ledger.premium, ledger.fare)),  # a mean of ratios
        "loss_ratio": ratio(ledger.payout.sum(), ledger.premium.sum()),
        "loss_ratio_low": low,
        "loss_ratio_high": high,
        "cvar_95": cvar(-profit),
        "crps_s": usual(ledger.crps),
        "coverage_50": usual(covered(ledger.level, 0.5)),
        "coverage_95": usual(covered(ledger.level, 0.95)),
    }
    return {"trips": len(profit)} | {name: float(value) for name, value in found.items()}


def score_draws(draws: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `Ledger`'s CRPS and level for forecasts given as draws, `[trips, draws]`."""
    ranked, count = np.sort(draws), draws.shape[1]
    between = ranked @ (2 * np.arange(count) - count + 1) / count**2
    misses = ranked - observed[:, None]
    return np.abs(misses).mean(1) - between, (misses < 0).mean(1)


def covered(level: Tensor, share: float) -> np.ndarray:
    """Which trips fell in their forecast's central interval."""
    return np.abs(level - 0.5) <= share / 2
