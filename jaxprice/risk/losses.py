"""The tail loss of a book that is held as arrays, as when its strikes are being chosen."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.arrays import Mixture
from jaxprice.compute import Hardware, Rows, run
from jaxprice.errors import require
from jaxprice.kernel import Contract, inverse_sd_of
from jaxprice.risk.exposure import Exposure, Measured, exposures, measured
from jaxprice.risk.factors import Shocks
from jaxprice.risk.rides import ExposedRides, PayoutMoments, payout_moments
from jaxprice.risk.scores import cvar_with_error
from jaxprice.risk.totals import Noise, draw_totals, pooled_moments, scores_of, tail_size

_DRAWS = 20_000


def book_losses(
    forecast: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> Float[np.ndarray, " draws"]:
    """Draws of a book's total payout, less its premiums."""
    require(len(shocks.sd) == len(forecast.means), "the shocks are for another number of trips")
    slot, root = np.asarray(shocks.slot), np.asarray(shocks.root, float)

    def exposure(rows: Rows, block: Measured) -> Exposure:
        return exposures(block, 0 * slot[rows], slot[rows])[0]

    rides = jax.tree.map(
        lambda x: np.asarray(x, float), ExposedRides(forecast, contract, shocks.sd)
    )
    book = reduce(Exposure.joined, run(measured, (rides,), reduce=exposure))
    noise = Noise.of(seed, len(root), _DRAWS)
    (paid,) = draw_totals([book], lambda _: root, noise, seed, lambda _, x: x.shared, Hardware())
    return np.asarray(paid - book.premiums[1].sum())


def book_cvar(
    forecast: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> tuple[float, float]:
    """A book's mean loss in its worst draws, and the standard error of that."""
    return cvar_with_error(book_losses(forecast, contract, shocks, seed))


def smooth_losses(
    forecast: Mixture, contract: Contract, shocks: Shocks, noise: Noise
) -> Float[Array, " draws"]:
    """A normal approximation of a book's loss in each draw of the city's shocks.

    It has the right conditional mean and variance, and is differentiable in the terms. So it can
    steer an optimiser, whose result `book_cvar` then checks.
    """
    each = payout_moments(ExposedRides(forecast, contract, jnp.asarray(shocks.sd)))
    sums = jax.ops.segment_sum(each, shocks.slot, len(shocks.root))
    given = PayoutMoments(*pooled_moments(sums, noise, scores_of(shocks.root, noise)).T)
    own = given.variance * inverse_sd_of(given.variance) * noise.own.duration[0].astype(sums.dtype)
    return given.mean + own - PayoutMoments(*sums[:, -1].T).mean.sum()


_smooth_losses = jax.jit(smooth_losses)


def worst_noise(
    forecast: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> tuple[Noise, float]:
    """The draws with the largest `smooth_losses`, and the mean of those.

    Under a guarantee, though not under a band, they hardly depend on the strikes.
    """
    noise = Noise.of(seed, len(shocks.root), _DRAWS)
    with jax.enable_x64(True):
        losses = np.asarray(_smooth_losses(forecast, contract, shocks, noise))
    worst = np.argsort(losses)[-tail_size(_DRAWS) :]
    return jax.tree.map(lambda x: x[..., worst], noise), float(losses[worst].mean())
