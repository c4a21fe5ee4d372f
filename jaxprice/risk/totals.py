"""Draws of a book's total payout, by one method for a single ride and for millions.

Each draw first takes the city's scores and each day's mix of rates, given which rides are
independent. The riskiest rides are then drawn one by one. The others' moments add up, and their
total is compound: a binomial count of those that pay, and a beta or gamma sum of that many payouts.
So the total has the right mean and variance, is exactly zero when nothing pays, and stays within
what can be paid.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.compute import Block, Blocks, Hardware, Rows, Shared, pad, padded_size, run
from jaxprice.kernel import Tensor, namespace, take_rows
from jaxprice.risk.exposure import KEPT_RIDES, Exposure, Pool
from jaxprice.risk.rides import (
    BY_MIX,
    CASES,
    REGIMES,
    SCORES,
    VOLATILE_CHANCE,
    ExposedRides,
    PayoutMoments,
    RideNoise,
    draw_rides,
)
from jaxprice.risk.scores import TAIL_LEVEL

Out = TypeVar("Out")
_FINE = 181  # scores at which sums are interpolated
_MIX_SLOTS = 48  # which share a mix of rates: a day, or a seventh of a period over a week long
_NEGLIGIBLE = 1e-30  # beside a sum's largest value
_UNBOUNDED = 1e9  # payouts, in SDs, that a range can exceed before it is taken as endless


class Noise(NamedTuple):
    """Random numbers for a book. Every period can use the same ones."""

    city: Float[Tensor, "slots draws"]  # normal
    volatile: Bool[Tensor, " draws"]
    own: RideNoise
    mix: Float[Tensor, "days draws"]  # of mean 0 and variance 1; skewed, and never under −2

    @classmethod
    def of(cls, seed: int, slots: int, draws: int) -> "Noise":
        """In float32, which halves their memory."""
        random, shape = np.random.default_rng(seed), (KEPT_RIDES, draws)
        volatile, component = (
            random.random(draws) < VOLATILE_CHANCE,
            random.random(shape, np.float32),
        )
        own = RideNoise(component, *random.standard_normal((2, *shape), np.float32))
        city = random.standard_normal((slots, draws), np.float32)
        mix = random.standard_gamma(4, (-(-slots // _MIX_SLOTS), draws), np.float32) / 2 - 2
        return cls(city, volatile, own, mix)


class Totals(NamedTuple):
    """Draws of a book's total payout, and of what `cvar_parts` needs if that was asked for."""

    shared: Float[np.ndarray, " draws"]
    independent: Float[np.ndarray, " draws"]  # as if rides shared no shock
    kept: Float[np.ndarray, "rides draws"] | None = None
    scores: Float[np.ndarray, "slots draws"] | None = None


@cache
def _interpolation() -> Float[np.ndarray, "fine scores"]:
    """The weights of the cubic through the four `SCORES` that are nearest to each finer one."""
    fine, weights = np.linspace(SCORES[0], SCORES[-1], _FINE), np.zeros((_FINE, len(SCORES)))
    for row, x in zip(weights, fine, strict=True):
        first = np.clip(SCORES.searchsorted(x) - 2, 0, len(SCORES) - 4)
        row[first : first + 4] = np.linalg.inv(np.vander(SCORES[first : first + 4] - x))[-1]
    return weights


def _fine_tables(sums: Float[Tensor, "cells cases 4"]) -> Float[Tensor, "cells fine_cases 4"]:
    """Sums of `PayoutMoments` at finer scores, in NumPy or JAX.

    Logarithms are interpolated, as a rare payout's moments grow exponentially with the score. A
    mean may be negative, so it is taken relative to the most that it could be.
    """
    xp, shape = namespace(sums), (len(sums), len(REGIMES), len(SCORES), 4)
    chance, mean, variance, squared = xp.moveaxis(sums[:, :BY_MIX].reshape(shape), -1, 0)
    chance, variance, squared = (
        x + _NEGLIGIBLE * x.max(-1, keepdims=True) + xp.finfo(x.dtype).tiny ** 0.4
        for x in (chance, variance, squared)
    )

    def finer(x: Tensor) -> Tensor:
        return (x[..., None, :] * _interpolation().astype(x.dtype)[None, None]).sum(-1)

    relative = finer(mean / xp.sqrt(chance * (variance + squared)))
    chance, variance, squared = (xp.exp(finer(xp.log(x))) for x in (chance, variance, squared))
    mean = relative * xp.sqrt(chance * (variance + squared))
    return xp.stack([chance, mean, variance, squared], -1).reshape(len(sums), -1, 4)


