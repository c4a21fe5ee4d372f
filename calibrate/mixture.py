"""Fit the `mixture` law.

Each estimate is a mean of observed ratios, shrunk toward the coarser estimate above it. Leaving a
trip out of such a mean is a subtraction, so every training trip gets a forecast that never saw
it, without refitting. The strengths of the shrinkage are then fitted by gradient on those
forecasts, and so is the tail.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibrate.edges import CommonFields, TrainingRoutes
from calibrate.estimation import Estimator
from calibrate.tail import fit_tail
from jaxprice.arrays import Mixture
from jaxprice.compute import compiled, concatenate, pad, padded_size
from jaxprice.kernel import PerRow, Scalar, Tensor, Term, namespace
from jaxprice.laws import (
    DAY_SLOTS,
    KNOTS,
    SHORTEST_EDGE,
    SLOTS,
    EdgeTerms,
    MixtureLaw,
    Routes,
    TailInputs,
    baseline,
    slots,
    tail_inputs_of_routes,
)
from jaxprice.tables import Weekend, spans

WIDE, NARROW = 50.0, 12.0
"""Minutes: the SDs of the kernels that pool an edge's visits over the time of day."""

CAP = 10.0
"""A visit counts as at most this many times its edge's usual time."""

MOST_ROWS = 1 << 18
"""The shrinkage has seven parameters, which gain nothing from more rows than this."""

_EDGES_AT_ONCE, _ROWS_AT_ONCE = 1 << 13, 250_000  # which bound the memory of a fit
_CITY_VISITS = 300.0  # the weight of "no rush hour" in the city's profile
_SPREAD_VISITS = 3.0  # the weight of the city's relative variance in an edge's


class VisitTotals(NamedTuple):
    """The count of some visits, and the sum of their ratios to the baseline."""

    visits: Tensor
    total: Tensor

    def toward(self, prior: Term, visits: Term) -> Tensor:
        """Their mean, shrunk as if so many more `visits` had come out at `prior`."""
        return (self.total + visits * prior) / (self.visits + visits)


class OtherVisits(NamedTuple):
    """Other trips' visits to an edge: all of them, by turn, and near this time of day."""

    edge: VisitTotals
    turn: VisitTotals
    wide: VisitTotals
    narrow: VisitTotals
    city: PerRow  # the whole city's factor for the time of day


class Shrinkage(NamedTuple):
    """The shrinkage parameters. The first four are prior weights, in visits, for `OtherVisits`."""

    edge: Scalar
    turn: Scalar
    wide: Scalar
    narrow: Scalar
    unseen: Scalar  # the factor for an edge never visited
    traffic_power: Scalar
    city_power: Scalar

    def turn_factor(self, edge: VisitTotals, turn: VisitTotals) -> Tensor:
        """The all-day factor on the baseline."""
        return turn.toward(edge.toward(self.unseen, self.edge), self.turn)

    def traffic(
        self, edge: VisitTotals, wide: VisitTotals, narrow: VisitTotals, city: Tensor
    ) -> Tensor:
        """The factor for the time of day."""
        all_day = edge.toward(self.unseen, self.edge)
        now = narrow.toward(wide.toward(all_day, self.wide), self.narrow)
        xp = namespace(now)
        return xp.exp(self.traffic_power * xp.log(now / all_day) + self.city_power * xp.log(city))


_START = Shrinkage(
    edge=1.0, turn=3.0, wide=3.0, narrow=3.0, unseen=1.0, traffic_power=1.0, city_power=1.0
)
_PRIOR_SD = Shrinkage(2.0, 2.0, 2.0, 2.0, 0.3, 0.3, 0.3)


