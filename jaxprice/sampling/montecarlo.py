"""Premiums by Monte Carlo, with unbiased first derivatives.

Differentiating the draws misses two kinds of jump. One is the payoff's, when ζ > 0: conditioning
on all but the last edge's normal gives the density there. The other is a draw's change of time
bin. So derivatives in the sampler are taken on a twin of each draw, with the same normals and the
bins of the expected clock, and a likelihood ratio corrects for the difference. That term is
exactly zero for draws that agree with their twin on every bin, as nearly all do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxprice.arrays import Mixture
from jaxprice.errors import require
from jaxprice.kernel import (
    Contract,
    Meter,
    PerTrip,
    Tariff,
    Tensor,
    Term,
    draw_trips,
    fares,
    gaussian,
    tail,
    value_and_slope,
    zero_with_gradient,
)
from jaxprice.sampling.edges import EdgeSampler, Visit
from jaxprice.sampling.estimator import Draws, MonteCarlo, estimate
from jaxprice.sampling.paths import Paths, trip_key
from jaxprice.terms import PAYOUT_TERMS, Amount

Payoff = Callable[[PerTrip, Term], PerTrip]
"""Fares and the strike, to payouts before discounting."""


class _Walk(NamedTuple):
    """The state of some draws, part of the way along a route."""

    elapsed: Tensor
    before: Tensor  # on entering the latest edge
    centre: Tensor  # of that edge's location + scale·z, given all else
    width: Tensor
    log_density: Tensor  # of these very times, as a function of the sampler
    history: tuple[Tensor, ...]  # that these times imply, likewise

    def onto(self, sampler: EdgeSampler, visit: Visit, clock: Tensor) -> "_Walk":
        location, scale = visit.at(clock)
        value = location + scale * visit.z
        implied = (stop_gradient(value) - location) / jnp.maximum(scale, 1e-12)
        noise = (implied - visit.step.predict(self.history)) / visit.step.scale
        width = jnp.maximum(scale, 1e-12) * visit.step.scale
        onward = _Walk(
            self.elapsed + sampler._seconds(value),
            self.elapsed,
            location + scale * visit.known,
            width,
            self.log_density - 0.5 * noise**2 - jnp.log(width),
            sampler._remember(self.history, implied, noise),
        )
        return jax.tree.map(partial(jnp.where, visit.driven), onward, self)

    def chance_beyond(self, sampler: EdgeSampler, duration: Tensor) -> Tensor:
        """The chance of taking `duration` or more, given all but the last normal."""
        left = duration - self.before
        possible = (left > 0) | (not sampler.logarithmic)
        value = jnp.log(jnp.where(possible, left, 1)) if sampler.logarithmic else left
        return jnp.where(possible, tail((value - self.centre) / self.width)[0], 1)


class _Expected(NamedTuple):
    """A route driven by its expected clock, with the control variates accumulated so far."""

    clock: Tensor
    twin: Tensor  # each draw's duration in that clock's bins
    normal_proxy: Tensor  # Σ sdᵢ·zᵢ
    variance: Tensor  # of the stand-in
    history_covariance: Tensor  # its covariance with the history

    def onto(self, sampler: EdgeSampler, visit: Visit) -> "_Expected":
        mean, sd = _moments(sampler, visit, self.clock)
        covariance = (visit.step.weights * self.history_covariance).sum()
        newest = covariance * (sampler.dependence == "full")
        return _Expected(
            self.clock + mean,
            self.twin + sampler._time_on(visit, self.clock),
            self.normal_proxy + sd * visit.z,
            self.variance + sd**2 + 2 * sd * covariance,
            jnp.concatenate([newest[None], self.history_covariance])[:-1]
            + sd * visit.step.history_covariance,
        )


def _moments(sampler: EdgeSampler, visit: Visit, clock: Tensor) -> list[Tensor]:
    return [jnp.where(visit.driven, x, 0) for x in sampler._moments(*visit.at(clock))]


def _pay(duration: Tensor, contract: Contract, payoff: Payoff | None) -> Tensor:
    if isinstance(contract.tariff, Meter):  # whose error is averaged out in closed form
        whole = contract._replace(tariff=replace(contract.tariff, slices=1))
        return gaussian.premium(duration.clip(0), jnp.zeros_like(duration), whole)
    if payoff is None:
        return gaussian.payout(duration, contract)
    fare = contract.fare(duration)
    return gaussian.discount_factor(duration, contract) * payoff(fare, contract.strike)


def _jump(walk: _Walk, sampler: EdgeSampler, contract: Contract) -> Tensor:
    """A term whose gradient accounts for draws that cross the cutoff, or an edge of a band."""
    tariff, window = contract.tariff, contract.window
    assert isinstance(tariff, Tariff)
    edges = [(window.lower, window.at(window.lower))]
    if window.upper is not None and not window.capped:
        edges.append((window.upper, -window.at(window.upper)))
    total = jnp.zeros_like(walk.elapsed)
    for edge, step in edges:
        crossed = (tariff.per_second > 0) & (True if window.floor is None else window.floor < edge)
        shortfall = contract.strike + edge - tariff.fare(0, contract.metres)
        cutoff = shortfall / jnp.where(crossed, tariff.per_second, 1)
        size = jnp.where(crossed, step * gaussian.discount_factor(cutoff, contract), 0)
        total += stop_gradient(size) * walk.chance_beyond(sampler, cutoff)
    return total


def _slopes(
    fold: Callable[..., tuple[_Walk, _Walk, Tensor]],
    sampler: EdgeSampler,
    contract: Contract,
    payoff: Payoff | None,
    paid: Tensor,
) -> Tensor:
    """A term of value zero for each draw, whose gradient completes the premium's.

    Differentiating the payoff itself gives the rest: its smooth dependence on the terms.
    """

    def update(state: tuple[_Walk, _Walk, Tensor], visit: Visit) -> tuple[_Walk, _Walk, Tensor]:
        real, twin, clock = state
        onward = stop_gradient(clock + _moments(sampler, visit, clock)[0])
        return real.onto(sampler, visit, real.elapsed), twin.onto(sampler, visit, clock), onward

    zeros, fixed = jnp.zeros_like(paid), stop_gradient(contract)
    start = _Walk(zeros, zeros, zeros, zeros + 1, zeros, (zeros,) * sampler.memory)
    real, twin, _ = fold(sampler, update=update, state=(start, start, jnp.zeros((), paid.dtype)))
    twin_paid, slope = stop_gradient(
        value_and_slope(lambda t: _pay(t, fixed, payoff), twin.elapsed)
    )
    found = slope * twin.elapsed + paid * real.log_density - twin_paid * twin.log_density
    if payoff is None:
        found += _jump(stop_gradient(real), sampler, contract) + _jump(twin, sampler, fixed)
    return zero_with_gradient(found)


def along_path(
    key: Array,
    sampler: EdgeSampler,
    path: Paths,
    contract: Contract,
    *,
    draws: int,
    antithetic: bool,
    control: bool,
    payoff: Payoff | None = None,
    edges: Tensor | int | None = None,
    traffic: tuple[Term, Term] = (0.0, 1.0),
) -> MonteCarlo:
    """One path's premium. Given `edges` (see `EdgeSampler._fold`), it has no derivatives.

    Only then may it have `traffic`: seconds to add to each draw, after a factor on it.
    """
    shift, stretch = traffic
    frozen, fixed = stop_gradient((sampler, contract))

    def update(state: tuple[Array, _Expected], visit: Visit) -> tuple[Array, _Expected]:
        elapsed, expected = state
        return elapsed + frozen._time_on(visit, elapsed), expected.onto(frozen, visit)

    def draw(key: Array, count: int) -> Draws:
        fold = partial(
            EdgeSampler._fold, key=key, path=path, draws=count, mirrored=antithetic, edges=edges
        )
        zeros = jnp.zeros((2, count) if antithetic else count, sampler.location.dtype)
        zero, history_covariance = (
            jnp.zeros((), zeros.dtype),
            jnp.zeros(sampler.memory, zeros.dtype),
        )
        start = zeros, _Expected(zero, zeros, zeros, zero, history_covariance)
        duration, expected = fold(frozen, update=update, state=start, unroll=True)
        paid = _pay(shift + stretch * duration, contract, payoff)
        if edges is None:
            paid += _slopes(fold, sampler, contract, payoff, stop_gradient(paid))
        usual = jnp.maximum(shift + stretch * expected.clock, 0)
        spread = stretch**2 * expected.variance
        line = fares.nearest_line(usual, spread, fixed)
        normal = gaussian.payout(usual + stretch * expected.normal_proxy, line)
        normal -= gaussian.premium(usual, spread, line)
        return Draws(paid, duration, (normal, expected.twin - expected.clock))

    found = estimate(trip_key(key, path.name), draw, draws, antithetic=antithetic, control=control)
    zero = jnp.zeros_like(found.mean)
    valid = jnp.where(fares.is_valid(zero, zero, fixed), jnp.ones_like(zero), jnp.nan)
    return found._replace(
        premium=valid * found.premium,
        mean=shift + stretch * found.mean,
        variance=stretch**2 * found.variance,
    )


def from_mixture(
    key: Array,
    forecast: Mixture,
    contract: Contract,
    *,
    draws: int,
    antithetic: bool,
    control: bool,
) -> MonteCarlo:
    """One trip's premium from direct draws of its mixture, with the duration as the control."""

    def draw(key: Array, count: int) -> Draws:
        sides = [
            draw_trips(key, forecast, contract, count, mirrored=x)
            for x in (False, True)[: 1 + antithetic]
        ]
        paid, duration = (
            jnp.stack([gaussian.payout(*x) for x in sides]),
            jnp.stack([x[0] for x in sides]),
        )
        return Draws(paid, duration, (duration - forecast.mean,))

    return estimate(key, draw, draws, antithetic=antithetic, control=control)


