"""The chance that a rider buys an offer, and what such a sale costs.

Riders are of two kinds, and of a third that never buys. A kind's log odds of buying are

    level + stake·(foresight·z + curvature·z²) − steepness · ((fee / worth)^power − 1) / power

where z is the normal score of the fare that the ride really comes to. So take-up falls as the fee
rises. At a power of 1 riders weigh the fee's difference from its worth, and near 0 its ratio.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxprice.kernel import (
    Scalar,
    Tensor,
    clip,
    exp,
    log,
    materialised,
    namespace,
    take_rows,
    total,
)

RAW = ("log premium", "log chance of exercise", "log expected fare", "log spread", "position")
"""What describes an offer, apart from its fee. See `Ride.cover`."""

CHANNELS = (
    "log worth",
    "log steepness",
    "level",
    "foresight",
    "curvature",
    "log stake",
    "log odds of kind",
)
_LARGEST = 25.0  # of each term in the log odds


def second_order(x: Float[Tensor, "... raw"]) -> Float[Tensor, "... terms"]:
    """One, the numbers, and the products of pairs among the first three."""
    xp = namespace(x)
    each = xp.unstack(x, axis=-1)
    products = [a * b for a, b in combinations_with_replacement(each[:3], 2)]
    return xp.stack([xp.ones_like(each[0]), *each, *products], -1)


def _weighted(weights: Float[Tensor, " rows"], rows: Float[Tensor, "rows ..."]) -> Tensor:
    return total(weights[k] * rows[k] for k in range(len(rows)))


class Scaling(NamedTuple):
    """From the `RAW` numbers to covariates that are about uncorrelated in the log."""

    bounds: Float[Tensor, "2 raw"]  # as logged, beyond which nothing is extrapolated
    centre: Float[Tensor, " raw"]
    basis: Float[Tensor, "terms covariates"]

    def __call__(self, raw: Float[Tensor, " raw"]) -> Float[Tensor, " covariates"]:
        """The first covariate is always 1."""
        return _weighted(second_order(jnp.clip(raw, *self.bounds) - self.centre), self.basis)


class Effects(NamedTuple):
    """Some numbers that are linear in a ride's covariates, plus an effect of each feature."""

    slopes: Float[Tensor, "covariates ..."]
    by_feature: Float[Tensor, "rows ..."]

    def at(self, covariates: Tensor, features: Float[Tensor, " features"] | None) -> Tensor:
        """For one ride."""
        found = _weighted(covariates, self.slopes)
        return found if features is None else found + self.of_features(features)

    def of_features(self, features: Float[Tensor, " features"]) -> Tensor:
        """A feature that lies between two rows takes a part of each."""
        rows, each = jnp.floor(features), []
        for share, row in zip(features - rows, rows.astype("int32"), strict=True):
            below, above = (take_rows(self.by_feature, row[None] + k)[0] for k in (0, 1))
            each.append(below + share * (above - below))
        return total(each)


class Curve(NamedTuple):
    """The numbers of a `Demand` that say who buys."""

    scaling: Scaling
    riders: Effects  # `[channels, kinds]`
    powers: Float[Tensor, " kinds"]
    cost_factor: Scalar  # buyers' real payouts, over those that the forecasts implied

    def sales(
        self, channels: Float[Tensor, "channels kinds"], fees: Tensor, scores: Tensor
    ) -> list[Tensor]:
        """For each of some scores of the real fare, the chance of a sale at each of some fees."""
        numbers, kinds = jnp.unstack(channels.ravel()), len(self.powers)
        odds, by_kind = [exp(x) for x in numbers[-kinds:]], []
        log_fees = materialised(log(fees + 1e-12))
        for k, power in enumerate(jnp.unstack(self.powers)):
            worth, log_steepness, level, foresight, curvature, log_stake, _ = numbers[k::kinds]
            share, steepness, stake = (
                odds[k] / (1 + total(odds)),
                exp(log_steepness),
                exp(log_stake),
            )
            dearness = (exp(power * (log_fees - worth)) - 1) / power
            against = (
                steepness * dearness,
                -level - stake * scores * (foresight + curvature * scores),
            )
            by_kind.append((share, *(exp(clip(x, -_LARGEST, _LARGEST)) for x in against)))
        # The odds against a sale are a product, so no `exp` is needed for each fee with each score.
        by_kind = materialised(by_kind)
        return [
            total(share / (1 + by_fee * by_score[j]) for share, by_fee, by_score in by_kind)
            for j in range(len(scores))
        ]