def _kernel(minutes: float) -> Tensor:
    """How much a visit in one slot counts toward another."""
    separation = np.abs(np.arange(DAY_SLOTS)[:, None] - np.arange(DAY_SLOTS))
    separation = np.minimum(separation, DAY_SLOTS - separation) * (24 * 60 / DAY_SLOTS)
    weights = np.exp(-0.5 * (separation / minutes) ** 2)
    return np.kron(np.eye(2), np.where(weights > 1e-4, weights, 0))


def _pace_by_length(seen: TrainingRoutes) -> tuple[Tensor, Tensor]:
    length = np.maximum(seen.routes.length, SHORTEST_EDGE)
    knots = np.quantile(np.log(length), [0.005, 0.995]) + np.array([-0.01, 0.01])
    nearest = np.rint(np.interp(np.log(length), knots, [0, KNOTS - 1])).astype(int)
    overall = seen.seconds.sum() / length.sum()
    metres = 20 * np.exp(np.linspace(knots[0], knots[1], KNOTS))  # twenty edges' worth
    sums = VisitTotals(
        np.bincount(nearest, length, KNOTS), np.bincount(nearest, seen.seconds, KNOTS)
    )
    return sums.toward(overall, metres), knots


def _spread(edge: VisitTotals, squares: Tensor, usual: float) -> Tensor:
    """Relative variance, shrunk toward the city's."""
    freedom = np.maximum(edge.visits - 1, 0)
    own = (edge.visits * squares / np.maximum(edge.total, 1e-9) ** 2 - 1).clip(0) * edge.visits
    return VisitTotals(freedom, own * (freedom > 0)).toward(usual, _SPREAD_VISITS)


def _losses(logs: Shrinkage, data: tuple[Tensor, Tensor, OtherVisits, Tensor, Tensor]) -> Tensor:
    """A smoothed absolute error of each trip's total, which outliers cannot drag about."""
    trip, seconds, others, total, count = data
    weights = jax.tree.map(lambda x, start: start * jnp.exp(x), logs, _START)

    @jax.checkpoint  # with `map`, keeps the gradient's intermediates in cache
    def timed(block: tuple[Tensor, OtherVisits]) -> Tensor:
        baseline, (edge, turn, wide, narrow, city) = block
        return (
            baseline * weights.turn_factor(edge, turn) * weights.traffic(edge, wide, narrow, city)
        )

    blocks = jax.tree.map(lambda x: x.reshape(-1, min(len(x), 1 << 14)), (seconds, others))
    seconds = jax.lax.map(timed, blocks).ravel()
    prior = 0.5 * sum((x / sd) ** 2 for x, sd in zip(logs, _PRIOR_SD, strict=True)) / count
    return (
        10
        * jnp.hypot(
            total - jax.ops.segment_sum(seconds, trip, len(total), indices_are_sorted=True),
            0.1 * total,
        )
        + prior
    )


def _fit_shrinkage(
    seen: TrainingRoutes, seconds: Tensor, others: OtherVisits, estimator: Estimator
) -> Shrinkage:
    count = np.asarray(seen.routes.count)
    order = np.random.default_rng(0).permutation(len(count))
    chosen = order[: np.cumsum(count[order]).searchsorted(MOST_ROWS, "right")]
    rows, count = spans(np.asarray(seen.routes.first)[chosen], count[chosen]), count[chosen]
    trips, size = padded_size(len(chosen) + 1, factor=2), padded_size(len(rows), factor=2)
    trip = np.repeat(np.arange(len(chosen) + 1), [*count, size - len(rows)])
    unit = seen.total.mean()
    per_row = jax.tree.map(lambda x: pad(x[rows], size), (seconds / unit, others))
    data = (trip, *per_row, pad(seen.total[chosen] / unit, trips), float(len(chosen)))
    start = Shrinkage(*np.zeros(len(_START)))
    logs, influence = estimator.descend(
        "shrinkage", _losses, start, data, len(chosen), 2e-4
    ).with_influence()
    weights = Shrinkage(*(float(start * np.exp(x)) for start, x in zip(_START, logs, strict=True)))
    for name, value, change in zip(Shrinkage._fields, weights, influence, strict=True):
        estimator.report(f"shrinkage[{name}]", value, value * change)
    return weights


