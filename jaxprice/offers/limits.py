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
    slope: Callable[[Amounts], float]  # how far that mean falls as the limit's value rises by 1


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
            found.append(_Limit("max_loss_ratio", row, 0.0, lambda amounts: amounts[0].mean()))
        if self.cvar_limit is not None and (t := threshold) is not None:
            row = np.array([0, 0, 0, 1 / tail])
            found.append(_Limit("cvar_limit", row, t - self.cvar_limit, lambda _: 1))
        if (least := self.min_take_up) is not None:
            found.append(_Limit("min_take_up", np.array([0, 0, -1.0, 0]), least, lambda _: -1))
        return found


class UnmetLimitError(InputError):
    """A limit that no offers can meet."""

    most_take_up = -1.0  # within the other limits, if it is the floor on take-up that fails


class Solution(NamedTuple):
    """The offers under some weights."""

    weights: Float[np.ndarray, "4"]  # see `Menu.value`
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
    value = total(weights[k] * x for k, x in enumerate(pooled))
    place = jnp.argmax(value, 1)
    is_made = jnp.take_along_axis(value, place[:, None], 1)[:, 0] > 0
    amounts = [jnp.take_along_axis(x, place[segment, None], 1)[:, 0] for x in each]
    amounts += [0 * amounts[0]] * (len(weights) - len(each))
    return jnp.where(is_made, place, -1), jnp.stack(amounts) * is_made[None, segment]


class Menus:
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

    def _meets(self, limits: Sequence[_Limit], found: Solution) -> bool:
        return all(self._excess(limit, found) <= 0 for limit in limits)

    def _search(self, limits: Sequence[_Limit], weights: np.ndarray) -> list[Solution]:
        """Seek the least charge that meets the last limit, with a search for the others at each.

        It gives all the solutions on the way that meet those others, from the least charge up.
        """
        from scipy.optimize import brentq

        if not limits:
            return [self.under(weights)]
        *others, limit = limits
        tried: dict[float, Solution | None] = {}

        def excess(log_charge: float) -> float:
            if log_charge not in tried:
                each = self._search(others, weights - np.exp(log_charge) * limit.row)
                tried[log_charge] = next((x for x in each if self._meets(others, x)), None)
            # Offering nothing has an excess of exactly 0, which must not pass for the root.
            found = tried[log_charge]
            return 1.0 if found is None else self._excess(limit, found) or -1e-9

        if excess(-np.inf) > 0 and (free := tried[-np.inf]):
            income, _, take_up, _ = free.amounts.mean(1)
            unit = (income + 1e-9) / (take_up + 1e-9) if limit.row[2] else 1.0
            most = _LARGEST_CHARGE * max(unit, 1) * np.abs(weights).max()
            low = high = np.log(0.3 * unit)
            while excess(low) <= 0 and low > np.log(1e-4 * unit):
                low, high = low - 1.5, low
            while excess(high) > 0 and high < np.log(most):
                low, high = high, high + 1.5
            if excess(low) > 0 >= excess(high):
                brentq(excess, low, high, xtol=0.003)
        return [found for charge in sorted(tried) if (found := tried[charge])]

    def within(self, limits: Limits, threshold: float | None) -> Solution:
        """The most profit within the limits. It is an error if they leave nothing to offer."""
        rows, found = limits.rows(threshold), self.under(np.array(PROFIT))
        for count, limit in enumerate(rows, 1):
            if self._meets([limit], found):
                continue
            sold = [x for x in self._search(rows[:count], np.array(PROFIT)) if x.amounts.any()]
            if not (met := [x for x in sold if self._meets([limit], x)]):
                raise self._refusal(limit, getattr(limits, limit.name), [found, *sold], count == 1)
            found = met[0]
        return found

    def _refusal(
        self, limit: _Limit, asked: float, tried: list[Solution], is_first: bool
    ) -> UnmetLimitError:
        """With the limit's nearest value that any of some solutions meets."""
        gap = min((self._excess(limit, x) / limit.slope(x.amounts) for x in tried), key=abs)
        # It is loosened a little, so that it is met as it is rounded.
        nearest = (asked + gap) * (1.005 if gap > 0 else 0.995)
        error = UnmetLimitError(
            f"no offers that the log covers can meet {keyword(limit.name)} {asked:g}"
            + " with the other limits" * (not is_first)
            + f". The nearest that they can is {max(nearest, 0):.3g}"
        )
        if limit.name == "min_take_up":
            error.most_take_up = nearest
        return error


def best_within(
    limits: Limits, menus_at: Callable[[float | None], Menus]
) -> tuple[Solution, float | None]:
    """The best solution at any of the `Limits.thresholds`, and that threshold."""
    found, refusals = [], []
    for threshold in limits.thresholds:
        try:
            found.append((menus_at(threshold).within(limits, threshold), threshold))
        except UnmetLimitError as error:
            refusals.append(error)
    if not found:
        raise max(refusals, key=lambda x: x.most_take_up)
    return max(found, key=lambda x: x[0].profit)