def monte_carlo_premium(
    key: Array,
    sampler: EdgeSampler,
    paths: Paths,
    strike: Term,
    *,
    tariff: Tariff,
    zeta: Term = 0.0,
    rate: Term = 0.0,
    lead: Term = 0.0,
    draws: int = 1000,
    antithetic: bool = True,
    control: bool = True,
    payoff: Payoff | None = None,
    **fare: Amount,
) -> MonteCarlo:
    """Price each route by drawing its edges' times.

    First derivatives of the premium are unbiased, in the terms and in the sampler's arrays.

    Args:
        key: a JAX random key. A trip's draws depend on it and on the trip's id alone.
        sampler: from `EdgeSampler.of`.
        paths: from `Paths.of`.
        strike: the cap on the fare: one number, or `[trips]`.
        tariff: the fare's formula.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out.
        rate: the continuous interest rate per year.
        lead: the seconds until pickup, over which the payout is also discounted.
        draws: how many durations to draw for each trip. It is static under `jit`.
        antithetic: draw normals in mirrored pairs.
        control: reduce the error with two control variates: the duration, and the payout on a
            normal approximation of the trip.
        payoff: `payoff(fare, strike)`, in place of the guarantee's. Its derivatives are unbiased if
            it is continuous.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `jaxprice.premium`.

    Returns:
        Each premium with its standard error.
    """
    contract = Contract.of(paths.length.sum(-1), strike, tariff, zeta, rate, lead, **fare)
    shaping = " and ".join(name for name in PAYOUT_TERMS if name in contract.fare_terms)
    require(not (payoff and shaping), f"a payoff of your own takes the place of {shaping}")
    return _premiums(key, sampler, paths, contract, draws, antithetic, control, payoff)


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _premiums(
    key: Array,
    sampler: EdgeSampler,
    paths: Paths,
    contract: Contract,
    draws: int,
    antithetic: bool,
    control: bool,
    payoff: Payoff | None,
) -> MonteCarlo:
    dtype = sampler.location.dtype
    contract = jax.tree.map(
        lambda x: jnp.broadcast_to(x, paths.count.shape).astype(dtype), contract
    )
    one = partial(
        along_path, key, sampler, draws=draws, antithetic=antithetic, control=control, payoff=payoff
    )
    return jax.vmap(one)(paths, contract)