def _fine_rows(volatile: Bool[Tensor, " draws"], scores: Float[Tensor, "cells draws"]) -> Tensor:
    """The row of a fine table that is nearest to each draw."""
    steps = (scores - SCORES[0].item()) * ((_FINE - 1) / np.ptp(SCORES).item())
    nearest = namespace(scores).rint(steps).clip(0, _FINE - 1).astype(np.int32)
    return nearest + _FINE * volatile[None].astype(np.int32)


def pooled_moments(
    by_slot: Float[Tensor, "slots cases 4"],
    noise: Noise,
    scores: Float[Tensor, "slots draws"],
) -> Float[Array, "draws 4"]:
    """The sum of all slots' `PayoutMoments` in each draw."""

    def add(total: Array, slot: tuple[Tensor, Tensor]) -> tuple[Array, None]:
        return total + take_rows(*slot), None

    day = np.arange(len(by_slot)) // _MIX_SLOTS
    by_day = jax.ops.segment_sum(by_slot[:, BY_MIX], day, len(noise.mix))
    by_mix = (noise.mix[..., None].astype(by_day.dtype) * by_day[:, None]).sum(0)
    slots = _fine_tables(jnp.asarray(by_slot)), _fine_rows(noise.volatile, scores)
    return jax.lax.scan(add, by_mix, slots)[0]


def scores_of(root: Float[Tensor, "slots slots"], noise: Noise) -> Float[Array, "slots draws"]:
    """Each slot's score in each draw, in the precision of the noise."""
    return jnp.matmul(root.astype(noise.city.dtype), noise.city, precision="highest")


class _Book(NamedTuple):
    """An `Exposure` in arrays of fixed shapes."""

    rides: ExposedRides  # those kept whole, padded to `KEPT_RIDES`
    is_kept: Bool[Tensor, " rides"]  # and not padding
    slot: Int[Tensor, " rides"]
    by_slot: Float[Tensor, "slots cases 4"]  # the pool's sums
    root: Float[Tensor, "slots slots"]  # see `Shocks`

    @classmethod
    def of(cls, book: Exposure, root: np.ndarray) -> "_Book":
        (rides, cell, *_), slots = book.kept, len(root)
        by_slot = np.zeros((slots, CASES, 4))
        np.add.at(by_slot, book.pool.cells % slots, book.pool.sums)
        rides, slot = jax.tree.map(lambda x: pad(x, KEPT_RIDES), (rides, cell % slots))
        return cls(rides, np.arange(KEPT_RIDES) < len(cell), slot, by_slot, root)


