"""Which trips are likely to be charged off the meter: the odds of each component of its error.

Negotiated and out-of-town fares are common in a few zones and hours, and rare elsewhere. So the
learner corrects each trip's log odds of each unusual component, against the usual one.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Meter, PerTrip, exp
from jaxprice.meters.charges import Charges
from jaxprice.meters.regression import LEAST_SD, USUAL, residuals

ODDS = {f"{name}_odds": name for name in LEAST_SD if name != USUAL}
"""The names of those corrections, each with its component's."""


def with_log_odds(meter: Meter, log_odds: Mapping[str, PerTrip]) -> Meter:
    """Each trip's own meter, given its corrections."""
    errors = dict(meter.errors)
    for name, own in log_odds.items():
        errors[ODDS[name]] = errors[ODDS[name]]._replace(
            weight=errors[ODDS[name]].weight * exp(own)
        )
    return replace(meter, errors=errors)


def component_chances(meter: Meter, trips: Charges) -> Float[np.ndarray, "trips 2 components"]:
    """Each component's chance before a trip's fare is seen, and after. The usual one is first."""
    found = residuals(meter, trips)
    return np.stack([found.expected.T, found.share.T], 1)
