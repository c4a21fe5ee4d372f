"""From a table of trips to a table of quotes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.compute import Hardware, Mixture, map_rows, some_greeks, together
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import (
    QUEBEC,
    Distance,
    Distances,
    Greeks,
    PerTrip,
    Tariff,
    expect,
    expected_fare,
    gaussian,
    mixture,
    quantile,
    slowed,
)
from jaxprice.laws import Law
from jaxprice.pricing.history import History
from jaxprice.pricing.live import Forecaster, warn_of_quotes
from jaxprice.pricing.stream import Reading, collect, stream
from jaxprice.pricing.terms import Offer, Terms
from jaxprice.tables import COMPONENT_COLUMNS, OnReject, ReadOptions, Trips
from jaxprice.terms import Amount

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    "mean_s",
    "variance_s2",
    "distance_m",
    "expected_fare",
    "strike",
    "premium",
    "exercise_probability",
)


def quote(
    law: Mixture, offer: Offer, *, greeks: bool, levels: tuple[float, ...]
) -> dict[str, PerTrip]:
    """The numbers in a quotes table."""
    law, contract = offer.on(law)
    fare = expected_fare(law, contract)
    found = {
        "mean_s": law.mean,
        "variance_s2": law.variance,
        "expected_fare": fare,
        "strike": jnp.broadcast_to(contract.strike, fare.shape),
        "exercise_probability": expect(law, gaussian.exercise_probability, contract),
    }
    if greeks:
        found |= some_greeks(law, contract)._asdict()
    else:
        found["premium"] = mixture.premium(law, contract)
    if levels:
        quantiles = jax.lax.map(
            lambda x: quantile(law, x, together).clip(0), jnp.asarray(levels, fare.dtype)
        )
        found |= dict(zip(map(_quantile_name, levels), quantiles, strict=True))
    return found


def totals(quotes: pa.Table) -> dict[str, float]:
    """Sums over a quotes table, which add up across chunks."""
    sums = {name: pc.sum(quotes[name]).as_py() or 0.0 for name in ("strike", "premium")}
    return sums | {"trips": len(quotes), "quoted": len(quotes) - quotes["strike"].null_count}


def _quantile_name(level: float) -> str:
    return f"q{level}_s"


@dataclass(frozen=True)
class Pricing:
    """Everything that decides a quotes table, but for the trips and the law."""

    terms: Terms = field(default_factory=Terms)
    greeks: bool = False
    quantiles: tuple[float, ...] = ()
    hardware: Hardware = field(default_factory=Hardware)
    components: bool = False

    def __post_init__(self) -> None:
        require(all(0 < q < 1 for q in self.quantiles), "quantile levels must lie between 0 and 1")

    def table(self, trips: Trips, law: Mixture, distance: Distance) -> pa.Table:
        """Quotes for trips with these forecasts."""
        arguments = (law, self.terms.offer(trips, distance))
        found = map_rows(quote, arguments, self.hardware, greeks=self.greeks, levels=self.quantiles)
        found["distance_m"] = self.hardware.cast(trips["distance_m"])
        names = [*COLUMNS, *Greeks._fields[1:] * self.greeks, *map(_quantile_name, self.quantiles)]
        parts: dict[str, PerTrip] = {}
        if self.components:
            fields = [
                *slowed(law, 1 + self.terms.slower),
                *(distance if isinstance(distance, Distances) else ()),
            ]
            for k in range(law.weights.shape[-1]):
                parts |= {
                    name.format(k + 1): x[:, k]
                    for name, x in zip(COMPONENT_COLUMNS, fields, strict=False)
                }
        return pa.table(
            {"trip_id": trips["trip_id"]} | {name: found[name] for name in names} | parts
        )

    def stream(
        self, source: Source, forecaster: Forecaster, reading: Reading
    ) -> Iterator[pa.Table]:
        """Quotes, a chunk at a time."""
        return stream(
            source,
            forecaster.law,
            reading,
            lambda x: self.table(x, forecaster(x), forecaster.distance(x)),
        )

    def run(
        self, source: Source, law: Law | None, reading: Reading, history: History | None = None
    ) -> Iterator[pa.Table]:
        """`stream`, with a warning at the end if the law was stale or did not know the city."""
        forecaster = Forecaster(law, self.hardware, history, self.terms.lead)
        yield from self.stream(source, forecaster, reading)
        warn_of_quotes(forecaster.tally)


def price(
    trips: Source,
    law: Law | None = None,
    *,
    tariff: Tariff = QUEBEC,
    strike: float | None = None,
    strike_ratio: float | None = None,
    zeta: float = 0.0,
    rate: float = 0.0,
    lead: float = 0.0,
    slower: float = 0.0,
    history: Source | None = None,
    greeks: bool = False,
    quantiles: Sequence[float] = (),
    components: bool = False,
    device: str | None = None,
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **fare: Amount,
) -> "pd.DataFrame":
    """A quote for each trip, in the order given, from what is known at pickup.

    Args:
        trips: anything that `read_trips` takes.
        law: a fitted law, or None for a forecast table.
        tariff: the meter.
        strike: one cap for all trips.
        strike_ratio: or the cap as a multiple of each trip's expected fare; 1 by default.
        zeta: the cutoff ζ.
        rate: continuous interest per year.
        lead: seconds until pickup. Columns `strike`, `zeta` and `lead_s` set terms per trip.
        slower: a scenario in which every trip takes this share longer, with the strikes unchanged.
        history: finished trips. Each quote uses those that had ended `lead` before its pickup.
        greeks: add the columns of `Greeks`.
        quantiles: add a column of durations for each level, such as `q0.9_s`.
        components: add each forecast's mixture, so that the table can be priced again as it is.
        fare: `minimum_fare`, `surge`, `max_payout` and `band`; see `premium`. Columns of the first
            three names set them per trip.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one.
        precision: "float64" or "float32".
        options: see `read_trips`.
        on_reject: see `read_trips`.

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
    pricing = Pricing(
        terms, greeks, tuple(map(float, quantiles)), Hardware(device, precision), components
    )
    past = History.of(history, options, on_reject)
    return collect(trips, pricing.run(trips, law, Reading(options, on_reject, 0), past))
