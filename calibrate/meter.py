"""Fit one meter to some fares, with no regard to when they were charged."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxprice.errors import require
from jaxprice.kernel import Bend, Error, Meter, Tariff
from jaxprice.meters import (
    FARTHEST,
    LEAST_SD,
    USUAL,
    Charges,
    Posterior,
    impossible_fares,
    linear_design,
    minimum_fare_spike,
    regress,
    residuals,
)
from jaxprice.tables import first_broken

FEWEST_FARES, _MOST_FARES = 20, 60_000
_KNOTS = {"pace": (0.1, 0.4, 0.75, 0.97), "distance": (0.2, 0.8), "duration": (0.5,)}
"""The quantiles of the trips at which the bends start."""

_ERRORS = {
    USUAL: (0.8, 0.05),
    "wide": (0.15, 0.15),
    "stray": (0.04, 0.3),
    "wild": (0.01, 0.8),
}  # weight, relative SD
_PRIOR_SD = (10.0, 0.3, 0.3)  # of the tariff, the bends' rates and their knots, over their sizes
_POWERS = {"exponent": np.linspace(0, 1.5, 13), "pace_exponent": np.linspace(-1.5, 1.5, 13)}
_ODDS_PRIOR = 1.0  # the precision of an `odds_slope`
_ANNEALED_SD_FLOORS = np.geomspace(0.05, 1e-4, 12)
_FEWEST_FLAT, _OFF_THE_METER = 10, 2.0  # trips, and SDs of the usual error


class MeterFit(NamedTuple):
    """One meter, and what is known about its fit."""

    posterior: Posterior
    sizes: Float[np.ndarray, " coefficients"]  # see `FollowedMeter`


def _start(trips: Charges) -> tuple[Posterior, Float[np.ndarray, " coefficients"]]:
    """A vague prior, with the hinges' rates at zero, and the typical size of each coefficient."""
    minutes, km, fare = trips.duration / 60, trips.distance / 1000, np.median(trips.unsurged)
    sizes = Tariff(fare, fare / np.median(minutes), fare / np.median(km))
    measures = {"pace": minutes / km, "distance": km, "duration": minutes}
    bends = {
        f"{kind}_{number}": Bend(sizes.per_km if kind == "distance" else sizes.per_minute, knot)
        for kind, levels in _KNOTS.items()
        for number, knot in enumerate(np.quantile(measures[kind], levels), 1)
    }
    rates, knots = np.array([bends[name] for name in sorted(bends)]).T
    meter = Meter(
        Tariff(*(x / 3 for x in sizes)),
        {name: x._replace(rate=0.0) for name, x in bends.items()},
        {name: Error(weight, 0.0, sd * fare, 0.5, 0.0) for name, (weight, sd) in _ERRORS.items()},
        fare,
        np.median(trips.duration / trips.distance),
        np.median(trips.distance),
    )
    spikes = [minimum_fare_spike(x) or (None, 0) for x in (trips.fare, trips.unsurged)]
    surges = spikes[1][1] > spikes[0][1]
    meter = replace(meter, minimum=spikes[surges][0], surges_minimum=surges)
    sd = np.concatenate(
        [own * np.array(x) for own, x in zip(_PRIOR_SD, (sizes, rates, knots), strict=True)]
    )
    return Posterior(meter, np.diag(sd**2), np.zeros(())), np.concatenate([sizes, rates, knots])


def _robust_tariff(meter: Meter, trips: Charges) -> Tariff:
    """The linear tariff of least absolute error, by reweighted least squares."""
    design = linear_design(trips).T
    charges, free = np.array(meter.tariff), trips.fare > trips.floor(meter)
    for _ in range(15):
        root = (
            free * (np.abs(trips.unsurged - design @ charges) + 1e-3 * meter.typical_fare) ** -0.5
        )
        charges = np.linalg.lstsq(design * root[:, None], trips.unsurged * root)[0]
    return Tariff(*charges)


