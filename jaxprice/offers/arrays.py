"""Offers as a pure function: `encode_offers` a table once, then transform `offer_arrays`."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprice.compute import Hardware, compiled, tracing
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import PerTrip, Tariff, as_floats
from jaxprice.laws import Law
from jaxprice.offers.choice import PROFIT, Grid, best, results
from jaxprice.offers.coverage import Coverage
from jaxprice.offers.curve import Curve
from jaxprice.offers.demand import Demand, feature_rows, options_of
from jaxprice.offers.ladder import Ride, mapped, rides_of
from jaxprice.offers.offering import COLUMNS
from jaxprice.pricing import Batch, History, encode, for_quotes, forecasts, read_for, with_terms
from jaxprice.tables import OnReject, ReadOptions
from jaxprice.terms import Amount


def encode_offers(
    trips: Source,
    demand: Demand,
    law: Law | None = None,
    history: Source | None = None,
    lead: float = 0.0,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Batch:
    """`encode`, with the features that a demand was fitted to.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        demand: the one that the batch is for.
        law: a fitted model, or None for a forecast table.
        history: finished trips, as in `encode`.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.

    Returns:
        A batch for `offer_arrays`, which `price_arrays` takes too.
    """
    table = read_for(trips, law, options_of(demand, options), on_reject)
    batch = encode(table, law, History.of(history, options, on_reject), lead)  # type: ignore[arg-type]
    return batch._replace(riders=feature_rows(demand.features, table))


def _offered(
    ride: Ride, fee: PerTrip | None, curve: Curve, coverage: Coverage, *, fixed_cap: bool
) -> dict[str, PerTrip]:
    if fee is not None:
        return results(ride, ride.contract.strike, fee, curve)
    held = jax.lax.stop_gradient((ride, curve, coverage))
    strike, fee = best(
        *held, Grid(), jnp.array(PROFIT, jnp.result_type(ride.discount)), fixed_cap=fixed_cap
    )
    return results(ride, ride.contract.strike if fixed_cap else strike, fee, curve)


def offer_arrays(
    law: Law | None,
    batch: Batch,
    demand: Demand,
    *,
    fee: Amount = None,
    tariff: Tariff | None = None,
    **terms: Amount,
) -> dict[str, PerTrip]:
    """What offers earn, as a pure function of a model, a batch and a demand.

    It works under `jit`, `vmap` and `grad`, in the cap, the fee, the other terms, the model and the
    demand. An offer that it chooses is held fixed in a derivative.

    Args:
        law: the model that the batch was encoded for. It is None for a forecast table.
        batch: from `encode_offers`; or from `encode`, if the demand has no features.
        demand: who buys.
        fee: one fee, or an array `[trips]` with NaN for no offer. The cap is then as in `price`.
            By default the fee is chosen as by `offer` with no limits, and so is any cap not given.
        tariff: the fare's formula. The default is the demand's, or else as in `price`.
        **terms: `strike`, `strike_ratio`, `max_payout` and the other terms of `price_arrays`.

    Returns:
        An array `[trips]` for each column that `offer` gives, but for `trip_id`.
    """
    batch, contract_terms = with_terms(law, batch, tariff or demand.tariff, terms)
    count = 0 if batch.riders is None else batch.riders.shape[-1]
    require(
        count == len(demand.features.sizes),
        "this batch was not encoded for the demand's features; use `encode_offers`",
    )
    given = {*batch.terms, *(name for name, x in terms.items() if x is not None)}
    fixed_cap = bool(given & {"strike", "strike_ratio"}) or demand.coverage.position is None
    fee = None if fee is None else as_floats(fee)

    def offers() -> dict[str, PerTrip]:
        dtype = jnp.result_type(batch.distance)
        own: PyTree = batch.riders, fee, demand.curve, demand.coverage
        features, fees, *shared = jax.tree.map(partial(jnp.asarray, dtype=dtype), own)
        rides = rides_of(forecasts(for_quotes(law), batch), contract_terms)
        fees = None if fees is None else jnp.broadcast_to(fees, batch.distance.shape)
        rows = rides._replace(features=features), fees
        found = compiled(mapped)(rows, *shared, per_ride=_offered, fixed_cap=fixed_cap)
        return {name: found[name] for name in COLUMNS}

    if isinstance(batch.distance, jax.Array) or tracing((law, batch, demand, contract_terms, fee)):
        return offers()
    with Hardware(precision=batch.distance.dtype.name).scope():
        return {name: jax.device_get(x) for name, x in offers().items()}
