"""Limits on a whole book, as charges that each ride's choice of offer then bears by itself.

Each limit is linear in the book's `Menu.amounts`, and has a Lagrange multiplier. The least
multipliers that meet the limits give the most profit, and price any further rides as a stream.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import compiled
from jaxprice.errors import InputError, keyword
from jaxprice.kernel import Tensor, total
from jaxprice.offers.choice import PROFIT, Menu
from jaxprice.pricing import check_number
from jaxprice.risk import TAIL_LEVEL

Amounts = Float[np.ndarray, "4 rides"]
"""The `Menu.amounts` of each ride's offer."""

_MARGIN = 3.0  # standard errors, by which a sample of a book keeps within each limit
_ROUNDING = 1e-4  # a further margin, in SDs of one ride, as menus are in float32
_LARGEST_CHARGE = 1e4
_THRESHOLDS = (0.0, 0.15, 0.35, 0.6)  # as shares of a limit on the CVaR


class _Limit(NamedTuple):
    """It holds if the mean over rides of `row` · amounts + `constant` is at most 0."""

    name: str
    row: Float[np.ndarray, "4"]
    constant: float
    figure: Callable[[Float[np.ndarray, "4"]], float]  # what it bounds, from the mean amounts


@dataclass(frozen=True)
class Limits:
    """What a book must keep to. See `offer`."""

    max_loss_ratio: float | None = None
    min_take_up: float | None = None
    cvar_limit: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(keyword(name), value, 0, 1 if name == "min_take_up" else 1e15)

    def __bool__(self) -> bool:
        return any(x is not None for x in vars(self).values())

    @property
    def thresholds(self) -> Sequence[float | None]:
        """Losses t to try. A CVaR is the least t + E[(loss − t)⁺] / 5%, so any t bounds it."""
        return [None] if self.cvar_limit is None else [x * self.cvar_limit for x in _THRESHOLDS]

    def rows(self, threshold: float | None) -> list[_Limit]:
        """The floor on take-up comes last, as any before it can be met by offering less."""
        found, tail = [], 1 - TAIL_LEVEL
        if (most := self.max_loss_ratio) is not None:
            row = np.array([-most, 1, 0, 0])
            found.append(_Limit("max_loss_ratio", row, 0.0, lambda x: x[1] / x[0]))
        if self.cvar_limit is not None and (t := threshold) is not None:
            row = np.array([0, 0, 0, 1 / tail])
            found.append(_Limit("cvar_limit", row, t - self.cvar_limit, lambda x: t + x[3] / tail))
        if (least := self.min_take_up) is not None:
            found.append(_Limit("min_take_up", np.array([0, 0, -1.0, 0]), least, lambda x: x[2]))
        return found


class UnmetLimitError(InputError):
    """A limit that no offers can meet. `gap` is how far it is from the nearest that they can."""

    gap: float


class Solution(NamedTuple):
    """The offers under some weights."""

    weights: Float[np.ndarray, "4"]  # see `Menu.worth`
    chosen: Int[np.ndarray, " segments"]  # each one's place in the menu, or −1 for no offer
    amounts: Amounts

    @property
    def profit(self) -> float:
        """For each ride."""
        return float(np.dot(PROFIT, self.amounts.mean(1)))


@compiled
def _chosen(
    pooled: list[Tensor], each: list[Tensor], segment: Int[Tensor, " rides"], weights: Tensor
) -> tuple[Tensor, Tensor]:
    worth = total(weights[k] * x for k, x in enumerate(pooled))
    place = jnp.argmax(worth, 1)
    is_made = jnp.take_along_axis(worth, place[:, None], 1)[:, 0] > 0
    amounts = [jnp.take_along_axis(x, place[segment, None], 1)[:, 0] for x in each]
    amounts += [0 * amounts[0]] * (len(weights) - len(each))
    return jnp.where(is_made, place, -1), jnp.stack(amounts) * is_made[None, segment]


