"""From a table of trips to a table of quotes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.compute import Hardware
from jaxprice.errors import keyword, warn
from jaxprice.files import Source
from jaxprice.kernel import (
    PerTrip,
    Tariff,
)
from jaxprice.laws import Law
from jaxprice.pricing.forecaster import Forecaster
from jaxprice.pricing.history import History, forecaster_for
from jaxprice.pricing.pure import Outputs, quotes
from jaxprice.pricing.stream import ReadSettings, in_one_piece, stream
from jaxprice.pricing.tallies import warn_of_quotes
from jaxprice.pricing.terms import Terms
from jaxprice.tables import OnReject, ReadOptions, Trips
from jaxprice.terms import Amount
from jaxprice.threads import CORES

if TYPE_CHECKING:
    import pandas as pd

_BLOCKS_IN_A_PART = 2 * CORES  # enough for every core, as several parts' quotes are held at once


@dataclass(frozen=True)
class Pricing:
    """Everything that decides a quotes table, but for the trips and the law."""

    terms: Terms = field(default_factory=Terms)
    outputs: Outputs = field(default_factory=Outputs)
    hardware: Hardware = field(default_factory=Hardware)

    def forecaster(self, law: Law | None, history: History | None) -> Forecaster:
        """A law on this hardware, for quotes at this lead."""
        if self.outputs.components and self.terms.uses_meter_of(law):
            warn(
                f"{keyword('components')} leaves out the learned meter, so that table will need a "
                "tariff"
            )
        return forecaster_for(law, self.hardware, history, self.terms.lead)

    def as_table(self, trips: Trips, found: dict[str, PerTrip]) -> pa.Table:
        """The results of `quotes`, beside their trips' ids."""
        return pa.table({"trip_id": trips["trip_id"]} | self.outputs.in_order(found))

    def numbers(self, forecaster: Forecaster, trips: Trips) -> dict[str, np.ndarray]:
        """The quotes for checked trips, column by column."""
        terms, by_meter = self.terms.for_trips(trips), not self.terms.has_tariff
        found = forecaster.run(quotes, trips, terms, outputs=self.outputs, with_meter=by_meter)
        return {name: np.asarray(x) for name, x in self.outputs.in_order(found).items()}

    def table(self, forecaster: Forecaster, trips: Trips) -> pa.Table:
        """Quotes for checked trips."""
        return pa.table({"trip_id": trips["trip_id"]} | self.numbers(forecaster, trips))

    @staticmethod
    def totals(table: pa.Table) -> dict[str, float]:
        """Sums over a quotes table, which add up across chunks."""
        sums = {name: pc.sum(table[name]).as_py() or 0.0 for name in ("strike", "premium")}
        return sums | {"trips": len(table), "quoted": len(table) - table["strike"].null_count}

    @staticmethod
    def facts(totals: Counter[str]) -> dict[str, Any]:
        """A summary of those `totals`."""
        means = {f"mean_{x}": totals[x] / max(totals["quoted"], 1) for x in ("strike", "premium")}
        return {"trips": totals["trips"], **means}

    def stream(
        self, source: Source, forecaster: Forecaster, reading: ReadSettings
    ) -> Iterator[pa.Table]:
        """Quotes, a part at a time. With a history, which each part replays, it is a chunk."""
        most = 0 if forecaster.replay else _BLOCKS_IN_A_PART * self.hardware.policy.most_trips
        work = partial(self.table, forecaster)
        return stream(source, forecaster.law, reading, work, most, in_turn=not most)

    def run(
        self, source: Source, law: Law | None, reading: ReadSettings, history: History | None = None
    ) -> Iterator[pa.Table]:
        """`stream`, with a warning at the end if the law was stale or did not know the city."""
        forecaster = self.forecaster(law, history)
        yield from self.stream(source, forecaster, reading)
        warn_of_quotes(forecaster.tally)


def price(
    trips: Source,
    law: Law | None = None,
    *,
    tariff: Tariff | None = None,
    strike: float | None = None,
    strike_ratio: float | None = None,
    zeta: float = 0.0,
    rate: float = 0.0,
    lead: float = 0.0,
    slower: float = 0.0,
    history: Source | None = None,
    greeks: bool = False,
    quantiles: Sequence[float] = (),
    fare_quantiles: Sequence[float] = (),
    components: bool = False,
    device: str | None = None,
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **fare: Amount,
) -> "pd.DataFrame":
    """Quote a fare guarantee on each trip of a table, from what is known before it starts.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model, or None for a forecast table.
        tariff: the fare's formula. The default is the model's learned meter, or else Quebec's
            tariff.
        strike: one cap on the fare for all trips. A `strike` column sets it for each trip.
        strike_ratio: in place of `strike`, the cap as a multiple of each expected fare. Default: 1.
        zeta: the cutoff ζ: only fares of at least strike × e^ζ pay out. A `zeta` column sets it for
            each trip.
        rate: the continuous interest rate per year, at which payouts are discounted.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.
        slower: a scenario in which every trip takes this share longer, with the strikes unchanged.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        greeks: add a column for each of the `Greeks`.
        quantiles: probabilities. Each adds a column of durations in seconds, such as `q0.9_s`.
        fare_quantiles: likewise for the fare, such as `q0.9_fare`: the range to show a rider.
        components: add each forecast's mixture, so that the table can be priced again with no
            model.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one. The default is JAX's.
        precision: "float64" or "float32", to compute in.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **fare: `surge`, `minimum_fare`, `max_payout` and `band`, as in `premium`. Columns of the
            first three names set them for each trip.

    Returns:
        A row for each trip, in the order given. The columns are `trip_id`, the forecast's `mean_s`
        and `variance_s2`, `distance_m`, `expected_fare`, `strike`, `premium`,
        `exercise_probability`, and any that were asked for.

    Examples:
        >>> forecasts = {"trip_id": ["a"], "mean_s": [1200], "sd_s": [200], "distance_m": [15_000]}
        >>> price(forecasts)[["trip_id", "strike", "premium"]].round(2)
          trip_id  strike  premium
        0       a   22.87     0.41
    """
    terms = Terms.checked(
        tariff,
        strike=strike,
        strike_ratio=strike_ratio,
        zeta=zeta,
        rate=rate,
        lead=lead,
        slower=slower,
        **fare,
    )
    outputs = Outputs.checked(greeks, quantiles, components, fare_quantiles)
    pricing = Pricing(terms, outputs, Hardware(device, precision))
    forecaster = pricing.forecaster(
        law, History.of(history, options, on_reject, fares=not terms.has_tariff)
    )
    work = partial(pricing.numbers, forecaster)
    found = in_one_piece(trips, law, ReadSettings(terms.reading(options), on_reject), work)
    warn_of_quotes(forecaster.tally)
    return found
