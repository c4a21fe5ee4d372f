"""Fit a meter to fares: a Bayesian regression whose errors are a mixture of normals, by EM.

The E step shares each trip among the error's components, so that a stray fare weighs little. The M
step is one of Gauss and Newton on the meter's coefficients, and then the components' moments. The
first fit and each later day differ only in their priors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.kernel import Bend, Error, Meter, Tariff, excess
from jaxprice.meters.charges import Charges

USUAL = "usual"
"""The narrowest component of the error. Its mean is zero, so the reading is the likeliest fare."""

LEAST_SD = {USUAL: 1e-4, "wide": 0.01, "stray": 0.03, "wild": 0.2}
"""The components, with the least SD at which each weighs trips, as a share of the typical fare.

They keep an exact meter open to a stray fare. Prices use the SDs that were seen, which may be zero.
"""

_LEAST_WEIGHT = 1e-3
_LARGEST_KNOT_STEP = 0.1  # as a share of the knot
_CLEAR_OF_MINIMUM = 2.5  # SDs of the usual error

Vector = Float[np.ndarray, " coefficients"]
Matrix = Float[np.ndarray, "coefficients coefficients"]


class Posterior(NamedTuple):
    """The posterior distribution of a meter's coefficients, whose mean is `meter`."""

    meter: Meter
    covariance: Matrix  # of its `coefficients`
    trips: Float[np.ndarray, ""]  # how many its errors rest on


def coefficients(meter: Meter) -> Vector:
    """The tariff's charges, then the bends' rates, then their knots."""
    bends = np.array([meter.bends[name] for name in sorted(meter.bends)])
    return np.concatenate([meter.tariff, bends.T.ravel()])


def _with_coefficients(meter: Meter, values: Vector) -> Meter:
    bends = map(Bend._make, values[3:].reshape(2, -1).T)
    named = dict(zip(sorted(meter.bends), bends, strict=True))
    return replace(meter, tariff=Tariff(*values[:3]), bends=named)


def linear_design(trips: Charges) -> Float[np.ndarray, "3 trips"]:
    """What each charge of a `Tariff` multiplies."""
    return np.stack([Tariff(*unit).fare(*trips[:2]) for unit in np.eye(3)])


def _jacobian(meter: Meter, trips: Charges) -> Float[np.ndarray, "coefficients trips"]:
    """The derivatives of each trip's reading in the `coefficients`."""
    rates, knots = [], []
    for name, (rate, knot) in sorted(meter.bends.items()):
        beyond, moved = (excess(name, x).fare(*trips[:2]) for x in (knot, knot + 1))
        rates.append(beyond.clip(0))
        knots.append(rate * (beyond > 0) * (moved - beyond))
    return np.stack([*linear_design(trips), *rates, *knots])


class Residuals(NamedTuple):
    """Fares less their readings, for each component of the error in the order of `LEAST_SD`."""

    scaled: Float[np.ndarray, "components trips"]  # to the typical fare
    growth: Float[np.ndarray, "components trips"]  # by which they were divided
    sd: Float[np.ndarray, "components 1"]  # at which trips are weighed
    share: Float[np.ndarray, "components trips"]  # each trip's chance of being in the component
    expected: Float[np.ndarray, "components trips"]  # that chance, before its fare was seen


def _least_weighted(meter: Meter) -> dict[str, Error]:
    return {k: x._replace(weight=max(x.weight, _LEAST_WEIGHT)) for k, x in meter.errors.items()}


def _weights(meter: Meter, trips: Charges) -> Float[np.ndarray, "components trips"]:
    """The components' weights for each trip. None is zero, or it could never gain a trip."""
    errors = replace(meter, errors=_least_weighted(meter)).errors_at(trips.distance)
    by_name = dict(zip(sorted(meter.errors), errors, strict=True))
    return np.stack([by_name[name].weight for name in LEAST_SD])


