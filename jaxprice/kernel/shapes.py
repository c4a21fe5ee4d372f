"""What arrays hold, for annotations. A `#` marks axes that broadcast."""

from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Real

Tensor: TypeAlias = Array | np.ndarray
"""On a device or on the host."""

PerTrip: TypeAlias = Float[Tensor, "*#trips"]
PerComponent: TypeAlias = Float[Tensor, "*#trips components"]
PerRow: TypeAlias = Float[Tensor, " rows"]
"""One value for each edge of each route, end to end."""

Scalar: TypeAlias = Float[Tensor, ""] | float
Term: TypeAlias = Real[Tensor, "*#trips"] | float
"""One number for all trips, or one for each. A caller may give integers."""


def check_shapes(*arrays: Tensor) -> None:
    """Refuse arrays that differ in shape, where broadcasting them would give a wrong number."""
    if len({x.shape for x in arrays}) > 1:
        import chex  # which is slow to load, so only to word the failure

        chex.assert_equal_shape(arrays)
