"""The tail loss of a book that is held as arrays, as when its strikes are being chosen."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.compute import Hardware, Mixture, map_rows
from jaxprice.errors import require
from jaxprice.kernel import Contract, PerTrip, inverse_sd_of
from jaxprice.pricing import for_each
from jaxprice.risk.exposure import Exposure
from jaxprice.risk.factors import Shocks
from jaxprice.risk.periods import PIECE_ROWS
from jaxprice.risk.rides import ExposedRides, PayoutMoments, payout_moments, payout_range
from jaxprice.risk.scores import cvar_with_error
from jaxprice.risk.totals import Noise, draw_totals, pooled_moments, scores_of, tail_size

_DRAWS = 20_000


def _summary(rides: ExposedRides) -> tuple[Array, tuple[PerTrip, PerTrip]]:
    return payout_moments(rides), payout_range(rides)


def book_losses(
    forecast: Mixture, contract: Contract, shocks: Shocks, seed: int
) -> Float[np.ndarray, " draws"]:
    """Draws of a book's total payout, less its premiums."""
    require(len(shocks.sd) == len(forecast.means), "the shocks are for another number of trips")
    rides = jax.tree.map(
        lambda x: np.asarray(x, float), ExposedRides(forecast, contract, shocks.sd)
    )
    rides, book = for_each(rides, len(shocks.sd)), Exposure()
    order = np.argsort(shocks.slot, kind="stable")
    for rows in np.split(order, range(PIECE_ROWS, len(order), PIECE_ROWS)):
        own = jax.tree.map(lambda x, rows=rows: x[rows], rides)
        moments, limits = jax.tree.map(np.asarray, map_rows(_summary, (own,), Hardware()))
        book.add(own, np.asarray(shocks.slot)[rows], moments, limits)
    noise = Noise.of(seed, len(shocks.root), _DRAWS)
    totals = draw_totals(book, np.asarray(shocks.root, float), noise, seed)
    return totals.shared - book.premiums[1].sum()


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
    given = PayoutMoments(*pooled_moments(sums, noise.volatile, scores_of(shocks.root, noise)).T)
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
