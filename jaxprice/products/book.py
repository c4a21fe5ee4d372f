"""Strikes for a whole book of trips, by gradient, within a premium budget and a tail limit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from jaxprice.arrays import Mixture, elementwise
from jaxprice.compute import LBFGS, run
from jaxprice.errors import require, warn
from jaxprice.kernel import (
    Contract,
    Distance,
    PerTrip,
    Tariff,
    Tensor,
    Term,
    as_numbers,
    draw_payouts,
    expect,
    expected_fare,
    gaussian,
    metered_fare,
    mixture,
)
from jaxprice.products.budget import strikes_for_budget
from jaxprice.products.lagrangian import minimise_constrained
from jaxprice.risk import (
    TAIL_LEVEL,
    Noise,
    Shocks,
    book_cvar,
    cvar_with_error,
    smooth_losses,
    worst_noise,
)
from jaxprice.terms import Amount

FEWEST_SCENARIOS, MOST_SCENARIOS = 4_000_000, 50_000_000
_MARGIN = 3.0  # standard errors of a simulated CVaR, by which a limit is tightened


class Book(NamedTuple):
    """Each trip's quote at some strikes. An objective of `optimize_strikes` is a function of it.

    Attributes:
        strike: the cap on each fare, `[trips]`.
        premium: the discounted expected payout, `[trips]`.
        expected_fare: the mean fare with no cap, `[trips]`.
        exercise_probability: the chance of a payout, `[trips]`.
    """

    strike: PerTrip
    premium: PerTrip
    expected_fare: PerTrip
    exercise_probability: PerTrip


class Optimum(NamedTuple):
    """The best strikes found."""

    book: Book
    objective: float
    cvar: float | None  # of losses on fresh draws, if they were limited
    converged: bool
    steps: int


def mean_strike(book: Book) -> PerTrip:
    """The default objective: low caps."""
    return book.strike.mean()


def _quoted(forecast: Mixture, contract: Contract) -> Book:
    chance = expect(forecast, gaussian.exercise_probability, contract)
    return Book(
        jnp.asarray(contract.strike),
        mixture.premium(forecast, contract),
        expected_fare(forecast, contract),
        chance,
    )


_Variables: TypeAlias = Float[Tensor, " variables"]
"""What the optimiser moves: one for each segment, and a threshold if the CVaR is limited."""


class _Problem(NamedTuple):
    forecast: Mixture
    contract: Contract  # at the starting strikes
    unit: PerTrip  # [trips] how far a unit of its segment's variable moves each strike
    segment: PerTrip
    budget: float | None
    cvar_limit: float | None
    book_limit: float | None
    shared: tuple[Shocks, Noise] | None  # and the worst draws
    floor: Term | None = None  # under the strikes

    def at(self, x: _Variables) -> Contract:
        strike = self.contract.strike + self.unit * x[self.segment]
        if self.floor is not None:
            soft = 0.2 * self.unit
            strike = self.floor + soft * jax.nn.softplus((strike - self.floor) / soft)
        return self.contract._replace(strike=strike)

    def book(self, x: _Variables) -> Book:
        return _quoted(self.forecast, self.at(x))

    def tail_loss(self, x: _Variables, premium: PerTrip) -> PerTrip:
        """The rides' CVaR in Rockafellar and Uryasev's form, whose threshold is the last variable.

        It is in closed form, so there are no scenarios for the strikes to fit themselves to.
        """
        assert self.cvar_limit is not None
        threshold = 0.5 * self.cvar_limit * jnp.exp(x[-1] / np.sqrt(len(x)))
        excess = expect(self.forecast, gaussian.payout_beyond, self.at(x), premium + threshold)
        return threshold + excess.mean() / (1 - TAIL_LEVEL)

    def book_loss(self, x: _Variables) -> PerTrip:
        """A smooth stand-in for the whole book's mean loss in its worst draws."""
        assert self.shared is not None
        return smooth_losses(self.forecast, self.at(x), *self.shared).mean()


@dataclass(frozen=True)
class _ObjectiveAndLimits:
    objective: Callable[[Book], PerTrip]

    def __call__(self, x: _Variables, problem: _Problem) -> Float[Array, " outputs"]:
        book = problem.book(x)
        outputs = [self.objective(book)]
        if problem.budget is not None:
            outputs.append(book.premium.sum() - problem.budget)
        if problem.cvar_limit is not None:
            outputs.append(problem.tail_loss(x, book.premium) - problem.cvar_limit)
        if problem.book_limit is not None:
            outputs.append(problem.book_loss(x) - problem.book_limit)
        return jnp.stack(outputs)


_book, _tail_loss = jax.jit(_Problem.book), jax.jit(_Problem.tail_loss)
_payouts = jax.jit(draw_payouts, static_argnums=3)