def residuals(meter: Meter, trips: Charges, sd_floor: float = 0.0) -> Residuals:
    """The E step. No component's SD is taken to be under `sd_floor` times the typical fare.

    A trip whose fare may have been raised to a minimum is in no component. That is judged by its
    reading, as leaving out low fares would bias the rest.
    """
    reading = meter.reading(*trips[:2])
    errors = Error(*np.array([meter.errors[name] for name in LEAST_SD]).T[..., None])
    mean, sd, weight = np.asarray(errors.mean), errors.sd, _weights(meter, trips)
    sd = np.maximum(sd, np.maximum(list(LEAST_SD.values()), sd_floor)[:, None] * meter.typical_fare)
    growth = np.asarray(meter.growth(*trips[:2], reading, errors).factor)
    scaled = (trips.unsurged - reading) / growth
    score = np.log(weight / (sd * growth)) - 0.5 * ((scaled - mean) / sd) ** 2
    share = np.exp(score - score.max(0))
    floor = trips.floor(meter) / trips.surge
    clear = (floor == 0) | (reading > floor + _CLEAR_OF_MINIMUM * sd[0] * growth[0])
    return Residuals(scaled, growth, sd, share * (clear / share.sum(0)), weight * clear)


def _means(meter: Meter) -> Float[np.ndarray, "components 1"]:
    return np.array([[meter.errors[name].mean] for name in LEAST_SD])


def _step(prior: Posterior, meter: Meter, trips: Charges, found: Residuals) -> tuple[Meter, Matrix]:
    """The M step for the coefficients, with their covariance."""
    precision = found.share / (found.sd * found.growth) ** 2
    weighted_residual = (precision * (found.scaled - _means(meter)) * found.growth).sum(0)
    jacobian, now = _jacobian(meter, trips), coefficients(meter)
    known = np.linalg.inv(prior.covariance)
    curvature = (jacobian * precision.sum(0)) @ jacobian.T + known
    slope = jacobian @ weighted_residual - known @ (now - coefficients(prior.meter))
    # A knot's slope holds only nearby. Each moves a little way, and the rates then suit that.
    rates, knots = slice(-len(meter.bends)), slice(-len(meter.bends), None)
    step, most = np.linalg.solve(curvature, slope), _LARGEST_KNOT_STEP * np.abs(now[knots])
    step[knots] = step[knots].clip(-most, most)
    left = slope[rates] - curvature[rates, knots] @ step[knots]
    step[rates] = np.linalg.solve(curvature[rates, rates], left)
    return _with_coefficients(meter, now + step), np.linalg.inv(curvature)


def _errors(prior: Posterior, meter: Meter, found: Residuals) -> dict[str, Error]:
    """The M step for the error: each component's moments over the new trips and the prior's."""
    errors, seen = {}, found.share.sum()
    odds = np.array([_least_weighted(meter)[name].weight for name in LEAST_SD])
    odds *= found.share.sum(1) / found.expected.sum(1)
    for name, scaled, share, own in zip(LEAST_SD, found.scaled, found.share, odds, strict=True):
        old = prior.meter.errors[name]
        held = prior.trips * old.weight + 1e-12
        weight, count = (held + seen * own / odds.sum()) / (prior.trips + seen), held + share.sum()
        mean = 0.0 * count if name == USUAL else (held * old.mean + share @ scaled) / count
        squares = held * (old.sd**2 + (old.mean - mean) ** 2) + share @ (scaled - mean) ** 2
        errors[name] = Error(weight, mean, np.sqrt(squares / count), *meter.errors[name][3:])
    return errors


def regress(
    prior: Posterior,
    trips: Charges,
    sd_floors: Float[np.ndarray, " steps"],
    *,
    start: Meter | None = None,
    learn_errors: bool = True,
) -> Posterior:
    """The posterior after some trips, by one step of EM for each of the `sd_floors`.

    A floor that falls from step to step anneals the fit, so that it can start far from the fares.
    """
    meter, covariance, count = start or prior.meter, prior.covariance, prior.trips
    for sd_floor in sd_floors:
        found = residuals(meter, trips, sd_floor)
        if learn_errors and found.share.any():
            meter = replace(meter, errors=_errors(prior, meter, found))
            count = prior.trips + found.share.sum()
        meter, covariance = _step(prior, meter, trips, found)
    return Posterior(meter, 0.5 * (covariance + covariance.T), count)