class Book:
    """The menus of a book's rides, or of a share `sampled` of them. A segment gets one offer."""

    def __init__(
        self, menus: Menu, segment: Int[np.ndarray, " rides"] | None, sampled: float
    ) -> None:
        pooled = each = jax.device_put(menus.amounts)
        if segment is not None:
            pooled = [jax.ops.segment_sum(x, segment, int(segment.max()) + 1) for x in each]
        self._given = pooled, each, np.arange(len(menus.fee)) if segment is None else segment
        self._error = _MARGIN * np.sqrt((1 - sampled) / len(menus.fee)) + _ROUNDING

    def under(self, weights: Float[np.ndarray, "4"]) -> Solution:
        """Each segment's best offer."""
        chosen, amounts = _chosen(*self._given, weights.astype(self._given[0][0].dtype))
        return Solution(weights, np.asarray(chosen), np.asarray(amounts, float))

    def _excess(self, limit: _Limit, found: Solution) -> float:
        each = limit.row @ found.amounts
        return float(each.mean() + limit.constant + self._error * each.std())

    def _meeting(self, limits: Sequence[_Limit], weights: np.ndarray) -> Solution:
        """With the least charge for the last limit that meets it, while the others are met."""
        from scipy.optimize import brentq

        if not limits:
            return self.under(weights)
        *others, limit = limits
        tried: dict[float, Solution] = {}

        def excess(log_charge: float) -> float:
            if log_charge not in tried:
                tried[log_charge] = self._meeting(others, weights - np.exp(log_charge) * limit.row)
            # Offering nothing has an excess of exactly 0, which must not pass for the root.
            return self._excess(limit, tried[log_charge]) or -1e-9

        if excess(-np.inf) > 0:
            income, _, take_up, _ = tried[-np.inf].amounts.mean(1)
            unit = (income + 1e-9) / (take_up + 1e-9) if limit.row[2] else 1.0
            low = high = np.log(0.3 * unit)
            while excess(low) <= 0 and low > np.log(1e-4 * unit):
                low, high = low - 1.5, low
            while excess(high) > 0 and high < np.log(_LARGEST_CHARGE * max(unit, 1)):
                low, high = high, high + 1.5
            if excess(low) > 0 >= excess(high):
                brentq(excess, low, high, xtol=0.003)
        met = [x for x in tried if excess(x) <= 0]
        return tried[min(met) if met else max(tried)]

    def within(self, limits: Limits, threshold: float | None) -> Solution:
        """The most profit within the limits. It is an error if they leave nothing to offer."""
        rows, profit = limits.rows(threshold), np.array(PROFIT)
        found = self.under(profit)
        for count, limit in enumerate(rows, 1):
            sold = found.amounts.any()
            if self._excess(limit, found) <= 0:
                continue
            found = self._meeting(rows[:count], profit)
            if self._excess(limit, found) > 0 or (sold and not found.amounts.any()):
                raise self._refusal(rows[:count], found, getattr(limits, limit.name))
        return found

    def _refusal(self, rows: Sequence[_Limit], last: Solution, asked: float) -> UnmetLimitError:
        """With the limit's nearest value that can be met, under the limits before it."""
        *others, limit = rows
        if last.amounts.any():
            nearest = limit.figure(last.amounts.mean(1)) - self._error * last.amounts[2].std()
        else:  # so charge ever more for what it bounds, until nothing is offered
            charges = np.geomspace(1e-2, _LARGEST_CHARGE, 40)[:, None] * limit.row.clip(0)
            each = (self._meeting(others, np.array(PROFIT) - x).amounts for x in [0, *charges])
            nearest = min(limit.figure(x.mean(1)) for x in each if x.any())
        nearest *= 1.005 if nearest > asked else 0.995  # so that it can be met as it is rounded
        error = UnmetLimitError(
            f"no offers that the log covers can meet {keyword(limit.name)} {asked:g}"
            + " with the other limits" * bool(others)
            + f". The nearest that they can is {nearest:.3g}"
        )
        error.gap = abs(nearest - asked)
        return error


def best_within(
    limits: Limits, book_at: Callable[[float | None], Book]
) -> tuple[Solution, float | None]:
    """The best solution at any of the `Limits.thresholds`, and that threshold."""
    found, refusals = [], []
    for threshold in limits.thresholds:
        try:
            found.append((book_at(threshold).within(limits, threshold), threshold))
        except UnmetLimitError as error:
            refusals.append(error)
    if not found:
        raise min(refusals, key=lambda x: x.gap)
    return max(found, key=lambda x: x[0].profit)