def _with_exponents(meter: Meter, trips: Charges) -> Meter:
    """With each error growing as the powers that make its trips likeliest, found one at a time."""
    found, errors = residuals(meter, trips), dict(meter.errors)
    reading, gap = meter.reading(*trips[:2]), found.scaled[0] * found.growth[0]
    for (name, share), (field, powers) in product(
        zip(LEAST_SD, found.share, strict=True), _POWERS.items()
    ):
        if share.sum() > FEWEST_FARES:
            tried, share = errors[name]._replace(**{field: powers[:, None]}), share / share.sum()
            growth = meter.growth(*trips[:2], reading, tried).factor
            mean = gap / growth @ share * (name != USUAL)
            sd = np.sqrt((gap / growth - mean[:, None]) ** 2 @ share)
            best = np.argmin(np.log(sd + 1e-12) + np.log(growth) @ share)
            errors[name] = errors[name]._replace(
                mean=mean[best], sd=sd[best], **{field: powers[best]}
            )
    return replace(meter, errors=errors)


def _with_odds(meter: Meter, trips: Charges) -> Meter:
    """With each error's weight following the distance: a step of logistic regression on `USUAL`."""
    found, errors = residuals(meter, trips), dict(meter.errors)
    design = np.stack([np.ones(len(trips.fare)), meter.length(trips.distance)])
    for k, name in enumerate(LEAST_SD):
        if name != USUAL and found.share[k].sum() > FEWEST_FARES:
            either, slope = found.share[k] + found.share[0], errors[name].odds_slope
            chance = found.expected[k] / (found.expected[k] + found.expected[0] + 1e-300)
            curvature = design * either * chance * (1 - chance) @ design.T + _ODDS_PRIOR * np.eye(2)
            gradient = design @ (found.share[k] - either * chance) - [0, _ODDS_PRIOR * slope]
            step = np.linalg.solve(curvature, gradient).clip(-0.5, 0.5)
            weight = errors[name].weight * np.exp(step[0])
            errors[name] = errors[name]._replace(weight=weight, odds_slope=slope + step[1])
    return replace(meter, errors=errors)


def _flat_fares(meter: Meter, trips: Charges) -> Float[np.ndarray, " fares"]:
    """The amounts that are often charged, to trips whose readings are far apart."""
    from scipy import ndimage

    found = residuals(meter, trips, 0.003)
    values, group = np.unique(trips.fare.round(2), return_inverse=True)
    middle = ndimage.median(found.scaled[0], group, np.arange(len(values)))
    off = np.abs(found.scaled[0] - np.take(middle, group)) > _OFF_THE_METER * found.sd[0]
    missed = np.bincount(group, off & found.share.any(0))
    return values[(missed >= _FEWEST_FLAT) & (missed > 0.5 * np.bincount(group))]


def is_near(meter: Meter, trips: Charges) -> Bool[np.ndarray, " trips"]:
    """Which fares are within a factor of `FARTHEST` of their readings."""
    reading = trips.readings(meter)
    return (trips.fare <= FARTHEST * reading) & (trips.fare >= reading / FARTHEST)


def fit_meter(charges: Charges, column: str) -> MeterFit:
    """The meter that made these fares, which were read from `column`."""
    possible, set_aside = first_broken(impossible_fares(charges.fare))
    require(
        possible.sum() >= FEWEST_FARES,
        f"only {possible.sum()} trips have a usable fare in {column!r}; too few to learn a meter. "
        f"Set aside: {set_aside}",
    )
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(possible))[:_MOST_FARES]
    trips = charges.take(np.sort(chosen))
    prior, sizes = _start(trips)
    meter = replace(prior.meter, tariff=_robust_tariff(prior.meter, trips))
    flat_fares = np.zeros(0)
    for sd_floors in [_ANNEALED_SD_FLOORS] * 3 + [np.zeros(5)] * 6:
        kept = trips.take(is_near(meter, trips) & ~np.isin(trips.fare.round(2), flat_fares))
        require(len(kept.fare), f"the fares in {column!r} do not follow duration or distance")
        found = regress(
            prior, kept, sd_floors, start=_with_odds(_with_exponents(meter, kept), kept)
        )
        meter = jax.tree.map(lambda x: np.asarray(x, float), found.meter)
        flat_fares = _flat_fares(meter, trips)
    return MeterFit(found._replace(meter=meter), sizes)


def nearest_tariff(meter: Meter, trips: Charges) -> Tariff:
    """The tariff with no negative charge that is nearest, in least squares, to the readings."""
    from scipy.optimize import nnls

    above = trips.readings(meter) > trips.floor(meter)  # where it could be seen
    trips = trips.take(above) if above.any() else trips
    return Tariff(*map(float, nnls(linear_design(trips).T, meter.reading(*trips[:2]))[0]))
