"""The lowest caps within a budget, by Newton's method on the conditions that they meet.

At the optimum, a unit more on any segment's caps saves the same premium. Each segment's step needs
only its own first and second derivatives, so a pass costs about as much as the Greeks.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture, elementwise, some_greeks
from jaxprice.compute import run
from jaxprice.kernel import Contract, PerTrip, expected_fare

_PASSES, _TOLERANCE = 60, 1e-8


def _slopes(forecast: Mixture, contract: Contract) -> tuple[PerTrip, ...]:
    found = some_greeks(forecast, contract, ("premium", "d_strike", "d2_strike"))
    return found.premium, -found.d_strike, found.d2_strike


def strikes_for_budget(
    forecast: Mixture,
    contract: Contract,
    step_size: PerTrip,
    segment: Int[np.ndarray, " trips"],
    budget: float,
) -> tuple[Float[np.ndarray, " trips"], int] | None:
    """The lowest strikes whose premiums add up to `budget`, and the passes that it took.

    Each segment's strikes move from the contract's in multiples of `step_size`. The result is None
    if the premiums are not convex along the way, as near a cutoff or a kink they may not be.
    """
    strike, step_size = np.array(contract.strike), np.asarray(step_size)
    mass, target, floor = np.bincount(segment, step_size), budget * (1 - 1e-10), np.asarray(-np.inf)
    # A cap under the minimum fare costs all that it saves, so a trip's own cap stops there. Above
    # it the minimum has no effect, and Newton's method is spared the kink.
    if contract.minimum_fare is not None and len(mass) == len(strike):
        floor, contract = np.asarray(contract.minimum_fare), contract._replace(minimum_fare=None)
        strike = np.asarray(elementwise(expected_fare, forecast, contract))

    def slopes(strike: np.ndarray) -> tuple[np.ndarray, ...]:
        found = run(_slopes, (forecast, contract._replace(strike=strike)))
        return tuple(map(np.asarray, found))

    at_floor = slopes(np.maximum(floor, 0 * strike))[0] if np.any(floor > 0) else 0.0
    for passes in range(_PASSES):
        (premium, saving, curvature), free = slopes(strike), strike > floor
        total = np.where(free, premium, at_floor).sum()
        segment_saving, segment_curvature, free_saving = (
            np.bincount(segment, step_size * x)
            for x in (saving, step_size * curvature, free * saving)
        )
        if not ((segment_saving > 0) & (segment_curvature > 0)).all():
            return None
        # Logarithms of the saving and of the total are nearly straight in a tail.
        log_saving, newton_scale = np.log(segment_saving / mass), segment_saving / segment_curvature
        free_saving = free_saving if free_saving.any() else segment_saving
        common_log_saving = (
            (free_saving * newton_scale) @ log_saving - total * np.log(total / target)
        ) / (free_saving @ newton_scale)
        if (
            np.abs(log_saving - common_log_saving).max() < _TOLERANCE
            and 0 <= budget - total < _TOLERANCE * budget
        ):
            strike = np.maximum(strike, floor)
            return (strike, passes) if strike.min() > 0 else None
        strike = (
            strike
            + step_size * (newton_scale * (log_saving - common_log_saving)).clip(-1, 1)[segment]
        )
    return None
