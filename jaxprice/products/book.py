"""Strikes for a whole book of trips, by gradient, within a premium budget and a tail limit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxprice.compute import LBFGS
from jaxprice.errors import require, warn
from jaxprice.kernel import (
    Contract,
    Mixture,
    PerTrip,
    Tariff,
    Term,
    expect,
    gaussian,
    mixture,
    tail_mean,
)
from jaxprice.products.lagrangian import minimise_within
from jaxprice.risk import TAIL_LEVEL, cvar

MOST_SCENARIOS = 50_000_000


class Book(NamedTuple):
    """Each trip's quote at some strikes. An objective is a function of this."""

    strike: PerTrip
    premium: PerTrip
    expected_fare: PerTrip
    exercise_probability: PerTrip


class Optimum(NamedTuple):
    """The best strikes found."""

    book: Book
    objective: float
    cvar: float | None  # of the simulated losses, if they were limited
    converged: bool
    steps: int


def mean_strike(book: Book) -> PerTrip:
    """The default objective: low caps."""
    return book.strike.mean()


class _Problem(NamedTuple):
    law: Mixture
    contract: Contract  # at the starting strikes
    unit: PerTrip  # [trips] how far a unit of its segment's variable moves each strike
    segment: PerTrip
    budget: float | None
    cvar_limit: float | None
    durations: PerTrip | None  # [draws, trips], if there is a CVaR limit

    def at(self, x: PerTrip) -> Contract:
        return self.contract._replace(strike=self.contract.strike + self.unit * x[self.segment])

    def book(self, x: PerTrip) -> Book:
        contract, law = self.at(x), self.law
        fare = contract.tariff.fare(law.mean, contract.distance)
        chance = expect(law, gaussian.exercise_probability, contract)
        return Book(jnp.asarray(contract.strike), mixture.premium(law, contract), fare, chance)

    def tail_loss(self, x: PerTrip, premium: PerTrip) -> PerTrip:
        """CVaR in Rockafellar and Uryasev's form, whose threshold is the last variable.

        Each scenario is blurred a little, so that the sample has no kinks or jumps.
        """
        assert self.durations is not None
        assert self.cvar_limit is not None
        contract = self.at(x)
        threshold = 0.5 * self.cvar_limit * jnp.exp(x[-1] / np.sqrt(len(x)))
        factor = gaussian.discount_factor(self.durations, contract)
        kept = (premium + threshold) / factor
        beyond = contract.tariff.fare(self.durations, contract.distance) - contract.strike - kept
        blur = (0.1 * contract.tariff.per_second) ** 2 * self.law.variance
        excess = factor * tail_mean(beyond, blur + 0 * beyond, jnp.maximum(contract.gap - kept, 0))
        return threshold + excess.mean() / (1 - TAIL_LEVEL)


@dataclass(frozen=True)
class _Program:
    objective: Callable[[Book], PerTrip]

    def __call__(self, x: PerTrip, problem: _Problem) -> PerTrip:
        book = problem.book(x)
        outputs = [self.objective(book)]
        if problem.budget is not None:
            outputs.append(book.premium.sum() - problem.budget)
        if problem.cvar_limit is not None:
            outputs.append(problem.tail_loss(x, book.premium) - problem.cvar_limit)
        return jnp.stack(outputs)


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
    distance: Term,
    *,
    tariff: Tariff,
    budget: float | None = None,
    cvar_limit: float | None = None,
    segments: Sequence[Hashable] | np.ndarray | None = None,
    objective: Callable[[Book], PerTrip] = mean_strike,
    optimizer: optax.GradientTransformation = LBFGS,
    steps: int = 500,
    draws: int = 200,
    seed: int = 0,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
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
    limits = [limit for limit in (budget, cvar_limit) if limit is not None]
    require(limits or objective is not mean_strike, "low caps need a budget or a CVaR limit")
    require(
        all(0 < x < np.inf for x in limits), "a budget or CVaR limit must be positive and finite"
    )
    trips = law.means.shape[:-1]
    require(len(trips) == 1 and trips[0], "a book needs at least one trip, along one axis")
    require(
        not cvar_limit or draws * trips[0] <= MOST_SCENARIOS, "trips × draws exceeds 50 million"
    )
    with jax.enable_x64(True):
        contract = Contract.of(distance, 0.0, tariff, zeta, rate, lead)
        law, contract = jax.tree.map(lambda x: jnp.asarray(x, float), (law, contract))
        problem = _pose(law, contract, segments, budget, spend_all=objective is mean_strike)
        if cvar_limit:
            durations = law.sample(jax.random.key(seed), draws)
            problem = problem._replace(cvar_limit=cvar_limit, durations=durations)
        size = int(problem.segment.max()) + 2
        x, converged, taken = minimise_within(
            _Program(objective), size, problem, len(limits), optimizer, steps
        )
        if not converged:
            warn(f"the strikes have not converged after {taken} steps")

        def within(shift: float) -> bool:
            book, tail = _outcome(problem, x + shift)
            affordable = float(book.premium.sum()) <= (budget or np.inf)
            return affordable and (tail or 0) <= (cvar_limit or 0)

        book, tail = _outcome(problem, x + _least_shift(within, 0.0))
        return Optimum(book, float(objective(book)), tail, converged, taken)


def _pose(
    law: Mixture,
    contract: Contract,
    segments: Sequence[Hashable] | np.ndarray | None,
    budget: float | None,
    *,
    spend_all: bool,
) -> _Problem:
    """Start within the budget, with variables scaled to have about the same curvature."""
    fare = contract.tariff.fare(law.mean, contract.distance)
    reach = contract.tariff.per_second * jnp.sqrt(law.variance) + 1e-6 * fare + 1e-12
    segment = np.arange(len(fare))
    if segments is not None:
        require(len(segments) == len(fare), "there must be one segment label for each trip")
        segment = np.unique(np.asarray(segments), return_inverse=True)[1]
        reach = fare * reach.sum() / fare.sum()
    problem = _Problem(law, contract._replace(strike=fare), reach, segment, budget, None, None)

    def total(shift: float) -> float:
        return float(_book(problem, np.full(segment.max() + 2, shift)).premium.sum())

    require(np.isfinite(total(0)), "some trips or terms are invalid")
    shift = 0.0
    if budget:
        lowest = -float((fare / reach).min()) if spend_all else 0.0
        shift = _least_shift(lambda shift: total(shift) <= budget, lowest)
        require(shift > lowest or not spend_all, "the budget is so large that a cap would be zero")
    mass = np.bincount(segment, reach)
    unit = reach * np.sqrt(mass.mean() / mass)[segment]
    return problem._replace(contract=contract._replace(strike=fare + shift * reach), unit=unit)


def _outcome(problem: _Problem, x: np.ndarray) -> tuple[Book, float | None]:
    """The book, and the CVaR of its scenarios without any blur."""
    book = jax.tree.map(np.asarray, _book(problem, x))
    if problem.durations is None:
        return book, None
    payout = gaussian.payout(problem.durations, problem.at(x))
    return book, cvar(np.asarray(payout) - book.premium)
