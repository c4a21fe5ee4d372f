"""What each offer on one ride would earn, and the best of them. All is pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.kernel import Scalar, Tensor, clip, exp, materialised, namespace, total
from jaxprice.limits import LARGEST_NUMBER
from jaxprice.offers.coverage import Coverage
from jaxprice.offers.curve import Curve
from jaxprice.offers.ladder import Ride

CAPS, FEES = 16, 32
"""How many of each are tried on a ride."""

PROFIT = (1.0, -1.0, 0.0, 0.0)
"""Weights on an offer's income, payout, take-up and excess loss. See `Menu.value`."""


class FeeRules(NamedTuple):
    """The fees that the seller allows."""

    least: Scalar = 0.0
    most: Scalar = LARGEST_NUMBER
    step: Scalar = 0.0  # 0 for any amount

    def nearest(self, fees: Tensor, low: Scalar = 0.0, high: Scalar = LARGEST_NUMBER) -> Tensor:
        """The nearest allowed fees from `low` to `high`; NaN if there is none. NumPy or JAX."""
        xp = namespace(fees, low, self.step)
        low, high = xp.maximum(low, self.least), xp.minimum(high, self.most)
        has_step = self.step > 0
        step = xp.where(has_step, self.step, 1)
        low = xp.where(has_step, xp.maximum(xp.ceil(low / step - 1e-5), 1) * step, low)
        high = xp.where(has_step, xp.floor(high / step + 1e-5) * step, high)
        fees = xp.where(has_step, xp.rint(fees / step) * step, fees)
        return xp.where(low <= high, xp.minimum(xp.maximum(fees, low), high), xp.nan)


class Grid(NamedTuple):
    """The offers to try. By default they are spread over those that the log covers."""

    rules: FeeRules = FeeRules()
    ratios: Float[Tensor, " caps"] | None = None  # for all rides alike
    fees: Float[Tensor, " fees"] | None = None  # likewise
    threshold: Scalar | None = None  # of a ride's loss, for `Menu.excess`


class Menu(NamedTuple):
    """Offers on a ride. One that is not allowed has a take-up of 0."""

    strike: Tensor
    fee: Tensor
    take_up: Tensor
    payout: Tensor  # expected, for each offer made
    excess: Tensor | None = None  # E[(payout − fee − threshold)⁺] on a sale, for each offer made

    @property
    def amounts(self) -> list[Tensor]:
        """The income, the payout, the take-up and any excess. Limits are linear in these."""
        found = [self.fee * self.take_up, self.payout, self.take_up]
        return found if self.excess is None else [*found, self.excess]

    def value(self, weights: Float[Tensor, "4"]) -> Tensor:
        """Each offer's profit, less a charge for what it uses of each limit on the book."""
        return total(weights[k] * x for k, x in enumerate(self.amounts))


def _outcomes(
    ride: Ride, curve: Curve, strike: Scalar, fees: Tensor, threshold: Scalar | None = None
) -> Menu:
    """For one cap, at one fee or several."""
    payouts, raw = ride.cover(strike)
    channels = curve.riders.at(curve.scaling(raw), ride.features)
    by_band = ride.ladder.chances, curve.cost_factor * payouts
    channels, (chances, costs) = materialised((channels, by_band))
    sales = curve.sales(channels, fees, ride.ladder.scores)

    def bought(by_band: Tensor) -> Tensor:
        return total(sale * by_band[..., k] for k, sale in enumerate(sales))

    def beyond(fee: Scalar) -> Tensor:
        assert threshold is not None
        kept = (fee + threshold) / ride.discount
        more, _ = ride.ladder.payouts(strike + kept, ride.window(strike).less(kept))
        return curve.cost_factor * ride.discount * more

    take_up, payout = bought(chances), bought(costs)
    excess = None if threshold is None else bought(jax.vmap(beyond)(fees))
    return Menu(strike + 0 * fees, fees, take_up + 0 * ride.discount, payout, excess)


def fee_range(ride: Ride, curve: Curve, coverage: Coverage, strike: Scalar) -> Float[Array, "2"]:
    """The logarithms of the lowest and the highest fee that the log covers."""
    return coverage.log_fee.at(curve.scaling(ride.cover(strike)[1]), ride.features)


def _within(fees: Tensor, low: Tensor, high: Tensor) -> Array:
    return jnp.asarray((fees >= 0.999 * low) & (fees <= 1.001 * high))


def is_covered(
    ride: Ride, strike: Scalar, fees: Tensor, curve: Curve, coverage: Coverage
) -> Bool[Array, "..."]:
    """Whether the log has offers like these."""
    low, high = jnp.exp(fee_range(ride, curve, coverage, strike))
    return coverage.has(ride, strike) & _within(fees, low, high)


def results(ride: Ride, strike: Scalar, fee: Scalar, curve: Curve) -> dict[str, Tensor]:
    """The columns of an offers table. A fee of NaN is no offer."""
    is_made = ~jnp.isnan(fee)
    found = _outcomes(ride, curve, strike, jnp.where(is_made, fee, 1))
    made = jnp.where(fee < 0, jnp.nan, is_made.astype(found.fee.dtype))
    return {
        "strike": found.strike,
        "fee": jnp.asarray(fee),
        "take_up": made * found.take_up,
        "expected_payout": made * found.payout,
        "expected_profit": made * (found.fee * found.take_up - found.payout),
    }


def menu(ride: Ride, curve: Curve, coverage: Coverage, grid: Grid, *, fixed_cap: bool) -> Menu:
    """All the offers to try, `[caps, fees]`. With `fixed_cap`, only the contract's own is tried."""
    dtype = jnp.result_type(ride.discount)
    if fixed_cap:
        strikes = jnp.asarray(ride.contract.strike)[None]
    elif grid.ratios is None:
        low, high = coverage.strikes(ride)
        strikes = low + (high - low) * jnp.linspace(0, 1, CAPS, dtype=dtype)
    else:
        strikes = jnp.asarray(ride.ladder.mean * grid.ratios)

    def at(strike: Scalar) -> Menu:
        bounds = jnp.exp(fee_range(ride, curve, coverage, strike))
        bounds = materialised(jnp.where(coverage.has(ride, strike), bounds, jnp.nan))
        if (fees := grid.fees) is None:
            lowest, highest = materialised(jnp.log(clip(bounds, grid.rules.least, grid.rules.most)))
            fees = exp(lowest + (highest - lowest) * jnp.linspace(0, 1, FEES, dtype=dtype))
            fees = grid.rules.nearest(fees, *bounds)
        fees = materialised(jnp.where(_within(fees, *bounds), fees, 0))
        found = _outcomes(ride, curve, strike, fees, grid.threshold)
        return Menu(*found[:2], *jax.tree.map(lambda x: jnp.where(fees > 0, x, 0), found[2:]))

    found: Menu = jax.vmap(at)(strikes)
    return found


def best(
    ride: Ride, curve: Curve, coverage: Coverage, grid: Grid, weights: Tensor, *, fixed_cap: bool
) -> tuple[Array, Array]:
    """The cap and the fee of most `Menu.value`. The fee is NaN if no offer is worth making."""
    offers = menu(ride, curve, coverage, grid, fixed_cap=fixed_cap)
    value = materialised(offers.value(weights))
    chosen = jnp.unravel_index(jnp.argmax(value), value.shape)
    is_made, strike = value[chosen] > 0, offers.strike[:, 0][chosen[0]]
    fee = jnp.where(is_made, offers.fee[chosen], jnp.nan)
    return jnp.where(is_made, strike, ride.contract.strike), fee
