"""The meter."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike


class Tariff(NamedTuple):
    """The fare P = C0 + C1·T + C2·δ for a trip of duration T and distance δ.

    >>> round(Tariff(base=3.0, per_minute=0.5, per_km=1.0).fare(600, 4000), 2)
    12.0
    """

    base: ArrayLike
    per_minute: ArrayLike
    per_km: ArrayLike

    @property
    def per_second(self) -> Array:
        """C1, the charge for a second."""
        return self.per_minute * (1 / 60)  # type: ignore[return-value]

    def fare(self, duration: ArrayLike, distance: ArrayLike) -> Array:
        """The fare for `duration` seconds and `distance` metres."""
        return self.base + self.per_second * duration + self.per_km * 1e-3 * distance


QUEBEC = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
