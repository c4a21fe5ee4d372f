"""Strikes for a whole book of trips, by gradient, within a premium budget and a tail limit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxprice.batch.dispatch import make_contract
from jaxprice.descent import LBFGS, evaluate, minimise
from jaxprice.errors import require, warn
from jaxprice.kernel import gaussian, mixture
from jaxprice.kernel.gaussian import Contract
from jaxprice.kernel.mixture import Mixture
from jaxprice.kernel.normal import tail_mean
from jaxprice.kernel.tariff import Tariff
from jaxprice.risk.scores import TAIL_LEVEL, cvar

MOST_SCENARIOS = 50_000_000
_ROUNDS, _STIFFNESS, _TOLERANCE = 25, 10.0, 1e-6


class Book(NamedTuple):
    """Each trip's quote at some strikes. An objective is a function of this."""

    strike: Array
    premium: Array
    expected_fare: Array
    exercise_probability: Array


class Optimum(NamedTuple):
    """The best strikes found."""

    book: Book
    objective: float
    cvar: float | None  # of the simulated losses, if they were limited
    converged: bool
    steps: int


def mean_strike(book: Book) -> Array:
    """The default objective: low caps."""
    return book.strike.mean()


class _Problem(NamedTuple):
    law: Mixture
    contract: Contract  # at the starting strikes
    unit: Array  # [trips] how far a unit of its segment's variable moves each strike
    segment: Array
    durations: Array | None  # [draws, trips]
    limits: Array  # the budget and the CVaR limit

    def at(self, x: Array) -> Contract:
        return self.contract._replace(strike=self.contract.strike + self.unit * x[self.segment])

    def book(self, x: Array) -> Book:
        contract, law = self.at(x), self.law
        fare = contract.tariff.fare(law.mean, contract.distance)
        chance = law.expect(gaussian.exercise_probability, contract)
        return Book(contract.strike, mixture.premium(law, contract), fare, chance)

    def tail_loss(self, x: Array, premium: Array) -> Array:
        """CVaR in Rockafellar and Uryasev's form, whose threshold is the last variable.

        Each scenario is blurred a little, so that the sample has no kinks or jumps.
        """
        assert self.durations is not None
        contract = self.at(x)
        threshold = 0.5 * self.limits[1] * jnp.exp(x[-1] / np.sqrt(len(x)))
        factor = gaussian.discount_factor(self.durations, contract)
        kept = (premium + threshold) / factor
        beyond = contract.tariff.fare(self.durations, contract.distance) - contract.strike - kept
        blur = (0.1 * contract.tariff.per_second) ** 2 * self.law.variance
        excess = factor * tail_mean(beyond, blur + 0 * beyond, jnp.maximum(contract.gap - kept, 0))
        return threshold + excess.mean() / (1 - TAIL_LEVEL)


@dataclass(frozen=True)
class _Lagrangian:
    """The objective with an augmented-Lagrangian penalty for each limit."""

    objective: Callable[[Book], Array]

    def __call__(self, x: Array, data: tuple[_Problem, Array, Array, Array]) -> tuple[Array, Array]:
        problem, scales, multipliers, stiffness = data
        book = problem.book(x)
        tail = 0.0 if problem.durations is None else problem.tail_loss(x, book.premium)
        excess = jnp.stack([book.premium.sum(), tail]) - problem.limits
        scaled = scales[1:] * excess
        active = multipliers + stiffness * scaled > 0
        idle = -0.5 * multipliers**2 / stiffness
        penalty = jnp.where(active, scaled * (multipliers + 0.5 * stiffness * scaled), idle)
        return scales[0] * self.objective(book) + penalty.sum(), excess


_book = jax.jit(_Problem.book)


def _least_shift(holds: Callable[[float], bool], low: float) -> float:
    """By bisection, the least number from `low` up at which a monotone condition holds."""
    if holds(low):
        return low
    step = 1e-9
    while not holds(low + step) and step < 1e6:
        step *= 30
    high = low + step
    for _ in range(40):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def optimize_strikes(
    law: Mixture,
    distance: ArrayLike,
    *,
    tariff: Tariff,
    budget: float | None = None,
    cvar_limit: float | None = None,
    segments: Any = None,
    objective: Callable[[Book], Array] = mean_strike,
    optimizer: optax.GradientTransformation = LBFGS,
    steps: int = 500,
    draws: int = 200,
    seed: int = 0,
    zeta: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    lead: ArrayLike = 0.0,
) -> Optimum:
    """The strikes that minimise `objective`, in float64. The limits always hold at the result.

    Args:
        law: each trip's forecast.
        budget: the most that the premiums may add up to.
        cvar_limit: the most that a ride may lose (payout less premium) on average in the worst 5%
            of rides, over `draws` simulated durations of each trip.
        segments: a label for each trip. A segment has one strike ratio; by default, each trip does.
        objective: any differentiable function of a `Book`, such as minus the expected profit.
        optimizer: any optax optimiser. A unit of its variables moves a strike by about a fare's SD.
        steps: the most that it may take between updates of the Lagrange multipliers.
    """
    require(
        objective is not mean_strike or budget or cvar_limit,
        "low caps need a budget or a CVaR limit",
    )
    for name, limit in (("budget", budget), ("CVaR limit", cvar_limit)):
        require(limit is None or 0 < limit < np.inf, f"the {name} must be positive and finite")
    with jax.enable_x64(True):
        law = Mixture(*(jnp.asarray(x, float) for x in law))
        contract = jax.tree.map(
            lambda x: jnp.asarray(x, float), make_contract(distance, 0.0, tariff, zeta, rate, lead)
        )
        require(
            law.means.ndim == 2 and len(law.means), "a book needs at least one trip, along one axis"
        )
        require(
            not cvar_limit or draws * len(law.means) <= MOST_SCENARIOS,
            "trips × draws exceeds 50 million",
        )
        durations = law.sample(jax.random.key(seed), draws) if cvar_limit else None
        limits = np.array([budget or np.inf, cvar_limit or np.inf])
        return _optimize(
            _pose(law, contract, segments, durations, limits, objective),
            objective,
            optimizer,
            steps,
        )


