"""The pass as users call it: `encode` a table once, then transform `price_arrays` at will."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxprice.compute import Blocks, Hardware, inside_jit, tracing
from jaxprice.errors import require
from jaxprice.files import Source
from jaxprice.kernel import PerTrip, Tariff, as_numbers, in_tiles, tiled
from jaxprice.laws import Law, check_law, routes_in
from jaxprice.pricing.batch import Batch, batch_of
from jaxprice.pricing.blocks import blocks_of, for_quotes, run_pass
from jaxprice.pricing.history import History
from jaxprice.pricing.pure import Outputs, forecasts, quotes
from jaxprice.pricing.replaying import replayed
from jaxprice.pricing.stream import read_for
from jaxprice.pricing.tallies import tally_of, warn_of_quotes
from jaxprice.pricing.terms import Terms, term_columns
from jaxprice.tables import NO_SCHEMA, OnReject, ReadOptions
from jaxprice.terms import Amount

_TILE_TRIPS = 8000  # in a caller's `jit`, which would otherwise take each step over all the trips
_METERED_TRIPS = 1 << 16  # likewise on any device, as a meter's pieces take kilobytes a trip


def encode(
    trips: Source,
    law: Law | None = None,
    history: Source | None = None,
    lead: float = 0.0,
    *,
    options: ReadOptions | None = None,
    on_reject: OnReject | None = None,
) -> Batch:
    """Turn a table into the arrays that `price_arrays` takes.

    This is all the work that a price needs on the host: reading, checking, numbering the ids, and
    replaying any history.

    Args:
        trips: a path, glob or frame of trips, as `read_trips` takes it.
        law: a fitted model, or None for a forecast table.
        history: finished trips. They are replayed here, and the batch carries what was known at
            each quote, in about 200 bytes a trip. Without them the batch holds nothing of the
            traffic, and serves for the model after any later `update` too.
        lead: the seconds from each quote to its pickup. A `lead_s` column sets it for each trip.
        options: how to read a file that leaves something ambiguous, such as its units.
        on_reject: called with an Arrow table of the faulty rows, which are then left out. Without
            it, a faulty row raises `InputError`.

    Returns:
        A batch, which is a pytree of NumPy arrays with the trips in the order given. For a trip
        table, every array has the trips on its first axis, so the batch can be sliced, sharded and
        exported.
    """
    if law is not None:
        check_law(law)
    table, past = read_for(trips, law, options, on_reject), History.of(history, options, on_reject)
    own = {k: x for k, x in term_columns(table).items() if k == "lead"}
    lead = Terms.checked(lead=lead).with_columns(own).lead
    replay = past.replay(law, Hardware()) if past else None
    batch = replayed(batch_of(table, law, lead), law, replay, Hardware())
    warn_of_quotes(tally_of(law, batch))
    return batch


def price_arrays(
    law: Law | None,
    batch: Batch,
    *,
    tariff: Tariff | None = None,
    greeks: bool = False,
    quantiles: Sequence[float] = (),
    fare_quantiles: Sequence[float] = (),
    components: bool = False,
    **terms: Amount,
) -> dict[str, PerTrip]:
    """What `price` gives, as a pure function of a model and a batch.

    It works under `jit`, `vmap`, `grad` and `jax.export`, in the model, the tariff and the terms.
    It computes in the batch's dtype. Called directly on NumPy arrays, it gives NumPy arrays. An
    invalid number gives NaN in its own row.

    Args:
        law: the model that the batch was encoded for, or that model after an update or a gradient
            step. It is None for a forecast table.
        batch: from `encode`.
        tariff: the fare's formula. The default is the model's learned meter, or else Quebec's
            tariff.
        greeks: add each of the `Greeks`. It is static under `jit`.
        quantiles: probabilities, which each add a duration in seconds. They are static.
        fare_quantiles: likewise, for the fare.
        components: add each forecast's mixture. It is static.
        **terms: `strike`, `strike_ratio`, `zeta` and the other terms of `price`. Each is one
            number, or an array `[trips]`. As there, the table's own columns come first. `lead` is
            the batch's by default. If the batch has a history, another `lead` changes only the
            discounting.

    Returns:
        An array `[trips]` for each column that `price` gives, but for `trip_id`.

    Examples:
        >>> forecasts = {"mean_s": [1200], "sd_s": [200], "distance_m": [15_000]}
        >>> batch = encode(forecasts)
        >>> total = lambda strike: price_arrays(None, batch, strike=strike)["premium"].sum()
        >>> round(float(total(22.87)), 3), round(float(jax.grad(total)(22.87)), 3)
        (0.412, -0.5)
    """
    batch, contract_terms = with_terms(law, batch, tariff, terms)
    outputs = Outputs.checked(greeks, quantiles, components, fare_quantiles)

    if isinstance(batch.distance, np.ndarray) and not tracing((law, batch, contract_terms)):
        hardware = Hardware(precision=batch.distance.dtype.name)
        batch, contract_terms = jax.tree.map(np.asarray, (batch, contract_terms))
        blocks = Blocks(len(batch.distance), blocks_of(batch, (contract_terms,), hardware))
        return outputs.in_order(run_pass(quotes, blocks, law, hardware, outputs=outputs))

    def priced(rows: tuple[Batch, Terms], law: Law | None) -> dict[str, PerTrip]:
        return quotes(forecasts(law, rows[0]), rows[1], outputs=outputs)

    given = (batch, contract_terms), for_quotes(law)
    if law is None or routes_in(batch.arrays) is not None or not inside_jit():
        return outputs.in_order(priced(*given))
    in_cache = partial(in_tiles, priced, most=_TILE_TRIPS)
    if contract_terms.uses_meter_of(law):
        return outputs.in_order(tiled(in_cache, *given, _METERED_TRIPS))
    return outputs.in_order(in_cache(*given))


def with_terms(
    law: Law | None, batch: Batch, tariff: Tariff | None, given: dict[str, Amount]
) -> tuple[Batch, Terms]:
    """A caller's terms for a batch, and that batch at their lead."""
    require(isinstance(batch, Batch), "this function takes a batch from `encode`, not a table")
    terms = _for_batch(batch, tariff, {name: x for name, x in given.items() if x is not None})
    terms.check_given(law.schema if law else NO_SCHEMA, batch.terms, "the batch")
    xp = jnp if isinstance(terms.lead, jax.Array) or isinstance(batch.distance, jax.Array) else np
    return batch._replace(lead=xp.broadcast_to(terms.lead, batch.distance.shape)), terms


def _for_batch(batch: Batch, tariff: Tariff | None, given: dict[str, Amount]) -> Terms:
    """A caller's terms as numbers, with the batch's own columns and its lead."""
    tariff = tariff and type(tariff)(*map(as_numbers, tariff))
    terms = Terms(tariff, **{name: as_numbers(x) for name, x in given.items()})
    for name, value in ((tariff._asdict() if tariff else {}) | given).items():
        require(
            np.shape(value) in ((), batch.distance.shape),
            f"{name} must be one number, or one for each trip. Its shape is {np.shape(value)}, and "
            f"the batch's is {batch.distance.shape}",
        )
    terms = terms.with_columns(batch.terms)
    return terms if "lead" in given or "lead" in batch.terms else replace(terms, lead=batch.lead)
