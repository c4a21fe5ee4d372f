"""`offer`, for a whole table."""

from typing import TYPE_CHECKING, Any

from jaxprice.compute import Hardware
from jaxprice.files import Source
from jaxprice.laws import Law
from jaxprice.offers.demand import Demand
from jaxprice.offers.offering import Offering
from jaxprice.pricing import History, ReadSettings, Terms, collect
from jaxprice.tables import OnReject, ReadOptions

if TYPE_CHECKING:
    import pandas as pd


def offer(
    trips: Source,
    demand: Demand,
    law: Law | None = None,
    *,
    max_loss_ratio: float | None = None,
    min_take_up: float | None = None,
    cvar_limit: float | None = None,
    min_fee: float | None = None,
    max_fee: float | None = None,
    fee_step: float | None = None,
    segment_by: str | None = None,
    explore: float = 0.0,
    seed: int = 0,
    history: Source | None = None,
    device: str | None = None,
    precision: str = "float64",
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
    **terms: Any,
) -> "pd.DataFrame":
    """The cap and the fee that earn most on each trip, among those that the demand's log covers.

    Limits that cannot be met raise `InputError`, which gives the nearest that can.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it, with the demand's features.
        demand: from `calibrate.fit_demand`, `calibrate.stated_demand` or `load_demand`.
        law: a fitted model, or None for a forecast table.
        max_loss_ratio: the most that the book's payouts may be, over its fees.
        min_take_up: the least share of all its rides that must buy.
        cvar_limit: the most that its worst 5% of rides may lose, on average, after their fees.
        min_fee: the lowest fee.
        max_fee: the highest fee.
        fee_step: every fee is a multiple of this.
        segment_by: "all", "origin", "destination", "hour" or any column. Each of its segments gets
            one fee, and one cap as a multiple of the expected fare.
        explore: the SD of a random jitter, in the logarithm of each fee and in spreads of each cap.
            It comes after the limits on the book, and may go beyond the log.
        seed: for that jitter, which otherwise depends only on each trip's id.
        history: finished trips, as `read_trips` takes them. Each quote knows those that had ended
            when it was made.
        device: "cpu" or "gpu" for all such devices, or "gpu:1" for one. The default is JAX's.
        precision: "float64" or "float32", to compute in.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.
        **terms: `tariff`, `max_payout` and the other terms of `price`. A `strike` or a
            `strike_ratio` fixes the cap, so that only the fee is chosen.

    Returns:
        A row for each trip: its `trip_id`, `strike`, `fee` and `take_up`, and the `expected_payout`
        and `expected_profit` of making that offer. A fee of NaN is no offer. With `explore` there
        is also `fee_jitter`, to be logged with the rest.
    """
    offering = Offering.of(
        demand,
        Terms.checked(**terms),
        Hardware(device, precision),
        max_loss_ratio=max_loss_ratio,
        min_take_up=min_take_up,
        cvar_limit=cvar_limit,
        min_fee=min_fee,
        max_fee=max_fee,
        fee_step=fee_step,
        segment_by=segment_by,
        explore=explore,
        seed=seed,
    )
    past = History.of(history, options, on_reject, fares=not offering.terms.has_tariff)
    reading = ReadSettings(offering.options(options), on_reject)
    offering, source = offering.planned(trips, law, reading, past)
    return collect(trips, offering.run(source, law, reading, past))
