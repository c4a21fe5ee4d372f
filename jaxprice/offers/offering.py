"""From a table of trips to a table of offers."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxprice.compute import Hardware
from jaxprice.errors import keyword, require, warn
from jaxprice.files import Source, files, with_features
from jaxprice.kernel import Tensor
from jaxprice.laws import Law
from jaxprice.offers.choice import (
    CAPS,
    FEES,
    PROFIT,
    FeeRules,
    Grid,
    best,
    fee_range,
    is_covered,
    menu,
    results,
)
from jaxprice.offers.coverage import Coverage
from jaxprice.offers.curve import Curve
from jaxprice.offers.demand import Demand, feature_rows, options_of
from jaxprice.offers.ladder import Ride, for_each_ride, rides_of
from jaxprice.offers.limits import Limits, Menus, best_within
from jaxprice.pricing import (
    UNSEEN_BY_DEMAND,
    Forecaster,
    History,
    Pricing,
    ReadSettings,
    Terms,
    check_number,
    read_for,
    read_parts,
)
from jaxprice.risk import groups
from jaxprice.tables import FEATURE, ReadOptions, Trips, fingerprints

COLUMNS = ("strike", "fee", "take_up", "expected_payout", "expected_profit")
SAMPLE = 1 << 14
"""The most rides on which the charges for limits, and the offers of segments, are found."""

_STANDARD_SEGMENTS = ("all", "origin", "destination", "hour")


def sample_of(parts: Iterable[Trips], size: int = SAMPLE) -> tuple[Trips, int]:
    """An even sample of a stream of trips, in their order, and how many there were."""
    random, kept, keys, count = np.random.default_rng(0), list[Trips](), np.zeros(0), 0
    for trips in parts:
        keys, count = np.append(keys, random.random(len(trips))), count + len(trips)
        rows = (
            np.sort(np.argpartition(keys, size)[:size])
            if len(keys) > size
            else np.arange(len(keys))
        )
        kept, keys = [Trips.join([*kept, trips]).take(rows)], keys[rows]
    return kept[0], count


def _jitter(id_words: Tensor, seed: Tensor) -> Tensor:
    """Two numbers of SD 1, from the seed and a trip's id. Uniform ones cover their range evenly."""
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), id_words[0]), id_words[1])
    return jax.random.uniform(key, (2,), "float32", -(3**0.5), 3**0.5)


def _reach(ride: Ride, curve: Curve, coverage: Coverage, *, fixed_cap: bool) -> list[Tensor]:
    """The lowest and the highest strike ratio that the log covers on a ride, and their fees'."""
    strikes = jnp.full(2, ride.contract.strike) if fixed_cap else coverage.strikes(ride)
    fees = jax.vmap(partial(fee_range, ride, curve, coverage))(strikes)
    return [strikes / ride.ladder.mean, jnp.exp(fees)]


class Plan(NamedTuple):
    """How each ride's offer is chosen, once a book's limits have been met."""

    grid: Grid
    weights: Float[np.ndarray, "4"] = np.array(PROFIT)
    by_segment: dict[str | None, tuple[float, float]] | None = None  # a strike ratio and a fee


