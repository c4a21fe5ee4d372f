"""The lowest caps within a budget, by Newton's method on the conditions that they meet.

At the optimum, a unit more on any segment's caps saves the same premium. Each segment's step needs
only its own first and second derivatives, so a pass costs about as much as the Greeks.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxprice.compute import Hardware, Mixture, elementwise, map_rows, some_greeks
from jaxprice.kernel import Contract, PerTrip, expected_fare

_PASSES, _TOLERANCE = 60, 1e-8


def _slopes(law: Mixture, contract: Contract) -> tuple[PerTrip, ...]:
    found = some_greeks(law, contract, ("premium", "d_strike", "d2_strike"))
    return found.premium, -found.d_strike, found.d2_strike


def spend(
    law: Mixture,
    contract: Contract,
    reach: PerTrip,
    segment: Int[np.ndarray, " trips"],
    budget: float,
) -> tuple[Float[np.ndarray, " trips"], int] | None:
    """Strikes, moved from the contract's in multiples of `reach`, and how many passes that took.

    None if the premiums are not convex along the way, as near a cutoff or a kink they may not be.
    """
    strike, reach = np.array(contract.strike), np.asarray(reach)
    mass, aim, floor = np.bincount(segment, reach), budget * (1 - 1e-10), np.asarray(-np.inf)
    # A cap under the minimum fare costs all that it saves, so a trip's own cap stops there. Above
    # it the minimum has no effect, and Newton's method is spared the kink.
    if contract.minimum_fare is not None and len(mass) == len(strike):
        floor, contract = np.asarray(contract.minimum_fare), contract._replace(minimum_fare=None)
        strike = np.asarray(elementwise(expected_fare, law, contract))

    def slopes(strike: np.ndarray) -> tuple[np.ndarray, ...]:
        found = map_rows(_slopes, (law, contract._replace(strike=strike)), Hardware())
        return tuple(map(np.asarray, found))

    at_floor = slopes(np.maximum(floor, 0 * strike))[0] if np.any(floor > 0) else 0.0
    for passes in range(_PASSES):
        (premium, saving, bend), free = slopes(strike), strike > floor
        total = np.where(free, premium, at_floor).sum()
        saved, bent, felt = (
            np.bincount(segment, reach * x) for x in (saving, reach * bend, free * saving)
        )
        if not ((saved > 0) & (bent > 0)).all():
            return None
        # Logarithms of the saving and of the total are nearly straight in a tail.
        rate, run = np.log(saved / mass), saved / bent
        felt = felt if felt.any() else saved
        common = ((felt * run) @ rate - total * np.log(total / aim)) / (felt @ run)
        if np.abs(rate - common).max() < _TOLERANCE and 0 <= budget - total < _TOLERANCE * budget:
            strike = np.maximum(strike, floor)
            return (strike, passes) if strike.min() > 0 else None
        strike = strike + reach * (run * (rate - common)).clip(-1, 1)[segment]
    return None