def _drawn(books: _Book, noise: Noise, *, with_parts: bool) -> tuple[list[Array], Array]:
    """For each of some stacked books, its kept rides' `Totals` and its pool's moments."""

    def one(book: _Book) -> tuple[list[Array], Array]:
        scores = scores_of(book.root, noise)
        given = scores[book.slot], take_rows(noise.mix, book.slot // _MIX_SLOTS), noise.own
        given = jax.tree.map(lambda x: x.astype(book.root.dtype), given)
        shared, independent = (
            jnp.where(book.is_kept[:, None], draw_rides(book.rides, volatile, *given), 0)
            for volatile in (noise.volatile, None)
        )
        totals = [shared.sum(0), independent.sum(0), *(shared, scores) * with_parts]
        return totals, pooled_moments(book.by_slot, noise, scores)

    return jax.vmap(one)(books)


def compound(
    random: np.random.Generator,
    sums: PayoutMoments,
    rides: int,
    least: float,
    most: float,
    draws: int,
) -> Float[np.ndarray, " draws"]:
    """Draw totals of independent rides, from their summed moments and the range of a payout."""
    paying = sums.chance.clip(1e-150, rides)
    size = sums.mean / paying  # of a payout, on average
    # Like rides give back their own number and chance. Unlike ones give fewer, likelier rides.
    chance = (sums.squared_mean / np.maximum(paying * size**2, 1e-300)).clip(paying / rides, 1)
    count = np.ceil(paying / chance - 1e-6).clip(1, rides)
    chance = np.minimum(paying / count, 1)
    variance = np.maximum(sums.variance / paying - (1 - chance) * size**2, 0)
    paid = random.binomial(count.astype(np.int64), chance, draws)

    # A beta variable is one gamma's share of two. With no cap, the first alone is left.
    above = (size - least).clip(1e-100, max(most - least, 1e-100))
    variance = np.maximum(variance, 1e-12 * above**2)
    width = np.minimum(most - least, above + _UNBOUNDED * (above + np.sqrt(variance)))
    share = (above / np.maximum(width, above)).clip(max=1 - 1e-12)
    concentration = np.maximum(paid * above * (width - above) / variance - 1, 1e-3)
    return paid * (least + width * random.beta(concentration * share, concentration * (1 - share)))


def _with_pool(kept: Totals, pool: Pool, given: Float[np.ndarray, "draws 4"], seed: int) -> Totals:
    """The totals of a whole book. `given` has its pool's moments under each draw's shocks."""

    def drawn(sums: np.ndarray) -> np.ndarray:
        random, moments = np.random.default_rng([seed, 1]), PayoutMoments(*sums.T)
        totals = compound(random, moments, pool.rides, *pool.ride_range, len(given))
        return totals.clip(*pool.total_range)

    if not pool.rides:
        return kept
    return kept._replace(
        shared=kept.shared + drawn(given),
        independent=kept.independent + drawn(pool.sums[:, -1].sum(0)),
    )


def draw_totals(
    books: Sequence[Exposure],
    root_of: Callable[[int], np.ndarray],
    noise: Noise,
    seed: int,
    summarise: Callable[[int, Totals], Out],
    hardware: Hardware,
    *,
    with_parts: bool = False,
) -> list[Out]:
    """A summary of each book's `Totals`, which are drawn in float64, several books at a time.

    `root_of` and `summarise` take a book's position. See `Shocks` for the root.
    """
    most = max(hardware.policy.most_draws // (4 * len(noise.volatile)), 1)
    size = min(padded_size(len(books), 1), most)

    def blocks() -> Iterator[Block]:
        for first in range(0, len(books), size):
            rows = slice(first, min(first + size, len(books)))
            each = [_Book.of(books[k], root_of(k)) for k in range(rows.start, rows.stop)]
            yield Block(rows, partial(jax.tree.map, lambda *x: pad(np.stack(x), size), *zip(each)))

    def summaries(rows: Rows, block: tuple[list[Array], Array]) -> list[Out]:
        found, block = [], jax.device_get(block)
        for place, k in enumerate(np.arange(len(books))[rows].tolist()):
            kept, given = jax.tree.map(itemgetter(place), block)
            found.append(summarise(k, _with_pool(Totals(*kept), books[k].pool, given, seed)))
        return found

    given = Blocks(len(books), blocks()), Shared(noise), replace(hardware, precision="float64")
    return [*chain(*run(_drawn, *given, reduce=summaries, with_parts=with_parts))]


def tail_size(draws: int) -> int:
    """How many of some draws a CVaR averages."""
    return max(round(draws * (1 - TAIL_LEVEL)), 1)


def cvar_parts(book: Exposure, totals: Totals, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Some cells, and what each pays on average in the worst draws. These add up to the CVaR.

    Each pooled cell gets its mean, and a share of the pool's excess in proportion to its variance.
    """
    assert totals.kept is not None
    assert totals.scores is not None
    cells, sums = book.pool.cells, book.pool.sums
    tail = np.argsort(totals.shared, kind="stable")[-tail_size(len(totals.shared)) :]
    kept, volatile = totals.kept[: len(book.kept.cell), tail], np.asarray(noise.volatile)[tail]
    parts, scores = np.zeros(len(cells)), totals.scores[:, tail]
    step = max(4_000_000 // max(len(parts), 1), 1)
    tables = np.asarray(_fine_tables(sums)) if len(parts) else np.zeros(0)
    for first in range(0, len(tail) if len(parts) else 0, step):
        some = slice(first, first + step)
        rows = np.asarray(_fine_rows(volatile[some], scores[cells % len(scores), some]))
        _, mean, variance, _ = np.moveaxis(np.take_along_axis(tables, rows[..., None], 1), -1, 0)
        mix = np.asarray(noise.mix)[:, tail[some]][cells % len(scores) // _MIX_SLOTS]
        mean = mean + sums[:, BY_MIX, 1:2] * mix
        excess = totals.shared[tail[some]] - kept[:, some].sum(0) - mean.sum(0)
        parts += (mean + variance / variance.sum(0) * excess).sum(1) / len(tail)
    return np.append(cells, book.kept.cell), np.append(parts, kept.mean(1))
