"""The take-up curve that best explains who bought, and how surely the log tells its figures."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from calibrate.offers.regression import Design
from jaxprice.compute import LBFGS, compiled, minimise, pad, padded_size
from jaxprice.kernel import Tensor, log
from jaxprice.offers import CHANNELS, Curve, Effects

Tree = TypeVar("Tree")
_STEPS, _TOLERANCE = (20, 40, 100), 0.03  # in each round; and a slope, for each SD of the posterior
_MOST_POWER, _POWER_STEP = 1.5, 0.1
_KINDS = 2
_TILE = 2048

# The SDs of the priors, with a column for each of the `CHANNELS`. Each kind of rider departs from
# the other by a share of these. Foresight changes with the ride only through the stake.
_PRIOR_SDS = np.array(
    [
        [2.0, 2.0, 3.0, 1.0, 0.2, 0.0, 1.0],  # the constant
        [0.4, 0.4, 0.03, 0.0, 0.01, 0.3, 0.03],  # each logarithm that describes the offer
        [0.01, 0.01, 0.0, 0.0, 0.0, 0.0, 0.0],  # the cap's position, and products of those
        [1.0, 0.2, 0.2, 0.0, 0.0, 0.1, 0.1],  # the planned fee
        [0.4, 0.4, 0.6, 0.0, 0.0, 0.1, 0.1],  # each row of a feature
    ]
)
_OWN_SHARE = np.array([0.1, 0.05, 0.05, 0.05, 0.05])
_WORTH_BY_PREMIUM = 0.6  # the prior mean of that elasticity
_LOGS = 4

FIGURES = ("take_up_per_fee", "fee_elasticity", "cap_elasticity", "foresight")
CAP_STEP = 0.01  # the rise in the cap from which its elasticity is found


class Observations(NamedTuple):
    """Logged offers and their outcomes, as the likelihood takes them."""

    covariates: Float[Tensor, "offers covariates"]
    features: Float[Tensor, "offers features"] | None
    fee: Float[Tensor, " offers"]
    score: Float[Tensor, " offers"]  # of the real fare
    bought: Float[Tensor, " offers"]
    weight: Float[Tensor, " offers"]  # 0 for padding

    @classmethod
    def of(
        cls, design: Design, fee: np.ndarray, score: np.ndarray, bought: np.ndarray
    ) -> "Observations":
        """Padded to one of a few sizes."""
        size = padded_size(len(fee), _TILE, 1.5)
        given = jax.tree.map(lambda x: pad(x, size), (*design[:2], fee, score, bought))
        return cls._make([*given, 1.0 * (np.arange(size) < len(fee))])


class Prior(NamedTuple):
    """A normal prior on `Curve.riders`. The parameters are its standard scores."""

    mean: Float[Tensor, "rows channels kinds"]
    sd: Float[Tensor, "rows channels parts"]  # of the part that all kinds share, then of each's own
    covariates: Float[Tensor, " covariates"]  # whose length says which rows are slopes

    @classmethod
    def of(cls, design: Design, fee: np.ndarray, bought: np.ndarray, terms: int) -> "Prior":
        """About riders who buy as often as the log's, at its usual fee.

        Any covariate beyond the first `terms` is the planned fee.
        """
        more = design.covariates.shape[1] - terms
        kind = np.repeat([0, 1, 2, 3, 4], [1, _LOGS, terms - 1 - _LOGS, more, design.rows])
        own = np.stack([np.ones(len(kind)), *[_OWN_SHARE[kind]] * _KINDS], -1)
        mean = np.zeros((len(kind), len(CHANNELS), _KINDS))
        worth, level = np.log(np.median(fee[fee > 0])), np.log(bought.mean() / (1 - bought.mean()))
        mean[0] = [[worth - 0.2, worth + 0.2], [0.5, 0.5], [level] * 2, *[[0, 0]] * 3, [1.5, 1.5]]
        mean[1, 0] = _WORTH_BY_PREMIUM
        return cls(mean, _PRIOR_SDS[kind][..., None] * own[:, None], np.zeros(terms + more))

    @property
    def size(self) -> int:
        """How many parameters there are."""
        return self.sd.size + _KINDS

    def curve(self, x: Float[Tensor, " parameters"]) -> Curve:
        """With only its riders and powers. One kind starts near differences, one near ratios."""
        parts = self.sd * x[_KINDS:].reshape(self.sd.shape)
        table, slopes = self.mean + parts[..., :1] + parts[..., 1:], len(self.covariates)
        powers = 0.02 + _MOST_POWER * jax.nn.sigmoid(x[:_KINDS] + jnp.array([0.6, -1.5]))
        return Curve(None, Effects(table[:slopes], table[slopes:]), powers, None)  # type: ignore[arg-type]


def _channels(riders: Effects, covariates: Tensor, features: Tensor | None) -> Array:
    """`Effects.at` for many offers, which are on the last axis. One matrix product serves all."""
    found = jnp.einsum("rck,or->cko", riders.slopes, covariates, precision="highest")
    if features is None:
        return found
    return found + jax.vmap(riders.of_features, out_axes=-1)(features)


def _in_tiles(function: Callable[[Observations], Tensor], offers: Observations) -> Array:
    """A few offers at a time, so that a derivative keeps nothing for each."""
    tiles = jax.tree.map(lambda x: x.reshape(-1, _TILE, *x.shape[1:]), offers)
    return jnp.ravel(jax.lax.map(jax.checkpoint(function), tiles))


def _chance(curve: Curve, channels: Tensor, fee: Tensor, score: Tensor) -> Array:
    return jnp.clip(curve.sales(channels, fee, score[None])[0], 1e-9, 1 - 1e-9)


def _chances(curve: Curve, offers: Observations) -> Array:
    def tile(own: Observations) -> Array:
        channels = _channels(curve.riders, *own[:2])
        return jax.vmap(partial(_chance, curve), (-1, 0, 0))(channels, own.fee, own.score)

    return _in_tiles(tile, offers)


@compiled
def chances(curve: Curve, offers: Observations) -> Float[Array, " offers"]:
    """Of each sale, given the ride's real fare."""
    return _chances(curve, offers)