def _pose(
    law: Mixture, contract: Contract, segments: Any, durations: Any, limits: Any, objective: Any
) -> _Problem:
    """Scale the variables so that each has about the same curvature, and choose a start."""
    fare = np.asarray(contract.tariff.fare(law.mean, contract.distance))
    sd = np.asarray(contract.tariff.per_second * jnp.sqrt(law.variance)) + 1e-6 * fare + 1e-12
    if segments is None:
        segment, reach = np.arange(len(fare)), sd
    else:
        require(len(segments) == len(fare), "there must be one segment label for each trip")
        segment, reach = (
            np.unique(np.asarray(segments), return_inverse=True)[1],
            fare * sd.sum() / fare.sum(),
        )
    finite: Any = np.where(np.isfinite(limits), limits, 1e30)
    problem: Any = _Problem(law, contract._replace(strike=fare), reach, segment, durations, finite)  # type: ignore[arg-type]
    ones = np.ones(segment.max() + 2)
    require(np.isfinite(_book(problem, 0 * ones).premium).all(), "some trips or terms are invalid")
    lowest = (
        -float((fare / reach).min()) if objective is mean_strike and np.isfinite(limits[0]) else 0.0
    )
    shift = _least_shift(
        lambda s: bool(_book(problem, s * ones).premium.sum() <= finite[0]), lowest
    )
    require(
        shift > lowest or not lowest,
        "the budget is so large that some rides would be capped at zero",
    )
    mass = np.bincount(segment, reach)
    unit = reach * np.sqrt(mass.mean() / mass)[segment]
    return jax.device_put(
        problem._replace(contract=contract._replace(strike=fare + shift * reach), unit=unit)
    )


def _optimize(
    problem: _Problem, objective: Callable[[Book], Array], optimizer: Any, steps: int
) -> Optimum:
    loss, size = _Lagrangian(objective), int(problem.segment.max()) + 2
    x, limited = np.zeros(size), np.asarray(problem.limits) < 1e30

    def slope(k: int) -> np.ndarray:
        """The gradient of the objective (0) or of a limit (1, 2) at the start."""
        picked = np.eye(3)[k]
        return np.asarray(evaluate(loss, x, (problem, picked, picked[1:], 1e-30))[1])[:-1]

    slopes = [slope(k) if used else np.zeros(size - 1) for k, used in enumerate([True, *limited])]
    scales = np.array([1 / norm if (norm := np.abs(g).mean()) else 0.0 for g in slopes])
    opposed = -(scales[0] * slopes[0]) @ (scales[1] * slopes[1]) / (size - 1)
    multipliers, stiffness = np.array([max(opposed, 0.0), 0.0]), _STIFFNESS / size
    taken, converged, last = 0, False, np.inf
    for _ in range(_ROUNDS):
        found = minimise(
            loss, x, (problem, scales, multipliers, stiffness), optimizer, steps, _TOLERANCE
        )
        x, taken = found.parameters, taken + found.steps
        updated = np.maximum(multipliers + stiffness * scales[1:] * np.asarray(found.kept), 0)
        change, multipliers = np.abs(updated - multipliers).max() / (stiffness * size), updated
        if converged := bool(change < 1e-6 and np.abs(found.gradient).max() < 1e-3):
            break
        stiffness *= 4 if change > 0.25 * last and stiffness * size < 1e3 else 1
        last = change
    if not converged:
        warn(f"the strikes have not converged after {taken} steps")

    def outcome(shift: float) -> tuple[Book, float | None]:
        book = jax.tree.map(np.asarray, _book(problem, x + shift))
        if problem.durations is None:
            return book, None
        return book, cvar(
            np.asarray(gaussian.payout(problem.durations, problem.at(jnp.asarray(x + shift))))
            - book.premium
        )

    def within(shift: float) -> bool:
        book, tail = outcome(shift)
        return bool(book.premium.sum() <= problem.limits[0] and (tail or 0) <= problem.limits[1])

    book, tail = outcome(_least_shift(within, 0.0))
    return Optimum(book, float(objective(book)), tail, converged, taken)
