"""From what is known of the traffic to a change in each trip's mixture, in NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.compute import Mixture
from jaxprice.kernel import PerTrip, Tensor, namespace
from jaxprice.laws.traffic.city import FAST_FACTORS
from jaxprice.laws.traffic.places import HOUR_MS, Pickups, is_weekend

TRAITS = 6
_LASTING_HOURS = 2 * 365 * 24.0


class Conditions(NamedTuple):
    """The traffic as it was known for each trip's quote."""

    age: PerTrip  # hours from the last finished trip to this one's pickup
    city: Float[Tensor, "trips factors"]  # expected at pickup
    city_variance: PerTrip
    unrest: PerTrip  # see `city.next_unrest`
    lasting: Float[Tensor, "trips 2"]
    recent: Float[Tensor, "trips fast memories 3"]
    recent_age: Float[Tensor, "trips fast"]  # hours


class Response(NamedTuple):
    """How much each piece of evidence counts. A last axis of 2 is the level, then the spread."""

    weight: Float[Tensor, "fast memories 2"]
    log_shrinkage: Float[Tensor, "fast memories 2"]  # the weight of "no error", in a place's mean
    log_hours: Float[Tensor, " memories"]  # in which that mean reverts
    city_weight: Float[Tensor, " fast_factors"]
    loadings: Float[Tensor, "traits 2"]  # how a trip's traits expose it to the city, then to places
    bias: Float[Tensor, "2"]  # as trips that have ended lean toward quick ones
    jam_spread: Float[Tensor, ""]  # how the spread moves with the fast level


class Outlook(NamedTuple):
    """What traffic does to each trip."""

    level: PerTrip  # a factor on its duration
    stretch: PerTrip  # and on its own spread
    exposure: PerTrip  # how far it moves with the city's level
    city_variance: PerTrip
    shared_sd: PerTrip  # the part of its relative spread that it shares with other trips


def traits(pickups: Pickups, law: Mixture) -> Float[np.ndarray, "trips traits"]:
    """What makes a trip more or less exposed to traffic."""
    mean, hour = np.maximum(law.mean, 1.0), pickups.start / HOUR_MS
    sizes = [relative_variance(law) ** 0.5, mean, mean / np.maximum(pickups.distance, 1)]
    angle = (hour - 24 * np.floor(hour / 24)).astype(np.float32) * np.float32(np.pi / 12)
    clock = [np.cos(angle), np.sin(angle), is_weekend(hour.astype(int))]
    return np.stack([*np.log(sizes), *clock]).T


def relative_variance(law: Mixture) -> Float[np.ndarray, " trips"]:
    """The variance over the squared mean, kept from zero."""
    return np.maximum(law.variance / np.maximum(law.mean, 1.0) ** 2, 1e-4)


def respond(
    response: Response, known: Conditions, centred: Float[Tensor, "trips traits"]
) -> Outlook:
    """Weigh the evidence for trips with these traits."""
    xp, sums = namespace(response.weight, centred), known.recent.T  # so trips are on the last axis
    means = sums[1:] / (sums[:1] + xp.exp(response.log_shrinkage).T[..., None])
    kept = xp.exp(-xp.exp(-response.log_hours)[:, None, None] * known.recent_age.T)
    local = xp.einsum("cmft,fmc->ct", means * kept, response.weight)
    exposure, local_exposure = xp.exp(
        xp.einsum("ti,ij->jt", centred.clip(-2, 2), response.loadings)
    )
    fast = exposure * (known.city[:, :FAST_FACTORS] * response.city_weight).sum(1)
    fast += local_exposure * local[0]
    rest = response.bias + known.lasting * xp.exp(-known.age / _LASTING_HOURS)[:, None]
    slow = xp.maximum(1 + known.city[:, FAST_FACTORS:].sum(1), 0.1)
    stretch = local[1] + rest[:, 1] + response.jam_spread * fast.clip(-0.3, 0.3)
    level = slow * xp.exp(fast.clip(-1, 1) + rest[:, 0])
    shared = exposure * known.unrest * xp.sqrt(known.city_variance)
    return Outlook(level, xp.exp(stretch), exposure, known.city_variance, shared)


def given_city(law: Mixture, outlook: Outlook) -> Mixture:
    """The law if the city's level turns out just as expected."""
    level, stretch, mean = outlook.level[:, None], outlook.stretch[:, None], law.mean[:, None]
    means = level * (mean + stretch * (law.means - mean)).clip(0)
    return Mixture(law.weights, means, (level * stretch) ** 2 * law.variances)


def under_traffic(law: Mixture, outlook: Outlook) -> Mixture:
    """The law averaged over the city's level, a surprise in which moves each component's mean."""
    own, shared = given_city(law, outlook), outlook.exposure**2 * outlook.city_variance
    return own._replace(variances=own.variances + own.means**2 * shared[:, None])