def _least_shift(holds: Callable[[float], bool], low: float, halvings: int) -> float:
    """By bisection, the least number from `low` up at which a monotone condition holds."""
    if holds(low):
        return low
    step = 1e-9
    while not holds(low + step) and step < 1e6:
        step *= 30
    high = low + step
    for _ in range(halvings):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def optimize_strikes(
    law: Mixture,
    distance: Distance,
    *,
    tariff: Tariff | None = None,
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
    shocks: Shocks | None = None,
    book_cvar_limit: float | None = None,
    **fare: Amount,
) -> Optimum:
    """Choose the strikes of a whole book to minimise an objective, within limits.

    It computes in float64. The limits always hold at the result, even if the optimiser stops short.

    Args:
        law: each trip's duration in seconds, as a `Mixture` of `[trips, components]`.
        distance: metres, `[trips]`; or the result of `jaxprice.forecast_distance`.
        tariff: the fare's formula. It may be left out if `distance` brings a learned meter.
        budget: the most that the premiums may add up to. Without one, the default objective keeps
            caps above the expected fare, since below it a lower cap adds cost and hardly any risk.
            With a `max_payout`, they stay within half of it below that fare, since further down the
            premium levels off and a few trips would get caps of nothing.
        cvar_limit: the most that a ride may lose (payout less premium) on average in the worst 5%
            of rides.
        segments: a label for each trip. A segment has one strike ratio; by default, each trip does.
        objective: any differentiable function from a `Book` to a scalar, such as minus the expected
            profit. The default is the mean strike.
        optimizer: any optax optimiser. A unit of its variables moves a strike by about a fare's SD.
        steps: the most steps that it may take between updates of the Lagrange multipliers.
        draws: the fewest fresh durations of each trip on which `cvar_limit` is checked.
        seed: for the random draws.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        shocks: from `jaxprice.shocks_of`, for `book_cvar_limit`.
        book_cvar_limit: the most that the whole book may lose on average in its worst 5% of
            outcomes.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        The `book` at the best strikes; its `objective`; the `cvar` of fresh draws, if that was
        limited; whether the optimiser `converged`; and its `steps`.

    Examples:
        >>> duration = Mixture.normal([600.0, 1200.0], [50.0**2, 200.0**2])
        >>> tariff = Tariff(base=3.17, per_minute=0.31, per_km=0.90)
        >>> best = optimize_strikes(duration, [5000.0, 15_000.0], tariff=tariff, budget=0.2)
        >>> best.book.strike.round(2), round(float(best.book.premium.sum()), 2)
        (array([10.94, 23.54]), 0.2)
    """
    limits = [limit for limit in (budget, cvar_limit, book_cvar_limit) if limit is not None]
    require(limits or objective is not mean_strike, "low caps need a budget or a CVaR limit")
    require(
        all(0 < x < np.inf for x in limits), "a budget or CVaR limit must be positive and finite"
    )
    require(shocks or not book_cvar_limit, "a limit on the whole book needs its shared shocks")
    require(
        not limits or fare.get("band") is None,
        "a band costs nothing at a low enough price, so it has no lowest cap within a limit",
    )
    trips = np.shape(law.means)[:-1]
    require(len(trips) == 1 and trips[0], "a book needs at least one trip, along one axis")
    require(
        not cvar_limit or draws * trips[0] <= MOST_SCENARIOS, "trips × draws exceeds 50 million"
    )
    with jax.enable_x64(True):
        contract = Contract.of(distance, 0.0, tariff, zeta, rate, lead, **fare)
        law, contract = jax.tree.map(
            lambda x: np.asarray(as_numbers(x), float),
            (law, contract),
            is_leaf=lambda x: isinstance(x, list),
        )
        usual, step_size, segment = _scales(law, contract, segments)
        contract = contract._replace(strike=usual)
        plain = len(limits) == 1 and objective is mean_strike and optimizer is LBFGS
        spent = plain and budget and strikes_for_budget(law, contract, step_size, segment, budget)
        if spent:
            book = run(_quoted, (law, contract._replace(strike=spent[0])))
            return Optimum(book, float(objective(book)), None, True, spent[1])
        problem = _starting_problem(
            law,
            contract,
            step_size,
            segment,
            budget,
            spend_all=objective is mean_strike,
        )
        problem = jax.device_put(problem)._replace(cvar_limit=cvar_limit)
        if shocks and book_cvar_limit:
            problem = _with_book_limit(problem, shocks, book_cvar_limit, seed)
        size = int(problem.segment.max()) + 2
        if budget is None and objective is mean_strike:
            problem = _within_tail_limits(problem._replace(floor=problem.contract.strike), size)
        elif contract.max_payout is not None and objective is mean_strike:
            problem = problem._replace(floor=np.maximum(usual - 0.5 * contract.max_payout, 0))
        x, converged, taken = minimise_constrained(
            _ObjectiveAndLimits(objective), size, problem, len(limits), optimizer, steps
        )
        if not converged:
            warn(f"the strikes have not converged after {taken} steps")

        draws = max(draws, FEWEST_SCENARIOS // trips[0])
        error_key, check_key = jax.random.split(jax.random.key(seed))
        error = _simulated_cvar(error_key, problem, x, draws)[1] if cvar_limit else 0.0

        def within(shift: float) -> bool:
            premium = _book(problem, x + shift).premium
            if budget and float(np.sum(np.asarray(premium))) > budget:
                return False
            if (
                cvar_limit
                and _tail_loss(problem, x + shift, premium) + _MARGIN * error > cvar_limit
            ):
                return False
            if shocks and book_cvar_limit:
                tail, own_error = book_cvar(law, problem.at(x + shift), shocks, seed + 1)
                return tail + _MARGIN * own_error <= book_cvar_limit
            return True

        shift = _least_shift(within, 0.0, 14)
        require(within(shift), "no strikes were found within these limits")
        x = x + shift
        book = jax.tree.map(np.asarray, _book(problem, x))
        tail = _simulated_cvar(check_key, problem, x, draws)[0] if cvar_limit else None
        return Optimum(book, float(objective(book)), tail, converged, taken)


def _fare_and_sd(forecast: Mixture, contract: Contract) -> tuple[PerTrip, PerTrip]:
    valid = 0 * mixture.premium(forecast, contract)
    sd = jnp.sqrt(metered_fare(forecast, contract).variance)
    return expected_fare(forecast, contract) + valid, sd


def _scales(
    forecast: Mixture, contract: Contract, segments: Sequence[Hashable] | np.ndarray | None
) -> tuple[PerTrip, PerTrip, Int[np.ndarray, " trips"]]:
    """Each trip's expected fare, how far a unit step moves its strike, and its segment."""
    fare, sd = elementwise(_fare_and_sd, forecast, contract)
    require(np.isfinite(fare).all(), "some trips or terms are invalid")
    step_size = sd + 1e-6 * fare + 1e-12
    if segments is None:
        return fare, step_size, np.arange(len(fare))
    require(len(segments) == len(fare), "there must be one segment label for each trip")
    return (
        fare,
        fare * step_size.sum() / fare.sum(),
        np.unique(np.asarray(segments), return_inverse=True)[1],
    )


def _starting_problem(
    forecast: Mixture,
    contract: Contract,
    step_size: PerTrip,
    segment: np.ndarray,
    budget: float | None,
    *,
    spend_all: bool,
) -> _Problem:
    """The problem with strikes that start within the budget.

    Its variables are scaled to have about the same curvature.
    """
    problem = _Problem(forecast, contract, step_size, segment, budget, None, None, None)
    fare = contract.strike

    def total(shift: float) -> float:
        return float(_book(problem, np.full(segment.max() + 2, shift)).premium.sum())

    shift = 0.0
    if budget:
        lowest = -float((fare / step_size).min()) if spend_all else 0.0
        shift = _least_shift(lambda shift: total(shift) <= budget, lowest, 40)
        require(shift > lowest or not spend_all, "the budget is so large that a cap would be zero")
    mass = np.bincount(segment, step_size)
    unit = step_size * np.sqrt(mass.mean() / mass)[segment]
    return problem._replace(contract=contract._replace(strike=fare + shift * step_size), unit=unit)


def _with_book_limit(problem: _Problem, shocks: Shocks, limit: float, seed: int) -> _Problem:
    """Add a limit on the book's tail loss to the problem.

    The optimiser sees a smooth approximation of that loss. So the limit is rescaled by the ratio of
    the approximate loss to the simulated one, at a common markup that about meets it.
    """

    def contract(shift: float) -> Contract:
        return problem.contract._replace(strike=problem.contract.strike + shift * problem.unit)

    @cache
    def real(shift: float) -> float:
        return book_cvar(problem.forecast, contract(shift), shocks, seed)[0]

    low, high = 0.0, 0.0
    while real(high) > limit and high < 1e3:
        low, high = high, 2 * high + 1
    for _ in range(3):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if real(middle) > limit else (low, middle)
    noise, smooth = worst_noise(problem.forecast, contract(low), shocks, seed)
    scale = smooth / real(low) if min(smooth, real(low)) > 0 else 1.0
    return problem._replace(shared=(shocks, noise), book_limit=limit * scale)


def _within_tail_limits(problem: _Problem, size: int) -> _Problem:
    """The problem, starting from one markup that meets its limits."""
    program = jax.jit(_ObjectiveAndLimits(mean_strike))

    def holds(shift: float) -> bool:
        return bool(program(np.append(np.full(size - 1, shift), 0), problem)[1:].max() <= 0)

    strike = problem.contract.strike + problem.unit * _least_shift(holds, 0.0, 10)
    return problem._replace(contract=problem.contract._replace(strike=strike))


def _simulated_cvar(
    key: Array, problem: _Problem, x: np.ndarray, draws: int
) -> tuple[float, float]:
    """The rides' CVaR over new draws, and its standard error."""
    payout = _payouts(key, problem.forecast, problem.at(x), draws)
    return cvar_with_error(np.asarray(payout - _book(problem, x).premium))