def _unwhitened(y: Tensor, blocks: Float[Tensor, "rows block block"]) -> Array:
    by_row = (blocks * y[_KINDS:].reshape(len(blocks), 1, -1)).sum(-1)
    return jnp.append(y[:_KINDS] * _POWER_STEP, by_row)


def _loss(y: Array, data: tuple[Prior, Observations, Array, Tensor]) -> tuple[Array, Array]:
    """The negative log posterior, at a move `y` from a start. The parameters come with it."""
    prior, offers, start, blocks = data
    x = start + _unwhitened(y, blocks)
    chance = _chances(prior.curve(x), offers)
    each = log(jnp.where(offers.bought > 0, chance, 1 - chance))
    return 0.5 * (x * x).sum() - (offers.weight * each).sum(), x


@compiled
def _channel_information(x: Tensor, prior: Prior, offers: Observations) -> Float[Array, "all all"]:
    """Fisher's information on an offer's channels, on average."""
    curve = prior.curve(x)
    channels = _channels(curve.riders, *offers[:2])
    with_slopes = jax.vmap(jax.value_and_grad(partial(_chance, curve)), (-1, 0, 0))
    chance, slopes = with_slopes(channels, offers.fee, offers.score)
    slopes = slopes.reshape(len(chance), -1) / jnp.sqrt(chance * (1 - chance))[:, None]
    return jnp.matmul(slopes.T, slopes, precision="highest") / len(chance)


def _some(tree: Tree, count: int) -> Tree:
    """An even sample of the first so many offers, of one size."""
    rows = np.linspace(0, count - 1, 4 * _TILE).astype(int)
    found: Tree = jax.tree.map(lambda own: own[rows], tree)
    return found


def most_probable(
    prior: Prior, offers: Observations, design: Design
) -> Float[np.ndarray, " parameters"]:
    """The mode of the posterior, by L-BFGS.

    The log tells some parameters a thousand times as much as others. So each round first whitens
    those of each row of the table by the curvature where it starts.
    """
    x, weights = np.zeros(prior.size), design.matrix.power(2).sum(0)
    shared_and_own = np.column_stack([np.ones(_KINDS), np.eye(_KINDS)])
    to_channels = np.kron(np.eye(len(CHANNELS)), shared_and_own) * prior.sd.reshape(
        len(weights), 1, -1
    )
    for steps in _STEPS:
        information = np.asarray(_channel_information(x, prior, _some(offers, len(design[0]))))
        curvature = weights[:, None, None] * (to_channels.mT @ information @ to_channels)
        values, vectors = np.linalg.eigh(curvature)
        given = prior, offers, x, vectors / np.sqrt(1 + values)[:, None]
        x = np.asarray(minimise(_loss, 0 * x, given, LBFGS, steps, _TOLERANCE).kept)
    return x