class Visits(NamedTuple):
    """Each row of the training routes, beside its baseline."""

    routes: Routes
    slot: Tensor
    ratio: Tensor  # of its time to the baseline, without the city's factor for its slot

    def others(
        self, group: Tensor, at_row: Sequence[Tensor], *terms: Tensor | None
    ) -> list[Tensor]:
        """For each row, its group's sums of some terms, less its own trip's part in them."""
        key = self.routes.trip.astype(np.int64) * (int(group.max()) + 1) + group
        visit = np.unique(key, return_inverse=True)[1]
        each = zip(at_row, terms, strict=True)
        return [(whole - np.bincount(visit, term)[visit]).clip(0) for whole, term in each]

    def by_time_of_day(
        self, edges: int
    ) -> Iterator[tuple[slice, Tensor, VisitTotals, VisitTotals]]:
        """A few edges at a time, with their rows and their wide and narrow sums in each slot."""
        kernels = [_kernel(minutes).astype(np.float32) for minutes in (WIDE, NARROW)]
        order = np.argsort(self.routes.edge, kind="stable")
        firsts = np.arange(0, edges, _EDGES_AT_ONCE)
        parts = np.split(order, self.routes.edge[order].searchsorted(firsts[1:]))
        for first, rows in zip(firsts.tolist(), parts, strict=True):
            count = min(_EDGES_AT_ONCE, edges - first)
            state = (self.routes.edge[rows] - first) * SLOTS + self.slot[rows]
            sums = (np.bincount(state, x, count * SLOTS) for x in (None, self.ratio[rows]))
            tables = [x.reshape(count, SLOTS).astype(np.float32) for x in sums]
            wide, narrow = (VisitTotals(*(x @ kernel for x in tables)) for kernel in kernels)
            yield slice(first, first + count), rows, wide, narrow


def _visits(seen: TrainingRoutes, seconds: Tensor, weekend: Weekend) -> tuple[Visits, Tensor]:
    """Each row's ratio to its baseline, and the city's factor in each slot of the day."""
    edge, slot = seen.routes.edge, slots(seen.routes, seconds, weekend)
    ratio = np.maximum(seen.seconds / seconds, 1e-3)
    usual = np.exp(np.bincount(edge, np.log(ratio)) / np.bincount(edge))[edge]
    ratio, weight = np.minimum(ratio, CAP * np.maximum(usual, 1)), seconds / seconds.mean()
    profile = (_kernel(NARROW) @ np.bincount(slot, x, SLOTS) for x in (weight, weight * ratio))
    city = VisitTotals(*profile).toward(np.average(ratio, weights=weight), _CITY_VISITS)
    return Visits(seen.routes, slot, ratio / city[slot]), city


def _totals(group: Tensor, size: int, *terms: Tensor | None) -> list[Tensor]:
    return [np.bincount(group, x, size).astype(float, copy=False) for x in terms]


def _others_by_time(visits: Visits, edges: int) -> tuple[VisitTotals, VisitTotals]:
    """The `wide` and `narrow` fields of `OtherVisits`, for each row."""
    edge, slot = visits.routes.edge, visits.slot
    at_row = np.empty((4, len(edge)), np.float32)
    for own, rows, wide, narrow in visits.by_time_of_day(edges):
        at_row[:, rows] = [x[edge[rows] - own.start, slot[rows]] for x in (*wide, *narrow)]
    state = edge.astype(np.int64) * SLOTS + slot
    found = visits.others(state, [*at_row], *(None, visits.ratio) * 2)
    return VisitTotals(*found[:2]), VisitTotals(*found[2:])


