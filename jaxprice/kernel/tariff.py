"""The linear meter."""

from typing import NamedTuple, cast

import numpy as np

from jaxprice.kernel.numbers import as_numbers
from jaxprice.kernel.shapes import PerTrip, Term


def _operand(x: Term) -> Term:
    """Plain numbers stay in their container, so that a pandas Series keeps its index."""
    dtype = getattr(x, "dtype", None)
    return (
        x
        if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and not np.ma.isMA(x)
        else as_numbers(x)
    )


class Tariff(NamedTuple):
    """A fare that is linear in a trip's duration and distance.

    In the paper's symbols it is P = C0 + C1·T + C2·δ. Each charge is one number, or an array with
    one for each trip.

    Attributes:
        base: the charge for any trip.
        per_minute: the charge for each minute.
        per_km: the charge for each kilometre.

    Examples:
        >>> round(Tariff(base=3.0, per_minute=0.5, per_km=1.0).fare(600, 4000), 2)
        12.0
    """

    base: Term
    per_minute: Term
    per_km: Term

    @property
    def per_second(self) -> Term:
        """C1, the charge for a second."""
        return self.per_minute * (1 / 60)

    def fare(self, duration: Term, distance: Term) -> PerTrip:
        """The fare of finished trips.

        Args:
            duration: seconds, `[*trips]`.
            distance: metres, `[*trips]`.

        Returns:
            The fare, `[*trips]`.
        """
        duration, distance = _operand(duration), _operand(distance)
        return cast(PerTrip, self.base + self.per_second * duration + self.per_km * 1e-3 * distance)


def scaled(tariff: Tariff, factor: Term) -> Tariff:
    """The tariff with every charge multiplied by `factor`."""
    return Tariff(*(factor * as_numbers(charge) for charge in tariff))


QUEBEC = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
"""The paper's tariff, which prices a table that has neither a tariff nor a learned meter."""