@dataclass(frozen=True, kw_only=True)
class Offering(Pricing):
    """Everything that decides an offers table, but for the trips and the law."""

    demand: Demand
    limits: Limits
    plan: Plan
    segment_by: str | None = None
    explore: float = 0.0
    seed: int = 0

    @classmethod
    def of(
        cls,
        demand: Demand,
        terms: Terms,
        hardware: Hardware,
        *,
        min_fee: float | None = None,
        max_fee: float | None = None,
        fee_step: float | None = None,
        segment_by: str | None = None,
        explore: float = 0.0,
        seed: int = 0,
        **limits: float | None,
    ) -> "Offering":
        """From a caller's keywords. It keeps to any limits only once it is `planned`."""
        require(isinstance(demand, Demand), "offers need a Demand, as from `calibrate.fit_demand`")
        require(not terms.slower, f"offers take no {keyword('slower')}; give that to `risk`")
        given = {"min_fee": min_fee, "max_fee": max_fee, "fee_step": fee_step}
        for name, value in given.items():
            check_number(keyword(name), value or 0.0)
        check_number(keyword("explore"), explore, 0, 1)
        usual = zip(given.values(), FeeRules(), strict=True)
        rules = FeeRules(*(float(default if x is None else x) for x, default in usual))
        low, high = np.exp(demand.coverage.log_fee.overall)
        require(
            np.isfinite(rules.nearest(np.ones(()))),
            f"no fee meets {', '.join(keyword(k) for k, x in given.items() if x is not None)}",
        )
        require(
            np.isfinite(rules.nearest(np.ones(()), low, high)),
            f"the log covers only fees from {low:.3g} to {high:.3g}, and the limits allow none of "
            f"those. To learn of others, first make offers with {keyword('explore')}",
        )
        return cls(
            replace(terms, tariff=terms.tariff or demand.tariff),
            hardware=hardware,
            demand=demand,
            limits=Limits(**limits),
            plan=Plan(Grid(rules)),
            segment_by=segment_by,
            explore=explore,
            seed=seed,
        )

    @property
    def fixed_cap(self) -> bool:
        """Whether the terms set the cap, so that only the fee is chosen."""
        is_given = self.terms.strike is not None or self.terms.strike_ratio is not None
        return is_given or self.demand.coverage.position is None

    @property
    def _searching(self) -> Hardware:
        """Offers are compared in float32, which is twice as quick. What each earns is not."""
        return replace(self.hardware, precision="float32")

    def options(self, given: ReadOptions | None, *, of_log: bool = False) -> ReadOptions:
        """Options that read the demand's features, and any column of segments."""
        options, by = (
            options_of(self.demand, self.terms.reading(given), of_log=of_log),
            self.segment_by,
        )
        if by is None or by in (*_STANDARD_SEGMENTS, *options.features):
            return options
        return with_features(options, {by: "category"})

    def rides(self, forecaster: Forecaster, trips: Trips) -> Ride:
        """Checked trips as `Ride`s, in NumPy."""
        terms, by_meter = self.terms.for_trips(trips), not self.terms.has_tariff
        found: Ride = forecaster.run(rides_of, trips, terms, with_meter=by_meter)
        return found._replace(features=feature_rows(self.demand.features, trips))

    def _segments(self, trips: Trips) -> tuple[list[str | None], np.ndarray]:
        """The labels of these trips' segments, and each trip's number among those."""
        by, features = str(self.segment_by), self.demand.features
        if by == "all":
            return [by], np.zeros(len(trips), int)
        if FEATURE + by in trips.columns:
            ids = features.groups(trips, by) if by in features.names else trips[FEATURE + by]
        else:
            ids = groups(trips, by)  # type: ignore[arg-type]
        coded = ids.cast("string").dictionary_encode(null_encoding="encode")
        return coded.dictionary.to_pylist(), np.asarray(coded.indices)

    def planned_on(self, trips: Trips, rides: Ride, sampled: float) -> "Offering":
        """With the `Plan` that meets the limits on these trips, which are a share of the book."""
        require(len(trips), "there are no trips")
        (curve, coverage), grid = (self.demand.curve, self.demand.coverage), self.plan.grid
        labels, segment = self._segments(trips) if self.segment_by else ([], None)
        if self.segment_by:
            given = [rides], [curve, coverage], self.hardware
            ratios, fees = for_each_ride(_reach, *given, fixed_cap=self.fixed_cap)
            least, most = np.nanquantile(fees, [0.01, 0.99]).clip(grid.rules.least, grid.rules.most)
            fees = grid.rules.nearest(np.geomspace(least, most, 2 * FEES))
            low, high = np.nanquantile(ratios, [0.05, 0.95])
            grid = Grid(grid.rules, np.linspace(low, high, CAPS), fees)

        def menus_at(threshold: float | None) -> Menus:
            shared = curve, coverage, grid._replace(threshold=threshold)
            menus = for_each_ride(menu, [rides], shared, self._searching, fixed_cap=self.fixed_cap)
            flat = jax.tree.map(lambda x: np.nan_to_num(x, copy=False).reshape(len(x), -1), menus)
            return Menus(flat, segment, sampled)

        with self.hardware.scope():
            found, threshold = best_within(self.limits, menus_at)
        by_segment = None
        if grid.ratios is not None and grid.fees is not None:
            cap, fee = np.divmod(found.chosen, len(grid.fees))
            fees = np.where(found.chosen < 0, np.nan, grid.fees[fee])
            offers = zip(grid.ratios[cap].tolist(), fees.tolist(), strict=True)
            by_segment = dict(zip(labels, offers, strict=True))
        return replace(
            self, plan=Plan(grid._replace(threshold=threshold), found.weights, by_segment)
        )

    @property
    def needs_plan(self) -> bool:
        """Whether offers depend on the rest of the book, which must then be read twice."""
        return bool(self.limits or self.segment_by)

    def planned(
        self, source: Source, law: Law | None, reading: ReadSettings, history: History | None
    ) -> tuple["Offering", Source]:
        """`planned_on` a sample of a source; and that source, in a form that can be read again."""
        if not self.needs_plan:
            return self, source
        source = source if files(source) else read_for(source, law, *reading[:2])
        quietly = ReadSettings(reading.options, reading.on_reject and (lambda rows: None))
        trips, count = sample_of(read_parts(source, law, quietly))
        trips = self._without_caps(trips, quietly=True)
        rides = self.rides(self.forecaster(law, history), trips)
        return self.planned_on(trips, rides, len(trips) / max(count, 1)), source

    def _without_caps(self, trips: Trips, *, quietly: bool = False) -> Trips:
        if "strike" not in trips.columns or self.demand.coverage.position is None:
            return trips
        if not quietly:
            warn("the table's strike column is not used, as the caps are chosen here")
        return trips.without("strike")

    def offers(self, trips: Trips, rides: Ride) -> tuple[np.ndarray, np.ndarray]:
        """Each ride's cap and fee, before any exploring."""
        shared, (grid, weights, by_segment) = (self.demand.curve, self.demand.coverage), self.plan
        own = np.asarray(rides.contract.strike)
        if by_segment is None:
            given = [rides], (*shared, grid, weights), self._searching
            strike, fee = np.array(for_each_ride(best, *given, fixed_cap=self.fixed_cap), float)
            return own if self.fixed_cap else strike, np.asarray(grid.rules.nearest(fee))
        labels, segment = self._segments(trips)
        each = np.array([by_segment.get(x, (1, np.nan)) for x in labels]).reshape(-1, 2)
        ratio, fee = each[segment].T
        strike = own if self.fixed_cap else ratio * rides.ladder.mean
        covered = for_each_ride(is_covered, [rides, strike, fee], shared, self.hardware)
        return strike, np.where(covered, fee, np.nan)

    def numbers(self, forecaster: Forecaster, trips: Trips) -> dict[str, np.ndarray]:
        """The offers for checked trips, column by column. A fee of NaN is no offer."""
        trips = self._without_caps(trips)
        rides, rules = self.rides(forecaster, trips), self.plan.grid.rules
        strike, planned = self.offers(trips, rides)
        fee, more = planned, {}
        if self.explore:
            words = fingerprints(trips["trip_id"]).view(np.uint32).reshape(-1, 2)
            noise = for_each_ride(_jitter, [words], [np.uint32(self.seed)], self.hardware)
            if self.terms.strike is None and self.terms.strike_ratio is None:
                strike = np.maximum(strike + self.explore * noise[:, 0] * rides.ladder.spread, 0)
            fee = np.asarray(rules.nearest(planned * np.exp(self.explore * noise[:, 1])))
            more = {"fee_jitter": np.log(fee / planned)}
        found = for_each_ride(results, [rides, strike, fee], [self.demand.curve], self.hardware)
        if (positions := self.demand.features.positions(trips)) is not None:
            unseen = self.demand.features.unseen(positions)
            forecaster.count({UNSEEN_BY_DEMAND + name: count for name, count in unseen.items()})
        # Multiples of a step are written as they would be typed.
        found["fee"] = np.round(np.asarray(fee, float), 9 if found["fee"].itemsize > 4 else 5)
        return {name: found[name] for name in COLUMNS} | more

    def table(self, forecaster: Forecaster, trips: Trips) -> pa.Table:
        """Offers for checked trips, with a blank fee for none."""
        found = self.numbers(forecaster, trips)
        is_blank = np.isnan(found["fee"])
        blanks = {
            k: pa.array(found[k], mask=is_blank) for k in found.keys() & {"fee", "fee_jitter"}
        }
        return pa.table({"trip_id": trips["trip_id"]} | found | blanks)

    @staticmethod
    def totals(table: pa.Table) -> dict[str, float]:
        """Sums over an offers table, which add up across chunks."""
        made = table.filter(table["fee"].is_valid())
        sums = {name: pc.sum(made[name]).as_py() or 0.0 for name in COLUMNS}
        return sums | {"trips": len(table), "offers": len(made)}

    @staticmethod
    def facts(totals: Counter[str]) -> dict[str, Any]:
        """A summary of those `totals`."""
        trips, offers = max(totals["trips"], 1), totals["offers"] or np.nan
        fees = totals["expected_profit"] + totals["expected_payout"]
        return {
            "trips": totals["trips"],
            "offers": totals["offers"],
            "mean_strike": totals["strike"] / offers,
            "mean_fee": totals["fee"] / offers,
            "take_up": totals["take_up"] / trips,
            "loss_ratio": totals["expected_payout"] / (fees or np.nan),
            "claimed_profit": totals["expected_profit"] / trips,
        }