def _left_out_terms(
    seen: TrainingRoutes,
    visits: Visits,
    seconds: Tensor,
    city: Tensor,
    spread: float,
    estimator: Estimator,
) -> tuple[Shrinkage, EdgeTerms]:
    """The fitted shrinkage, and each row's terms under it from the other trips alone."""
    (routes, slot, ratio), edges = visits, len(seen.network.edges) + 1

    def of_others(group: Tensor, *terms: Tensor | None) -> list[Tensor]:
        return visits.others(group, [x[group] for x in _totals(group, 0, *terms)], *terms)

    *edge, squares = of_others(routes.edge, None, ratio, ratio**2)
    turn = of_others(routes.turn, None, ratio)
    others = OtherVisits(
        VisitTotals(*edge), VisitTotals(*turn), *_others_by_time(visits, edges), city[slot]
    )
    weights = _fit_shrinkage(seen, seconds, others, estimator)
    return weights, EdgeTerms(
        seconds * weights.turn_factor(others.edge, others.turn),
        weights.traffic(others.edge, others.wide, others.narrow, others.city),
        _spread(others.edge, squares, spread),
        1 / (1 + others.edge.visits),
    )


def _summaries(routes: Routes, terms: EdgeTerms) -> TailInputs:
    """`tail_inputs_of_routes`, for a few trips at a time."""
    first, ends = np.asarray(routes.first), np.cumsum(routes.count)
    cuts = [*np.unique(first // _ROWS_AT_ONCE, return_index=True)[1].tolist(), len(first)]
    size = int(np.diff(cuts).max()) + 1
    rows = max(int(ends[stop - 1] - first[start]) for start, stop in pairwise(cuts))
    size, rows, parts = padded_size(size, factor=2), padded_size(rows, factor=2), []
    for start, stop in pairwise(cuts):
        own = EdgeTerms(*(pad(x[first[start] : ends[stop - 1]], rows) for x in terms))
        found = compiled(tail_inputs_of_routes)(routes.block(slice(start, stop), size, rows), own)
        parts.append(TailInputs(*(np.asarray(x)[: stop - start] for x in found)))
    return concatenate(parts)


def fit_mixture(
    seen: TrainingRoutes, estimator: Estimator, common: CommonFields
) -> tuple[MixtureLaw, Mixture]:
    """The law for these trips, and each one's forecast from the others."""
    routes = seen.routes
    edges, edge_of_turn = len(seen.network.edges) + 1, seen.network.edge_of_turn
    pace, knots = _pace_by_length(seen)
    seconds = baseline(routes, pace, knots)
    visits, city = _visits(seen, seconds, common["weekend"])
    ratio = visits.ratio
    *by_edge, squares = _totals(routes.edge, edges, None, ratio, ratio**2)
    edge, turn = (
        VisitTotals(*by_edge),
        VisitTotals(*_totals(routes.turn, len(edge_of_turn), None, ratio)),
    )
    means = edge.total / edge.visits.clip(1)
    spread = (
        float(((ratio / means[routes.edge] - 1) ** 2).sum()) / max(len(ratio) - edges, 1) + 1e-6
    )

    weights, terms = _left_out_terms(seen, visits, seconds, city, spread, estimator)
    tail, forecasts = fit_tail(_summaries(routes, terms), seen.total, estimator)
    traffic = np.empty((edges, SLOTS), np.float32)  # as it is nearly all of a model's size
    for own, _, wide, narrow in visits.by_time_of_day(edges):
        column = VisitTotals(*(x[own, None].astype(np.float32) for x in edge))
        traffic[own] = weights.traffic(column, wide, narrow, city.astype(np.float32))
    law = MixtureLaw(
        **common,
        pace=pace,
        knots=knots,
        turn_factor=weights.turn_factor(VisitTotals(*(x[edge_of_turn] for x in edge)), turn),
        traffic=traffic,
        spread=_spread(edge, squares, spread),
        novelty=1 / (1 + edge.visits),
        tail=tail,
    )
    return law, forecasts
