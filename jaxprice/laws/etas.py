"""The platform's own estimates of duration, which a law uses only if they could be right."""

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.kernel import PerTrip, Tensor
from jaxprice.tables import DAY_MS, FASTEST

_SLOWEST = 0.1  # metres a second


def plausible_etas(
    eta: Float[np.ndarray, " trips"], distance: Float[np.ndarray, " trips"]
) -> tuple[Float[np.ndarray, " trips"], Bool[np.ndarray, " trips"]]:
    """A table's estimates, with NaN for any that its trip could not take; and which those are."""
    longest = np.minimum(np.maximum(distance, 1000) / _SLOWEST, DAY_MS / 1000)
    plausible = (eta >= np.maximum(distance / FASTEST, 1)) & (eta <= longest)
    return np.where(plausible, eta, np.nan), ~plausible & (eta > 0)


def tally_of_etas(
    eta: PerTrip | None, implausible: Bool[Tensor, " trips"] | None, trips: int, *, used: bool
) -> dict[str, int]:
    """For `Law.tally`, by whether the law has `used` ETAs in its fit."""
    given = 0 if eta is None else int(np.count_nonzero(eta > 0))
    wrong = 0 if implausible is None else int(np.count_nonzero(implausible))
    if not used:
        return {"unused ETAs": given + wrong}
    return {"used ETAs": given, "implausible ETAs": wrong, "missing ETAs": trips - given - wrong}