def _figures(
    x: Tensor, prior: Prior, offers: Observations, higher: Tensor
) -> Float[Array, " figures"]:
    """`FIGURES` over some offers, whose covariates under a higher cap are `higher`.

    The foresight is the biserial correlation between a sale and the fare's score. It is the paper's
    λ, for riders who buy when their signal is above some bar.
    """
    curve, (scores, weights) = prior.curve(x), np.polynomial.hermite_e.hermegauss(5)
    weights = weights / weights.sum()

    def one(channels: Tensor, fee: Tensor) -> Array:
        sales = jnp.stack(curve.sales(channels, fee, jnp.array(scores)))
        return jnp.stack([(weights * sales).sum(), (weights * scores * sales).sum()])

    def each(covariates: Tensor, fee: Tensor) -> Array:
        return jax.vmap(one, (-1, 0))(_channels(curve.riders, covariates, offers.features), fee)

    covariates, _, fee = offers[:3]
    step = 1e-3 * jnp.mean(fee)
    cases = jnp.stack([covariates, covariates, higher]), jnp.stack([fee, fee + step, fee])
    now, dearer, looser = jax.vmap(each)(*cases)
    take_up, slope = now[:, 0], (dearer[:, 0] - now[:, 0]) / step
    density = jax.scipy.stats.norm.pdf(ndtri(take_up.clip(1e-6, 1 - 1e-6)))
    by_cap = (looser[:, 0].sum() / take_up.sum() - 1) / CAP_STEP
    by_fee = (fee * slope).sum() / take_up.sum()
    return jnp.stack([slope.mean(), by_fee, by_cap, now[:, 1].sum() / density.sum()])


@compiled
def _with_slopes(
    x: Tensor, prior: Prior, offers: Observations, higher: Tensor
) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(lambda x: _figures(x, prior, offers, higher), x)
    return values, jax.lax.map(lambda one: pull_back(one)[0], jnp.eye(len(values)))


@compiled
def _information(
    x: Tensor, prior: Prior, offers: Observations, move: Tensor
) -> tuple[Array, Array]:
    """Fisher's information, with the prior's, times a move; and each offer's score along it."""
    chance, along = jax.linearize(lambda x: _chances(prior.curve(x), offers), x)
    change = offers.weight * along(move) / (chance * (1 - chance))
    return jax.linear_transpose(along, x)(change)[0] + move, change * (offers.bought - chance)


def figures_with_errors(
    x: np.ndarray, prior: Prior, offers: Observations, higher: np.ndarray, block: np.ndarray | None
) -> tuple[Float[np.ndarray, " figures"], Float[np.ndarray, " figures"]]:
    """`FIGURES`, with the half-widths of their 95% intervals by the delta method.

    Where offers fall in blocks of time, an interval is at least what those blocks' scatter gives.
    """
    from scipy.sparse.linalg import LinearOperator, cg
    from scipy.special import stdtrit

    some = _some((offers, higher), len(higher))
    values, slopes = jax.device_get(_with_slopes(x, prior, *some))
    along = partial(_information, x, jax.device_put(prior), jax.device_put(offers))
    information = LinearOperator((len(x),) * 2, lambda v: np.array(along(v)[0]), dtype=float)
    widths = []
    for slope in slopes:
        move = cg(information, slope, rtol=0.02, maxiter=60)[0]
        widths.append(1.96 * np.sqrt(max(slope @ move, 0)))
        if block is not None and (count := block.max() + 1) > 1:
            sums = np.bincount(block, np.asarray(along(move)[1])[: len(block)])
            widths[-1] = max(
                widths[-1], stdtrit(count - 1, 0.975) * np.sqrt(count) * sums.std(ddof=1)
            )
    return values, np.array(widths)
