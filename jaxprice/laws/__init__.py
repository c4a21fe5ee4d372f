"""Travel-time laws. Each turns trips into a Gaussian mixture per trip.

A law is an immutable pytree. `law.encode(trips)` codes a table as arrays on the host, and
`law.forecast(arrays)` is a pure function, differentiable in the law's own arrays.
"""

from jaxprice.laws.base import Law
from jaxprice.laws.distance import DistanceLaw
from jaxprice.laws.mixture import MixtureLaw
from jaxprice.laws.paper import PopulationLaw, RouteLaw

__all__ = ["DistanceLaw", "Law", "MixtureLaw", "PopulationLaw", "RouteLaw"]
